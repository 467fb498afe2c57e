"""LIO-SAM's `transformations.pcd`: the LiDAR's pose at each keyframe, stored as points."""

from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.files import MAX_COORDINATE_M, damaged, printable, reading
from spf_localization.io.maps.formats.pcd import PcdFile

# The rotation is Rz(yaw) Ry(pitch) Rx(roll), in radians. The time is the cloud's stamp.
_FIELDS = ("x", "y", "z", "roll", "pitch", "yaw", "time")


def read_key_poses(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The stamps in order, and their (N, 4, 4) poses."""
    with reading(path):
        pcd = PcdFile(path)
        if missing := [name for name in _FIELDS if name not in pcd.types]:
            raise InputError(
                f"{path} has no {', '.join(missing)} (its fields: {printable(' '.join(pcd.types))})"
                ": give transformations.pcd, which LIO-SAM saves beside trajectory.pcd and the map"
            )
        if not pcd.count:
            raise InputError(f"{path} holds no pose: save the map again")
        records = np.concatenate(list(pcd.records(_FIELDS)))
    with np.errstate(invalid="ignore"):
        rows = np.column_stack([records[name].astype(float) for name in _FIELDS])
    usable = (np.abs(rows[:, :6]) < MAX_COORDINATE_M).all(axis=1) & np.isfinite(rows[:, 6])
    if not usable.all():
        raise damaged(path, f"pose {usable.argmin() + 1} is not finite or absurdly large")
    stamps_s, first = np.unique(rows[:, 6], return_index=True)
    if 2 * len(first) <= len(rows):
        raise InputError(
            f"{path} has {len(rows)} poses but only {len(first)} different times, as when it is "
            "saved as text with 8 digits: save it in binary, with LIO-SAM's save_map service"
        )
    return stamps_s, pose_from_xyz_rpy(rows[first, :6])
