"""What a recording's rays say of each cell: in which epochs it was hit, and in how many empty."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from spf_localization.jit import compiled, count_bits, prefetch
from spf_localization.localization.inputs.thinning import BODY_RADIUS_M
from spf_localization.mapping.hashing import new_table, number_cells, reserve
from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.survey.scans import PlacedScans
from spf_localization.survey.upkeep.sight import THROUGH, look

# Evidence is kept by cells of this size, whatever the map's voxels are.
CELL_M = 0.2
# Scans of one epoch count as one witness. It is about as long as a walker takes to clear a cell.
_EPOCH_S = 0.5
# Farther away, a LiDAR's rays are too sparse to show that a cell is empty. Most cells lie in the
# outer half of that, and few rays pass them: those are asked for only in one epoch of so many.
REACH_M = 40.0
_FAR_PERIOD = 3
_TILE_M = 6.4
# A cell that was empty this many times more often than not is asked for no more.
_SETTLED = 4
# Of each epoch, as many scans are asked as hold about this many rays.
_RAYS_PER_EPOCH = 12_000
# Where more than this share of a scan lies within the body's radius, that is no carrier.
_TIGHT_SHARE = 0.75
_BATCH_POINTS = 100_000

# The epochs that hit a cell: a bit for each, modulo 64; their number, the first and the last.
# And whether any hit cannot have been on the sensor's carrier.
HITS = np.dtype(
    [("epochs", "i8"), ("count", "i4"), ("first", "i4"), ("last", "i4"), ("is_afar", "?")],
    align=True,
)
# Of the epochs that did not hit it, how many gave each verdict; and how many of `through` lie
# between its first and last hit.
SIGHTINGS = np.dtype([("through", "i4"), ("contested", "i4"), ("between", "i4")])

# Gets the scans done.
Progress = Callable[[int], object]


class Cells(NamedTuple):
    """Cells with their (N, 3) centroids and their `HITS`."""

    voxels: VoxelAccumulator
    centroids_m: np.ndarray
    hits: np.ndarray


def _epochs_of(scans: PlacedScans) -> list[range]:
    """The scans' rows, epoch by epoch."""
    firsts, began_s = [], np.inf
    for row, stamp_s in enumerate(scans.stamps_s):
        if not 0 <= stamp_s - began_s < _EPOCH_S - 1e-3:
            firsts.append(row)
            began_s = stamp_s
    return [range(*ends) for ends in pairwise([*firsts, len(scans)])]


