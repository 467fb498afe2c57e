"""Judges the wheels, and finds a LiDAR that is not mounted as it is said to be."""

import math

import numpy as np

from spf_localization.geometry import invert, rotation_angle_rad, xyz_rpy_from_pose
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.odometry_buffer import WheelMotion
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.axes import AxesFit, Fit
from spf_localization.localization.motion.health import ABSENT, Fault, Health
from spf_localization.localization.motion.state import MotionState, disagreements
from spf_localization.localization.motion.wheels import step_error

# Steps are summed until they are this long, so that the LiDAR's noise is a small part of them.
_STRETCH_M = 0.5

_CHECK_DRIVER = "check the odometry's source"
_SILENT = Fault("its poses are NaN, late or silent", _CHECK_DRIVER)
_FROZEN = Fault("its pose has stopped changing while the robot moved", "check the encoders")
_JUMP = Fault("its pose jumped further than the robot can move", _CHECK_DRIVER)
_CONTRADICTS = Fault(
    "it contradicts the LiDAR", "check for slipping wheels, its stamps, and the LiDAR's mount"
)


def remounted(motion: WheelMotion, T_base_wheels: np.ndarray | None) -> WheelMotion:
    """The motion of the frame that a wrong mount makes the LiDAR take for the base."""
    if T_base_wheels is None:
        return motion
    T_wheels_base, step, twist = invert(T_base_wheels), motion.T_last_base, motion.twist
    return motion._replace(
        T_last_base=None if step is None else T_base_wheels @ step @ T_wheels_base,
        twist=None if twist is None else se3.transport(T_wheels_base) @ twist,
    )


class WheelCheck:
    """Holds the wheels' health and, if the LiDAR's mount is wrong, `T_base_wheels`."""

    def __init__(self) -> None:
        self.health = Health("The wheel odometry is", _CONTRADICTS)
        self.T_base_wheels: np.ndarray | None = None
        self._fit = AxesFit()
        self._used = Fit(np.eye(3), 1.0, None)
        # The LiDAR's way and turn, summed over recent steps: by the wheels, and by itself.
        self._stretch = np.zeros((2, 2, 3))

    def screen(self, readings: Readings, is_moving: bool | None) -> WheelMotion | None:
        """Gate the step's poses. Returns those that pass, whether or not they are trusted.

        `is_moving` is what the other sensors showed on the last step, if they did.
        """
        motion = readings.wheels
        if motion is None:
            if self.health.status != ABSENT:
                self.health.miss(_SILENT)
        elif self.health.is_frozen(motion.repeats, motion.stopped_dead, is_moving):
            self.health.miss(_FROZEN)
        else:
            self.health.gate(_JUMP if motion.has_jumped else None)
        return (
            remounted(motion, self.T_base_wheels) if motion and self.health.is_plausible else None
        )

    def compare(
        self,
        readings: Readings,
        motion: WheelMotion,
        state: MotionState,
        noise: np.ndarray,
        config: Config,
    ) -> None:
        """Hold the wheels' step against the state's, whose covariance is `noise`."""
        error, variances = step_error(state, motion, readings.elapsed_s, config)
        self.health.compare(max(disagreements(error, noise + np.diag(variances))))

    def check_mount(
        self, readings: Readings, T_last_base: np.ndarray, T_base_sensor: np.ndarray
    ) -> None:
        """Take in a step that the LiDAR observed in every direction.

        A LiDAR that is turned from its stated mount sees its own way and turn, turned as much.
        """
        if not (
            self.health.is_plausible and readings.wheels and readings.wheels.T_last_base is not None
        ):
            return
        origin_m = T_base_sensor[:, 3]
        for sums, step in zip(
            self._stretch, (readings.wheels.T_last_base, T_last_base), strict=True
        ):
            sums += (step @ origin_m - origin_m)[:3], se3.tangent(step)[3:]
        if np.linalg.norm(self._stretch[1]) < _STRETCH_M:
            return
        self._fit.add(*self._stretch)
        self._stretch = np.zeros((2, 2, 3))
        if fit := self._fit.better_than(self._used):
            self._used = fit
            self.T_base_wheels = turn = np.eye(4)
            turn[:3, :3], turn[:3, 3] = fit.rotation, origin_m[:3] - fit.rotation @ origin_m[:3]
            self.health.recalibrated()
            roll, pitch, yaw = (
                np.round(xyz_rpy_from_pose(invert(turn) @ T_base_sensor)[3:], 2) + 0.0
            )
            self.health.notice(
                readings.stamp_s,
                f"The LiDAR's mount is wrong by {math.degrees(rotation_angle_rad(turn)):.0f} "
                "degrees, going by the wheels, and so is the base's orientation: set it to roll "
                f"{roll:.2f}, pitch {pitch:.2f}, yaw {yaw:.2f} rad, in TF or in sensor_pose",
            )
