"""Snapshots of the particles over a run, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import transform_points
from spf_localization.localization.types import Estimate, State

MAX_SNAPSHOTS = 320
MAX_PARTICLES = 200
MAX_POINTS = 400
MAX_HYPOTHESES = 25
# A fix is followed by this many scans in which the particles are still worth watching.
_SETTLING_SCANS = 10


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One scan's belief, in the map frame."""

    # The scan's row in scans.csv.
    row: int
    # (N, 6): the position, then the direction of the base's x axis.
    particles: np.ndarray
    # (M, 3): the scan, placed at the best hypothesis.
    points_map: np.ndarray
    # (H, 4): x y z probability, likeliest first.
    hypotheses: np.ndarray


class _Decimator:
    """Keeps evenly spaced snapshots, dropping every other one whenever it is full."""

    def __init__(self) -> None:
        self.kept: list[Snapshot] = []
        self._stride = 1
        self._offered = 0

    def offer(self, row: int, estimate: Estimate) -> None:
        if self._offered % self._stride == 0:
            self.kept.append(_snapshot(row, estimate))
            if len(self.kept) > MAX_SNAPSHOTS:
                self.kept = self.kept[::2]
                self._stride *= 2
        self._offered += 1


class SnapshotRecorder:
    """Records snapshots, with separate budgets for steady tracking and for searches."""

    def __init__(self) -> None:
        self._settled, self._unsettled = _Decimator(), _Decimator()
        self._tracked_scans = 0
        self._rows = 0
        self._last: Estimate | None = None

    def add(self, estimate: Estimate) -> None:
        """Offer the estimate of the next row of scans.csv."""
        self._tracked_scans = self._tracked_scans + 1 if estimate.state is State.TRACKING else 0
        kept = self._settled if self._tracked_scans > _SETTLING_SCANS else self._unsettled
        kept.offer(self._rows, estimate)
        self._rows += 1
        self._last = estimate

    def snapshots(self) -> list[Snapshot]:
        """What was kept, in order, with the first and the last scan."""
        kept = sorted(self._settled.kept + self._unsettled.kept, key=lambda s: s.row)
        if self._last and kept[-1].row != self._rows - 1:
            kept.append(_snapshot(self._rows - 1, self._last))
        return kept


def _subsample(items: np.ndarray, limit: int) -> np.ndarray:
    return items if len(items) <= limit else items[np.arange(limit) * len(items) // limit]


def _snapshot(row: int, estimate: Estimate) -> Snapshot:
    poses = _subsample(estimate.particles, MAX_PARTICLES)
    particles = np.column_stack([poses[:, :3, 3], poses[:, :3, 0]])
    points_map = np.empty((0, 3))
    if estimate.T_map_base is not None:
        points_base = _subsample(estimate.points_base, MAX_POINTS)
        points_map = transform_points(estimate.T_map_base, points_base)
    places = [(*h.T_map_base[:3, 3], h.probability) for h in estimate.hypotheses[:MAX_HYPOTHESES]]
    return Snapshot(row, particles, points_map, np.array(places).reshape(-1, 4))
