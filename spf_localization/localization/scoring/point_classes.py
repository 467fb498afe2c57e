"""What the map says of each point under one pose."""

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.inputs.thinning import BODY_RADIUS_M
from spf_localization.localization.registration.pairs import (
    GAP,
    NORMAL,
    RADIUS,
    ROUGHNESS,
    THICKNESS,
    transform,
)
from spf_localization.localization.registration.surfels import surfel_planes
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.rays import cast
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS

# The columns of a pose's counts. All are classes of points but the first: the mean distance from
# their planes of the points that lie on the map, in standard deviations.
RESIDUAL = 0
# On level ground or a ceiling, which fit almost anywhere; or the robot's own body.
GROUND = 1
# On another mapped surface, or near one.
ON = 2
NEAR = 3
# In front of the map: close to the sensor, as a crowd is, or farther off.
CLUTTER = 4
SHORT = 5
# Far from anything mapped.
UNMAPPED = 6
# Behind a mapped surface or deep in foliage: a free-space violation.
THROUGH = 7
COLUMNS = 8
# A point on a thin surface lies this far from it, by the errors of scan, pose and map together.
_NOISE_M = 0.05
# The mean residual starts from this many points at one standard deviation.
_PRIOR_POINTS = 7
_ON_M = 0.22
_NEAR_M = 0.5
_CLUTTER_RANGE_M = 4.0
_LEVEL_COS = 0.75
BEHIND_M = 0.4


def count_classes(
    point_map: PointMap,
    T_local_base: np.ndarray,
    points: np.ndarray,
    origins: np.ndarray,
    as_evidence: bool = True,
) -> np.ndarray:
    """The counts of (4, N) points that were seen from the (3, N) origins.

    Only `as_evidence` are all rays walked, and is the robot's own body set aside.
    """
    placed = transform(T_local_base, points)
    starts = transform(T_local_base, origins)
    planes = surfel_planes(placed, point_map.nearest(placed), point_map.surfels, point_map.voxel_m)
    body_range_m = BODY_RADIUS_M * as_evidence
    classes, residuals = _classify(
        placed, starts, planes, point_map.voxel_m, point_map.up, body_range_m
    )
    walked = np.arange(len(classes)) if as_evidence else (classes == CLUTTER).nonzero()[0]
    if len(walked):
        rays = (starts.take(walked, axis=1), placed.take(walked, axis=1))
        behind_m = np.where(classes[walked] == CLUTTER, _ON_M, BEHIND_M)
        classes[walked[cast(point_map, *rays, behind_m).are_blocked]] = THROUGH
    return _tally(classes, residuals)


@compiled
def _tally(classes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    counts, total, on_map = np.zeros(COLUMNS), 0.0, 0
    for k in range(len(classes)):
        counts[classes[k]] += 1
        is_on = (classes[k] <= ON) & (residuals[k] >= 0)
        total, on_map = total + is_on * residuals[k], on_map + is_on
    counts[RESIDUAL] = (total + _PRIOR_POINTS) / (on_map + _PRIOR_POINTS)
    return counts


def fit_of(counts: np.ndarray) -> float:
    """The share of the points off the ground that lie on the map. Near ones count half."""
    on, near, *others = counts[ON:].tolist()
    return float((on + near / 2) / max(on + near + sum(others), 1))


@compiled
def _classify(
    placed: np.ndarray,
    starts: np.ndarray,
    planes: np.ndarray,
    voxel_m: float,
    up: np.ndarray,
    body_range_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's class by its nearest surfel, which cannot show `THROUGH`; its residual or -1."""
    count, f = placed.shape[1], np.float32
    classes, residuals = np.empty(count, np.uint8), np.empty(count, f)
    scale2, up_x, up_y, up_z = f(max(voxel_m / 0.2, 1.0) ** 2), f(up[0]), f(up[1]), f(up[2])
    # Loops vectorize only if each touches few rows.
    ranges2, acrosses, distances2 = np.zeros(count, f), np.zeros(count, f), np.zeros(count, f)
    for axis in range(3):
        for k in range(count):
            ranges2[k] += (placed[axis, k] - starts[axis, k]) ** 2
        for k in range(count):
            acrosses[k] += planes[GAP + axis, k] * planes[NORMAL + axis, k]
            distances2[k] += planes[GAP + axis, k] ** 2
    for k in range(count):
        # Along a flat surface a gap may be only the map's spacing.
        along2, is_flat = distances2[k] - acrosses[k] ** 2, planes[ROUGHNESS, k] < PLANAR_ROUGHNESS
        distance2 = acrosses[k] ** 2 + f(0.1) * along2 if is_flat else f(0.6) * distances2[k]
        upward = (
            up_x * planes[NORMAL, k] + up_y * planes[NORMAL + 1, k] + up_z * planes[NORMAL + 2, k]
        )
        kind = NEAR if distance2 < scale2 * f(_NEAR_M**2) else SHORT
        kind = CLUTTER if ranges2[k] < f(_CLUTTER_RANGE_M**2) else kind
        kind = GROUND if ranges2[k] < f(body_range_m**2) else kind
        is_mapped = planes[RADIUS, k] >= 0
        is_on = is_mapped & (distance2 < scale2 * f(_ON_M**2))
        on_what = GROUND if is_flat & (abs(upward) > f(_LEVEL_COS)) else ON
        classes[k] = on_what if is_on else kind if is_mapped else UNMAPPED
        residual = abs(acrosses[k]) / np.sqrt(f(_NOISE_M**2) + planes[THICKNESS, k] ** 2)
        residuals[k] = residual if is_on else f(-1)
    return classes, residuals
