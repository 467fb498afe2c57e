"""The coarse stage: scores the scan on a lattice of stands and headings.

A small map is tried at every stand, a large one only round the places on its shortlist.
"""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from spf_localization.jit import compiled
from spf_localization.localization.search.levelling import Levelling
from spf_localization.localization.search.shortlist import shortlist
from spf_localization.mapping.grid import block_number, cell_address
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.places import MIN_INDEXED_STANDS, SECTORS, tilts
from spf_localization.mapping.point_map import PointMap

HEADINGS = SECTORS
_TURNS = Rotation.from_rotvec(
    np.outer(np.arange(HEADINGS), [0, 0, math.tau / HEADINGS])
).as_matrix()
_POINTS, _FIRST_POINTS = 128, 32
_HEADINGS_PER_STAND = 3
_RADIUS_M, _HALF_HEIGHT_M = 40.0, 22.0
_TILE_M = 64.0
_STANDS_PER_SLICE = 1500
# A candidate whose first points score under this share of the best is dropped there.
_EARLY_SHARE = 0.5
_OFF_GROUND_M = 0.5
# Pairs of a place and a heading.
SHORTLISTED = 10_000
_SHORTLISTED_PER_SLICE = 250
_ROUND_A_PLACE_M = np.array([(x, y, 0.0) for x in (0, -1, 1) for y in (0, -1, 1)])

# The best (M, 6) stands, best first, and their headings.
_Ranking = Generator[None, None, tuple[np.ndarray, np.ndarray]]


