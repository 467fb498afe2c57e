"""All sensors' checks together: what may be used for a step, and what is learnt from it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.imu_buffer import GYRO as RATES
from spf_localization.localization.inputs.odometry_buffer import WheelMotion
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.imu_check import ImuCheck, ImuModel
from spf_localization.localization.motion.lidar_check import LidarCheck
from spf_localization.localization.motion.prediction import Inertial, Sweep, predict
from spf_localization.localization.motion.state import TIME_OFFSET, MotionState
from spf_localization.localization.motion.types import Step
from spf_localization.localization.motion.wheel_check import WheelCheck, remounted
from spf_localization.localization.motion.wheels import with_wheels

LIDAR, GYRO, ACCELEROMETER, WHEELS = "lidar", "gyro", "accelerometer", "wheels"
# Slower than this, in m/s or rad/s, a robot may be standing still.
CRAWL = 0.1
_PLANAR = (0, 1, 5)


class Prediction(NamedTuple):
    """The state at the next stamp, the sweep there, and the sensors that measured the step."""

    state: MotionState
    sweep: Sweep
    sensors: frozenset[str]
    # The state as the IMU alone predicts it, before its step is made.
    by_imu: MotionState
    # Whether it allows for a jump that no sensor has measured.
    is_jolt: bool = False


@dataclass(frozen=True, eq=False)
class Claims:
    """The readings of a step that passed their gates, and the factors on the usable ones' noise."""

    readings: Readings
    imu: Inertial | None
    wheels: WheelMotion | None
    inflations: dict[str, float]
    # The sensors that have agreed with the LiDAR since they were last recalibrated.
    proven: frozenset[str]
    # The linear and the angular acceleration to expect where no sensor says.
    acceleration_std: np.ndarray

    @property
    def usable(self) -> frozenset[str]:
        """The sensors that may be used."""
        return frozenset(self.inflations)

    @property
    def is_moving(self) -> bool | None:
        """Whether the usable sensors show motion during the sweep; None if none can show rest."""
        if self.imu and GYRO in self.inflations:
            rates = self.imu.samples[len(self.imu.samples) // 2 :, RATES].T.tolist()
            if math.hypot(*map(sum, rates)) > CRAWL * len(rates[0]):
                return True
        if self.wheels and WHEELS in self.inflations and self.wheels.twist is not None:
            return bool(np.abs(self.wheels.twist).max() > CRAWL)
        return None

    def subsets(self) -> Iterator[frozenset[str]]:
        """The usable sensors, and then ever fewer, down to none."""
        left_out = ((WHEELS,), (ACCELEROMETER,), (WHEELS, ACCELEROMETER), (GYRO, ACCELEROMETER))
        usable = self.usable
        yield usable
        subsets = dict.fromkeys([*(usable.difference(names) for names in left_out), frozenset()])
        yield from (subset for subset in subsets if subset != usable)

    def predict(self, last: MotionState, used: frozenset[str], config: Config) -> Prediction:
        """The prediction by some of the sensors."""
        used, imu, elapsed_s = used.intersection(self.inflations), self.imu, self.readings.elapsed_s
        if imu and GYRO in used:
            gyro, accel = imu.gyro_rad_per_root_s, imu.accel_m_s_per_root_s
            if accel and ACCELEROMETER in used:
                accel *= math.sqrt(self.inflations[ACCELEROMETER])
            else:
                accel, used = None, used - {ACCELEROMETER}
            imu = Inertial(imu.samples, imu.lever_m, gyro * math.sqrt(self.inflations[GYRO]), accel)
        else:
            imu, used = None, used - {GYRO, ACCELEROMETER}
        by_imu, sweep = predict(last, elapsed_s, self.readings.span_s, self.acceleration_std, imu)
        state, fused = by_imu, False
        if self.wheels and WHEELS in used:
            inflation = self.inflations[WHEELS]
            state, fused = with_wheels(state, self.wheels, inflation, elapsed_s, config)
        return Prediction(state.stepped(), sweep, used if fused else used - {WHEELS}, by_imu)


class Trust(NamedTuple):
    """How the sensors were read and weighed on one step. It never changes."""

    imu: ImuModel | None
    T_base_wheels: np.ndarray | None
    inflations: dict[str, float]

    def claims(self, readings: Readings, acceleration_std: np.ndarray) -> Claims:
        """The claims of later readings, which no scan has checked."""
        imu = self.imu.read(readings) if self.imu and readings.imu is not None else None
        wheels = readings.wheels and remounted(readings.wheels, self.T_base_wheels)
        return Claims(readings, imu, wheels, self.inflations, frozenset(), acceleration_std)


class Sensors:
    """The checks of the LiDARs, the IMU and the wheels."""

    def __init__(self) -> None:
        self.lidars = LidarCheck()
        self.imu = ImuCheck()
        self.wheels = WheelCheck()
        # Whether the last step showed motion along the ground; None if it could not tell.
        self.was_moving: bool | None = None
        self._healths = {
            GYRO: self.imu.gyro,
            ACCELEROMETER: self.imu.accelerometer,
            WHEELS: self.wheels.health,
        }

    @property
    def proven(self) -> frozenset[str]:
        """The sensors that have agreed with the LiDAR since they were last recalibrated."""
        return frozenset(name for name, health in self._healths.items() if health.is_proven)

    def trust(self) -> Trust:
        """How the sensors are read and weighed now."""
        usable = {name: h.inflation for name, h in self._healths.items() if h.is_usable}
        if GYRO not in usable:
            usable.pop(ACCELEROMETER, None)
        return Trust(self.imu.model, self.wheels.T_base_wheels, usable)

    def restart(self) -> None:
        """Take note that the filter has forgotten the robot's motion."""
        self.imu.relearn()
        self.was_moving = None

    def screen(
        self, readings: Readings, T_base_imu: np.ndarray, acceleration_std: np.ndarray
    ) -> Claims:
        """Gate the IMU's and the wheels' readings."""
        imu = self.imu.screen(readings, T_base_imu)
        wheels = self.wheels.screen(readings, self.was_moving)
        return Claims(readings, imu, wheels, self.trust().inflations, self.proven, acceleration_std)

    def compare(
        self,
        claims: Claims,
        last: MotionState,
        prediction: Prediction,
        state: MotionState,
        noise: np.ndarray,
        config: Config,
    ) -> None:
        """Hold the IMU and the wheels against the LiDAR's step, of covariance `noise`."""
        readings = claims.readings
        if imu := claims.imu:
            claimed = prediction.by_imu
            parts = (GYRO, ACCELEROMETER) if imu.accel_m_s_per_root_s else (GYRO,)
            if not all(
                part in prediction.sensors and claims.inflations[part] == 1 for part in parts
            ):
                # A claim is judged with a sound sensor's noise, whatever weight it had.
                span_s, std = readings.span_s, claims.acceleration_std
                last = last.with_values(TIME_OFFSET, claimed.values[TIME_OFFSET])
                claimed = predict(last, readings.elapsed_s, span_s, std, imu)[0]
            self.imu.compare(readings, claimed, state.T_last_base, noise)
        if claims.wheels and claims.wheels.T_last_base is not None:
            self.wheels.compare(readings, claims.wheels, state, noise, config)

    def report(self, readings: Readings, step: Step) -> dict[str, str]:
        """End the step. Returns each sensor's status."""
        self.was_moving = _shows_motion(step, readings.elapsed_s)
        statuses = self.lidars.report(readings.stamp_s)
        self.imu.report(readings.stamp_s, step.T_last_base)
        self.wheels.health.report(readings.stamp_s)
        return statuses | {name: health.status for name, health in self._healths.items()}


def _shows_motion(step: Step, elapsed_s: float) -> bool | None:
    """Whether a step is one of motion along the ground. Only the LiDAR can show rest."""
    moves, variances = se3.tangent(step.T_last_base).tolist(), step.covariance.diagonal().tolist()
    axes = [(abs(moves[axis]), math.sqrt(abs(variances[axis]))) for axis in _PLANAR]
    if step.witnesses and any(move > CRAWL * elapsed_s + 3 * std for move, std in axes):
        return True
    at_rest = LIDAR in step.witnesses and all(
        math.hypot(*axis) < CRAWL * elapsed_s for axis in axes
    )
    return False if at_rest else None
