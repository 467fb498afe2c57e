"""Puts each scan in time order, with what the odometry and the IMU say of the way there."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import invert, local, squared_up
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.imu_buffer import ImuBuffer
from spf_localization.localization.inputs.odometry_buffer import (
    TIME_JUMP_S,
    OdometryBuffer,
    OdometryReading,
)
from spf_localization.localization.inputs.thinning import ThinnedScan

_USUAL_PERIOD_S = 0.1
_BACKWARD_SCANS_OF_A_JUMP = 4
# Over a longer step an IMU's position is no better than a guess.
_MAX_IMU_STEP_S = 3.0
_MAX_SCANS_WITHOUT_IMU = 3
# Spinning LiDARs turn 5 to 20 times a second.
_SWEEPS_S = (0.045, 0.22)
_IDENTITY = np.eye(4)


@dataclass(frozen=True, eq=False)
class Readings:
    """What the wheels and the IMU measured over one step. A silent sensor's fields are None."""

    elapsed_s: float
    # By wheel odometry: the pose, the move since the last scan, and the twist.
    T_odom_base: np.ndarray | None = None
    T_last_base: np.ndarray | None = None
    twist: np.ndarray | None = None
    # Rows of `imu_buffer`, stamped from the end of the step.
    imu: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """The input of one step of the filter."""

    stamp_s: float
    thinned: ThinnedScan
    readings: Readings
    # Whether no scan leads up to this one: it is the first, or the clock jumped back.
    is_first: bool


def twist_between(T_first: np.ndarray, T_second: np.ndarray, elapsed_s: float) -> np.ndarray:
    """The constant velocity, in the first pose's frame, that leads to the second."""
    return local(_IDENTITY, invert(T_first) @ T_second) / elapsed_s


class Timeline:
    """Holds the sensors' buffers, and tells a stray stamp from a real jump back in time."""

    def __init__(self) -> None:
        self.wheels = OdometryBuffer()
        self.imu = ImuBuffer()
        self._last_s: float | None = None
        self._last_reading: OdometryReading | None = None
        self._period_s = _USUAL_PERIOD_S
        self._backward_scans = 0
        self._scans_without_imu = 0
        self._periods_s: deque[float] = deque(maxlen=5)

    @property
    def sweep_s(self) -> float:
        """How long a spinning sensor's sweep lasts: the recent period, if that is a sensor's."""
        period_s = sorted(self._periods_s)[len(self._periods_s) // 3] if self._periods_s else 0.0
        return period_s if _SWEEPS_S[0] < period_s < _SWEEPS_S[1] else _USUAL_PERIOD_S

    @property
    def imu_is_missing(self) -> bool:
        """Whether there is an IMU that has failed to cover several scans in a row."""
        return self._scans_without_imu >= _MAX_SCANS_WITHOUT_IMU

    def advance(self, stamp_s: float, thinned: ThinnedScan, config: Config) -> PreparedScan | None:
        """The next prepared scan, or None for one that is a duplicate or out of order."""
        elapsed_s = 0.0 if self._last_s is None else stamp_s - self._last_s
        if not math.isfinite(stamp_s) or stamp_s == self._last_s:
            return None
        if elapsed_s < 0:
            self._backward_scans += 1
            near = -elapsed_s <= max(TIME_JUMP_S, 2.5 * self._period_s)
            if near and self._backward_scans < _BACKWARD_SCANS_OF_A_JUMP:
                return None
            elapsed_s = 0.0
            self._last_reading = None
        self._last_s = stamp_s
        self._period_s = elapsed_s or _USUAL_PERIOD_S
        self._periods_s.append(self._period_s)
        self._backward_scans = 0
        readings = self.readings(stamp_s, elapsed_s, thinned.span_s, self._last_reading, config)
        self._last_reading = self.wheels.at(stamp_s)
        missing = config.use_imu and self.imu.received and readings.imu is None
        self._scans_without_imu = self._scans_without_imu + 1 if missing else 0
        self.wheels.forget_before(stamp_s - 1)
        return PreparedScan(stamp_s, thinned, readings, is_first=not elapsed_s)

    def readings(
        self,
        stamp_s: float,
        elapsed_s: float,
        span_s: tuple[float, float],
        last: OdometryReading | None,
        config: Config,
    ) -> Readings:
        """The readings of the step that ends at `stamp_s`, and of the sweep round that stamp."""
        imu = None
        if config.use_imu and self.imu.received and elapsed_s < _MAX_IMU_STEP_S:
            imu = self.imu.between(stamp_s, min(-elapsed_s, span_s[0]), max(span_s[1], 0.0))
        now = self.wheels.at(stamp_s) if config.use_odometry else None
        if now is None:
            return Readings(elapsed_s, imu=imu)
        T_last_base = None
        if last and last.epoch == now.epoch:
            T_last_base = squared_up(invert(last.T_odom_base) @ now.T_odom_base)
        return Readings(elapsed_s, now.T_odom_base, T_last_base, self._twist(stamp_s, span_s), imu)

    def _twist(self, stamp_s: float, span_s: tuple[float, float]) -> np.ndarray | None:
        """The wheels' twist over the sweep or, if they do not reach so far, before the stamp."""
        for first_s, last_s in (span_s, (-_USUAL_PERIOD_S, 0.0)):
            if last_s - first_s > 0.01:
                first, last = (self.wheels.at(stamp_s + t) for t in (first_s, last_s))
                if first and last and first.epoch == last.epoch:
                    return twist_between(first.T_odom_base, last.T_odom_base, last_s - first_s)
        return None
