"""An open-addressing table from integer grid coordinates to dense row numbers."""

import math

import numpy as np

from spf_localization.jit import compiled, inlined

# Three coordinates share one 64-bit key.
COORDINATE_LIMIT = 1 << 20
_EMPTY = -1


def new_table(rows: int) -> np.ndarray:
    """An empty table of (key, row) slots, with room for `rows` entries at half load."""
    return empty_table(rows, 2)


@compiled
def empty_table(rows: int, columns: int) -> np.ndarray:
    """The same, with any number of columns. The first is the key."""
    slots = 16
    while slots < 2 * rows:
        slots *= 2
    table = np.empty((slots, columns), np.int64)
    table.fill(_EMPTY)
    return table


@inlined
def key_of(i: int, j: int, k: int) -> int:
    """A cell's coordinates packed into one integer. Coordinates past the limit wrap round."""
    mask = 2 * COORDINATE_LIMIT - 1
    return (i & mask) << 42 | (j & mask) << 21 | (k & mask)


@inlined
def mixed(key: int) -> int:
    """A hash of a key, whose low bits pick a slot."""
    return (key ^ (key >> 29)) * -7046029254386353131 >> 32


@inlined
def slot_of(table: np.ndarray, key: int) -> int:
    """The slot that holds the key, or the empty one where it belongs, whose row is -1."""
    mask = len(table) - 1
    slot = mixed(key) & mask
    # One test that mostly fails can be predicted, where two that decide by turns cannot.
    while (table[slot, 0] != key) & (table[slot, 0] != _EMPTY):
        slot = (slot + 1) & mask
    return slot


@compiled
def _copy_entries(table: np.ndarray, larger: np.ndarray) -> None:
    for old in range(len(table)):
        if table[old, 0] != _EMPTY:
            slot = slot_of(larger, table[old, 0])
            larger[slot, 0], larger[slot, 1] = table[old, 0], table[old, 1]


def reserve(table: np.ndarray, rows: int) -> np.ndarray:
    """The table itself, or a larger copy if `rows` entries would crowd it."""
    if 2 * rows <= len(table):
        return table
    larger = new_table(rows)
    _copy_entries(table, larger)
    return larger


@compiled
def number_cells(
    points: np.ndarray, cell_m: float, table: np.ndarray, used: int
) -> tuple[np.ndarray, int]:
    """Each point's row, new cells being numbered from `used` on, and the new count of rows."""
    rows = np.empty(len(points), np.int64)
    for n in range(len(points)):
        key = key_of(
            math.floor(points[n, 0] / cell_m),
            math.floor(points[n, 1] / cell_m),
            math.floor(points[n, 2] / cell_m),
        )
        slot = slot_of(table, key)
        if table[slot, 0] == _EMPTY:
            table[slot, 0], table[slot, 1] = key, used
            used += 1
        rows[n] = table[slot, 1]
    return rows, used


def one_per_cell(points: np.ndarray, cell_m: float) -> np.ndarray:
    """Indices of one point in each occupied cell."""
    rows, cells = number_cells(points, cell_m, new_table(len(points)), 0)
    chosen = np.empty(cells, np.int64)
    chosen[rows] = np.arange(len(points))
    return chosen


def number_columns(points: np.ndarray, cell_m: float) -> tuple[np.ndarray, int]:
    """Each point's number among the occupied squares of x and y, and the count of those."""
    return number_cells(points * np.array([1, 1, 0], np.float32), cell_m, new_table(len(points)), 0)


def lowest_per_column(points: np.ndarray, cell_m: float) -> np.ndarray:
    """Indices of the point with the least z in each column, in the order of `number_columns`."""
    columns, count = number_columns(points, cell_m)
    downwards = np.argsort(-points[:, 2], kind="stable")
    chosen = np.empty(count, np.int64)
    chosen[columns[downwards]] = downwards
    return chosen
