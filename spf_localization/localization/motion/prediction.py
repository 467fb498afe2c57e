"""Carries the state to the next stamp.

The gyro gives the turn and the accelerometer the way. Whatever they do not give coasts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import invert
from spf_localization.jit import compiled
from spf_localization.linalg import sandwich
from spf_localization.localization import se3
from spf_localization.localization.inputs.imu_buffer import ACCEL, GYRO, MAX_TIME_OFFSET_S
from spf_localization.localization.inputs.odometry_buffer import USUAL_SWEEP_S
from spf_localization.localization.motion.inertial import deskew_along, integrate
from spf_localization.localization.motion.kinematic import coast
from spf_localization.localization.motion.state import (
    ACCEL_BIAS,
    ACCELERATION,
    GRAVITY,
    GYRO_BIAS,
    IDENTITY,
    RATE,
    SIZE,
    STEP,
    TIME_OFFSET,
    TWIST,
    UNKNOWN_TWIST,
    VELOCITY,
    MotionState,
)
from spf_localization.localization.registration.pairs import deskew

# The share of a consumer MEMS unit's reading that scale and axis errors spoil.
_SCALE_ERROR = 0.005
# How far its clock, its biases and the apparent gravity wander in one second.
_WALKS = np.zeros(SIZE)
_WALKS[TIME_OFFSET], _WALKS[GYRO_BIAS], _WALKS[ACCEL_BIAS], _WALKS[GRAVITY] = 1e-4, 1e-4, 5e-3, 2e-3
# Errors are linearized, so past these standard deviations they only mean "unknown".
_MAX_STD = np.full(SIZE, np.inf)
_MAX_STD[STEP], _MAX_STD[TWIST] = np.repeat([100.0, 1.0], 3), UNKNOWN_TWIST
_KNOTS = np.linspace(0, 1, 33)
# The change of the time offset over which a prediction is linearized.
LINEAR_OFFSET_S = 0.005
# For each of the six axes, the entries of the step, the twist and the acceleration.
_CHAINS = np.column_stack([np.r_[STEP], np.r_[TWIST], np.r_[ACCELERATION]])
_WAY, _TURN = slice(STEP.start, STEP.start + 3), slice(STEP.start + 3, STEP.stop)
# Where the step and the linear vectors start. A wrong turn misdirects the first two of those.
_STEP, _VECTORS = (
    STEP.start,
    np.array([VELOCITY.start, GRAVITY.start, ACCELERATION.start, STEP.start]),
)
_EYE = np.eye(3)


class Inertial(NamedTuple):
    """An IMU's samples in SI units along the base's axes, stamped from the end of the step."""

    samples: np.ndarray
    lever_m: np.ndarray
    # Noise densities. Without the accelerometer's, only the gyro is used.
    gyro_rad_per_root_s: float
    accel_m_s_per_root_s: float | None


@dataclass(frozen=True, eq=False)
class Sweep:
    """How the base moves while a scan is taken: along an IMU's path, plus what the state adds."""

    # The path's poses at evenly spaced times, and the `SWEEP` entries that it already holds.
    path: tuple[np.ndarray, np.ndarray] | None
    in_path: np.ndarray
    # 0 for an acceleration that the path gives, whatever the state's entry says; else 1.
    coupled: np.ndarray

    def deskew(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(4, M) points moved to the stamp, for these values of the `SWEEP` entries."""
        moved = deskew_along(*self.path, points) if self.path else points
        return deskew(moved, self.coupled * (values - self.in_path))


_COASTING_SWEEP = Sweep(None, np.zeros(12), np.ones(12))


class _Move(NamedTuple):
    """A step in the making. Its linear entries are still along the last pose's axes."""

    values: np.ndarray
    transition: np.ndarray
    noise: np.ndarray


def predict(
    state: MotionState,
    elapsed_s: float,
    span_s: tuple[float, float],
    acceleration_std: np.ndarray,
    imu: Inertial | None,
) -> tuple[MotionState, Sweep]:
    """The state with its next step, not yet made, and the sweep that lasts `span_s`."""
    move = _coast(state, elapsed_s, acceleration_std)
    sweep = _COASTING_SWEEP if imu is None else _follow_imu(move, state, elapsed_s, span_s, imu)
    T_last_base, covariance = _in_new_axes(*move, state.covariance)
    return MotionState(state.T_odom_base, T_last_base, move.values, covariance), sweep


@compiled
def _in_new_axes(
    values: np.ndarray, transition: np.ndarray, noise: np.ndarray, last_covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A move's `T_last_base` and covariance. Its values are changed to the new pose's axes."""
    T_last_base = se3.exp(values[_STEP : _STEP + 6].reshape(1, 6))[0]
    turned, old = IDENTITY.copy(), values.copy()
    for i in range(3):
        T_last_base[i, 3] = old[_STEP + i]
    # The vectors stay put while the base turns under them.
    for first in _VECTORS:
        for i in range(3):
            values[first + i] = 0.0
            for j in range(3):
                turned[first + i, first + j] = T_last_base[j, i]
                values[first + i] += T_last_base[j, i] * old[first + j]
    for first in _VECTORS[:2]:
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            turned[first + i, _STEP + 3 + j] = -values[first + k]
            turned[first + i, _STEP + 3 + k] = values[first + j]
    covariance = sandwich(transition, last_covariance) + noise
    # The turn is bounded before it misdirects the vectors, or they would follow it too steeply.
    for i in range(SIZE):
        values[i] *= not _STEP <= i < _STEP + 6
        if covariance[i, i] > _MAX_STD[i] ** 2:
            shrink = _MAX_STD[i] / math.sqrt(covariance[i, i])
            for j in range(SIZE):
                covariance[i, j] *= shrink
                covariance[j, i] *= shrink
    return T_last_base, sandwich(turned, covariance)


def _coast(state: MotionState, elapsed_s: float, acceleration_std: np.ndarray) -> _Move:
    transition, noise = IDENTITY.copy(), np.diag(_WALKS**2 * elapsed_s)
    coast(transition, noise, _CHAINS, elapsed_s, acceleration_std)
    return _Move(transition @ state.values, transition, noise)


def _follow_imu(
    move: _Move, state: MotionState, elapsed_s: float, span_s: tuple[float, float], imu: Inertial
) -> Sweep:
    """Replace what the IMU measures in a coasting move."""
    values, transition, noise = move
    samples = imu.samples.copy()
    samples[:, GYRO] -= state.values[GYRO_BIAS]
    samples[:, ACCEL] -= state.values[ACCEL_BIAS]
    start = (state.values[VELOCITY], state.values[GRAVITY], imu.lever_m)
    if imu.accel_m_s_per_root_s is None:
        samples[:, ACCEL], start = 0, (np.zeros(3),) * 3
    knots_s = span_s[0] + max(span_s[1] - span_s[0], 1e-3) * _KNOTS
    offset_s = min(max(state.values[TIME_OFFSET.start], -MAX_TIME_OFFSET_S), MAX_TIME_OFFSET_S)
    times_s = np.concatenate([[-elapsed_s, 0.0], knots_s]) + offset_s
    poses, twists = integrate(samples, times_s, *start)
    later, later_twists = integrate(samples, times_s[[0, 1, 2, -1]] + LINEAR_OFFSET_S, *start)
    rotation = poses[1, :3, :3]
    halfway = 0.5 * (_EYE + rotation)

    def replace_rows(step: slice, twist: slice) -> None:
        for part in (step, twist):
            transition[part] = noise[part] = noise[:, part] = 0

    replace_rows(_TURN, RATE)
    values[_TURN], values[RATE] = se3.tangent(poses[1])[3:], twists[1, 3:]
    transition[_TURN, GYRO_BIAS], transition[RATE, GYRO_BIAS] = -elapsed_s * halfway.T, -_EYE
    by_offset = transition[:, TIME_OFFSET.start]
    by_offset[_TURN] = se3.between(poses[1], later[1])[3:] / LINEAR_OFFSET_S
    swept = se3.between(later[2], later[3]) - se3.between(poses[2], poses[-1])
    by_offset[RATE] = swept[3:] / (knots_s[-1] - knots_s[0]) / LINEAR_OFFSET_S
    density2, spoilt2 = imu.gyro_rad_per_root_s**2, _SCALE_ERROR**2 * values[RATE] @ values[RATE]
    noise[_TURN, _TURN] = (density2 * elapsed_s + spoilt2 * elapsed_s**2) * _EYE
    noise[RATE, RATE] = (density2 / USUAL_SWEEP_S + spoilt2) * _EYE
    in_path, coupled = np.zeros(12), np.array([1.0] * 9 + [0.0] * 3)
    in_path[3:6] = values[RATE]

    if imu.accel_m_s_per_root_s is not None:
        replace_rows(_WAY, VELOCITY)
        values[_WAY], values[VELOCITY] = poses[1, :3, 3], rotation @ twists[1, :3]
        gained = values[VELOCITY] - state.values[VELOCITY] - elapsed_s * state.values[GRAVITY]
        transition[VELOCITY, GYRO_BIAS] = 0.5 * elapsed_s * se3.cross_matrix(gained) @ halfway
        transition[VELOCITY, ACCEL_BIAS] = -elapsed_s * halfway
        transition[VELOCITY, GRAVITY] = elapsed_s * _EYE
        transition[_WAY] = 0.5 * elapsed_s * transition[VELOCITY]
        transition[_WAY, VELOCITY], transition[VELOCITY, VELOCITY] = elapsed_s * _EYE, _EYE
        by_offset[_WAY] = (later[1] - poses[1])[:3, 3] / LINEAR_OFFSET_S
        later_velocity = later[1, :3, :3] @ later_twists[1, :3]
        by_offset[VELOCITY] = (later_velocity - values[VELOCITY]) / LINEAR_OFFSET_S
        speed2 = imu.accel_m_s_per_root_s**2 * elapsed_s + _SCALE_ERROR**2 * gained @ gained
        noise[VELOCITY, VELOCITY] = speed2 * _EYE
        noise[_WAY, _WAY] = speed2 * elapsed_s**2 / 3 * _EYE
        noise[_WAY, VELOCITY] = noise[VELOCITY, _WAY] = speed2 * elapsed_s / 2 * _EYE
        in_path[:3], coupled[6:9] = twists[1, :3], 0
    return Sweep((invert(poses[1]) @ poses[2:], knots_s), in_path, coupled)


def mean_twist(span_s: tuple[float, float]) -> np.ndarray:
    """The 6 x `SIZE` matrix that takes the state to the mean twist over an interval."""
    return IDENTITY[TWIST] + (span_s[0] + span_s[1]) / 2 * IDENTITY[ACCELERATION]
