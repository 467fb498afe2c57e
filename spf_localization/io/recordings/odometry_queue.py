"""Holds odometry back until the cloud that it belongs to, whatever order they were logged in."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from spf_localization.io.transforms import JUMP_BACK_S

# Covers the sweep of a LiDAR at 5 Hz whose stamp is at its start.
_SWEEP_S = 0.25
# Odometry logged this long before a cloud goes first whatever its stamp says.
_STALE_NS = 10 * 10**9


@dataclass(frozen=True, eq=False)
class OdometryEvent:
    """The base frame's pose in the odometry's frame."""

    stamp_s: float
    T_odom_base: np.ndarray


class OdometryQueue:
    """Odometry in the order of the log. When a bag loops, each lap's stays with its clouds."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, OdometryEvent]] = deque()
        self._suspect: tuple[int, OdometryEvent] | None = None
        self._added_s: float | None = None
        self._given_s = self._cloud_s = -np.inf

    def add(self, log_ns: int, event: OdometryEvent) -> None:
        """Queue a sample. One whose stamp is far from both of its neighbours' is dropped."""
        before_s = event.stamp_s if self._added_s is None else self._added_s
        if self._suspect:
            suspect_s = self._suspect[1].stamp_s
            if (
                not before_s <= event.stamp_s < suspect_s
                and not suspect_s < before_s <= event.stamp_s
            ):
                self._waiting.append(self._suspect)
                before_s = suspect_s
            self._suspect = None
        self._added_s = before_s
        if abs(event.stamp_s - before_s) > JUMP_BACK_S:
            self._suspect = (log_ns, event)
        else:
            self._waiting.append((log_ns, event))
            self._added_s = event.stamp_s

    def end(self) -> None:
        """No more is coming, so nothing will contradict the last sample."""
        if self._suspect:
            self._waiting.append(self._suspect)
            self._suspect = None

    def covers(self, cloud_s: float) -> bool:
        """Whether all that this cloud can use has been added."""
        return self._due(cloud_s) is not None

    def before(self, cloud_s: float, log_ns: int) -> list[OdometryEvent]:
        """Take out the samples up to the first one past the cloud's sweep."""
        count = self._due(cloud_s)
        if count is None:
            count = sum(
                ns <= log_ns or 0 <= e.stamp_s - cloud_s < _SWEEP_S for ns, e in self._waiting
            )
        self._cloud_s = cloud_s
        return self._take(count)

    def stale(self, log_ns: int) -> list[OdometryEvent]:
        """Take out the samples that were logged long before this time."""
        young = (i for i, (ns, _) in enumerate(self._waiting) if ns > log_ns - _STALE_NS)
        return self._take(next(young, len(self._waiting)))

    def _take(self, count: int) -> list[OdometryEvent]:
        events = [self._waiting.popleft()[1] for _ in range(count)]
        if events:
            self._given_s = events[-1].stamp_s
        return events

    def _due(self, cloud_s: float) -> int | None:
        last_s, end_s = self._given_s, cloud_s + _SWEEP_S
        # The clouds have begun a new lap, and the odometry given so far is of the old one.
        lap_behind = cloud_s < min(self._cloud_s, last_s) - JUMP_BACK_S
        for count, (_, event) in enumerate(self._waiting):
            if last_s >= end_s and not lap_behind:
                return count
            if event.stamp_s < last_s - JUMP_BACK_S:
                if not lap_behind and abs(cloud_s - last_s) < abs(cloud_s - event.stamp_s):
                    return count
                lap_behind = False
            last_s = event.stamp_s
        return len(self._waiting) if last_s >= end_s and not lap_behind else None
