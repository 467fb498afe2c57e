"""Parts of a map of any size that fit in memory, taken from a stream of its points."""

from collections.abc import Iterable

import numpy as np

from spf_localization.mapping.voxels import VoxelAccumulator

# A district is a cube that holds a building with the ground round it.
_DISTRICT_M = 48.0
# Most maps have their ground near zero, where no cube should end.
_DISTRICT_CORNER_M = -17.0
# Multiples of these spread evenly over [0, 1): Roberts's low-discrepancy sequence.
_SPREADING = 1.2207440846 ** -np.arange(1.0, 4.0)
_BATCH_POINTS = 500_000


class EvenSample:
    """A random share of all the points so far."""

    def __init__(self, max_points: int) -> None:
        self._max_points = max_points
        self._rng = np.random.default_rng(0)
        self._parts = [np.empty((0, 3))]
        self.share = 1.0
        self.seen = 0

    def add(self, points: np.ndarray) -> None:
        """Take in (N, 3) points."""
        self.seen += len(points)
        self._parts.append(points[self._rng.random(len(points)) < self.share])
        while sum(map(len, self._parts)) > self._max_points:
            self._parts = [part[self._rng.random(len(part)) < 0.5] for part in self._parts]
            self.share /= 2

    def points(self) -> np.ndarray:
        """(M, 3): those that are kept."""
        return np.concatenate(self._parts)


def districts(
    chunks: Iterable[np.ndarray], voxel_m: float = 0.1, max_voxels: int = 2_000_000
) -> np.ndarray:
    """The voxels' centroids: all of them, or those of districts spread over a large map."""
    voxels = VoxelAccumulator(voxel_m)
    bar = 1.0
    for chunk in chunks:
        for start in range(0, len(chunk), _BATCH_POINTS):
            points = chunk[start : start + _BATCH_POINTS]
            voxels.add(points[_lots(points) <= bar] if bar < 1 else points)
            if len(voxels.counts()) > max_voxels:
                centroids, counts = voxels.centroids(), voxels.counts()
                lots = _lots(centroids)
                bar = float(np.quantile(lots, 0.6))
                voxels = VoxelAccumulator(voxel_m)
                voxels.add(centroids[lots <= bar], counts[lots <= bar])
    return voxels.centroids()


def _lots(points: np.ndarray) -> np.ndarray:
    """The number in [0, 1) that each point's district has drawn."""
    return (np.floor((points - _DISTRICT_CORNER_M) / _DISTRICT_M) * _SPREADING).sum(axis=1) % 1
