"""Wheel odometry as a measurement of the step, and of the twist during the sweep."""

import math

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.odometry_buffer import WheelMotion
from spf_localization.localization.motion.prediction import mean_twist
from spf_localization.localization.motion.state import (
    IDENTITY,
    STEP,
    TWIST,
    WHEEL_SCALE,
    MotionState,
)

_SCALE_DRIFT_PER_ROOT_M = 2e-4
# A robot can be pushed this fast without its wheels turning.
_CREEP_M_S = 0.01
# Planar odometry says nothing of height, roll and pitch. They follow the ground, which may rise
# and tilt by this much within a metre.
_GROUND = np.array([0, 0, 0.05, 0.05, 0.05, 0])
# The error of the twist within one sweep, and its share of the speed. Wheels miss bumps.
_TWIST_STD = np.array([0.02, 0.02, 0.15, 0.15, 0.15, 0.15])
_TWIST_SHARE = np.array([0.03, 0.03, 0.15, 0.15, 0.15, 0.15])
# The 99.99 % region of a six-vector.
_CONFLICT = 27.9


def step_error(
    state: MotionState, motion: WheelMotion, elapsed_s: float, config: Config
) -> tuple[np.ndarray, np.ndarray]:
    """From the state's step to that of the wheels, and the variances of sound wheels' step."""
    assert motion.T_last_base is not None
    T_last_base = motion.T_last_base.copy()
    T_last_base[:3, 3] *= state.values[WHEEL_SCALE]
    step = se3.tangent(T_last_base)
    way_m = math.hypot(*step[:3]) + _CREEP_M_S * elapsed_s
    variances = _GROUND**2 * (way_m * motion.is_planar)
    variances[:3] += config.odometry_drift_m**2 * way_m
    variances[3:] += config.odometry_drift_rad**2 * (way_m + math.hypot(*step[3:]))
    return se3.between(state.T_last_base, T_last_base), variances


def with_wheels(
    state: MotionState, motion: WheelMotion, inflation: float, elapsed_s: float, config: Config
) -> tuple[MotionState, bool]:
    """A predicted state after the wheels' measurements, and whether they gave its step.

    Where they conflict with the prediction either may be right, so it is widened to hold both.
    """
    fused = False
    if motion.T_last_base is not None and elapsed_s > 0:
        error, variances = step_error(state, motion, elapsed_s, config)
        way = motion.T_last_base[:3, 3] @ motion.T_last_base[:3, :3]
        jacobian = IDENTITY[STEP].copy()
        jacobian[:3, WHEEL_SCALE.start] = -way
        measured, length2 = state.measured(jacobian, error, inflation * variances)
        if length2 > _CONFLICT:
            return state.widened(
                (error @ IDENTITY[STEP] + error @ IDENTITY[TWIST] / elapsed_s)[None]
            ), False
        state, fused = measured, True
        state.covariance[WHEEL_SCALE, WHEEL_SCALE] += _SCALE_DRIFT_PER_ROOT_M**2 * math.hypot(*way)
    if motion.twist is not None:
        twist = motion.twist.copy()
        jacobian = mean_twist(motion.twist_span_s)
        twist[:3] *= state.values[WHEEL_SCALE]
        error = twist - jacobian @ state.values
        jacobian[:3, WHEEL_SCALE.start] = -motion.twist[:3]
        speeds = np.array([math.hypot(*twist[:3])] * 3 + [math.hypot(*twist[3:])] * 3)
        variances = inflation * (_TWIST_STD + _TWIST_SHARE * speeds) ** 2
        measured, length2 = state.measured(jacobian, error, variances)
        state = state.widened(error[None] @ IDENTITY[TWIST]) if length2 > _CONFLICT else measured
    return state, fused
