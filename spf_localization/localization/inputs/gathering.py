"""Gathers clouds that come in quick succession, such as the slices of a sweep, into one step."""

from dataclasses import replace

import numpy as np

from spf_localization.localization.inputs.thinning import MountedScan, fingerprint

# Clouds under 30 ms apart are merged, until 95 ms have passed since the last step.
_MAX_PART_S = 0.03
_MIN_VIEW_S = 0.095


class Gatherer:
    """Passes ordinary scans straight through."""

    def __init__(self) -> None:
        self.waiting: list[MountedScan] = []
        self._last: MountedScan | None = None
        self._step_s = -np.inf

    @property
    def newest_s(self) -> float:
        """The stamp of the cloud that came last."""
        assert self._last
        return self._last[0].stamp_s

    def add(self, clouds: list[MountedScan]) -> list[MountedScan]:
        """The clouds of the next step, the newest first; none if it is too early for one."""
        scan, mount = clouds[0]
        last, self._last = self._last, clouds[0]
        gap_s = scan.stamp_s - last[0].stamp_s if last else np.inf
        # Several LiDARs may share a mount and a stamp, but not their points.
        is_copy = (
            last is not None
            and gap_s <= 0
            and np.array_equal(mount, last[1])
            and fingerprint(scan) == fingerprint(last[0])
        )
        if not scan.stamp_s >= self._step_s - _MAX_PART_S or is_copy:
            # The timeline tells a duplicate from a jump back in time.
            self.waiting = []
            self._step_s = scan.stamp_s if np.isfinite(scan.stamp_s) else self._step_s
            return _named(clouds)
        fresh = [old for old in self.waiting if scan.stamp_s - old[0].stamp_s < 2 * _MIN_VIEW_S]
        self.waiting = [*clouds, *fresh]
        if gap_s < _MAX_PART_S and scan.stamp_s - self._step_s < _MIN_VIEW_S:
            return []
        self._step_s = scan.stamp_s
        gathered, self.waiting = self.waiting, []
        return _named(gathered)


def _named(clouds: list[MountedScan]) -> list[MountedScan]:
    """Names the LiDARs of a step after their places, if they have several and no names."""
    if len(clouds) == 1:
        return clouds
    places = ["at ({:.1f}, {:.1f}, {:.1f})".format(*T[:3, 3].tolist()) for _, T in clouds]
    if len(set(places)) == 1:
        return clouds
    return [
        (replace(scan, sensor=scan.sensor or place), mount)
        for (scan, mount), place in zip(clouds, places, strict=True)
    ]
