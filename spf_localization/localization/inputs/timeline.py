"""Puts each scan in time order, with what the odometry and the IMU say of the way there."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from spf_localization.localization.config import Config
from spf_localization.localization.inputs.imu_buffer import ImuBuffer
from spf_localization.localization.inputs.odometry_buffer import (
    TIME_JUMP_S,
    OdometryBuffer,
    OdometryReading,
    WheelMotion,
)

_USUAL_PERIOD_S = 0.1
_BACKWARD_SCANS_OF_A_JUMP = 4
# Over a longer step an IMU's position is no better than a guess.
_MAX_IMU_STEP_S = 3.0
# Spinning LiDARs turn 5 to 20 times a second.
_SWEEPS_S = (0.045, 0.22)


@dataclass(frozen=True, eq=False)
class Readings:
    """What the wheels and the IMU measured over one step, and over the sweep round its stamp."""

    stamp_s: float
    # Zero if no scan leads up to this one: it is the first, or the clock jumped back.
    elapsed_s: float
    span_s: tuple[float, float]
    # None where the wheels are silent.
    wheels: WheelMotion | None = None
    # Rows of `imu_buffer`, stamped from the end of the step. None if there is no IMU.
    imu: np.ndarray | None = None
    T_base_imu: np.ndarray | None = None
    imu_is_interleaved: bool = False

    @property
    def interval_s(self) -> tuple[float, float]:
        """The step and the sweep together."""
        return min(-self.elapsed_s, self.span_s[0]), max(self.span_s[1], 0.0)


class Timeline:
    """Holds the sensors' buffers, and tells a stray stamp from a real jump back in time."""

    def __init__(self) -> None:
        self.wheels = OdometryBuffer()
        self.imu = ImuBuffer()
        # The odometry at the last scan.
        self.last_reading: OdometryReading | None = None
        self._last_s: float | None = None
        self._period_s = _USUAL_PERIOD_S
        self._backward_scans = 0
        self._periods_s: deque[float] = deque(maxlen=5)

    @property
    def sweep_s(self) -> float:
        """How long a spinning sensor's sweep lasts: the recent period, if that is a sensor's."""
        period_s = sorted(self._periods_s)[len(self._periods_s) // 3] if self._periods_s else 0.0
        return period_s if _SWEEPS_S[0] < period_s < _SWEEPS_S[1] else _USUAL_PERIOD_S

    def advance(
        self, stamp_s: float, span_s: tuple[float, float], config: Config
    ) -> Readings | None:
        """The readings of the next scan, or None for one that is a duplicate or out of order."""
        elapsed_s = 0.0 if self._last_s is None else stamp_s - self._last_s
        if not abs(stamp_s) < 1e12 or stamp_s == self._last_s:
            return None
        if elapsed_s < 0:
            self._backward_scans += 1
            near = -elapsed_s <= max(TIME_JUMP_S, 2.5 * self._period_s)
            if near and self._backward_scans < _BACKWARD_SCANS_OF_A_JUMP:
                return None
            elapsed_s = 0.0
            self.last_reading = None
        self._last_s = stamp_s
        self._period_s = elapsed_s or _USUAL_PERIOD_S
        self._periods_s.append(self._period_s)
        self._backward_scans = 0
        readings = self.readings(stamp_s, elapsed_s, span_s, self.last_reading, config)
        self.last_reading = readings.wheels.reading if readings.wheels else None
        if readings.wheels:
            self.wheels.forget_before(stamp_s - 1)
        return readings

    def readings(
        self,
        stamp_s: float,
        elapsed_s: float,
        span_s: tuple[float, float],
        last: OdometryReading | None,
        config: Config,
    ) -> Readings:
        """The readings of the step that ends at `stamp_s`, and of the sweep round that stamp."""
        wheels = self.wheels.motion(last, stamp_s, span_s) if config.use_odometry else None
        readings = Readings(stamp_s, elapsed_s, span_s, wheels)
        if not (config.use_imu and self.imu.received):
            return readings
        samples = np.empty((0, 7))
        if elapsed_s < _MAX_IMU_STEP_S:
            samples = self.imu.around(stamp_s, *readings.interval_s)
        imu = (samples, self.imu.T_base_imu, self.imu.is_interleaved)
        return Readings(stamp_s, elapsed_s, span_s, wheels, *imu)
