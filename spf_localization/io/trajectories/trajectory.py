"""Trajectories: TUM, KITTI, Newer College CSV, LIO-SAM and a run's scans.csv, told by content."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_quat, retract, xyz_quat_from_pose
from spf_localization.io.files import MAX_COORDINATE_M, first_bytes, printable, user_path
from spf_localization.io.maps.map_file import SIGNATURES
from spf_localization.io.tables import Table
from spf_localization.io.trajectories.key_poses import read_key_poses

_log = logging.getLogger(__name__)

_FORMATS = "TUM (8 columns), Newer College CSV (9) or KITTI (12)"
# Stamps this close are the same moment, written with fewer digits.
_STAMP_TOLERANCE_S = 0.005
# Poses are interpolated across three usual steps, but within these bounds.
_GAP_S = (0.5, 2.0)
# Between LIO-SAM's keyframes the sensor may have swung by 11 degrees and back, so only those as
# close as two sweeps say where it was.
_KEYFRAME_GAP_S = 0.25
_POSITION_NAMES = [rf"([tp]_?|(.*[._])?pos(ition)?[._]|p_rs_r_)?{axis}" for axis in "xyz"]
_ROTATION_NAMES = [rf"(q[._]?|(.*[._])?(quat|orientation)[._]|q_rs_){axis}" for axis in "xyzw"]
_STAMP_NAMES = (
    ("secs?|seconds", "nsecs?|nanosecs?|nanoseconds"),
    (r".*header\.stamp",),
    (r"(t|time|(time[ _]?)?stamp|secs?)(_n?s|[(\[]ns[)\]])?",),
)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """(N, 4, 4) poses in time order. KITTI files have no stamps: one pose per scan."""

    stamps_s: np.ndarray | None
    poses: np.ndarray
    # What the file was taken for: tum, newer-college, kitti, lio-sam or scans.
    format: str = "tum"

    def __len__(self) -> int:
        return len(self.poses)

    @property
    def is_of_lidar(self) -> bool:
        """Whether the format holds the LiDAR's poses, and not the base's."""
        return self.format == "lio-sam"

    def at(self, stamps_s: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The poses interpolated at these times, and a mask of the valid ones.

        Times outside the trajectory or inside a gap in it are not valid.
        """
        if self.stamps_s is None:
            raise InputError("the trajectory has no stamps: give it in TUM format")
        known_s = self.stamps_s
        wanted_s = np.atleast_1d(np.asarray(stamps_s, dtype=float))
        if not len(known_s) or not len(wanted_s):
            return np.tile(np.eye(4), (len(wanted_s), 1, 1)), np.zeros(len(wanted_s), bool)
        after = np.minimum(np.maximum(np.searchsorted(known_s, wanted_s), 1), len(known_s) - 1)
        before = np.maximum(after - 1, 0)
        since_s, until_s = wanted_s - known_s[before], known_s[after] - wanted_s
        gap_s = known_s[after] - known_s[before]
        valid = (since_s >= 0) & (until_s >= 0) & (gap_s <= self._max_gap_s)
        valid |= np.minimum(abs(since_s), abs(until_s)) <= _STAMP_TOLERANCE_S
        # Carrying on for a step past either end lets the last sweep be deskewed too.
        fraction = np.clip(since_s / np.where(gap_s > 0, gap_s, np.inf), -1.0, 2.0)
        first, second = self.poses[before], self.poses[after]
        turns = Rotation.from_matrix(second[:, :3, :3] @ first[:, :3, :3].transpose(0, 2, 1))
        steps = np.hstack([second[:, :3, 3] - first[:, :3, 3], turns.as_rotvec()])
        return retract(first, steps * fraction[:, None]), valid

    @cached_property
    def _max_gap_s(self) -> float:
        if self.stamps_s is None or len(self.stamps_s) < 2:
            return 0.0
        if self.format == "lio-sam":
            return _KEYFRAME_GAP_S
        return float(np.clip(3 * np.median(np.diff(self.stamps_s)), *_GAP_S))


def tum_line(stamp_s: float, T: np.ndarray) -> str:
    """One row of a TUM file, with its line ending."""
    x, y, z, qx, qy, qz, qw = xyz_quat_from_pose(T)
    return f"{stamp_s:.6f} {x:.6f} {y:.6f} {z:.6f} {qx:.9f} {qy:.9f} {qz:.9f} {qw:.9f}\n"


