"""Recent samples of one IMU, as they were measured. One thread may add while another reads."""

import logging
import math
import threading
from bisect import bisect_left
from collections import deque
from functools import cache

import numpy as np

from spf_localization.localization.inputs.odometry_buffer import TIME_JUMP_S

_log = logging.getLogger(__name__)

# Columns of a sample: its stamp, the angular velocity and the specific force.
STAMP, GYRO, ACCEL = 0, slice(1, 4), slice(4, 7)
# The largest difference between the IMU's clock and the LiDAR's that is estimated.
MAX_TIME_OFFSET_S = 0.06
# Values are held or interpolated across gaps up to this long.
MAX_GAP_S = 0.11
_CAPACITY = 16_384
# Mounts whose matrices differ by more are two IMUs' mounts.
OTHER_MOUNT = 0.05
# Another IMU takes over once the one in use has been silent for this long.
_TAKEOVER_S = 0.5
# A sample of two or three interleaved IMUs is this many times nearer to that IMU's earlier ones
# than to the last. That holds for most of them, and for a few in a hundred of one IMU's.
_INTERLEAVED_RATIO = 2.5
_INTERLEAVED_MEMORY = 30


class ImuBuffer:
    """Drops samples that are out of order, all zero, have no finite rates, or are another IMU's."""

    def __init__(self) -> None:
        self.received = 0
        # The mount that came with the samples, if any did.
        self.T_base_imu: np.ndarray | None = None
        self._frame = ""
        self._samples = np.empty((_CAPACITY, 7))
        self._count = 0
        self._latest: deque[list[float]] = deque(maxlen=6)
        self._interleaved_share = 0.0
        self._warn_once = cache(_log.warning)
        self._lock = threading.Lock()

    @property
    def newest_s(self) -> float | None:
        """The latest stamp, if there is any."""
        with self._lock:
            return float(self._samples[self._count - 1, STAMP]) if self._count else None

    @property
    def is_interleaved(self) -> bool:
        """Whether the samples come from several IMUs that nothing tells apart."""
        return self._interleaved_share > 0.5

    def add(self, sample: list[float], T_base_imu: np.ndarray | None, frame: str) -> None:
        """Take in the seven values of one sample. Its acceleration may be NaN."""
        with self._lock:
            self.received += 1
            if not (abs(sample[STAMP]) < 1e12 and math.hypot(*sample[GYRO]) < 1e5):
                return
            elapsed_s = math.inf
            if self._count:
                elapsed_s = sample[STAMP] - self._samples.item(self._count - 1, STAMP)
            if not any(sample[1:]) or not self._is_chosen(T_base_imu, frame, elapsed_s):
                return
            self._note_interleaving(sample[1:] if math.isfinite(sample[-1]) else sample[GYRO] * 2)
            if -TIME_JUMP_S <= elapsed_s <= 0:
                return
            if elapsed_s < 0:
                self._count = 0
            if self._count == len(self._samples):
                self._make_room()
            self._samples[self._count] = sample
            self._count += 1

    def around(self, origin_s: float, first_s: float, last_s: float) -> np.ndarray:
        """The samples round an interval. It and the returned stamps count from `origin_s`."""
        reach_s = MAX_TIME_OFFSET_S + MAX_GAP_S
        with self._lock:
            stored = self._samples[: self._count]
            bounds_s = (origin_s + first_s - reach_s, origin_s + last_s + reach_s)
            # numpy's own search would first copy the column.
            first, last = (bisect_left(stored[:, STAMP], bound_s) for bound_s in bounds_s)
            samples = stored[first:last].copy()
        samples[:, STAMP] -= origin_s
        return samples

    def _is_chosen(self, T_base_imu: np.ndarray | None, frame: str, elapsed_s: float) -> bool:
        """Whether a sample is from the IMU in use: by its frame or, without one, by its mount."""
        mount = self.T_base_imu
        is_other = frame != self._frame
        if not frame and not (mount is T_base_imu or mount is None or T_base_imu is None):
            is_other |= bool(np.abs(mount - T_base_imu).max() > OTHER_MOUNT)
        if is_other and abs(elapsed_s) < _TAKEOVER_S:
            names = (f"that in frame {name[:100]!r}" for name in (self._frame, frame))
            which = "{} is used, and {} is not" if frame else "the first is used, and not the other"
            self._warn_once(
                f"Samples come from two IMUs: {which.format(*names)}. "
                "To choose, give each its own topic"
            )
            return False
        self._frame = frame
        self.T_base_imu = mount if T_base_imu is None else T_base_imu
        return True

    def _note_interleaving(self, values: list[float]) -> None:
        if len(self._latest) == 6:
            sixth, _, _, third, second, last = [math.dist(values, old) for old in self._latest]
            # A vibration that happens to alternate has drifted out of step by the sixth.
            alternates = last > _INTERLEAVED_RATIO * max(min(second, third), sixth / 2)
            self._interleaved_share += (alternates - self._interleaved_share) / _INTERLEAVED_MEMORY
        self._latest.append(values)

    def _make_room(self) -> None:
        """Drop the older half."""
        self._count //= 2
        self._samples[: self._count] = self._samples[-self._count :]
