"""`spfloc`: picks the command, and turns failures into one line and an exit status."""

import argparse
import difflib
import errno
import importlib
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from spf_localization.cli import interrupt
from spf_localization.cli.console import compilation_announced, notices_shown
from spf_localization.errors import InputError

# Each is the module cli/<name>.py, with add_arguments(parser) and run(args) -> int.
COMMANDS = {
    "demo": "simulate a walk, localize it and write a report",
    "replay": "localize a recording in a map",
    "evaluate": "compare a trajectory with a reference",
    "map": "build, update, check or convert a map, or cut a 2D grid from it",
    "view": "show a run in 3D (needs Open3D)",
    "parameters": "print a commented parameter file",
    "compile": "compile the numerical code now, so that the first start need not",
    "experiment": "rerun one of the paper's experiments",
}
EXIT_UNUSABLE_INPUT = 2
_EXIT_BROKEN_PIPE = 141
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)
        # argparse's own pattern takes -1e3 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # argparse would leave these to the top parser, which knows none of the command's flags.
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flag = unknown[0].partition("=")[0]
            near = difflib.get_close_matches(flag, self._option_string_actions, 1, cutoff=0.7)
            hint = f" (did you mean {near[0]}?)" if near and flag.startswith("-") else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    # The matrices here are tiny, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file name need not be valid in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    with interrupt.watched():
        try:
            return _run(list(sys.argv[1:] if argv is None else argv))
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _EXIT_BROKEN_PIPE
        except (InputError, OSError, MemoryError) as error:
            print(f"spfloc: error: {' '.join(_reason(error).splitlines())}", file=sys.stderr)
            return EXIT_UNUSABLE_INPUT
        except (KeyboardInterrupt, Exception) as error:
            # Inside an import or the compiler, Ctrl-C can surface as another exception.
            if not (interrupt.requested() or isinstance(error, KeyboardInterrupt)):
                raise
            print("spfloc: interrupted", file=sys.stderr)
            return interrupt.EXIT_STATUS


def _run(words: list[str]) -> int:
    parser = _Parser(prog="spfloc", description="3D LiDAR localization in a prior map.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        # Importing only the chosen command keeps start-up short.
        if words[:1] == [name]:
            module = importlib.import_module(f"{__package__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    try:
        args = parser.parse_args(words)
    except SystemExit:
        return 0  # --help
    if args.version:
        print(f"spfloc {_version()}")
        return 0
    if not args.command:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    with notices_shown(keep_stdout_clean=getattr(args, "json", False)), compilation_announced():
        return int(args.run(args))


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory: crop the map, or raise map_voxel_m"
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        remedy = ": free some space, or write to another disk" if error.errno in _NO_ROOM else ""
        return f"{where}{error.strerror}{remedy}"
    return str(error)


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version("spf_localization")
    except metadata.PackageNotFoundError:
        return "(not installed)"
