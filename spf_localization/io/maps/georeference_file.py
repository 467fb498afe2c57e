"""`<stem>_georeference.yaml`: where the map beside it lies on the globe."""

import math
import os
from pathlib import Path
from typing import Any

import yaml

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_rpy, xyz_rpy_from_pose
from spf_localization.io.atomic import all_or_none, atomic_remove, atomic_write
from spf_localization.io.files import MAX_COORDINATE_M, printable, user_path
from spf_localization.io.maps.yaml_values import number_at, read_values, text_at
from spf_localization.mapping.georeference import Georeference

FORMAT_VERSION = 1
_HEADER = """\
# Where the map of this name lies on the globe. Copy and rename the two together.
# crs = Rz(yaw) Ry(pitch) Rx(roll) map + (x, y, z), in metres and radians.
"""
_LIMITS = dict.fromkeys("xyz", MAX_COORDINATE_M) | dict.fromkeys(("roll", "pitch", "yaw"), math.tau)


def georeference_path(map_path: str | Path) -> Path:
    """The file that belongs beside a map file or a folder of tiles."""
    path = user_path(map_path)
    if path.name in ("", ".."):
        path = path.resolve()
    return path.parent / f"{path.name if path.is_dir() else path.stem}_georeference.yaml"


def find_georeference(map_path: Path) -> Path | None:
    """The file beside a map, or else beside what it links to, if there is one."""
    return next(iter(_existing(map_path)), None)


def write_georeference(map_path: str | Path, georeference: Georeference | None) -> None:
    """Write a map's file. None removes that of an earlier map of this name."""
    with all_or_none():
        for path in _existing(user_path(map_path)) or [georeference_path(map_path)]:
            if georeference is None:
                atomic_remove(path)
            else:
                with atomic_write(path) as file:
                    file.write(_text_of(georeference).encode())


def read_georeference(path: Path) -> Georeference:
    """The georeference in a file."""
    values = read_values(path)
    try:
        return _georeference(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _existing(map_path: Path) -> list[Path]:
    maps = [map_path, map_path.resolve()] if map_path.is_symlink() else [map_path]
    return [path for path in map(georeference_path, maps) if os.path.lexists(path)]


def _text_of(georeference: Georeference) -> str:
    pose = xyz_rpy_from_pose(georeference.T_crs_map).tolist()
    values = {
        "format_version": FORMAT_VERSION,
        "crs": georeference.crs,
        "map_in_crs": {key: round(v, 12) + 0.0 for key, v in zip(_LIMITS, pose, strict=True)},
        # Last and required, so that a file cut off within a number is refused.
        "ellipsoidal_heights": georeference.is_ellipsoidal,
    }
    return _HEADER + yaml.safe_dump(values, sort_keys=False)


def _georeference(values: dict[str, Any]) -> Georeference:
    for key in ("format_version", "crs", "map_in_crs", "ellipsoidal_heights"):
        if key not in values:
            raise InputError(f"{key} is missing: copy the file again, or add that line")
        if key == "format_version":
            _check_version(text_at(values, key))
    stated = values["map_in_crs"] if isinstance(values["map_in_crs"], dict) else {}
    pose = [number_at(stated, key, -limit, limit) for key, limit in _LIMITS.items()]
    answer = text_at(values, "ellipsoidal_heights")
    if answer.lower() not in ("true", "false"):
        raise InputError(f"ellipsoidal_heights is {printable(answer)!r}: write true or false")
    return Georeference.from_pose(
        text_at(values, "crs"), pose_from_xyz_rpy(pose), is_ellipsoidal=answer.lower() == "true"
    )


def _check_version(text: str) -> None:
    if text != str(FORMAT_VERSION):
        remedy = "upgrade spf_localization" if text.isdecimal() else "copy the file again"
        raise InputError(
            f"format_version is {printable(text)!r}, and this release reads {FORMAT_VERSION}: "
            f"{remedy}"
        )
