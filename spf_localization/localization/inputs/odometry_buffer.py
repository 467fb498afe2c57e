"""Recent odometry, checked and looked up by time. One thread may add while another reads."""

import bisect
import math
import threading
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import interpolate, is_pose

# Stamps that go back further than this are a looping bag; less is a message out of order.
TIME_JUMP_S = 1.0
_MAX_GAP_S = 1.5
_EXTRAPOLATION_S = 0.15
_MAX_SPEED_M_S = 70.0
_JITTER_M = 0.5
_MAX_SAMPLES = 20_000


class OdometryReading(NamedTuple):
    """Poses of different epochs are not comparable: the odometry jumped in between."""

    T_odom_base: np.ndarray
    epoch: int


class OdometryBuffer:
    """Unusable poses are dropped, so whatever comes out is finite."""

    def __init__(self) -> None:
        self._stamps_s: list[float] = []
        self._readings: list[OdometryReading] = []
        self._epoch = 0
        self._lock = threading.Lock()

    @property
    def newest_s(self) -> float | None:
        """The latest stamp, if there is any."""
        with self._lock:
            return self._stamps_s[-1] if self._stamps_s else None

    def add(self, stamp_s: float, T_odom_base: np.ndarray) -> None:
        """Take in one pose."""
        if not (math.isfinite(stamp_s) and is_pose(T_odom_base)):
            return
        pose = np.array(T_odom_base, float)
        with self._lock:
            if self._stamps_s:
                elapsed_s = stamp_s - self._stamps_s[-1]
                if -TIME_JUMP_S <= elapsed_s <= 0:
                    return
                moved_m = math.dist(pose[:3, 3], self._readings[-1].T_odom_base[:3, 3])
                self._epoch += moved_m > _JITTER_M + _MAX_SPEED_M_S * elapsed_s
                if elapsed_s < 0:
                    self._stamps_s, self._readings = [], []
            self._stamps_s.append(stamp_s)
            self._readings.append(OdometryReading(pose, self._epoch))
            if len(self._stamps_s) > _MAX_SAMPLES:
                del self._stamps_s[: _MAX_SAMPLES // 2], self._readings[: _MAX_SAMPLES // 2]

    def forget_before(self, stamp_s: float) -> None:
        """Drop what no later look-up needs."""
        with self._lock:
            old = max(bisect.bisect(self._stamps_s, stamp_s) - 2, 0)
            del self._stamps_s[:old], self._readings[:old]

    def at(self, stamp_s: float) -> OdometryReading | None:
        """The pose at a time, or None where the odometry is silent or jumped."""
        with self._lock:
            stamps_s, readings = self._stamps_s, self._readings
            after = min(max(bisect.bisect(stamps_s, stamp_s), 1), len(stamps_s) - 1)
            if after < 0:
                return None
            for index in (after, after - 1):
                if abs(stamps_s[index] - stamp_s) < 1e-3:
                    return readings[index]
            first_s, last_s = stamps_s[after - 1], stamps_s[after]
            first, last = readings[after - 1], readings[after]
        outside_s = max(first_s - stamp_s, stamp_s - last_s)
        if first is last or first.epoch != last.epoch or outside_s > _EXTRAPOLATION_S:
            return None
        if last_s - first_s > _MAX_GAP_S or outside_s > 30 * (last_s - first_s):
            return None
        fraction = (stamp_s - first_s) / (last_s - first_s)
        return OdometryReading(
            interpolate(first.T_odom_base, last.T_odom_base, fraction), last.epoch
        )
