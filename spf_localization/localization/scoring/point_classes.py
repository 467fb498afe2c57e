"""What the map says of each point under one pose."""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.inputs.thinning import BODY_RADIUS_M
from spf_localization.localization.registration.pairs import transform
from spf_localization.mapping.grid import look_up
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.rays import cast
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS, ROUGHNESS, THICKNESS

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
    ids = look_up(point_map.fine, point_map.coarse, placed)
    surfaces = (point_map.surfels, point_map.voxel_m, point_map.up)
    classes, residuals = classify(placed, starts, ids, *surfaces, BODY_RADIUS_M * as_evidence)
    if as_evidence or CLUTTER in classes.tobytes():
        walked = np.flatnonzero((classes == CLUTTER) | as_evidence)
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
def classify(
    placed: np.ndarray,
    starts: np.ndarray,
    ids: np.ndarray,
    surfels: np.ndarray,
    voxel_m: float,
    up: np.ndarray,
    body_range_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's class by its nearest surfel, which cannot show `THROUGH`; its residual or -1."""
    classes, residuals = np.empty(len(ids), np.uint8), np.empty(len(ids))
    scale2 = max(voxel_m / 0.2, 1.0) ** 2
    for k in range(len(ids)):
        row = max(ids[k], 0)
        distance2 = across = upward = range2 = 0.0
        for axis in range(3):
            gap = placed[axis, k] - surfels[row, axis]
            distance2 += gap * gap
            across += gap * surfels[row, 3 + axis]
            upward += up[axis] * surfels[row, 3 + axis]
            range2 += (placed[axis, k] - starts[axis, k]) ** 2
        flat = surfels[row, ROUGHNESS] < PLANAR_ROUGHNESS
        # Along a flat surface a gap may be only the map's spacing.
        distance2 = across**2 + 0.1 * (distance2 - across**2) if flat else 0.6 * distance2
        residuals[k] = -1
        if ids[k] < 0:
            classes[k] = UNMAPPED
        elif distance2 < scale2 * _ON_M**2:
            classes[k] = GROUND if flat and abs(upward) > _LEVEL_COS else ON
            residuals[k] = abs(across) / math.sqrt(_NOISE_M**2 + surfels[row, THICKNESS] ** 2)
        elif range2 < body_range_m**2:
            classes[k] = GROUND
        elif range2 < _CLUTTER_RANGE_M**2:
            classes[k] = CLUTTER
        else:
            classes[k] = NEAR if distance2 < scale2 * _NEAR_M**2 else SHORT
    return classes, residuals
