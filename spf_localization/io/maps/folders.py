"""Finds the map among the files that Autoware, LIO-SAM or GLIM leave in a folder."""

import re
from collections.abc import Collection
from pathlib import Path

from spf_localization.errors import InputError
from spf_localization.io.files import files_in, printable, reading
from spf_localization.io.maps.autoware import TILE_FOLDERS

# What LIO-SAM, LeGO-LOAM and their forks save: the whole map, else its two halves.
_WHOLE_MAPS = (
    {"globalmap.pcd"},
    {"cloudglobal.pcd"},
    {"cornermap.pcd", "surfmap.pcd"},
    {"cloudcorner.pcd", "cloudsurf.pcd"},
    {"cornermap.pcd", "surfacemap.pcd"},
)
# Their key poses, stored as if they were points.
_KEY_POSES = re.compile(r"(trajectory|transformations|(key_?)?poses)\.(pcd|ply)", re.IGNORECASE)
_GLIM_FILES = re.compile(r"graph\.(txt|bin)|values\.bin|(traj|odom)_(lidar|imu)\.txt")


def map_files_in(folder: Path, suffixes: Collection[str]) -> tuple[list[Path], list[str]]:
    """The files with these suffixes that may hold the folder's map, and notices about the rest."""
    with reading(folder):
        inner = [folder / name for name in TILE_FOLDERS if (folder / name).is_dir()]
    everything = files_in(inner[0] if inner else folder)
    files = [file for file in everything if file.suffix.lower() in suffixes]
    from_glim = [file for file in everything if _GLIM_FILES.fullmatch(file.name)]
    if from_glim and set(files) <= set(from_glim):
        raise InputError(
            f"{folder} is a GLIM dump, which holds no point cloud file: open it in GLIM's "
            "offline_viewer, export the points as a PLY, and give that file"
        )
    by_name = {file.name.lower(): file for file in files}
    whole = next((names for names in _WHOLE_MAPS if names <= by_name.keys()), None)
    if whole:
        kept = [by_name[name] for name in sorted(whole)]
    else:
        kept = [file for file in files if not _KEY_POSES.fullmatch(file.name)]
    if len(kept) == len(files):
        return kept, []
    others = printable(", ".join(file.name for file in files if file not in kept), 120)
    chosen = " and ".join(file.name for file in kept) if whole else "its other files"
    return kept, [f"{folder} is a SLAM's output: reading {chosen}, and not {others}"]
