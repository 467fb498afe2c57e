"""The `map convert` commands that messages offer."""

import os
import shlex
from itertools import count
from pathlib import Path


def convert_command(map_path: Path, ending: str, flags: str) -> str:
    """A command that a shell takes as it is. It writes a new file in the current folder."""
    # Inside a folder of tiles, it would become one of them.
    is_inside = Path.cwd().is_relative_to(map_path.resolve())
    folder = map_path.resolve().parent if is_inside else Path()
    stem = f"{map_path.resolve().stem if map_path.is_dir() else map_path.stem}_{ending}"
    paths = (folder / f"{stem}{number if number > 1 else ''}.pcd" for number in count(1))
    output = next(path for path in paths if not os.path.lexists(path))
    return f"spfloc map convert {_word(map_path)} {flags} --output {_word(output)}"


def _word(path: Path) -> str:
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
