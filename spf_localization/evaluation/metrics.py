"""Errors against a reference, and how much of a run was tracked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from spf_localization.errors import InputError
from spf_localization.evaluation.scan_log import STATES, ScanTable
from spf_localization.geometry import pose_from_xyz_quat, transform_points, xyz_quat_from_pose
from spf_localization.io.trajectories.trajectory import Trajectory

# A tracked pose farther than this from the reference counts as wrong, not as inaccurate.
WRONG_M = 1.0
CHI2_95_3D = 7.8147
NOTHING_TRACKED = "no errors to report: no scan was tracked while the reference has poses"
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Comparison:
    """The errors of each estimated pose; NaN where the estimate or the reference is missing."""

    # In the estimate's frame.
    reference_xyz: np.ndarray
    position_m: np.ndarray
    rotation_deg: np.ndarray
    # The poses that count: those asked for that have a reference.
    scored: np.ndarray
    aligned: bool


def compare(
    stamps_s: np.ndarray | None,
    xyz_quat: np.ndarray,
    reference: Trajectory,
    *,
    wanted: np.ndarray | None = None,
    align: bool = False,
) -> Comparison:
    """Errors of rows `x y z qx qy qz qw` against the reference, interpolated to their stamps.

    Without stamps on either side, poses pair by row. `align` first fits one rigid transform to the
    `wanted` rows (all by default), for a reference in another frame than the map.
    """
    reference_xyz, reference_quat = _reference_rows(stamps_s, len(xyz_quat), reference)
    paired = np.isfinite(reference_xyz[:, 0] + xyz_quat[:, 0])
    scored = paired if wanted is None else paired & wanted
    if not scored.any():
        raise InputError(NOTHING_TRACKED)
    reference_rotation = Rotation.from_quat(reference_quat[paired])
    if align:
        T_map_reference = _rigid_fit(xyz_quat[scored, :3], reference_xyz[scored])
        reference_xyz = transform_points(T_map_reference, reference_xyz)
        reference_rotation = Rotation.from_matrix(T_map_reference[:3, :3]) * reference_rotation
    if not np.all(np.linalg.norm(xyz_quat[paired, 3:], axis=1) > 0):
        raise InputError("the estimate holds an empty quaternion: remove that row")
    rotation_deg = np.full(len(paired), np.nan)
    rotation_rad = (reference_rotation.inv() * Rotation.from_quat(xyz_quat[paired, 3:])).magnitude()
    rotation_deg[paired] = np.degrees(rotation_rad)
    position_m = np.linalg.norm(xyz_quat[:, :3] - reference_xyz, axis=1)
    return Comparison(reference_xyz, position_m, rotation_deg, scored, align)


def error_statistics(comparison: Comparison, table: ScanTable | None = None) -> dict[str, Any]:
    """A summary's `errors` block. With a table, also the coverage of the 95 % region."""
    position_m = comparison.position_m[comparison.scored]
    rotation_deg = comparison.rotation_deg[comparison.scored]
    q10, median, q90 = np.quantile(position_m, [0.1, 0.5, 0.9]).tolist()
    return {
        "poses": len(position_m),
        "aligned": comparison.aligned,
        "rmse_m": _rms(position_m),
        "mean_m": float(position_m.mean()),
        "median_m": median,
        "q10_m": q10,
        "q90_m": q90,
        "max_m": float(position_m.max()),
        "rotation_rmse_deg": _rms(rotation_deg),
        "rotation_max_deg": float(rotation_deg.max()),
        "wrong_poses": int(np.sum(position_m > WRONG_M)),
        "inside_95_share": _inside_share(comparison, table) if table else None,
    }


def tracking_statistics(table: ScanTable) -> dict[str, Any]:
    """How many scans were in each state, and how long the first fix took."""
    tracking = table.tracking
    localized = bool(tracking.any())
    first = int(tracking.argmax())
    return {
        "scans": len(tracking),
        "states": {s.value: int(np.sum(table.states == code)) for code, s in enumerate(STATES)},
        "tracked_share": float(tracking.mean()),
        "localized": localized,
        "time_to_localize_s": round(float(table.elapsed_s[first]), 6) if localized else None,
        "scans_to_localize": first + 1 if localized else None,
        "duration_s": round(float(table.elapsed_s[-1]), 6),
    }


def no_overlap(first_s: float, last_s: float, reference_stamps_s: np.ndarray) -> InputError:
    """The error for a reference that covers none of the stamps from `first_s` to `last_s`."""
    own = f"start at {first_s:.3f}" if last_s == first_s else f"span {first_s:.3f} to {last_s:.3f}"
    return InputError(
        f"the stamps do not overlap: the scans {own} s, and the reference, from "
        f"{reference_stamps_s[0]:.3f} to {reference_stamps_s[-1]:.3f} s, has no pose near any; "
        "name this recording's reference, or shift it with --reference-offset SECONDS"
    )


def _reference_rows(
    stamps_s: np.ndarray | None, count: int, reference: Trajectory
) -> tuple[np.ndarray, np.ndarray]:
    """The reference's position and quaternion for each estimate; NaN where it has none."""
    if stamps_s is None or reference.stamps_s is None:
        if count != len(reference.poses):
            raise InputError(
                f"KITTI poses have no stamps and pair by row, but there are {count} estimates and "
                f"{len(reference.poses)} reference poses: give one pose per scan, or TUM files"
            )
        rows = xyz_quat_from_pose(reference.poses)
        return rows[:, :3], rows[:, 3:]
    rows = np.full((count, 7), np.nan)
    for start in range(0, count, _BLOCK):
        poses, valid = reference.at(stamps_s[start : start + _BLOCK])
        if valid.any():
            rows[start : start + _BLOCK][valid] = xyz_quat_from_pose(poses[valid])
    if np.isnan(rows[:, 0]).all():
        raise no_overlap(stamps_s.min(), stamps_s.max(), reference.stamps_s)
    return rows[:, :3], rows[:, 3:]


def _rigid_fit(points_a: np.ndarray, points_b: np.ndarray) -> np.ndarray:
    """The least-squares `T_a_b`."""
    centre_a, centre_b = points_a.mean(axis=0), points_b.mean(axis=0)
    cross_covariance = (points_a - centre_a).T @ (points_b - centre_b)
    singular_values = np.linalg.svd(cross_covariance, compute_uv=False)
    if singular_values[1] <= 1e-10 * max(singular_values[0], 1.0):
        raise InputError("the path is a point or a line, which fixes no rotation: omit --align")
    rotation = Rotation.align_vectors(points_a - centre_a, points_b - centre_b)[0]
    return pose_from_xyz_quat([*(centre_a - rotation.apply(centre_b)), *rotation.as_quat()])


def _inside_share(comparison: Comparison, table: ScanTable) -> float | None:
    rows = np.flatnonzero(comparison.scored & np.isfinite(table.covariance_upper).all(axis=1))
    inside = 0
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        error_m = table.xyz_quat[block, :3] - comparison.reference_xyz[block]
        variances, axes = np.linalg.eigh(table.covariances(block))
        nees = np.einsum("nij,ni->nj", axes, error_m) ** 2 / np.maximum(variances, 1e-18)
        inside += int(np.sum(nees.sum(axis=1) <= CHI2_95_3D))
    return inside / len(rows) if len(rows) else None


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
