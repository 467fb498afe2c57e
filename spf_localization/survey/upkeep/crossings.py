"""Which of a map's points lie where the localizer's rays passed through a smooth surface."""

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.localization.scoring.point_classes import BEHIND_M
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.rays import OPAQUE_ROUGHNESS, cast
from spf_localization.mapping.surfaces import NORMAL, ROUGHNESS
from spf_localization.mapping.voxels import VoxelAccumulator, roughly_near
from spf_localization.survey.scans import PlacedScans
from spf_localization.survey.upkeep.evidence import CELL_M, Progress

_RAYS_PER_FAN = 4000
# A ray is followed through so many surfaces: both sides of two containers.
_SURFACES_PER_RAY = 4
# No ray counts that passes within 1.25 voxels of a surface's edge, so each speaks for this many.
_PATCH_VOXELS = 1.75
# A surface ends a voxel or two sooner at a corner, where its surfels are rough.
_CORNER_VOXELS = 3.25
_IN_PLANE_M = CELL_M / 2
# One ray may be a stray return.
_MIN_RAYS = 2
_NEAREST = 6


def find_crossed(
    map_m: np.ndarray, point_map: PointMap, scans: PlacedScans, progress: Progress
) -> np.ndarray:
    """Which of the (N, 3) points that `point_map` was prepared from lie in a crossed patch."""
    crossings = _crossings(point_map, scans, progress)
    crossed = np.zeros(len(map_m), bool)
    if not len(crossings):
        return crossed
    spots_m, reach_m = crossings.centroids(), _CORNER_VOXELS * point_map.voxel_m
    rows = np.flatnonzero(roughly_near(map_m, spots_m, reach_m))
    distances_m, nearest = cKDTree(spots_m).query(
        map_m[rows], _NEAREST, distance_upper_bound=reach_m
    )
    nearest = np.minimum(nearest, len(spots_m) - 1)
    own, theirs = surfels_at(map_m[rows], point_map), surfels_at(spots_m, point_map)
    # The floor at the foot of a wall that has gone is near its crossings, but in another plane.
    apart_m = spots_m[nearest] - map_m[rows, None]
    in_own = np.abs((apart_m * own[:, None, NORMAL]).sum(axis=2)) < _IN_PLANE_M
    in_theirs = np.abs((apart_m * theirs[nearest, NORMAL]).sum(axis=2)) < _IN_PLANE_M
    count = np.where(
        own[:, [ROUGHNESS]] < OPAQUE_ROUGHNESS,
        in_own & (distances_m < _PATCH_VOXELS * point_map.voxel_m),
        in_theirs & (distances_m < reach_m),
    )
    crossed[rows] = (crossings.counts()[nearest] * count).sum(axis=1) >= _MIN_RAYS
    return crossed


def surfels_at(points_m: np.ndarray, point_map: PointMap) -> np.ndarray:
    """The surfels of (N, 3) points that lie on the map, in its frame."""
    return point_map.surfels[point_map.nearest(_local(points_m, point_map))]


def _crossings(point_map: PointMap, scans: PlacedScans, progress: Progress) -> VoxelAccumulator:
    """Where rays passed through surfaces, by cell."""
    crossings, rng = VoxelAccumulator(CELL_M), np.random.default_rng(0)
    for row, fans in enumerate(scans):
        for origin_m, ends_m in fans:
            ends_m = ends_m[rng.random(len(ends_m)) * len(ends_m) < _RAYS_PER_FAN]
            starts_m = np.broadcast_to(origin_m, ends_m.shape)
            for _ in range(_SURFACES_PER_RAY):
                starts_m, ends_m = _through_next(point_map, starts_m, ends_m)
                crossings.add(starts_m)
        point_map.trim()
        progress(row + 1)
    return crossings


def _through_next(
    point_map: PointMap, starts_m: np.ndarray, ends_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rest of each ray that passes through a surface: from there to its end."""
    rays = cast(point_map, _local(starts_m, point_map), _local(ends_m, point_map), BEHIND_M)
    through = rays.overshoots_m.any(axis=1)
    overshoots_m, rays_m = rays.overshoots_m[through], (ends_m - starts_m)[through]
    shares = (overshoots_m**2).sum(axis=1) / (overshoots_m * rays_m).sum(axis=1)
    return ends_m[through] - shares[:, None] * rays_m, ends_m[through]


def _local(points_m: np.ndarray, point_map: PointMap) -> np.ndarray:
    return np.ascontiguousarray((points_m - point_map.origin_m).T, np.float32)
