"""The paper's global start: particles spread evenly over the map."""

import numpy as np

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.mapping.point_map import PointMap

_HEIGHT_M = 10.0
_TILT_RAD = np.radians(2)
_YAW_STEP_RAD = np.radians(30)


def uniform_poses(point_map: PointMap, count: int, rng: np.random.Generator) -> np.ndarray:
    """Level to within 2 degrees, at most 10 m above the lowest ground, yaw in 30-degree steps."""
    sample = point_map.surfels[:: 1 + len(point_map) // 50_000, :3]
    # Quantiles, so that a stray point does not stretch the box.
    low_m, high_m = np.quantile(sample, [0.002, 0.998], axis=0)
    high_m[2] = min(high_m[2], low_m[2] + _HEIGHT_M)
    tilts = rng.uniform(-_TILT_RAD, _TILT_RAD, (count, 2))
    yaws = _YAW_STEP_RAD * (rng.permutation(count) + rng.integers(12))
    return pose_from_xyz_rpy(np.column_stack([rng.uniform(low_m, high_m, (count, 3)), tilts, yaws]))
