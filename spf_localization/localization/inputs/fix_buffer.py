"""GNSS fixes that no scan has taken yet. One thread may add while another takes."""

import math
import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from spf_localization.localization.inputs.odometry_buffer import TIME_JUMP_S

_CAPACITY = 16_384
# A scan takes a fix from as late as the end of its sweep.
_MAX_LEAD_S = 0.1
# Two fixes lie no further apart than a fast car goes, and this many standard deviations.
_MAX_SPEED_M_S, _MAX_JUMP_STD = 70.0, 5.0
_M_PER_DEG = 111_200.0
# The error, along each axis, of a receiver that states none: that of one without corrections.
_UNSTATED_STD_M = np.array([3.0, 3.0, 6.0])
_MAX_STD_M = 1e6


class Fix(NamedTuple):
    """A position of the antenna in WGS 84. The altitude may be NaN."""

    stamp_s: float
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    covariance_enu: np.ndarray
    antenna_base_m: np.ndarray


def usable_covariance(covariance_enu: np.ndarray) -> np.ndarray:
    """A receiver's covariance made positive. Variances of zero or less, or NaN, are unstated."""
    variances = covariance_enu.diagonal()
    usable = np.diag(np.where(variances > 0, variances.clip(max=_MAX_STD_M**2), _UNSTATED_STD_M**2))
    if abs(covariance_enu[0, 1]) < math.sqrt(usable[0, 0] * usable[1, 1]):
        usable[0, 1] = usable[1, 0] = covariance_enu[0, 1]
    return usable


class FixBuffer:
    """Drops fixes that are out of order, not on the globe, or alone in jumping away."""

    def __init__(self) -> None:
        self._fixes: deque[Fix] = deque(maxlen=_CAPACITY)
        self._received: Fix | None = None
        self._accepted: Fix | None = None
        self._lock = threading.Lock()

    def add(self, fix: Fix) -> None:
        """Take in a fix. One at 0, 0 is what a receiver sends before it has any."""
        is_on_globe = abs(fix.latitude_deg) <= 90 and abs(fix.longitude_deg) <= 360
        if not (is_on_globe and abs(fix.stamp_s) < 1e12 and any(fix[1:3])):
            return
        with self._lock:
            elapsed_s = fix.stamp_s - self._fixes[-1].stamp_s if self._fixes else math.inf
            if elapsed_s < -TIME_JUMP_S:
                self._fixes.clear()
            elif elapsed_s <= 0:
                return
            if _follows(fix, self._accepted) or _follows(fix, self._received):
                self._fixes.append(fix)
                self._accepted = fix
            self._received = fix

    def take(self, stamp_s: float) -> Fix | None:
        """Remove the fixes up to a scan's, and return the one nearest to it in time."""
        if not self._fixes:
            return None
        due = []
        with self._lock:
            while self._fixes and self._fixes[0].stamp_s < stamp_s + _MAX_LEAD_S - 1e-3:
                due.append(self._fixes.popleft())
        return min(due, key=lambda fix: abs(fix.stamp_s - stamp_s), default=None)


def _follows(fix: Fix, earlier: Fix | None) -> bool:
    """Whether a robot can have gone from one fix to the other."""
    if earlier is None:
        return True
    east_deg = math.remainder(fix.longitude_deg - earlier.longitude_deg, 360)
    east_deg *= math.cos(math.radians(fix.latitude_deg))
    way_m = _M_PER_DEG * math.hypot(east_deg, fix.latitude_deg - earlier.latitude_deg)
    std_m = math.sqrt((fix.covariance_enu + earlier.covariance_enu).diagonal()[:2].max())
    return way_m <= _MAX_SPEED_M_S * abs(fix.stamp_s - earlier.stamp_s) + _MAX_JUMP_STD * std_m
