"""Cuts a stream of points into tiles of voxels, of which only a few are in memory at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.mapping.voxels import VoxelAccumulator, check_voxel_count

MAX_TILE_VOXELS = 250_000
MAX_VOXELS_IN_MEMORY = 2_000_000
# A map that has gone to disk is cut up by a sample of one voxel in this many.
_SAMPLE_ONE_IN = 251

# Returns an array that was set aside.
Stored = Callable[[], np.ndarray]


def store(array: np.ndarray, scratch: BinaryIO | None) -> Stored:
    """Set an array aside in the scratch file, or in memory if there is none."""
    if scratch is None:
        return lambda: array
    start = scratch.seek(0, 2)
    np.save(scratch, array)

    def load() -> np.ndarray:
        scratch.seek(start)
        return np.load(scratch)

    return load


def box_distances(boxes_m: np.ndarray, low_m: np.ndarray, high_m: np.ndarray) -> np.ndarray:
    """The widest gap along any axis from each of the (T, 2, 3) boxes to another box."""
    return np.maximum(boxes_m[:, 0] - high_m, low_m - boxes_m[:, 1]).max(axis=1)


class Tiles:
    """Rows that start with a position, numbered through all tiles in turn."""

    def __init__(self, tiles: Iterable[np.ndarray], scratch: BinaryIO | None) -> None:
        self._stored: list[Stored] = []
        self.first_rows = [0]
        boxes_m = []
        for rows in tiles:
            self._stored.append(store(rows, scratch))
            self.first_rows.append(self.first_rows[-1] + len(rows))
            boxes_m.append([rows[:, :3].min(axis=0), rows[:, :3].max(axis=0)])
        self.boxes_m = np.array(boxes_m)

    def __len__(self) -> int:
        return len(self._stored)

    def __getitem__(self, tile: int) -> np.ndarray:
        return self._stored[tile]()

    def __iter__(self) -> Iterator[np.ndarray]:
        return (load() for load in self._stored)

    def around(self, tile: int, margin_m: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows within a margin of a tile's box, its own included, and their numbers."""
        low_m = self.boxes_m[tile, 0] - margin_m
        high_m = self.boxes_m[tile, 1] + margin_m
        found = []
        numbers = []
        for other in np.flatnonzero(box_distances(self.boxes_m, low_m, high_m) <= 0).tolist():
            rows = self[other]
            inside = np.ones(len(rows), bool)
            for axis in range(3):
                inside &= (low_m[axis] <= rows[:, axis]) & (rows[:, axis] <= high_m[axis])
            found.append(rows[inside])
            numbers.append(self.first_rows[other] + np.flatnonzero(inside))
        return np.concatenate(found), np.concatenate(numbers)

    def owns(self, tile: int, numbers: np.ndarray) -> np.ndarray:
        """Which of the numbered rows are the tile's own."""
        return (self.first_rows[tile] <= numbers) & (numbers < self.first_rows[tile + 1])


class _Cut(NamedTuple):
    """A node of a k-d tree whose leaves, None, are the tiles."""

    axis: int
    at_m: float
    below: "_Cut | None"
    above: "_Cut | None"


def voxelize(
    chunks: Iterable[np.ndarray], voxel_m: float, scratch: BinaryIO | None
) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """A fair sample of the voxels' centroids, and all of them tile by tile."""
    batches = [store(voxels, scratch) for voxels in _batches(chunks, voxel_m, scratch is not None)]
    one_in = _SAMPLE_ONE_IN if len(batches) > 1 else 1
    sample = _merged((_sample(load(), voxel_m, one_in) for load in batches), voxel_m)
    plan = _plan(sample, MAX_TILE_VOXELS // one_in, voxel_m)
    parts = [[store(part, scratch) for part in _divide(plan, load())] for load in batches]

    def tiles() -> Iterator[np.ndarray]:
        count = 0
        for tile in zip(*parts, strict=True):
            centroids = _merged((load() for load in tile), voxel_m)
            count += len(centroids)
            check_voxel_count(count)
            yield centroids

    return sample, tiles()


def _batches(chunks: Iterable[np.ndarray], voxel_m: float, bounded: bool) -> Iterator[np.ndarray]:
    """(N, 4) centroids and counts. A voxel may be in several batches."""
    voxels = VoxelAccumulator(voxel_m)
    for chunk in chunks:
        if np.shape(chunk)[1:] != (3,):
            raise InputError(f"map points have shape {np.shape(chunk)}: pass an (N, 3) array")
        voxels.add(chunk)
        if bounded and len(voxels.counts()) > MAX_VOXELS_IN_MEMORY:
            yield np.column_stack([voxels.centroids(), voxels.counts()])
            voxels = VoxelAccumulator(voxel_m)
    yield np.column_stack([voxels.centroids(), voxels.counts()])


def _merged(batches: Iterable[np.ndarray], voxel_m: float) -> np.ndarray:
    voxels = VoxelAccumulator(voxel_m)
    for batch in batches:
        voxels.add(batch[:, :3], batch[:, 3])
    return voxels.centroids()


def _sample(voxels: np.ndarray, voxel_m: float, one_in: int) -> np.ndarray:
    """Chosen by position, so that every batch chooses the same voxels."""
    cells = np.floor(voxels[:, :3] / voxel_m).astype(np.int64)
    return voxels[cells @ (1, 16, 107) % one_in == 0]


def _plan(points: np.ndarray, max_points: int, voxel_m: float) -> _Cut | None:
    """Halves the points across their longest side, between voxels, until the parts are small."""
    if len(points) <= max_points:
        return None
    low_m, middle_m, high_m = np.quantile(points, [0.05, 0.5, 0.95], axis=0)
    axis = int(np.argmax(high_m - low_m))
    at_m = round(middle_m[axis] / voxel_m) * voxel_m
    below = points[:, axis] < at_m
    if below.all() or not below.any():
        return None
    return _Cut(axis, at_m, *(_plan(points[side], max_points, voxel_m) for side in (below, ~below)))


def _divide(plan: _Cut | None, rows: np.ndarray) -> list[np.ndarray]:
    if plan is None:
        return [rows]
    below = rows[:, plan.axis] < plan.at_m
    return _divide(plan.below, rows[below]) + _divide(plan.above, rows[~below])
