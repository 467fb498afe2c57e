"""Gathers clouds that come in quick succession, such as the slices of a sweep, into one step."""

import numpy as np

from spf_localization.localization.inputs.thinning import MountedScan

# Clouds under 30 ms apart are merged, until 95 ms have passed since the last step.
_MAX_PART_S = 0.03
_MIN_VIEW_S = 0.095


class Gatherer:
    """Passes ordinary scans straight through."""

    def __init__(self) -> None:
        self.waiting: list[MountedScan] = []
        self._last: MountedScan | None = None
        self._step_s = -np.inf

    def add(self, clouds: list[MountedScan]) -> list[MountedScan]:
        """The clouds of the next step, the newest first; none if it is too early for one."""
        scan, mount = clouds[0]
        last, self._last = self._last, clouds[0]
        gap_s = scan.stamp_s - last[0].stamp_s if last else np.inf
        same_sensor = last is not None and np.array_equal(mount, last[1])
        if not scan.stamp_s >= self._step_s - _MAX_PART_S or (same_sensor and gap_s <= 0):
            # The timeline tells a duplicate from a jump back in time.
            self.waiting = []
            self._step_s = scan.stamp_s if np.isfinite(scan.stamp_s) else self._step_s
            return clouds
        fresh = [old for old in self.waiting if scan.stamp_s - old[0].stamp_s < 2 * _MIN_VIEW_S]
        self.waiting = [*clouds, *fresh]
        if gap_s < _MAX_PART_S and scan.stamp_s - self._step_s < _MIN_VIEW_S:
            return []
        self._step_s = scan.stamp_s
        gathered, self.waiting = self.waiting, []
        return gathered
