"""Where on a map a robot could stand, and what a LiDAR would see of the map from there."""

import math

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.localization.scoring.view import View
from spf_localization.mapping.hashing import lowest_per_column, one_per_cell
from spf_localization.mapping.places import tilts
from spf_localization.mapping.point_map import REACH_M, PointMap
from spf_localization.mapping.surfaces import NORMAL, POSITION

# The imagined sensor: all round, a little above the ground, with a common range and noise.
SENSOR_HEIGHT_M = 1.0
RANGE_M = 40.0
_NOISE_M = 0.03
_RAYS = 4000
_LOWEST_RAD, _HIGHEST_RAD = math.radians(-25), math.radians(45)
# The least size of a piece, the range up to which it holds, and what keeps sizes in separate cells.
_PIECE_M, _PIECE_RANGE_M, _APART = 0.5, 5.0, 1000
_MIN_SPACING_M = 3.0
_POSES_AT_ONCE = 50
# A ray ends this many voxels from a surfel, so that it does not slip between two.
_HIT_VOXELS = 1.1
_CLEARANCE_M = 0.5
# Open ground rises from the lowest ground nearby by no more than a step and a slope. Roofs do.
_STEP_M, _SLOPE, _NEARBY_M = 0.5, 0.15, 30.0
_STRAY_SHARE = 0.15
_CEILING_M = 6.0
# At the map's fringe, fewer downward rays land than this share of what do in its middle.
_FRINGE_SHARE = 0.9


