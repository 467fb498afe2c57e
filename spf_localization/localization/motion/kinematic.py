"""The motion models that need no IMU: constant velocity, and wheel odometry of unknown scale."""

import math
from functools import partial

import numpy as np

from spf_localization.geometry import local, retract
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.state import (
    POSE,
    POSITION,
    RATE,
    ROTATION,
    SIZE,
    TWIST,
    UNKNOWN_TWIST,
    VELOCITY,
    WHEEL_SCALE,
    MotionState,
    Prediction,
    propagate,
    transition_over,
)
from spf_localization.localization.registration.pairs import deskew

# After this long, an old twist says nothing.
MAX_COAST_S = 1.0
# Beyond this a pose's error is no small perturbation, and the search takes over.
_MAX_POSE_STD = np.repeat([3.0, 0.4], 3)
_SCALE_DRIFT_PER_ROOT_M = 2e-4
_IDENTITY = np.eye(4)


def by_constant_velocity(
    state: MotionState, readings: Readings, accelerations: np.ndarray
) -> Prediction | None:
    """Keep the twist. `accelerations` are the linear and the angular standard deviation.

    None over a long gap that the wheels cover: any wall looks as if the robot had stood still.
    """
    elapsed_s = readings.elapsed_s
    if elapsed_s > MAX_COAST_S and readings.T_last_base is not None:
        return None
    coast_s = min(elapsed_s, MAX_COAST_S)
    twist = state.values[TWIST].copy()
    T_last_base = retract(_IDENTITY, coast_s * twist)
    transition = transition_over(T_last_base)
    transition[POSE, TWIST] = coast_s * np.eye(6)
    # A car's velocity turns with it and a walker's does not: take the middle.
    transition[VELOCITY, VELOCITY] = 0.5 * (np.eye(3) + T_last_base[:3, :3].T)
    twist[:3] = transition[VELOCITY, VELOCITY] @ twist[:3]
    change = elapsed_s * accelerations.repeat(3)
    noise_std = np.zeros(SIZE)
    noise_std[POSE] = np.minimum(0.5 * elapsed_s * change, _MAX_POSE_STD)
    noise_std[TWIST] = np.minimum(change, UNKNOWN_TWIST)
    if elapsed_s > MAX_COAST_S:
        twist[:] = transition[TWIST, TWIST] = 0
    predicted = propagate(state, T_last_base, twist, transition, noise_std)
    return Prediction(predicted, transition, partial(deskew, twist=twist))


def by_wheels(state: MotionState, readings: Readings, config: Config) -> Prediction | None:
    """Follow the wheels, or None if they do not cover the step."""
    T_wheels = readings.T_last_base if readings.elapsed_s else _IDENTITY
    if T_wheels is None or readings.T_odom_base is None:
        return None
    T_last_base = T_wheels.copy()
    T_last_base[:3, 3] *= state.values[WHEEL_SCALE]
    transition = transition_over(T_last_base)
    transition[POSITION, WHEEL_SCALE] = T_wheels[:3, 3] @ T_wheels[:3, :3]
    transition[TWIST] = 0
    noise_std = wheel_noise_std(T_wheels, readings.elapsed_s, config)
    twist = np.zeros(6) if readings.twist is None else readings.twist
    # The wheels miss bumps within a sweep.
    noise_std[VELOCITY] = 3.0 if readings.twist is None else 0.15 + 0.15 * math.hypot(*twist[:3])
    noise_std[RATE] = 1.0 if readings.twist is None else 0.15 + 0.15 * math.hypot(*twist[3:])
    if readings.twist is not None and readings.elapsed_s:
        # Along the ground they miss little, as long as the speed is steady.
        unsteady_m_s = math.dist(twist[:3], T_wheels[:3, 3] / readings.elapsed_s)
        along = noise_std[VELOCITY][:2]
        along[:] = np.minimum(along, 0.02 + 0.03 * math.hypot(*twist[:3]) + unsteady_m_s)
    predicted = propagate(state, T_last_base, twist, transition, noise_std)
    return Prediction(predicted, transition, partial(deskew, twist=twist))


def wheel_noise_std(T_wheels: np.ndarray, elapsed_s: float, config: Config) -> np.ndarray:
    """The noise of one step of wheel odometry. It grows with the root of the way travelled."""
    step = local(_IDENTITY, T_wheels)
    # A little is added even at rest: a robot can be pushed without its wheels turning.
    way_m = math.hypot(*step[:3]) + 0.01 * elapsed_s
    noise_std = np.zeros(SIZE)
    noise_std[POSITION] = config.odometry_drift_m * math.sqrt(way_m)
    noise_std[ROTATION] = config.odometry_drift_rad * math.sqrt(way_m + math.hypot(*step[3:]))
    noise_std[WHEEL_SCALE] = _SCALE_DRIFT_PER_ROOT_M * math.sqrt(way_m)
    return noise_std