def read_trajectory(path: str | Path) -> Trajectory:
    """The poses of a file, sorted by time. Of a scans.csv, those in state `tracking`."""
    path = user_path(path)
    if re.match(SIGNATURES["pcd"], first_bytes(path)):
        return Trajectory(*read_key_poses(path), "lio-sam")
    table = Table(path, f"a trajectory: {_FORMATS}")
    stamp_columns, pose_columns = _columns(table)
    values, lines = _read_rows(table, stamp_columns, pose_columns)
    check = partial(_check_rows, table.path, lines)
    stamps, pose_values = values[:, : len(stamp_columns)], values[:, len(stamp_columns) :]
    check(np.isfinite(values).all(axis=1), "a value is NaN or infinite")
    check((abs(pose_values) < MAX_COORDINATE_M).all(axis=1), "a pose value is absurdly large")
    poses = _poses(pose_values, check)
    if not stamp_columns:
        return Trajectory(None, poses, "kitti")
    stamps_s, first = np.unique(_stamps_s(stamps, check), return_index=True)
    if 2 * len(first) <= len(poses) and len(first) < len(np.unique(pose_values, axis=0)) / 2:
        raise InputError(
            f"{table.path} has {len(poses)} poses but only {len(first)} different stamps, as when "
            "a spreadsheet rounds them: use the original file, or save it with all digits"
        )
    if repeats := len(poses) - len(first):
        _log.warning("%s: %d rows repeat an earlier stamp and are left out", table.path, repeats)
    kind = "newer-college" if len(stamp_columns) == 2 else "tum"
    return Trajectory(stamps_s, poses[first], "scans" if table.columns("state") else kind)


def _read_rows(table: Table, stamp: list[int], pose: list[int]) -> tuple[np.ndarray, list[int]]:
    """The numbers in these columns and each row's line number, without untracked scans."""
    state = table.columns("state")
    lines, rows = [], []
    for line, cells in table.rows():
        if state and cells[state[0]].lower() in ("searching", "lost"):
            continue
        # Programs write 1.58e+09 with all its digits; spreadsheets keep six at most.
        if stamp and re.fullmatch(r"\d([.,]\d{1,7})?[eE]\+?(0?9|1\d)", cells[stamp[0]]):
            raise InputError(
                f"{table.path}, line {line}: the stamp {cells[stamp[0]]} has lost its digits, "
                "as in a spreadsheet: use the original file, or save it with all digits"
            )
        lines.append(line)
        rows.append([table.number(line, cells[column]) for column in stamp + pose])
    if not rows:
        raise InputError(f"{table.path} has no scan in state tracking: the run never localized")
    return np.array(rows), lines


def _check_rows(path: Path, lines: list[int], good: np.ndarray | np.bool_, cause: str) -> None:
    """Refuse the first row that is not `good`, by its line number."""
    if not good.all():
        line = lines[np.argmin(good)]
        raise InputError(f"{path}, line {line}: {cause}: correct or remove the line")


def _columns(table: Table) -> tuple[list[int], list[int]]:
    """The stamp's and the pose's columns: by their names if known, else by their number."""
    position, rotation = table.columns(*_POSITION_NAMES), table.columns(*_ROTATION_NAMES)
    stamp = next(filter(None, (table.columns(*names) for names in _STAMP_NAMES)), None)
    if stamp and position and rotation:
        return stamp, position + rotation
    stamp_width = {8: 1, 9: 2, 12: 0, 13: 1, 16: 0}.get(table.width)
    if stamp_width is None:
        raise InputError(f"{table.path} has {table.width} columns: give {_FORMATS}")
    stamp_columns, pose = list(range(stamp_width)), list(range(stamp_width, table.width))
    if rotation and len(pose) == 7:
        rest = [column for column in range(table.width) if column not in rotation]
        position = position or [column for column in rest if column not in (stamp or ())][-3:]
        return [column for column in rest if column not in position], position + rotation
    if len(pose) == 7 and table.names and table.names[pose[3]].endswith("w"):
        pose = pose[:3] + pose[4:] + pose[3:4]
    elif position and position != pose[:3] and len(pose) == 7:
        raise InputError(
            f"{table.path} has columns `{printable(' '.join(table.names), 100)}`: "
            "name them stamp x y z qx qy qz qw"
        )
    return stamp_columns, pose


def _stamps_s(stamps: np.ndarray, check: Callable) -> np.ndarray:
    if stamps.shape[1] == 2:
        whole = (stamps == np.round(stamps)).all(axis=1)
        in_range = (stamps[:, 1] >= 0) & (stamps[:, 1] <= 1e9)
        check(whole & in_range, "nine columns must start with whole seconds and nanoseconds")
        return stamps[:, 0] + stamps[:, 1] * 1e-9
    # No date in seconds is this large, so the size tells milli-, micro- and nanoseconds apart.
    size = np.median(stamps)
    per_second = 1e9 if size > 1e17 else 1e6 if size > 1e14 else 1e3 if size > 1e11 else 1
    return stamps[:, 0] / per_second


def _poses(values: np.ndarray, check: Callable) -> np.ndarray:
    if values.shape[1] == 7:
        norms = np.linalg.norm(values[:, 3:], axis=1)
        check(abs(norms - 1) < 0.05, "qx qy qz qw is not a unit quaternion")
        return pose_from_xyz_quat(values)
    matrices = values[:, :12].reshape(-1, 3, 4)
    rotations = matrices[:, :, :3]
    skew = abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    check((skew < 0.05) & (np.linalg.det(rotations) > 0), "this is not a KITTI pose matrix")
    if values.shape[1] == 16:
        check(np.isclose(values[:, 12:], [0, 0, 0, 1]).all(axis=1), "the last row is not 0 0 0 1")
    quats = Rotation.from_matrix(rotations).as_quat()
    return pose_from_xyz_quat(np.hstack([matrices[:, :, 3], quats]))
