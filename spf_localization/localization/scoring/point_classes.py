"""What the map says of each point under one pose."""

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.inputs.thinning import BODY_RADIUS_M
from spf_localization.localization.registration.pairs import transform
from spf_localization.mapping.grid import look_up
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.rays import lengths_in_foliage, passes_through
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS, ROUGHNESS

# On level ground or a ceiling, which fit almost anywhere; or the robot's own body. No evidence.
GROUND = 0
# On another mapped surface, or near one.
ON = 1
NEAR = 2
# In front of the map: close to the sensor, as a crowd is, or farther off.
CLUTTER = 3
SHORT = 4
# Far from anything mapped.
UNMAPPED = 5
# Behind a mapped surface or deep in foliage: a free-space violation.
THROUGH = 6
CLASSES = 7
_ON_M = 0.22
_NEAR_M = 0.5
# Inside foliage every point is near something, but a ray seldom crosses this much of it.
_MAX_IN_FOLIAGE_M = 1.0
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
    """How many of the (4, N) points, seen from the (3, N) origins, are in each class.

    Only `as_evidence` are all rays walked, and is the robot's own body set aside.
    """
    placed = transform(T_local_base, points)
    starts = transform(T_local_base, origins)
    ids = look_up(point_map.fine, point_map.coarse, placed)
    surfaces = (point_map.surfels, point_map.voxel_m, point_map.up)
    classes = classify(placed, starts, ids, *surfaces, BODY_RADIUS_M * as_evidence)
    if len(near := np.flatnonzero(classes == CLUTTER)):
        rays = (starts.take(near, axis=1), placed.take(near, axis=1))
        classes[near[passes_through(point_map, *rays, _ON_M)]] = THROUGH
    if as_evidence:
        classes[passes_through(point_map, starts, placed, BEHIND_M)] = THROUGH
        classes[lengths_in_foliage(point_map, starts, placed) >= _MAX_IN_FOLIAGE_M] = THROUGH
    return np.bincount(classes, minlength=CLASSES)


def fit_of(counts: np.ndarray) -> float:
    """The share of the points off the ground that lie on the map. Near ones count half."""
    return float((counts[ON] + counts[NEAR] / 2) / max(counts[ON:].sum(), 1))


@compiled
def classify(
    placed: np.ndarray,
    starts: np.ndarray,
    ids: np.ndarray,
    surfels: np.ndarray,
    voxel_m: float,
    up: np.ndarray,
    body_range_m: float,
) -> np.ndarray:
    """Each point's class by its nearest surfel alone, which cannot show `THROUGH`."""
    classes = np.empty(len(ids), np.uint8)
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
        if ids[k] < 0:
            classes[k] = UNMAPPED
        elif distance2 < scale2 * _ON_M**2:
            classes[k] = GROUND if flat and abs(upward) > _LEVEL_COS else ON
        elif range2 < body_range_m**2:
            classes[k] = GROUND
        elif range2 < _CLUTTER_RANGE_M**2:
            classes[k] = CLUTTER
        else:
            classes[k] = NEAR if distance2 < scale2 * _NEAR_M**2 else SHORT
    return classes
