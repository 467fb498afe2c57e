"""Streams points into voxel centroids, in memory that follows the occupied space."""

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled
from spf_localization.limits import MAX_MAP_VOXELS
from spf_localization.mapping.hashing import new_table, number_cells, reserve

_BATCH_POINTS = 1_000_000


@compiled
def _add_to_sums(
    points: np.ndarray, counts: np.ndarray, rows: np.ndarray, sums: np.ndarray
) -> None:
    for n in range(len(points)):
        for axis in range(3):
            sums[rows[n], axis] += counts[n] * points[n, axis]
        sums[rows[n], 3] += counts[n]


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
            self._table = reserve(self._table, self._used + len(batch))
            rows, self._used = number_cells(batch, self._voxel_m, self._table, self._used)
            check_voxel_count(self._used)
            if self._used > len(self._sums):
                grown = np.zeros((self._used * 3 // 2, 4))
                grown[: len(self._sums)] = self._sums
                self._sums = grown
            _add_to_sums(batch, weights, rows, self._sums)

    def centroids(self) -> np.ndarray:
        """(M, 3) float64: the mean of each voxel's points."""
        return self._sums[: self._used, :3] / self._sums[: self._used, 3:]

    def counts(self) -> np.ndarray:
        """(M,) float64: the number of each voxel's points."""
        return self._sums[: self._used, 3]


def check_voxel_count(count: int) -> None:
    """Refuse a map of too many voxels."""
    if count > MAX_MAP_VOXELS:
        raise InputError(
            f"the map fills more than {MAX_MAP_VOXELS:,} voxels: crop it, or raise map_voxel_m"
        )
