"""Judges the gyro and the accelerometer, and works out their units and axes."""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf_localization.geometry import xyz_rpy_from_pose
from spf_localization.localization import se3
from spf_localization.localization.inputs.imu_buffer import (
    GYRO,
    MAX_TIME_OFFSET_S,
    OTHER_MOUNT,
    STAMP,
)
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.axes import AxesFit, Fit
from spf_localization.localization.motion.health import IN_USE, Fault, Health
from spf_localization.localization.motion.imu_samples import (
    G_M_S2,
    MAX_RATE_RAD_S,
    covers,
    densities,
    possible,
    repetition,
)
from spf_localization.localization.motion.inertial import mean_force
from spf_localization.localization.motion.prediction import Inertial
from spf_localization.localization.motion.state import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    STEP,
    TIME_OFFSET,
    MotionState,
    disagreements,
)

_DEGREE_RAD = math.pi / 180
# A consumer MEMS unit's noise densities, and its biases when it is switched on.
_DENSITIES = (1e-3, 0.02)
_GYRO_BIAS_RAD_S, _ACCEL_BIAS_M_S2 = 0.02, 0.2
# Over this long a robot's accelerations average out, and leave gravity within this factor.
_GRAVITY_S, _GRAVITY_FACTOR = 1.0, 1.6
# Without gravity, 1 m/s² passes for 1 g. So after a lack of it, that must last this long.
_PROBATION_S = 5.0

_CHECK_DRIVER = "check the IMU's driver"
_SILENT = Fault(
    "its samples are NaN, zero, late, silent or on another clock than the clouds", _CHECK_DRIVER
)
_FROZEN = Fault("its samples repeat to the last bit", _CHECK_DRIVER)
_INTERLEAVED = Fault(
    "samples of several IMUs share one topic and frame",
    "give each its own topic (multi_topic: 1 in Livox's driver), and choose one",
)
_NO_FORCE = Fault("it sends no usable accelerations", "the gyro is used alone")
_NO_GRAVITY = Fault(
    "its readings lack gravity", "the gyro is used alone; for both, choose the IMU's raw topic"
)
_OPEN_AXES = Fault("the motion has shown only one of its axes", "set imu_pose")
_CONTRADICTS = Fault(
    "it contradicts the LiDAR",
    "check that it is not saturated, its stamps are within 50 ms, and its mount is right",
)
_NO_GYRO = Fault("it needs the gyro", "")


@dataclass(frozen=True, eq=False)
class ImuModel:
    """How to read an IMU's samples."""

    lever_m: np.ndarray
    # From its axes to the base's, with the gyro's unit in rad/s.
    axes: Fit
    m_s2_per_unit: float = 1.0

    def read(self, readings: Readings) -> Inertial | None:
        """The step's possible samples, with the noise of a sound unit or else what they show.

        None if they leave a gap. Without the accelerometer if only its readings do.
        """
        assert readings.imu is not None
        first_s, last_s = readings.interval_s
        for with_force in (True, False):
            samples = possible(readings.imu, self._to_base, with_force)
            if covers(samples, first_s, last_s):
                gyro, accel = map(max, _DENSITIES, densities(samples, first_s, last_s))
                return Inertial(samples, self.lever_m, gyro, accel if with_force else None)
        return None

    @cached_property
    def _to_base(self) -> np.ndarray:
        return np.array([self.axes.scale, self.m_s2_per_unit])[:, None, None] * self.axes.rotation


