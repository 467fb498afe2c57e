"""The fast look-up: a sparse grid whose cells each hold the map point nearest to their centre.

Cells are stored in blocks of 4 x 4 x 4. Block 0 is empty and stands for all unmapped space. The
hash table has one entry for each group of 4 x 4 x 4 blocks, so it stays small on a large map.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spf_localization.jit import as_int32, compiled, count_bits
from spf_localization.mapping.hashing import key_of, new_table, reserve, slot_of

BLOCK_CELLS = 64
# Along one side of a group.
GROUP_CELLS = 16
_BATCH_POINTS = 4096


class NearestGrid(NamedTuple):
    """A hash table of groups, and the cells' point ids. A tuple, which compiled loops accept.

    The table's columns are a group's key, its first block, and a bit for each block that it has.
    """

    table: np.ndarray
    cells: np.ndarray
    cell_m: float


@compiled
def _place(i: int, j: int, k: int) -> int:
    """The number of a cell in its block, or of a block in its group."""
    return (i & 3) << 4 | (j & 3) << 2 | (k & 3)


# Not `inlined`: pasting this in makes numba count references to the table, at twice the time.
@compiled
def _block_in_group(table: np.ndarray, key: int, place: int) -> int:
    slot = slot_of(table, key)
    present = table[slot, 2]
    return (table[slot, 1] + count_bits(present & ~(-1 << place))) * (present >> place & 1)


@compiled
def block_number(table: np.ndarray, i: int, j: int, k: int) -> int:
    """The number of the block at these block coordinates; 0 if there is none."""
    return _block_in_group(table, key_of(i >> 2, j >> 2, k >> 2), _place(i, j, k))


@compiled
def cell_address(table: np.ndarray, cell_m: float, x: float, y: float, z: float) -> int:
    """The index in `cells` of the cell that contains a position."""
    i, j, k = math.floor(x / cell_m), math.floor(y / cell_m), math.floor(z / cell_m)
    return block_number(table, i >> 2, j >> 2, k >> 2) * BLOCK_CELLS + _place(i, j, k)


@compiled
def _cell_range(value: float, reach_m: float, cell_m: float) -> tuple[int, int]:
    """First and last cell whose centre is within reach."""
    return math.ceil((value - reach_m) / cell_m - 0.5), math.floor((value + reach_m) / cell_m - 0.5)


@compiled
def _mark_blocks(
    points: np.ndarray,
    cell_m: float,
    reach_m: float,
    table: np.ndarray,
    present: np.ndarray,
    used: int,
) -> int:
    """Sets the bit of each block within reach. Returns the new count of groups."""
    for n in range(len(points)):
        i0, i1 = _cell_range(points[n, 0], reach_m, cell_m)
        j0, j1 = _cell_range(points[n, 1], reach_m, cell_m)
        k0, k1 = _cell_range(points[n, 2], reach_m, cell_m)
        for i in range(i0 >> 2, (i1 >> 2) + 1):
            for j in range(j0 >> 2, (j1 >> 2) + 1):
                for k in range(k0 >> 2, (k1 >> 2) + 1):
                    key = key_of(i >> 2, j >> 2, k >> 2)
                    slot = slot_of(table, key)
                    if table[slot, 1] < 0:
                        table[slot, 0], table[slot, 1] = key, used
                        used += 1
                    present[table[slot, 1]] |= 1 << _place(i, j, k)
    return used


@compiled
def _fill_cells(
    points: np.ndarray,
    ids: np.ndarray,
    grid: NearestGrid,
    first_block: int,
    reach_m: float,
    best_m2: np.ndarray,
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
                    block = block_number(table, bi, bj, bk)
                    first = (block - first_block) * BLOCK_CELLS
                    if block == 0 or not 0 <= first < len(cells):
                        continue
                    for i in range(max(i0, 4 * bi), min(i1, 4 * bi + 3) + 1):
                        for j in range(max(j0, 4 * bj), min(j1, 4 * bj + 3) + 1):
                            xy_distance2 = ((i + 0.5) * cell_m - x) ** 2 + (
                                (j + 0.5) * cell_m - y
                            ) ** 2
                            for k in range(max(k0, 4 * bk), min(k1, 4 * bk + 3) + 1):
                                distance2 = xy_distance2 + ((k + 0.5) * cell_m - z) ** 2
                                address = first + _place(i, j, k)
                                if distance2 < best_m2[address]:
                                    best_m2[address], cells[address] = distance2, ids[n]


def number_blocks(
    tiles: Iterable[np.ndarray], cell_m: float, reach_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """The table of the blocks within reach of the tiles' points, and where each tile's begin.

    A group of blocks belongs to the first tile that reaches it.
    """
    table = new_table(0)
    present = np.zeros(0, np.int64)
    used = 0
    tile_ends = []
    for points in tiles:
        for start in range(0, len(points), _BATCH_POINTS):
            # A point reaches into at most 8 groups.
            table = reserve(table, used + 8 * _BATCH_POINTS)
            if len(present) < len(table):
                present = np.pad(present, (0, len(table) - len(present)))
            batch = points[start : start + _BATCH_POINTS]
            used = _mark_blocks(batch, cell_m, reach_m, table, present, used)
        tile_ends.append(used)
    counts = np.unpackbits(present[:used].view(np.uint8)).reshape(used, 64).sum(axis=1, dtype=int)
    firsts = np.cumsum(np.append(1, counts))
    keys, rows = table.T
    # An empty slot has row -1, and the last of `present` is never used.
    return np.array([keys, firsts[rows], present[rows]]).T, np.append(0, firsts[tile_ends])


def fill_cells(
    points: np.ndarray,
    ids: np.ndarray,
    table: np.ndarray,
    blocks: np.ndarray,
    cell_m: float,
    reach_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest point's id and squared distance, for the cells from one block up to another.

    Cells with no point within `reach_m` hold -1.
    """
    cells = np.full((blocks[1] - blocks[0]) * BLOCK_CELLS, -1, np.int32)
    distances_m2 = np.full(len(cells), reach_m**2, np.float32)
    _fill_cells(points, ids, NearestGrid(table, cells, cell_m), blocks[0], reach_m, distances_m2)
    return cells, distances_m2


