"""Orders a sensor's samples against clouds by stamp, whatever order they were logged in."""

from collections import deque

import numpy as np

from spf_localization.io.recordings.events import FixEvent, ImuEvent, OdometryEvent
from spf_localization.io.transforms import JUMP_BACK_S

# A sample logged this long before a cloud goes first whatever its stamp says.
_STALE_NS = 10 * 10**9

Sample = OdometryEvent | ImuEvent | FixEvent


class SampleQueue:
    """One topic's samples, in log order. In a looping bag each lap's stay with its clouds."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[int, Sample]] = deque()
        self._outlier: tuple[int, Sample] | None = None
        self._added_s: float | None = None
        self._added_ns = 0
        self._released_s = -np.inf
        self._cloud_s = -np.inf

    def add(self, log_ns: int, event: Sample) -> None:
        """Queue a sample. One whose stamp is far from both of its neighbours' is dropped."""
        previous_s = event.stamp_s if self._added_s is None else self._added_s
        if self._outlier:
            outlier_s = self._outlier[1].stamp_s
            spike = previous_s <= event.stamp_s < outlier_s
            dip = outlier_s < previous_s <= event.stamp_s
            if not (spike or dip):
                self._waiting.append(self._outlier)
                previous_s = outlier_s
            self._outlier = None
        self._added_s = previous_s
        # A slow sensor's stamps are far apart too, but so are its log times.
        step_s, logged_s = event.stamp_s - previous_s, (log_ns - self._added_ns) * 1e-9
        self._added_ns = log_ns
        if min(abs(step_s), abs(step_s - logged_s)) > JUMP_BACK_S:
            self._outlier = (log_ns, event)
        else:
            self._waiting.append((log_ns, event))
            self._added_s = event.stamp_s

    def end(self) -> None:
        """Mark the end of the recording, accepting a last sample that was held as an outlier."""
        if self._outlier:
            self._waiting.append(self._outlier)
            self._outlier = None

    def covers(self, cloud_s: float, end_s: float) -> bool:
        """Whether the samples from a cloud's stamp up to `end_s` have been added."""
        return self._releasable_count(cloud_s, end_s) is not None

    def before(self, cloud_s: float, end_s: float, log_ns: int) -> list[Sample]:
        """Remove and return the samples up to the first one past `end_s`."""
        count = self._releasable_count(cloud_s, end_s)
        if count is None:
            count = sum(ns <= log_ns or cloud_s <= e.stamp_s < end_s for ns, e in self._waiting)
        self._cloud_s = cloud_s
        return self._take(count)

    def stale(self, log_ns: int) -> list[Sample]:
        """Remove and return the samples that were logged long before this time."""
        young = (i for i, (ns, _) in enumerate(self._waiting) if ns > log_ns - _STALE_NS)
        return self._take(next(young, len(self._waiting)))

    def _take(self, count: int) -> list[Sample]:
        events = [self._waiting.popleft()[1] for _ in range(count)]
        if events:
            self._released_s = events[-1].stamp_s
        return events

    def _releasable_count(self, cloud_s: float, end_s: float) -> int | None:
        last_s = self._released_s
        # The clouds have begun a new lap, and the samples given so far are of the old one.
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