class ImuCheck:
    """Holds the two healths, and the model, which is None until there are samples."""

    def __init__(self) -> None:
        self.gyro = Health("The IMU's gyro is", _CONTRADICTS)
        self.accelerometer = Health("The IMU's accelerometer is", _CONTRADICTS)
        self.model: ImuModel | None = None
        self._T_base_imu = np.eye(4)
        self._fit = AxesFit()
        self._is_noisy = [False, False]
        # The recent mean of the raw specific force, along the base's axes.
        self._force: np.ndarray | None = None
        self._probation_s = 0.0
        self._must_relearn = True

    def screen(self, readings: Readings, T_base_imu: np.ndarray) -> Inertial | None:
        """Gate the step's samples. Returns those that pass, whether or not they are trusted."""
        if readings.imu is None:
            return None
        self._take_mount_and_rate_unit(readings, T_base_imu)
        assert self.model
        imu = self.model.read(readings)
        if readings.imu_is_interleaved:
            self.gyro.gate(_INTERLEAVED)
        elif imu is None:
            self.gyro.miss(_SILENT)
        elif self._is_frozen(0, self.gyro, imu.samples, readings):
            self.gyro.miss(_FROZEN)
        else:
            self.gyro.gate(None)
        if imu is None or not self.gyro.is_plausible:
            self.accelerometer.skip()
            return None
        model = self.model
        if imu.accel_m_s_per_root_s is None:
            self.accelerometer.miss(_NO_FORCE)
        elif self._is_frozen(1, self.accelerometer, imu.samples, readings):
            self.accelerometer.miss(_FROZEN)
        elif not self._feels_gravity(imu, readings):
            self.accelerometer.miss(_NO_GRAVITY)
        else:
            self.accelerometer.gate(None if model.axes.only_axis is None else _OPEN_AXES)
        imu = imu if self.model is model else self.model.read(readings)
        if imu and not self.accelerometer.is_plausible:
            return imu._replace(accel_m_s_per_root_s=None)
        return imu

    def prepared(self, state: MotionState, imu: Inertial | None) -> MotionState:
        """The state without what it learnt from a part that has since failed or been reread."""
        if imu is None:
            return state
        if self._must_relearn or not self.gyro.is_usable:
            state = state.reset(GYRO_BIAS, 0.0, _GYRO_BIAS_RAD_S)
            state = state.reset(TIME_OFFSET, 0.0, MAX_TIME_OFFSET_S / 2)
        # A knock may have been taken for gravity.
        is_known = _is_gravity(state.values[GRAVITY]) and self.accelerometer.status == IN_USE
        if self.accelerometer.is_plausible and (self._must_relearn or not is_known):
            # The robot need not be at rest, so this may be far off.
            state = state.reset(GRAVITY, -mean_force(imu.samples), G_M_S2 / 2)
            state = state.reset(ACCEL_BIAS, 0.0, _ACCEL_BIAS_M_S2)
        self._must_relearn = False
        return state

    def relearn(self) -> None:
        """Have `prepared` start the biases, the time offset and gravity afresh."""
        self._must_relearn = True

    def compare(
        self, readings: Readings, claimed: MotionState, T_last_base: np.ndarray, noise: np.ndarray
    ) -> None:
        """Hold the step that the IMU predicted against the LiDAR's, whose covariance is `noise`."""
        assert self.model and readings.imu is not None
        error = se3.between(claimed.T_last_base, T_last_base)
        covariance = claimed.covariance[STEP, STEP] + noise
        moving, turning = disagreements(error, covariance)
        self.gyro.compare(turning)
        # A wrong turn misdirects gravity, which is not the accelerometer's fault.
        if self.accelerometer.is_plausible and self.gyro.agrees:
            self.accelerometer.compare(moving)
        if not self.gyro.agrees:
            self._refit(readings, T_last_base)

    def _refit(self, readings: Readings, T_last_base: np.ndarray) -> None:
        """Try other axes and another unit for a gyro that disagrees."""
        assert self.model and readings.imu is not None
        stamps_s = readings.imu[:, STAMP]
        rates = readings.imu[(-readings.elapsed_s <= stamps_s) & (stamps_s <= 0), GYRO]
        if len(rates) and np.abs(rates).max() * self.model.axes.scale < MAX_RATE_RAD_S:
            turn = se3.tangent(T_last_base)[3:]
            self._fit.add(rates.mean(axis=0)[None], turn[None] / readings.elapsed_s)
        if fit := self._fit.better_than(self.model.axes, (1, _DEGREE_RAD)):
            self._adopt(readings.stamp_s, fit)

    def report(self, stamp_s: float, T_last_base: np.ndarray) -> None:
        """End the step."""
        self.gyro.report(stamp_s)
        self.accelerometer.report(stamp_s, _NO_GYRO if self.gyro.is_set_aside else None)
        if self._force is not None:
            self._force = self._force.dot(T_last_base[:3, :3])

    def _take_mount_and_rate_unit(self, readings: Readings, T_base_imu: np.ndarray) -> None:
        assert readings.imu is not None
        known = self._T_base_imu
        has_moved = T_base_imu is not known and np.abs(T_base_imu - known).max() > OTHER_MOUNT
        if self.model is None or has_moved:
            model = self.model or ImuModel(np.zeros(3), Fit(np.eye(3), 1.0, None))
            axes = Fit(T_base_imu[:3, :3], model.axes.scale, None)
            self.model = replace(model, lever_m=T_base_imu[:3, 3].copy(), axes=axes)
            self._T_base_imu, self._fit, self._force = T_base_imu, AxesFit(), None
            self.relearn()
        # No robot keeps turning at a third of a gyro's range, so such numbers are not rad/s.
        if self.model.axes.scale == 1 and not self.gyro.is_proven:
            fast = np.abs(readings.imu[:, GYRO]).max(axis=1) > MAX_RATE_RAD_S / 3
            if 2 * fast.sum() > len(fast):
                self._adopt(readings.stamp_s, self.model.axes._replace(scale=_DEGREE_RAD))

    def _is_frozen(
        self, part: int, health: Health, samples: np.ndarray, readings: Readings
    ) -> bool:
        repeats, votes, is_zero = repetition(samples, part, readings.interval_s[1])
        self._is_noisy[part] = votes > 0 if votes else self._is_noisy[part]
        # Some drivers round the rates of a robot at rest to zero.
        return health.is_frozen(repeats, self._is_noisy[part] and not is_zero)

    def _feels_gravity(self, imu: Inertial, readings: Readings) -> bool:
        """Whether the mean force is gravity's in m/s² or in g. That unit goes into the model."""
        assert self.model
        force = mean_force(imu.samples) / self.model.m_s2_per_unit
        if self._force is not None:
            force += (self._force - force) * math.exp(-readings.elapsed_s / _GRAVITY_S)
        self._force = force
        # Once the LiDAR has borne a unit out, a fading force is a fault, and not another unit.
        units = (self.model.m_s2_per_unit,) if self.accelerometer.is_proven else (1.0, G_M_S2)
        unit = next((u for u in units if _is_gravity(u * force)), None)
        self._probation_s = self._probation_s - readings.elapsed_s if unit else _PROBATION_S
        if unit is None or (unit != 1 and self._probation_s > 0):
            return False
        if unit != self.model.m_s2_per_unit:
            self.model = replace(self.model, m_s2_per_unit=unit)
            self.relearn()
        if unit != 1 and self.accelerometer.is_proven:
            text = "The IMU's acceleration is in g: converting it"
            self.accelerometer.notice(readings.stamp_s, text, logging.INFO)
        return True

    def _adopt(self, stamp_s: float, fit: Fit) -> None:
        assert self.model
        if fit.scale != self.model.axes.scale == 1:
            text = "The IMU's angular velocity is in deg/s: converting it"
            self.gyro.notice(stamp_s, text, logging.INFO)
        if np.abs(fit.rotation - self.model.axes.rotation).max() > OTHER_MOUNT:
            self.gyro.notice(stamp_s, _axes_notice(fit))
        self.model, self._force = replace(self.model, axes=fit), None
        self.gyro.recalibrated()
        self.accelerometer.recalibrated()
        self.relearn()


def _is_gravity(force_m_s2: np.ndarray) -> bool:
    return 1 / _GRAVITY_FACTOR < math.hypot(*force_m_s2.tolist()) / G_M_S2 < _GRAVITY_FACTOR


def _axes_notice(fit: Fit) -> str:
    start = "The IMU's axes are not those of its frame: the LiDAR's turning"
    if fit.only_axis is None:
        T_base_imu = np.eye(4)
        T_base_imu[:3, :3] = fit.rotation
        angles = "roll {:.2f}, pitch {:.2f}, yaw {:.2f}".format(*xyz_rpy_from_pose(T_base_imu)[3:])
        return f"{start} gives {angles} in the base frame, which is used; to be exact, set imu_pose"
    in_base = fit.rotation @ fit.only_axis
    sign = np.sign(in_base[np.abs(in_base).argmax()])
    own, base = (
        "({:.2f}, {:.2f}, {:.2f})".format(*np.round(sign * axis, 2) + 0.0)
        for axis in (fit.only_axis, in_base)
    )
    return (
        f"{start} shows only that its axis {own} is {base} in the base frame, "
        "and not how it is turned about that axis; set imu_pose"
    )