def find_viewpoints(point_map: PointMap, up: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` poses `T_local_sensor` on floors: not on roofs, in things or at fringes."""
    stands = point_map.stands
    stands = stands[np.abs(stands[:, NORMAL] @ up) > math.cos(math.radians(20))]
    if not len(stands):
        return np.empty((0, 4, 4))
    upright_m = stands[:, POSITION] @ tilts(up[None])[0]
    spacing_m = _MIN_SPACING_M
    # Storeys stay apart however wide the spacing.
    while len(rows := one_per_cell(upright_m / [spacing_m, spacing_m, 2], 1.0)) > 4 * count:
        if spacing_m > np.ptp(upright_m, axis=0).max():
            break
        spacing_m *= 1.25
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3] = tilts(stands[rows, NORMAL])
    poses[:, :3, 3] = stands[rows, POSITION] + SENSOR_HEIGHT_M * stands[rows, NORMAL]

    def landing(rays: np.ndarray, range_m: float) -> np.ndarray:
        hits = []
        # A few at a time, so that only a part of a large map is in memory.
        for some in np.array_split(poses, 1 + len(poses) // _POSES_AT_ONCE):
            origins_m = np.repeat(some[:, :3, 3], len(rays), axis=0)
            directions = np.einsum("nij,kj->nki", some[:, :3, :3], rays).reshape(-1, 3)
            hits.append(_first_hits(point_map, origins_m, directions, range_m))
        return (np.concatenate(hits) >= 0).reshape(len(poses), -1).mean(axis=1)

    is_clear = landing(_spiral(24, -0.5, math.pi / 2), _CLEARANCE_M) == 0
    is_indoors = landing(_spiral(12, 0.9, math.pi / 2), _CEILING_M) > 0.9
    is_floor = is_clear & (is_indoors | _is_low(upright_m[rows], upright_m))
    if not is_floor.any():
        return poses[:0]
    grounded = landing(_spiral(48, -0.6, -0.15), RANGE_M)
    if np.quantile(grounded[is_floor], 0.75) < 0.5:
        # The ground was cut out of the map.
        grounded = landing(_spiral(48, 0.0, 0.1), RANGE_M)
    poses = poses[is_floor & (grounded >= _FRINGE_SHARE * np.quantile(grounded[is_floor], 0.75))]
    return poses[spread_out(poses[:, :3, 3], count)]


def spread_out(positions_m: np.ndarray, count: int) -> np.ndarray:
    """The sorted indices of up to `count` positions, each the farthest from those before it."""
    if len(positions_m) <= count:
        return np.arange(len(positions_m))
    chosen = [int(np.linalg.norm(positions_m - positions_m.mean(axis=0), axis=1).argmin())]
    distances_m = np.full(len(positions_m), np.inf)
    while len(chosen) < count:
        from_last_m = np.linalg.norm(positions_m - positions_m[chosen[-1]], axis=1)
        distances_m = np.minimum(distances_m, from_last_m)
        chosen.append(int(distances_m.argmax()))
    return np.unique(chosen)


def seen_from(point_map: PointMap, T_local_sensor: np.ndarray) -> View:
    """The view of one scan of the map, in the sensor's frame."""
    R_local_sensor, origin_m = T_local_sensor[:3, :3], T_local_sensor[:3, 3]
    directions = _spiral(_RAYS, _LOWEST_RAD, _HIGHEST_RAD) @ R_local_sensor.T
    hits = _first_hits(point_map, np.tile(origin_m, (_RAYS, 1)), directions, RANGE_M)
    rng = np.random.default_rng(0)
    hits = rng.permutation(np.unique(hits[hits >= 0]))
    points_m = (point_map.surfels[hits, POSITION] - origin_m) @ R_local_sensor
    points_m += rng.normal(0, _NOISE_M, points_m.shape)
    # As in the localizer's views, a piece grows with its range.
    ranges_m = np.linalg.norm(points_m, axis=1, keepdims=True)
    sizes_m = _PIECE_M * 2 ** np.round(np.log2(np.maximum(ranges_m / _PIECE_RANGE_M, 1)))
    points_m = points_m[np.sort(one_per_cell(points_m / sizes_m + _APART * sizes_m, 1.0))]
    pieces = np.zeros((len(View().pieces), len(points_m)), np.float32)
    pieces[:3] = points_m.T
    return View(pieces)


def _spiral(count: int, lowest_rad: float, highest_rad: float) -> np.ndarray:
    """Unit vectors spread evenly between two elevations: a Fibonacci lattice."""
    z = np.linspace(math.sin(lowest_rad), math.sin(highest_rad), count)
    azimuths_rad, across = np.arange(count) * math.pi * (3 - math.sqrt(5)), np.sqrt(1 - z * z)
    return np.column_stack([across * np.cos(azimuths_rad), across * np.sin(azimuths_rad), z])


def _first_hits(
    point_map: PointMap, origins_m: np.ndarray, directions: np.ndarray, range_m: float
) -> np.ndarray:
    """The surfel that each ray meets first, or -1. Rays stride as far as the map is from them."""
    hit_m = _HIT_VOXELS * point_map.voxel_m
    hits, along_m = np.full(len(origins_m), -1), np.zeros(len(origins_m))
    rays = np.arange(len(origins_m))
    while len(rays):
        spots_m = origins_m[rays] + along_m[rays, None] * directions[rays]
        rows = point_map.nearest(np.ascontiguousarray(spots_m.T, np.float32))
        gaps_m = np.linalg.norm(point_map.surfels[rows, POSITION] - spots_m, axis=1)
        gaps_m[rows < 0] = REACH_M
        has_hit = gaps_m < hit_m
        hits[rays[has_hit]] = rows[has_hit]
        along_m[rays] += np.maximum(0.7 * gaps_m, hit_m)
        rays = rays[~has_hit & (along_m[rays] < range_m)]
        point_map.trim()
    return hits


def _is_low(spots_m: np.ndarray, ground_m: np.ndarray) -> np.ndarray:
    """Which spots are not far above most of the ground round them. Both are upright."""
    lowest_m = ground_m[lowest_per_column(ground_m, _MIN_SPACING_M)]
    pairs = cKDTree(spots_m[:, :2]).sparse_distance_matrix(
        cKDTree(lowest_m[:, :2]), _NEARBY_M, output_type="ndarray"
    )
    is_above = spots_m[pairs["i"], 2] - lowest_m[pairs["j"], 2] > _STEP_M + _SLOPE * pairs["v"]
    above, nearby = (np.bincount(pairs["i"], each, len(spots_m)) for each in (is_above, None))
    return above <= _STRAY_SHARE * nearby
