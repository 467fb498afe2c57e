"""Decides from the evidence which cells are empty, or held only things that moved."""

from collections.abc import Callable

import numpy as np

from spf_localization.survey.upkeep.carrier import TOUCHING_M, find_carrier
from spf_localization.survey.upkeep.evidence import Cells, count_epochs

# A moving thing is followed this many cells into where no ray could show it gone.
_GROWTH_CELLS = 6
# What stood for long is gone if more epochs than this then see through it, and none is in doubt.
_GONE_EPOCHS = 4
_BATCH_CELLS = 50_000


def find_moving(cells: Cells, sightings: np.ndarray) -> np.ndarray:
    """Which of a recording's cells held only things that moved, or the sensor's carrier."""
    may_join = cells.hits["is_afar"] & (sightings["contested"] <= sightings["through"])
    moving = _grown(cells, find_empty(cells, sightings), may_join)
    return moving | find_carrier(cells, moving)


def find_empty(cells: Cells, sightings: np.ndarray) -> np.ndarray:
    """Which cells the rays show to be empty.

    Rays pass railings and twigs too. But those are hit and passed by turns, and so are the cells
    round them, while a moving thing fills all its cells at once and then leaves them.
    """
    through, contested, between = (sightings[name] for name in ("through", "contested", "between"))
    empty = through > np.maximum(cells.hits["count"], 1) + contested
    empty |= through - between > _GONE_EPOCHS * (1 + contested + between)
    porous = ~empty & (through > 0) & (contested + between > 0)
    passed_epochs = cells.hits["epochs"] * (through > 0)

    def is_confirmed(rows: np.ndarray, around: np.ndarray) -> np.ndarray:
        epochs = np.bitwise_or.reduce(_at(passed_epochs, around), axis=1)
        visits = count_epochs(epochs & ~(epochs << 1))
        outvotes = _at(empty, around).sum(axis=1) > 2 * _at(porous, around).sum(axis=1)
        return outvotes & (through[rows] > visits)

    confirmed = np.zeros(len(empty), bool)
    confirmed[_those(cells, np.flatnonzero(empty), is_confirmed)] = True
    return confirmed


def _grown(cells: Cells, moving: np.ndarray, may_join: np.ndarray) -> np.ndarray:
    """The moving cells with those that were hit only while a moving neighbour was.

    No ray returns from the sky behind a van's roof, and those that pass its wheels meet the road.
    """
    epochs, counts = cells.hits["epochs"], cells.hits["count"]
    moving = moving.copy()

    def joins(rows: np.ndarray, around: np.ndarray) -> np.ndarray:
        are_moving = _at(moving, around)
        their_epochs, their_counts = _at(epochs, around), _at(counts, around)
        when = np.bitwise_or.reduce(their_epochs * are_moving, axis=1, keepdims=True)
        longest = (their_counts * are_moving).max(axis=1, keepdims=True)
        outlast = (their_epochs & ~when != 0) | (their_counts > longest)
        # A surface holds a cell by four neighbours that touch it, and they count double. The road
        # a step below the van's floor does not hold that.
        apart_m = cells.centroids_m[around] - cells.centroids_m[rows, None]
        holding = outlast & (np.einsum("nki,nki->nk", apart_m, apart_m) < TOUCHING_M**2)
        return ~outlast[:, around.shape[1] // 2] & (
            are_moving.sum(axis=1) > 2 * holding.sum(axis=1)
        )

    fresh = np.flatnonzero(moving)
    for _ in range(_GROWTH_CELLS):
        touched = np.zeros(len(moving) + 1, bool)
        for rows in _batches(fresh):
            touched[cells.voxels.rows_around(cells.centroids_m[rows])] = True
        fresh = _those(cells, np.flatnonzero(touched[:-1] & may_join & ~moving), joins)
        moving[fresh] = True
    return moving


def _those(
    cells: Cells, rows: np.ndarray, test: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The rows that pass a test, which gets some of them with the (N, 27) rows round them."""
    centroids_m, voxels = cells.centroids_m, cells.voxels
    return np.concatenate(
        [some[test(some, voxels.rows_around(centroids_m[some]))] for some in _batches(rows)]
    )


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) // _BATCH_CELLS)


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values in some rows, and zero for row -1."""
    return values[rows] * (rows >= 0)
