"""Recent IMU samples as they were measured. One thread may add while another reads."""

import threading

import numpy as np

from spf_localization.localization.inputs.odometry_buffer import TIME_JUMP_S

# Columns of a sample: its stamp, the angular velocity and the specific force.
STAMP, GYRO, ACCEL = 0, slice(1, 4), slice(4, 7)
# The largest difference between the IMU's clock and the LiDAR's that is estimated.
MAX_TIME_OFFSET_S = 0.06
# Values are held or interpolated across gaps up to this long.
_MAX_GAP_S = 0.11
_CAPACITY = 16_384


class ImuBuffer:
    """Samples that are out of order or not finite are dropped."""

    def __init__(self) -> None:
        self.received = 0
        self._samples = np.empty((_CAPACITY, 7))
        self._count = 0
        self._lock = threading.Lock()

    @property
    def newest_s(self) -> float | None:
        """The latest stamp, if there is any."""
        with self._lock:
            return float(self._samples[self._count - 1, STAMP]) if self._count else None

    def add(self, sample: list[float]) -> None:
        """Take in the seven values of one sample."""
        with self._lock:
            self.received += 1
            if not (abs(sample[STAMP]) < 1e12 and sum(map(abs, sample[1:])) < 1e5):
                return
            if self._count:
                elapsed_s = sample[STAMP] - self._samples[self._count - 1, STAMP]
                if -TIME_JUMP_S <= elapsed_s <= 0:
                    return
                if elapsed_s < 0:
                    self._count = 0
            if self._count == len(self._samples):
                self._make_room()
            self._samples[self._count] = sample
            self._count += 1

    def between(self, origin_s: float, first_s: float, last_s: float) -> np.ndarray | None:
        """The samples round an interval, or None if they leave a gap in it.

        The interval and the stamps that are returned count from `origin_s`.
        """
        reach_s = MAX_TIME_OFFSET_S + _MAX_GAP_S
        with self._lock:
            stored = self._samples[: self._count]
            bounds_s = (origin_s + first_s - reach_s, origin_s + last_s + reach_s)
            samples = stored[slice(*stored[:, STAMP].searchsorted(bounds_s))].copy()
        samples[:, STAMP] -= origin_s
        stamps_s = samples[:, STAMP].clip(first_s, last_s)
        if len(samples) < 2 or np.diff(stamps_s, prepend=first_s, append=last_s).max() > _MAX_GAP_S:
            return None
        return samples

    def _make_room(self) -> None:
        """Drop the older half."""
        self._count //= 2
        self._samples[: self._count] = self._samples[-self._count :]
