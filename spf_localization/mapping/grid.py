"""The fast look-up: a sparse grid whose cells each hold the map point nearest to their centre."""

import math
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled, inlined
from spf_localization.mapping.hashing import key_of, new_table, reserve, slot_of

# Cells are stored in blocks of 4 x 4 x 4. Block 0 is empty and stands for all unmapped space.
_BLOCK_CELLS = 64


class NearestGrid(NamedTuple):
    """A hash table of blocks, and their cells' point ids. A tuple, which compiled loops accept."""

    table: np.ndarray
    cells: np.ndarray
    cell_m: float


@inlined
def cell_address(table: np.ndarray, cell_m: float, x: float, y: float, z: float) -> int:
    """The index in `cells` of the cell that contains a position."""
    i, j, k = math.floor(x / cell_m), math.floor(y / cell_m), math.floor(z / cell_m)
    block = table[slot_of(table, key_of(i >> 2, j >> 2, k >> 2)), 1] + 1
    return block * _BLOCK_CELLS + ((i & 3) << 4 | (j & 3) << 2 | (k & 3))


@inlined
def _cell_range(value: float, reach_m: float, cell_m: float) -> tuple[int, int]:
    """First and last cell whose centre is within reach."""
    return math.ceil((value - reach_m) / cell_m - 0.5), math.floor((value + reach_m) / cell_m - 0.5)


@compiled
def _number_blocks(
    points: np.ndarray, cell_m: float, reach_m: float, table: np.ndarray, used: int
) -> int:
    for n in range(len(points)):
        i0, i1 = _cell_range(points[n, 0], reach_m, cell_m)
        j0, j1 = _cell_range(points[n, 1], reach_m, cell_m)
        k0, k1 = _cell_range(points[n, 2], reach_m, cell_m)
        for i in range(i0 >> 2, (i1 >> 2) + 1):
            for j in range(j0 >> 2, (j1 >> 2) + 1):
                for k in range(k0 >> 2, (k1 >> 2) + 1):
                    slot = slot_of(table, key_of(i, j, k))
                    if table[slot, 1] < 0:
                        table[slot, 0], table[slot, 1] = key_of(i, j, k), used
                        used += 1
    return used


@compiled
def _fill_cells(
    points: np.ndarray, ids: np.ndarray, grid: NearestGrid, reach_m: float, best_m2: np.ndarray
) -> None:
    table, cells, cell_m = grid
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i0, i1 = _cell_range(x, reach_m, cell_m)
        j0, j1 = _cell_range(y, reach_m, cell_m)
        k0, k1 = _cell_range(z, reach_m, cell_m)
        for bi in range(i0 >> 2, (i1 >> 2) + 1):
            for bj in range(j0 >> 2, (j1 >> 2) + 1):
                for bk in range(k0 >> 2, (k1 >> 2) + 1):
                    first = (table[slot_of(table, key_of(bi, bj, bk)), 1] + 1) * _BLOCK_CELLS
                    for i in range(max(i0, 4 * bi), min(i1, 4 * bi + 3) + 1):
                        for j in range(max(j0, 4 * bj), min(j1, 4 * bj + 3) + 1):
                            xy_distance2 = ((i + 0.5) * cell_m - x) ** 2 + (
                                (j + 0.5) * cell_m - y
                            ) ** 2
                            for k in range(max(k0, 4 * bk), min(k1, 4 * bk + 3) + 1):
                                distance2 = xy_distance2 + ((k + 0.5) * cell_m - z) ** 2
                                address = first + ((i & 3) << 4 | (j & 3) << 2 | (k & 3))
                                if distance2 < best_m2[address]:
                                    best_m2[address], cells[address] = distance2, ids[n]


def build_grid(
    points: np.ndarray, ids: np.ndarray, cell_m: float, reach_m: float
) -> tuple[NearestGrid, np.ndarray]:
    """The grid of nearest point ids, and each cell's squared distance to its point.

    Cells with no point within `reach_m` hold -1.
    """
    table = new_table(0)
    used = 0
    batch = 4096
    blocks_per_point = (math.ceil(reach_m / (2 * cell_m)) + 1) ** 3
    for start in range(0, len(points), batch):
        table = reserve(table, used + batch * blocks_per_point)
        used = _number_blocks(points[start : start + batch], cell_m, reach_m, table, used)
    grid = NearestGrid(table, np.full((used + 1) * _BLOCK_CELLS, -1, np.int32), cell_m)
    distances_m2 = np.full(len(grid.cells), reach_m**2, np.float32)
    _fill_cells(points, ids, grid, reach_m, distances_m2)
    return grid, distances_m2


@compiled
def look_up(fine: NearestGrid, coarse: NearestGrid, queries: np.ndarray) -> np.ndarray:
    """The id for each of the (3, N) queries: from the fine grid, else the coarse one, else -1."""
    count = queries.shape[1]
    ids, addresses = np.empty(count, np.int32), np.empty(count, np.int64)
    table, cells, cell_m = fine
    # Separate passes let the processor wait for many cache misses at once.
    for n in range(count):
        addresses[n] = cell_address(table, cell_m, queries[0, n], queries[1, n], queries[2, n])
    for n in range(count):
        ids[n] = cells[addresses[n]]
    table, cells, cell_m = coarse
    for n in range(count):
        if ids[n] < 0:
            ids[n] = cells[cell_address(table, cell_m, queries[0, n], queries[1, n], queries[2, n])]
    return ids
