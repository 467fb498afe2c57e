"""Streams points into voxel centroids, in memory that follows the occupied space."""

import math

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled, prefetch
from spf_localization.limits import MAX_MAP_VOXELS
from spf_localization.mapping.hashing import key_of, mixed, new_table, reserve, slot_of

_BATCH_POINTS = 1_000_000
_KEYS_AHEAD = 24


@compiled
def _add_to_sums(
    points: np.ndarray, counts: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    for n in range(len(points)):
        prefetch(
            np.int64(sums.ctypes.data) + rows[min(n + _KEYS_AHEAD, len(rows) - 1)] * sums.strides[0]
        )
        for axis in range(3):
            sums[rows[n], axis] += counts[n] * points[n, axis]
        sums[rows[n], 3] += counts[n]


@compiled
def _keys(points: np.ndarray, voxel_m: float, reach: int) -> np.ndarray:
    """For each point, the keys of the cube of voxels that reaches so many beyond its own."""
    keys, count = np.empty(len(points) * (2 * reach + 1) ** 3, np.int64), 0
    for n in range(len(points)):
        x, y = math.floor(points[n, 0] / voxel_m), math.floor(points[n, 1] / voxel_m)
        z = math.floor(points[n, 2] / voxel_m)
        for i in range(x - reach, x + reach + 1):
            for j in range(y - reach, y + reach + 1):
                for k in range(z - reach, z + reach + 1):
                    keys[np.uint64(count)] = key_of(i, j, k)
                    count += 1
    return keys


@compiled
def _to_rows(keys: np.ndarray, table: np.ndarray, used: int, adds: bool) -> int:
    """Replaces keys by their rows: -1 for a new one, unless it `adds`. Returns the rows in use."""
    first_byte, mask = np.int64(table.ctypes.data), len(table) - 1
    for n in range(len(keys)):
        # A large map's table is far larger than the processor's cache.
        ahead = keys[min(n + _KEYS_AHEAD, len(keys) - 1)]
        prefetch(first_byte + (mixed(ahead) & mask) * table.strides[0])
        slot = np.uint64(slot_of(table, keys[n]))
        if adds and table[slot, 1] < 0:
            table[slot, 0], table[slot, 1] = keys[n], used
            used += 1
        keys[n] = table[slot, 1]
    return used


class VoxelAccumulator:
    """Sums points by voxel. The grid is fixed to the frame, so their order does not matter."""

    def __init__(self, voxel_m: float) -> None:
        self._voxel_m = voxel_m
        self._table = new_table(0)
        self._sums = np.zeros((0, 4))
        self._used = 0

    def add(self, points: np.ndarray, counts: np.ndarray | None = None) -> None:
        """Take in (N, 3) points, or centroids with their counts. Drops what is not on Earth."""
        for start in range(0, len(points), _BATCH_POINTS):
            batch = np.array(points[start : start + _BATCH_POINTS], float, order="C")
            weights = np.ones(len(batch))
            if counts is not None:
                weights[:] = counts[start : start + _BATCH_POINTS]
            if not np.abs(batch).max() < 1e8:
                valid = (np.abs(batch) < 1e8).all(axis=1)
                batch = batch[valid]
                weights = weights[valid]
            self.rows_after_adding(batch, weights)

    def rows_after_adding(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Take in (N, 3) finite, contiguous float64 points. Returns their rows in `centroids`."""
        self._table = reserve(self._table, self._used + len(points))
        rows = _keys(points, self._voxel_m, 0)
        self._used = _to_rows(rows, self._table, self._used, True)
        check_voxel_count(self._used)
        if self._used > len(self._sums):
            grown = np.zeros((self._used * 3 // 2, 4))
            grown[: len(self._sums)] = self._sums
            self._sums = grown
        _add_to_sums(points, counts, rows, self._sums)
        return rows

    def __len__(self) -> int:
        return self._used

    def rows_of(self, points: np.ndarray) -> np.ndarray:
        """The row of the voxel that holds each of (N, 3) points, or -1."""
        return self._rows(points, 0)

    def rows_around(self, points: np.ndarray) -> np.ndarray:
        """(N, 27): the rows of that voxel and of those that touch it, or -1."""
        return self._rows(points, 1).reshape(-1, 27)

    def _rows(self, points: np.ndarray, reach: int) -> np.ndarray:
        rows = _keys(np.ascontiguousarray(points, float), self._voxel_m, reach)
        _to_rows(rows, self._table, self._used, False)
        return rows

    def centroids(self) -> np.ndarray:
        """(M, 3) float64: the mean of each voxel's points."""
        return self._sums[: self._used, :3] / self._sums[: self._used, 3:]

    def counts(self) -> np.ndarray:
        """(M,) float64: the number of each voxel's points."""
        return self._sums[: self._used, 3]


def roughly_near(points_m: np.ndarray, others_m: np.ndarray, reach_m: float) -> np.ndarray:
    """Which points are near any of the others: all within reach, and some up to 3.5 times that."""
    blocks = VoxelAccumulator(reach_m)
    blocks.add(others_m)
    steps_m = reach_m * np.mgrid[-1:2, -1:2, -1:2].reshape(3, -1).T
    blocks.add((blocks.centroids()[:, None] + steps_m).reshape(-1, 3))
    return blocks.rows_of(points_m) >= 0


def check_voxel_count(count: int) -> None:
    """Refuse a map of too many voxels."""
    if count > MAX_MAP_VOXELS:
        raise InputError(
            f"the map fills more than {MAX_MAP_VOXELS:,} voxels: crop it, or raise map_voxel_m"
        )
