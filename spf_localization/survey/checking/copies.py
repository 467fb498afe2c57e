"""Whether a look-alike is a second copy of the site, as when two recordings were not joined.

Under the move between two copies, each thing has a partner ahead or one behind, and the two kinds
stand among each other. A row of racks has partners both ways, and twin halls keep apart.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from spf_localization.geometry import invert, transform_points
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, POSITION, ROUGHNESS
from spf_localization.survey.checking.ghosts import MAX_GAP_M
from spf_localization.survey.checking.viewpoints import RANGE_M

_SURFELS = 3000
_MIN_SURFELS = 100
# A partner lies within this many voxels of a surfel, and this near to its plane.
_PARTNER_VOXELS, _ON_PLANE_M = 1.25, 0.12
_PARALLEL_COS = 0.85
# A surface that a move takes no farther off itself than this says nothing.
_SLIDING_M = 0.5
# Of all things, this share has one partner; and of each kind, this share stands among the other.
_MIN_PARTNERED, _MIN_MINGLED = 0.62, 0.05
# Foliage finds partners by chance, and then both ways as often as chance has it.
_MAX_CHANCE_RATIO = 0.8
# Twins that keep apart are worth a word if they share this much.
_MIN_TWIN_PARTNERED = 0.9


class Copy(NamedTuple):
    """(N, 3) things in the map frame that are there twice, and how far apart."""

    positions_m: np.ndarray
    apart_m: float
    # Only then can it be no real twin.
    overlaps: bool


def as_copy(
    point_map: PointMap, surfels: np.ndarray, T_local_here: np.ndarray, T_local_there: np.ndarray
) -> Copy | None:
    """The copy that two alike places belong to, if any. `surfels` are an even part of the map's."""
    surfels = surfels[_are_near(surfels, T_local_here) | _are_near(surfels, T_local_there)]
    surfels = surfels[:: 1 + len(surfels) // _SURFELS]
    T_there_here = T_local_there @ invert(T_local_here)
    moves_m = transform_points(T_there_here, surfels[:, POSITION]) - surfels[:, POSITION]
    is_moved = np.abs(np.einsum("ni,ni->n", moves_m, surfels[:, NORMAL])) > _SLIDING_M
    is_moved |= surfels[:, ROUGHNESS] > PLANAR_ROUGHNESS
    is_moved &= np.linalg.norm(moves_m, axis=1) > MAX_GAP_M
    surfels, moves_m = surfels[is_moved], moves_m[is_moved]
    if len(surfels) < _MIN_SURFELS:
        return None
    ahead, behind = (
        _are_partnered(point_map, surfels, T) for T in (T_there_here, invert(T_there_here))
    )
    first, second = surfels[ahead & ~behind, POSITION], surfels[behind & ~ahead, POSITION]
    if min(len(first), len(second)) < _MIN_SURFELS / 4:
        return None
    if (ahead & behind).mean() > _MAX_CHANCE_RATIO * ahead.mean() * behind.mean():
        return None
    overlaps = min(_share_among(first, second), _share_among(second, first)) > _MIN_MINGLED
    if (ahead ^ behind).mean() < (_MIN_PARTNERED if overlaps else _MIN_TWIN_PARTNERED):
        return None
    apart_m = float(np.median(np.linalg.norm(moves_m[ahead], axis=1)))
    return Copy(np.concatenate([first, second]) + point_map.origin_m, apart_m, overlaps)


def _are_near(surfels: np.ndarray, T_local_sensor: np.ndarray) -> np.ndarray:
    gaps_m = surfels[:, POSITION] - T_local_sensor[:3, 3].astype(np.float32)
    return np.einsum("ni,ni->n", gaps_m, gaps_m) < RANGE_M**2


def _are_partnered(point_map: PointMap, surfels: np.ndarray, T_move: np.ndarray) -> np.ndarray:
    moved_m = transform_points(T_move, surfels[:, POSITION])
    rows = point_map.nearest(np.ascontiguousarray(moved_m.T, np.float32))
    found = point_map.surfels[rows]
    gaps_m, normals = found[:, POSITION] - moved_m, surfels[:, NORMAL] @ T_move[:3, :3].T
    is_near = (rows >= 0) & (np.linalg.norm(gaps_m, axis=1) < _PARTNER_VOXELS * point_map.voxel_m)
    is_alike = np.abs(np.einsum("ni,ni->n", gaps_m, normals)) < _ON_PLANE_M
    is_alike &= np.abs(np.einsum("ni,ni->n", found[:, NORMAL], normals)) > _PARALLEL_COS
    return is_near & (is_alike | (surfels[:, ROUGHNESS] > PLANAR_ROUGHNESS))


def _share_among(points_m: np.ndarray, others_m: np.ndarray) -> float:
    """The share of the points inside the hull of the others, less the outliers of those."""
    middle_m = np.median(others_m, axis=0)
    towards_m = (others_m - middle_m) @ (np.median(points_m, axis=0) - middle_m)
    # Joggled, so that a flat set has a hull too.
    hull = ConvexHull(others_m[towards_m <= np.quantile(towards_m, 0.9)], qhull_options="QJ")
    return float((points_m @ hull.equations[:, :3].T + hull.equations[:, 3] < 0).all(axis=1).mean())