def hit_cells(scans: PlacedScans, progress: Progress) -> Cells:
    """Sum the scans' points by cell, and note when each cell was hit."""
    voxels, hits = VoxelAccumulator(CELL_M), np.zeros(0, HITS)
    for epoch, rows in enumerate(_epochs_of(scans)):
        for row in rows:
            for origin_m, points_m in scans[row]:
                cells = voxels.rows_after_adding(points_m, np.ones(len(points_m)))
                if len(voxels) > len(hits):
                    # In place, and not field by field as numpy copies records.
                    hits.resize(len(voxels) * 5 // 4, refcheck=False)
                _note_hits(hits, cells, epoch, points_m, origin_m)
        progress(rows.stop)
    return Cells(voxels, voxels.centroids(), hits[: len(voxels)])


@compiled
def _note_hits(
    hits: np.ndarray, cells: np.ndarray, epoch: int, points_m: np.ndarray, origin_m: np.ndarray
) -> None:
    are_afar, near = np.empty(len(cells), np.bool_), 0
    for n in range(len(cells)):
        x, y = points_m[n, 0] - origin_m[0], points_m[n, 1] - origin_m[1]
        are_afar[n] = x * x + y * y + (points_m[n, 2] - origin_m[2]) ** 2 > BODY_RADIUS_M**2
        near += not are_afar[n]
        prefetch(np.int64(hits.ctypes.data) + cells[n] * hits.strides[0])
    is_tight = near > _TIGHT_SHARE * len(cells)
    for n in range(len(cells)):
        hit = hits[cells[n]]
        hit["first"] = hit["first"] if hit["count"] else epoch
        hit["count"] += (hit["count"] == 0) | (hit["last"] != epoch)
        hit["last"] = epoch
        hit["epochs"] |= 1 << (epoch & 63)
        hit["is_afar"] |= are_afar[n] | is_tight


@compiled
def count_epochs(epochs: np.ndarray) -> np.ndarray:
    """How many epochs each set of bits holds."""
    counts = np.empty(len(epochs), np.int32)
    for n in range(len(epochs)):
        counts[n] = count_bits(epochs[n])
    return counts


def sight(
    scans: PlacedScans,
    points_m: np.ndarray,
    hits: np.ndarray,
    progress: Progress,
    *,
    thorough: bool = False,
) -> np.ndarray:
    """The `SIGHTINGS` of (N, 3) points, from the epochs that did not hit them.

    `thorough` takes several times as long: it asks every scan for every point.
    """
    sightings = np.zeros(len(points_m), SIGHTINGS)
    if not len(points_m):
        return sightings
    tiles = _Tiles(points_m)
    # In the tiles' order, so that an epoch reads memory in long runs.
    points_m, hits = points_m.take(tiles.order, axis=0), hits.take(tiles.order)
    for epoch, rows in enumerate(_epochs_of(scans)):
        position_m = scans.T_map_base[rows, :3, 3].mean(axis=0)
        spans = tiles.around(position_m, epoch, 1 if thorough else _FAR_PERIOD)
        asked, asked_m = _to_ask(spans, points_m, hits, sightings, epoch, thorough)
        verdicts = np.zeros(len(asked), np.uint8)
        rays = 0
        for row in (*rows[::2], *rows[1::2]):
            fans = scans[row]
            for origin_m, ends_m in fans:
                verdicts |= look(ends_m, asked_m, origin_m)
            last = sum(len(fan.points_m) for fan in fans)
            rays += last
            if rays + last / 2 > _RAYS_PER_EPOCH and not thorough:
                break
        _note_verdicts(sightings, hits, asked, verdicts, epoch, thorough)
        progress(rows.stop)
    in_order = np.zeros(len(sightings), SIGHTINGS)
    seen = np.flatnonzero(sightings["through"] | sightings["contested"])
    in_order[tiles.order[seen]] = sightings[seen]
    return in_order


@compiled
def _period(hit: int, through: int, thorough: bool) -> int:
    """One epoch in so many asks for a point, until one sees through it: a power of two.

    Most points are ground that is hit again and again, and would take most of the time.
    """
    return 1 if through or thorough else 1 + (hit >= 2) + 2 * (hit >= 4) + 4 * (hit >= 8)


@compiled
def _to_ask(
    spans: np.ndarray,
    points_m: np.ndarray,
    hits: np.ndarray,
    sightings: np.ndarray,
    epoch: int,
    thorough: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in (first, end) spans that an epoch did not hit and is to ask for; their points."""
    count = 0
    for span in range(len(spans)):
        count += spans[span, 1] - spans[span, 0]
    rows, count = np.empty(count, np.uint32), 0
    for span in range(len(spans)):
        for row in range(np.uint32(spans[span, 0]), np.uint32(spans[span, 1])):
            hit, seen = hits[row], sightings[row]
            is_hit = (hit["first"] <= epoch) & (epoch <= hit["last"])
            is_hit &= hit["epochs"] >> (epoch & 63) & 1 > 0
            is_due = (epoch + (row >> 4)) & (
                _period(hit["count"], seen["through"], thorough) - 1
            ) == 0
            against = hit["count"] + seen["contested"]
            rows[np.uint32(count)] = row
            count += is_due & (not is_hit) & (seen["through"] < _SETTLED * (against + 1))
    rows_m = np.empty((count, 3))
    for n in range(count):
        for axis in range(3):
            rows_m[n, axis] = points_m[rows[n], axis]
    return rows[:count], rows_m


@compiled
def _note_verdicts(
    sightings: np.ndarray,
    hits: np.ndarray,
    rows: np.ndarray,
    verdicts: np.ndarray,
    epoch: int,
    thorough: bool,
) -> None:
    for n in range(len(rows)):
        if verdicts[n]:
            hit, seen = hits[rows[n]], sightings[rows[n]]
            if verdicts[n] == THROUGH:
                seen["through"] += 1
                seen["between"] += (hit["first"] < epoch) & (epoch < hit["last"])
            else:
                # It stands for the epochs that did not ask, too.
                seen["contested"] += _period(hit["count"], seen["through"], thorough)


class _Tiles:
    """Finds the points round a position, in time that does not follow the map's size."""

    def __init__(self, points_m: np.ndarray) -> None:
        table, count, tiles = new_table(0), 0, np.empty(len(points_m), np.int32)
        for first in range(0, len(points_m), _BATCH_POINTS):
            batch = slice(first, first + _BATCH_POINTS)
            table = reserve(table, count + _BATCH_POINTS)
            tiles[batch], count = number_cells(points_m[batch], _TILE_M, table, count)
        members = csr_matrix((np.ones(len(tiles), bool), (tiles, np.arange(len(tiles)))))
        # The points' rows, tile by tile.
        self.order = members.indices
        self._spans = np.column_stack([members.indptr[:-1], members.indptr[1:]]).astype(np.int64)
        corners_m = np.floor(points_m[self.order[self._spans[:, 0]]] / _TILE_M) * _TILE_M
        self._tree = cKDTree(corners_m + _TILE_M / 2)

    def around(self, position_m: np.ndarray, epoch: int, far_period: int) -> np.ndarray:
        """Spans of `order`: the near tiles, and those far ones whose turn it is."""
        tiles = np.array(self._tree.query_ball_point(position_m, REACH_M), int)
        are_near = np.linalg.norm(self._tree.data[tiles] - position_m, axis=1) < REACH_M / 2
        return self._spans[tiles[are_near | ((tiles + epoch) % far_period == 0)]]
