"""Checks a replay's output folder and protects the earlier results in it."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from spf_localization.errors import InputError

RESULT_FILES = (
    "trajectory.tum",
    "scans.csv",
    "summary.json",
    "config.yaml",
    "report.html",
    "view.npz",
)
MCAP_FILE = "run.mcap"
# In its header. A bag without this is a user's recording of the same name, and no result.
MCAP_LIBRARY = "spfloc replay, format"
_MCAP_MAGIC = b"\x89MCAP"
_MCAP_HEADER_BYTES = 64
_BAG_PATTERNS = ("*.bag", "*.mcap", "*.db3")


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written, without touching the disk."""
    existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not existing.is_dir():
        raise InputError(f"{existing} is not a folder: choose another --output")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not writable: choose another --output")


def check_run_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that is unwritable, or whose results would be replaced unasked."""
    check_writable(folder)
    if not overwrite and (earlier := _results(folder)):
        raise InputError(
            f"{folder} already holds {earlier[0].name}: choose another --output, or add --overwrite"
        )


def check_mcap(folder: Path, recordings: Sequence[Path], wanted: bool) -> None:
    """Refuse a run whose `run.mcap`, new or earlier, would replace a recording or pass for one."""
    path, resolved = folder / MCAP_FILE, folder.resolve()
    is_result = _is_result_mcap(path)
    if wanted and os.path.lexists(path) and not is_result:
        raise InputError(f"{path} is not a replay's result: move it, or choose another --output")
    for recording in recordings:
        source = recording.resolve()
        if is_result and source in (resolved, path.resolve()):
            raise InputError(f"{path} is the recording: choose another --output")
        # A folder with no bag of its own stands for the bag in a subfolder.
        is_found = source == resolved or (
            source == resolved.parent and not any(any(source.glob(p)) for p in _BAG_PATTERNS)
        )
        if wanted and is_found:
            raise InputError(
                f"later replays of {recording} would take {path} for the recording: choose an "
                "--output outside it"
            )


@contextlib.contextmanager
def replacing_results(folder: Path, overwrite: bool) -> Iterator[None]:
    """A context that moves earlier results aside, and restores them if the run fails."""
    # Again, as another run may have started while the map was prepared.
    check_run_folder(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    earlier = _results(folder)
    if not earlier:
        yield
        return
    aside = folder / ".previous"
    aside.mkdir(exist_ok=True)
    for path in earlier:
        path.replace(aside / path.name)
    try:
        yield
    except Exception:
        for path in _results(folder):
            path.unlink()
        for path in earlier:
            (aside / path.name).replace(path)
        raise
    finally:
        shutil.rmtree(aside)


def _results(folder: Path) -> list[Path]:
    paths = [folder / name for name in RESULT_FILES if os.path.lexists(folder / name)]
    return [*paths, folder / MCAP_FILE] if _is_result_mcap(folder / MCAP_FILE) else paths


def _is_result_mcap(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(_MCAP_HEADER_BYTES)
            return MCAP_LIBRARY.encode() in start or not start.startswith(_MCAP_MAGIC)
    return False
