"""`--initial-pose`: seven values, X Y YAW, or the word `reference`."""

import argparse
import logging
import math
from typing import Any

import numpy as np

from spf_localization.cli.flags import path_argument
from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_quat, xyz_rpy_from_pose
from spf_localization.io.files import float_or_nan
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.localization.config import POSE_AXES, Config
from spf_localization.localization.types import Estimate

_log = logging.getLogger(__name__)
FROM_REFERENCE = ["reference"]
_FORMS = "give X Y Z QX QY QZ QW, or X Y YAW in radians, or the word reference"
_MAX_GAP_S = 1.0
# Further than a rough pose is off.
_MAX_INITIAL_ERROR_M = 5.0


class _PoseWords(argparse.Action):
    """Splits the values of --initial-pose into the pose and any recordings that follow it."""

    def __call__(self, _: Any, namespace: Any, values: Any, option: Any = None) -> None:
        count = len(values)
        while count > 1 and _is_recording(values[count - 1]):
            count -= 1
        namespace.initial_pose = values[:count]
        namespace.recordings = [*namespace.recordings, *map(path_argument, values[count:])]


def add_flag(parser: argparse.ArgumentParser) -> None:
    """Add --initial-pose to a parser that also takes recordings."""
    parser.add_argument(
        "--initial-pose",
        nargs="+",
        action=_PoseWords,
        metavar="VALUE",
        help="X Y Z QX QY QZ QW; or X Y YAW in radians; or `reference` for the reference's pose "
        "at the first scan. Without it the whole map is searched",
    )


def typed_pose(words: list[str]) -> dict[str, Any]:
    """The settings for a pose that was typed as numbers, separately or as one quoted list."""
    text = " ".join(words)
    values = _pose_values(words)
    if len(values) == 3:
        x_m, y_m, yaw_rad = values
        if abs(yaw_rad) > 6.3:
            raise InputError(
                f"--initial-pose {text}: YAW is in radians, within one turn; "
                f"{yaw_rad:g} degrees would be {math.radians(yaw_rad):.4f}"
            )
        return _settings([x_m, y_m, 0.0, 0.0, 0.0, yaw_rad])
    if len(values) != 7:
        raise InputError(f"--initial-pose {text}: needs 7 or 3 values, not {len(values)}; {_FORMS}")
    norm = math.hypot(*values[3:])
    if not 1e-6 < norm < 1e6:
        raise InputError(f"--initial-pose {text}: the quaternion has length {norm:g}; try 0 0 0 1")
    if abs(norm - 1) > 0.05:
        _log.warning("the initial pose's quaternion has length %.3g and was normalized", norm)
    return _settings(xyz_rpy_from_pose(pose_from_xyz_quat(values)).tolist())


def reference_pose(reference: Trajectory, first_scan_s: float) -> dict[str, Any]:
    """The settings for the reference's pose at the first scan, or its nearest one."""
    T_map_base = reference.poses[0]
    if reference.stamps_s is not None:
        poses, valid = reference.at(np.array([first_scan_s]))
        nearest = int(np.abs(reference.stamps_s - first_scan_s).argmin())
        T_map_base = poses[0] if valid[0] else reference.poses[nearest]
        later_s = reference.stamps_s[nearest] - first_scan_s
        if not valid[0] and abs(later_s) > _MAX_GAP_S:
            _log.warning(
                "the reference has no pose at the first scan: starting from the one %.1f s %s; "
                "if the sensor moved in between, skip ahead with --start",
                abs(later_s),
                "later" if later_s > 0 else "earlier",
            )
    return _settings(xyz_rpy_from_pose(T_map_base).tolist())


def warn_if_far_from_initial_pose(config: Config, first: Estimate) -> None:
    """Warn if the first estimate is far from the initial pose, which was then wrong."""
    if not config.set_initial_pose or first.T_map_base is None:
        return
    apart_m = math.dist(first.T_map_base[:2, 3], (config.initial_pose_x, config.initial_pose_y))
    if apart_m > _MAX_INITIAL_ERROR_M:
        _log.warning(
            "the first scan fits best %.0f m from the initial pose: check that the pose is in "
            "this map's frame, and of the first replayed scan",
            apart_m,
        )


def _pose_values(words: list[str]) -> list[float]:
    text = " ".join(words)
    if len(words) == 1:
        words = text.strip("[]() ").replace(",", " ").split()
    values = [float_or_nan(word.rstrip(",")) for word in words]
    for word, value in zip(words, values, strict=True):
        if not math.isfinite(value):
            raise InputError(f"--initial-pose {text}: {word!r} is not a finite number; {_FORMS}")
    return values


def _settings(xyz_rpy: list[float]) -> dict[str, Any]:
    names = (f"initial_pose.{axis}" for axis in POSE_AXES)
    return {"set_initial_pose": True, **dict(zip(names, xyz_rpy, strict=True))}


def _is_recording(word: str) -> bool:
    return math.isnan(float_or_nan(word)) and bool(word) and path_argument(word).exists()