def best_placings(
    point_map: PointMap,
    stands: np.ndarray,
    points_base: np.ndarray,
    levelling: Levelling,
    count: int,
) -> Generator[None, None, np.ndarray]:
    """Up to `count` distinct poses, best first. Yields between slices of the work."""
    T_ground_base = np.eye(4)
    T_ground_base[:3, :3] = tilts(levelling.up[None])[0].T
    T_ground_base[2, 3] = levelling.height_m
    points = points_base @ T_ground_base[:3, :3].T + T_ground_base[:3, 3]
    telling = _telling_points(points)
    if point_map.index and stands is point_map.stands and len(stands) >= MIN_INDEXED_STANDS:
        places, headings = yield from shortlist(point_map, points, levelling.height_m, SHORTLISTED)
        ranking = _rank_round_places(point_map, places, headings, telling, 8 * count)
    else:
        ranking = _rank_all(point_map, stands, telling, 8 * count)
    best, headings = yield from ranking
    # Neighbouring stands at one heading lead to the same place.
    cells = np.column_stack([best[:, :3] // 2, headings // 3])
    distinct = np.sort(np.unique(cells, axis=0, return_index=True)[1])[:count]
    T_local_ground = np.tile(np.eye(4), (len(distinct), 1, 1))
    T_local_ground[:, :3, :3] = tilts(best[distinct, 3:]) @ _TURNS[headings[distinct]]
    T_local_ground[:, :3, 3] = best[distinct, :3]
    return T_local_ground @ T_ground_base


def warm_up_index(point_map: PointMap) -> None:
    """Compile the search of a large map, on the first few places of its index."""
    if point_map.index:
        small = replace(
            point_map, index=point_map.index._replace(pictures=point_map.index.pictures[:1])
        )
        level = Levelling(np.array([0.0, 0, 1]), 0.0)
        list(best_placings(small, small.stands, np.ones((1, 3)), level, 1))


def _rank_round_places(
    point_map: PointMap, places: np.ndarray, headings: np.ndarray, points: np.ndarray, count: int
) -> _Ranking:
    """Tries each place, at its own heading, and the spots a metre from it."""
    grid = point_map.coarse
    scores = np.empty(len(places), np.int32)
    stands = places.copy()
    for start in range(0, len(places), _SHORTLISTED_PER_SLICE):
        part = slice(start, start + _SHORTLISTED_PER_SLICE)
        to_local = (tilts(places[part, 3:]) @ _TURNS[headings[part]]).transpose(0, 2, 1)
        spots = places[part, None, :3] + _ROUND_A_PLACE_M @ to_local
        totals = _score_spots(
            grid.table, grid.cell_m, point_map.closeness, spots, points @ to_local
        )
        scores[part] = totals.max(axis=1)
        stands[part, :3] = spots[np.arange(len(spots)), totals.argmax(axis=1)]
        point_map.trim()
        yield
    order = _top(scores, count)
    return stands[order], headings[order]


def _rank_all(point_map: PointMap, stands: np.ndarray, points: np.ndarray, count: int) -> _Ranking:
    """Tries every stand at every heading."""
    grid = point_map.coarse
    turned = np.einsum("hij,kj->ihk", _TURNS, points).astype(np.float32, order="C")
    radius_m = float(np.linalg.norm(points, axis=1).max()) + grid.cell_m
    margin_m = np.array([radius_m, radius_m, min(radius_m, _HALF_HEIGHT_M)])
    block_m = 4 * grid.cell_m
    scores = np.zeros((len(stands), _HEADINGS_PER_STAND), np.int32)
    headings = np.zeros_like(scores)
    best = 0
    for tile in _tiles(stands):
        first = np.floor((stands[tile, :3].min(axis=0) - margin_m) / block_m).astype(np.int64)
        last = np.floor((stands[tile, :3].max(axis=0) + margin_m) / block_m).astype(np.int64)
        volume = np.zeros(4 * (last - first + 1), np.uint8)
        for slab in range(last[0] - first[0] + 1):
            _fill_slab(grid.table, point_map.closeness, first, slab, volume)
            yield
        for rows in np.array_split(tile, 1 + len(tile) // _STANDS_PER_SLICE):
            origins = ((stands[rows, :3] - first * block_m) / grid.cell_m).astype(np.float32)
            axes = (tilts(stands[rows, 3:]) / grid.cell_m).astype(np.float32)
            scores[rows], headings[rows], best = _score(volume, origins, axes, turned, best)
            yield
    order = _top(scores.ravel(), count)
    return stands[order // _HEADINGS_PER_STAND], headings.ravel()[order]


def _top(scores: np.ndarray, count: int) -> np.ndarray:
    top = np.argpartition(-scores, min(count, len(scores) - 1))[:count]
    return top[np.argsort(-scores[top], kind="stable")]


def _telling_points(points: np.ndarray) -> np.ndarray:
    """Well-spread points off the ground, in random order so that the first few are a sample."""
    ranges_m = np.linalg.norm(points, axis=1)
    near = ranges_m <= max(
        _RADIUS_M, min(np.quantile(ranges_m, 0.5), 2 * _RADIUS_M), ranges_m.min()
    )
    telling = near & (np.abs(points[:, 2]) > _OFF_GROUND_M)
    points = points[telling if telling.sum() >= 12 else near]
    for cell_m in (2.0, 1.0, 0.3):
        spread = points[one_per_cell(points, cell_m)]
        if len(spread) >= _POINTS:
            break
    return spread[np.resize(np.random.default_rng(0).permutation(len(spread)), _POINTS)]


def _tiles(stands: np.ndarray) -> list[np.ndarray]:
    x, y, z = ((stands[:, :3] - stands[:, :3].min(axis=0)) // _TILE_M).astype(np.int64).T
    keys = (x << 40) + (y << 20) + z
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


@compiled
def _score_spots(
    table: np.ndarray, cell_m: float, closeness: np.ndarray, spots: np.ndarray, turned: np.ndarray
) -> np.ndarray:
    """(M, S): the summed closeness of M turned scans, each at its own S spots."""
    totals = np.zeros((len(spots), spots.shape[1]), np.int32)
    for n in range(len(spots)):
        for k in range(turned.shape[1]):
            for spot in range(spots.shape[1]):
                x = spots[n, spot, 0] + turned[n, k, 0]
                y = spots[n, spot, 1] + turned[n, k, 1]
                z = spots[n, spot, 2] + turned[n, k, 2]
                totals[n, spot] += closeness[cell_address(table, cell_m, x, y, z)]
    return totals


@compiled
def _fill_slab(
    table: np.ndarray, closeness: np.ndarray, first: np.ndarray, slab: int, volume: np.ndarray
) -> None:
    """Closeness to the map as a dense array: far quicker to look up than the sparse grid."""
    for bj in range(volume.shape[1] // 4):
        # The top and bottom layers stay empty, for points that lie beyond them.
        for bk in range(1, volume.shape[2] // 4 - 1):
            block = block_number(table, first[0] + slab, first[1] + bj, first[2] + bk)
            for cell in range(64 if block else 0):
                i, j, k = 4 * slab + (cell >> 4), 4 * bj + (cell >> 2 & 3), 4 * bk + (cell & 3)
                volume[i, j, k] = closeness[64 * block + cell]


@compiled
def _score(
    volume: np.ndarray, origins: np.ndarray, axes: np.ndarray, turned: np.ndarray, best: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each stand's best few headings, and the best score so far. Lengths are in cells."""
    scores = np.zeros((len(origins), _HEADINGS_PER_STAND), np.int32)
    headings, totals = np.zeros_like(scores), np.empty(HEADINGS, np.int32)
    flat, addresses = volume.ravel(), np.empty(HEADINGS * _POINTS, np.uint32)
    depth, height = np.int32(volume.shape[1]), np.int32(volume.shape[2])
    xs, ys, zs = turned[0].ravel(), turned[1].ravel(), turned[2].ravel()
    for n in range(len(origins)):
        a, b, c, d, e, f, g, h, i = axes[n].ravel()
        x, y, z = origins[n]
        for k in range(HEADINGS * _POINTS):
            u = np.int32(x + a * xs[k] + b * ys[k] + c * zs[k])
            v = np.int32(y + d * xs[k] + e * ys[k] + f * zs[k])
            w = np.int32(z + g * xs[k] + h * ys[k] + i * zs[k])
            w = min(max(w, np.int32(0)), np.int32(height - 1))
            addresses[k] = np.int32(np.int32(u * depth + v) * height) + w
        for heading in range(HEADINGS):
            total, start = 0, np.uint64(heading * _POINTS)
            for k in range(_FIRST_POINTS):
                total += flat[addresses[start + np.uint64(k)]]
            if total * _POINTS >= _EARLY_SHARE * best * _FIRST_POINTS:
                for k in range(_FIRST_POINTS, _POINTS):
                    total += flat[addresses[start + np.uint64(k)]]
            totals[heading], best = total, max(best, total)
        for rank in range(_HEADINGS_PER_STAND):
            peak = totals.argmax()
            scores[n, rank], headings[n, rank] = totals[peak], peak
            for beside in range(peak - 2, peak + 3):
                totals[beside % HEADINGS] = 0
    return scores, headings, best
