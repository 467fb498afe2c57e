"""Checks and error messages shared by all input files."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spf_localization.errors import InputError

# Beyond any coordinate on Earth, even in feet: a marker for no value, or damage.
MAX_COORDINATE_M = 1e9


def user_path(path: str | Path) -> Path:
    """The path with `~` expanded."""
    return Path(os.path.expanduser(path))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """A context that turns an OSError into an InputError that names the file."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path") from None
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot read {path} ({reason}): check the path and its rights") from None


def first_bytes(path: Path) -> bytes:
    """The first 4 kB of a file. Refuses empty files, folders, devices and Git LFS pointers."""
    with reading(path):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or device"
            raise InputError(f"{path} is {kind}: give the path of a file")
        with path.open("rb") as file:
            start = file.read(4096)
    if not start:
        raise InputError(f"{path} is empty: copy or export it again")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data: run `git lfs pull`")
    return start


def files_in(folder: Path) -> list[Path]:
    """A folder's visible files, with `_2` before `_10`. Broken links stay, to be reported."""
    with reading(folder):
        files = [p for p in folder.iterdir() if not p.name.startswith(".") and not p.is_dir()]
    return sorted(files, key=lambda p: re.sub(r"[0-9]+", lambda n: n[0].zfill(24), p.name))


def damaged(path: Path, cause: str) -> InputError:
    """The InputError for a truncated or corrupt file."""
    return InputError(f"{path} is truncated or damaged ({cause}): copy or export it again")


def float_or_nan(text: str) -> float:
    """The text as a number, or NaN if it is not one."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def printable(text: object, limit: int = 60) -> str:
    """The text cut to `limit` characters and without control characters, for messages."""
    line = "".join(c if c.isprintable() else " " for c in str(text)[: limit + 1])
    return line if len(line) <= limit else line[:limit] + "..."