@compiled
def cell_addresses(grid: NearestGrid, positions: np.ndarray, count: int) -> np.ndarray:
    """`cell_address` for the first few of (3, N) positions. All but the table's reads vectorize."""
    table, _, cell_m = grid
    keys, places = np.empty(count, np.int64), np.empty(count, np.uint32)
    for n in range(count):
        i = as_int32(np.floor(positions[0, n] / cell_m))
        j = as_int32(np.floor(positions[1, n] / cell_m))
        k = as_int32(np.floor(positions[2, n] / cell_m))
        keys[n] = key_of(i >> 4, j >> 4, k >> 4)
        places[n] = _place(i >> 2, j >> 2, k >> 2) * BLOCK_CELLS + _place(i, j, k)
    for n in range(count):
        block = _block_in_group(table, keys[n], as_int32(places[n]) >> 6)
        keys[n] = block * BLOCK_CELLS + (as_int32(places[n]) & BLOCK_CELLS - 1)
    return keys


@compiled
def look_up(fine: NearestGrid, coarse: NearestGrid, queries: np.ndarray) -> np.ndarray:
    """The id for each of the (3, N) queries: from the fine grid, else the coarse one, else -1."""
    count, missed = queries.shape[1], 0
    ids, numbers, rest = np.empty(count, np.int32), np.empty(count, np.uint32), queries.copy()
    # Separate passes with no branches let the processor wait for many cache misses at once.
    addresses = cell_addresses(fine, queries, count)
    for n in range(count):
        ids[n] = fine.cells[np.uint64(addresses[n])]
    for n in range(count):
        numbers[np.uint64(missed)] = n
        missed += ids[n] < 0
    for axis in range(3):
        for n in range(missed):
            rest[axis, n] = queries[axis, numbers[n]]
    addresses = cell_addresses(coarse, rest, missed)
    for n in range(missed):
        ids[numbers[n]] = coarse.cells[np.uint64(addresses[n])]
    return ids
