"""The coarse stage: scores the scan on a lattice of stands and headings.

A small map is tried at every stand, a large one only round the places on its shortlist.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from spf_localization.jit import compiled
from spf_localization.localization.registration.pairs import transform
from spf_localization.localization.search.levelling import Levelling
from spf_localization.localization.search.shortlist import shortlist
from spf_localization.mapping.grid import NearestGrid, block_number, cell_addresses
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.places import MIN_INDEXED_STANDS, SECTORS, tilts
from spf_localization.mapping.point_map import PointMap
from spf_localization.threads import in_slices, in_turns

HEADINGS = SECTORS
_TURNS = Rotation.from_rotvec(
    np.outer(np.arange(HEADINGS), [0, 0, math.tau / HEADINGS])
).as_matrix()
_POINTS, _FIRST_POINTS = 128, 32
_HEADINGS_PER_STAND = 3
_RADIUS_M, _HALF_HEIGHT_M = 40.0, 22.0
_TILE_M = 64.0
_STANDS_PER_SLICE = 750
# A candidate whose first points score under this share of earlier slices' best is dropped there.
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
    threads: int = 1,
) -> Generator[None, None, np.ndarray]:
    """Up to `count` distinct poses, best first. Yields between slices of the work."""
    T_ground_base = np.eye(4)
    T_ground_base[:3, :3] = tilts(levelling.up[None])[0].T
    T_ground_base[2, 3] = levelling.height_m
    points = points_base @ T_ground_base[:3, :3].T + T_ground_base[:3, 3]
    telling = _telling_points(points)
    if point_map.index and stands is point_map.stands and len(stands) >= MIN_INDEXED_STANDS:
        listing = shortlist(point_map, points, levelling.height_m, SHORTLISTED, threads)
        places, headings = yield from listing
        ranking = _rank_round_places(point_map, places, headings, telling, 8 * count, threads)
    else:
        ranking = _rank_all(point_map, stands, telling, 8 * count, threads)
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
    point_map: PointMap,
    places: np.ndarray,
    headings: np.ndarray,
    points: np.ndarray,
    count: int,
    threads: int,
) -> _Ranking:
    """Tries each place, at its own heading, and the spots a metre from it."""
    scores, stands = np.empty(len(places), np.int32), places.copy()

    def score(start: int) -> None:
        part = slice(start, start + _SHORTLISTED_PER_SLICE)
        T_local_ground = np.zeros((len(places[part]), 4, 4))
        T_local_ground[:, :3, :3] = tilts(places[part, 3:]) @ _TURNS[headings[part]]
        T_local_ground[:, :3, 3] = places[part, :3]
        scores[part] = _score_spots(point_map.coarse, point_map.closeness, T_local_ground, *tried)
        stands[part, :3] = T_local_ground[:, :3, 3]

    first = _ROUND_A_PLACE_M[:, None] + points[:_FIRST_POINTS]
    tried = [np.ascontiguousarray(p.reshape(-1, 3).T, "f") for p in (first, points[_FIRST_POINTS:])]
    for _ in in_turns(score, range(0, len(places), _SHORTLISTED_PER_SLICE), threads):
        yield
    order = _top(scores, count)
    return stands[order], headings[order]


def _rank_all(
    point_map: PointMap, stands: np.ndarray, points: np.ndarray, count: int, threads: int
) -> _Ranking:
    """Tries every stand at every heading."""
    grid = point_map.coarse
    turned = np.einsum("hij,kj->ihk", _TURNS, points).astype(np.float32, order="C")
    radius_m = float(np.linalg.norm(points, axis=1).max()) + grid.cell_m
    margin_m = np.array([radius_m, radius_m, min(radius_m, _HALF_HEIGHT_M)])
    block_m = 4 * grid.cell_m
    scores = np.zeros((len(stands), _HEADINGS_PER_STAND), np.int32)
    headings = np.zeros_like(scores)

    def score(
        first: np.ndarray, volume: np.ndarray, best: int, rows: np.ndarray, part: slice
    ) -> int:
        rows = rows[part]
        origins = ((stands[rows, :3] - first * block_m) / grid.cell_m).astype(np.float32)
        axes = (tilts(stands[rows, 3:]) / grid.cell_m).astype(np.float32)
        scores[rows], headings[rows] = _score(volume, origins, axes, turned, best)
        return int(scores[rows].max())

    best = 0
    for tile in _tiles(stands):
        first = np.floor((stands[tile, :3].min(axis=0) - margin_m) / block_m).astype(np.int64)
        last = np.floor((stands[tile, :3].max(axis=0) + margin_m) / block_m).astype(np.int64)
        volume = np.zeros(4 * (last - first + 1), np.uint8)
        for slab in range(last[0] - first[0] + 1):
            _fill_slab(grid.table, point_map.closeness, first, slab, volume)
            yield
        for rows in np.array_split(tile, 1 + len(tile) // _STANDS_PER_SLICE):
            work = partial(score, first, volume, best, rows)
            best = max(best, *in_slices(work, len(rows), HEADINGS * _FIRST_POINTS, threads))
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
    grid: NearestGrid, closeness: np.ndarray, poses: np.ndarray, first: np.ndarray, rest: np.ndarray
) -> np.ndarray:
    """Move each pose to the spot round it where the first points fit best. Returns its score.

    `first` holds those points once for each spot.
    """
    totals = np.zeros(len(poses), np.int32)
    for n in range(len(poses)):
        addresses, best = cell_addresses(grid, transform(poses[n], first), first.shape[1]), 0
        for spot in range(len(_ROUND_A_PLACE_M)):
            total = 0
            for k in range(spot * _FIRST_POINTS, (spot + 1) * _FIRST_POINTS):
                total += closeness[np.uint64(addresses[k])]
            if total > totals[n]:
                totals[n], best = total, spot
        for i in range(3):
            for j in range(3):
                poses[n, i, 3] += poses[n, i, j] * _ROUND_A_PLACE_M[best, j]
        for address in cell_addresses(grid, transform(poses[n], rest), rest.shape[1]):
            totals[n] += closeness[np.uint64(address)]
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
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of each stand's best few headings, and those. Lengths are in cells."""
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
            totals[heading] = total
        for rank in range(_HEADINGS_PER_STAND):
            peak = totals.argmax()
            scores[n, rank], headings[n, rank] = totals[peak], peak
            for beside in range(peak - 2, peak + 3):
                totals[beside % HEADINGS] = 0
    return scores, headings
