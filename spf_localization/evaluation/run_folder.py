"""Checks a replay's output folder and protects the earlier results in it."""

import contextlib
import os
import shutil
from collections.abc import Iterator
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
    return [folder / name for name in RESULT_FILES if os.path.lexists(folder / name)]
