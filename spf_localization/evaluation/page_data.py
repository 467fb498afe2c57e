"""What the report's scripts draw: every scan's figures, the snapshots and the map.

Positions are in the page's frame: the map frame, turned so that its up axis is z.
"""

from typing import Any

import numpy as np

from spf_localization.evaluation.map_layers import level_cut, map_layers
from spf_localization.evaluation.metrics import CHI2_95_3D, Comparison
from spf_localization.evaluation.packing import pack
from spf_localization.evaluation.scan_log import REASONS, ScanTable
from spf_localization.evaluation.snapshots import Snapshot
from spf_localization.evaluation.summary import CONDITIONS, conditions, sensor_episodes
from spf_localization.geometry import pose_from_xyz_quat


def page_data(
    table: ScanTable,
    comparison: Comparison | None,
    snapshots: list[Snapshot],
    map_points: np.ndarray,
    voxel_m: float,
    up: np.ndarray,
) -> dict[str, Any]:
    """The page's data as JSON values. `up` is a signed axis of the map frame."""
    R_page_map = R_page_from_up(up)
    points = map_points @ R_page_map.T
    path = table.xyz_quat[table.tracking, :3] @ R_page_map.T
    return {
        "R_page_map": R_page_map.tolist(),
        "conditions": CONDITIONS,
        "reasons": [reason.text for reason in REASONS],
        "layers": map_layers(points, path, voxel_m),
        "cut": level_cut(points, path, voxel_m),
        "scans": _scan_columns(table, comparison, R_page_map),
        "sensors": [
            {
                "name": name,
                "rows": [episode.first_row for episode in episodes],
                "statuses": [episode.condition for episode in episodes],
            }
            for name, episodes in sensor_episodes(table).items()
        ],
        "kept": _snapshot_columns(snapshots, R_page_map),
    }


def R_page_from_up(up: np.ndarray) -> np.ndarray:
    """The rotation into the page's frame. Its x is the map's x, or y if x is what points up."""
    right = np.eye(3)[1 if np.abs(up).argmax() == 0 else 0]
    right = right - (right @ up) * up
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(up, right), up])


def _scan_columns(
    table: ScanTable, comparison: Comparison | None, R_page_map: np.ndarray
) -> dict[str, Any]:
    columns = {
        "stamp": pack(table.stamps_s, 3),
        "t": pack(table.elapsed_s, 3),
        "condition": pack(conditions(table, comparison)),
        "reason": pack(table.reasons),
        "fit": pack(100 * table.fit),
        "support": pack(100 * table.map_support),
        "probability": pack(100 * table.probability),
        "ms": pack(table.ms, 1),
        "hypotheses": pack(table.hypotheses),
        **_positions(table.xyz_quat[:, :3], R_page_map, 4),
        **_attitudes(table, R_page_map),
        **_uncertainties(table, R_page_map),
    }
    if comparison:
        columns["error"] = pack(comparison.position_m, 4)
        columns["turn"] = pack(comparison.rotation_deg, 2)
        reference = _positions(comparison.reference_xyz, R_page_map, 4)
        columns |= {f"r{axis}": column for axis, column in reference.items()}
    return columns


def _positions(points_map: np.ndarray, R_page_map: np.ndarray, decimals: int) -> dict[str, Any]:
    points = points_map @ R_page_map.T
    return {axis: pack(points[:, i], decimals) for i, axis in enumerate("xyz")}


def _headings_deg(ahead_map: np.ndarray, R_page_map: np.ndarray) -> dict[str, Any]:
    x, y, _ = R_page_map @ ahead_map.T
    return pack(np.degrees(np.arctan2(y, x)), 1)


def _attitudes(table: ScanTable, R_page_map: np.ndarray) -> dict[str, Any]:
    """Roll, pitch and yaw in the map frame, and the heading on the page, in degrees."""
    posed = np.isfinite(table.xyz_quat).all(axis=1)
    R = np.full((len(posed), 3, 3), np.nan)
    if posed.any():
        R[posed] = pose_from_xyz_quat(table.xyz_quat[posed])[:, :3, :3]
    angles = {
        "roll": np.arctan2(R[:, 2, 1], R[:, 2, 2]),
        "pitch": np.arctan2(-R[:, 2, 0], np.hypot(R[:, 0, 0], R[:, 1, 0])),
        "yaw": np.arctan2(R[:, 1, 0], R[:, 0, 0]),
    }
    columns = {name: pack(np.degrees(values), 1) for name, values in angles.items()}
    return columns | {"heading": _headings_deg(R[:, :, 0], R_page_map)}


def _uncertainties(table: ScanTable, R_page_map: np.ndarray) -> dict[str, Any]:
    """The 95 % region's longest semi-axis, and the horizontal covariance's Cholesky factor."""
    known = np.isfinite(table.covariance_upper).all(axis=1)
    covariances = R_page_map @ table.covariances(known) @ R_page_map.T
    l_xx = np.sqrt(np.maximum(covariances[:, 0, 0], 1e-18))
    l_yx = covariances[:, 1, 0] / l_xx
    l_yy = np.sqrt(np.maximum(covariances[:, 1, 1] - l_yx**2, 0))
    bound_m = np.sqrt(CHI2_95_3D * np.maximum(np.linalg.eigvalsh(covariances)[:, -1], 0))
    values = np.full((4, len(known)), np.nan)
    values[:, known] = bound_m, l_xx, l_yx, l_yy
    return {name: pack(values[i], 4) for i, name in enumerate(("bound", "lxx", "lyx", "lyy"))}


def _snapshot_columns(snapshots: list[Snapshot], R_page_map: np.ndarray) -> dict[str, Any]:
    """The snapshots' particles, points and hypotheses end to end, with where each one's start."""

    def joined(parts: list[np.ndarray], decimals: int) -> tuple[np.ndarray, dict[str, Any]]:
        rows, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        return rows, {"starts": pack(starts), **_positions(rows[:, :3], R_page_map, decimals)}

    particles, particle_columns = joined([s.particles for s in snapshots], 4)
    hypotheses, hypothesis_columns = joined([s.hypotheses for s in snapshots], 2)
    return {
        "rows": [snapshot.row for snapshot in snapshots],
        "particles": particle_columns | {"value": _headings_deg(particles[:, 3:], R_page_map)},
        "hypotheses": hypothesis_columns | {"value": pack(hypotheses[:, 3], 3)},
        "points": joined([s.points_map for s in snapshots], 2)[1],
    }
