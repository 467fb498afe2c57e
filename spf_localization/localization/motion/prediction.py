"""Carries the state to the next stamp.

The gyro gives the turn and the accelerometer the way. Whatever they do not give coasts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import applied, identity, plus, sandwich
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
_WALK_DENSITIES = np.diag(_WALKS**2)
# Errors are linearized, so past these standard deviations they only mean "unknown".
_MAX_STD = np.full(SIZE, np.inf)
_MAX_STD[STEP], _MAX_STD[TWIST] = np.repeat([100.0, 1.0], 3), UNKNOWN_TWIST
_KNOTS = np.linspace(0, 1, 33)
# The change of the time offset over which a prediction is linearized.
LINEAR_OFFSET_S = 0.005
# For each of the six axes, the entries of the step, the twist and the acceleration.
_CHAINS = np.column_stack([np.r_[STEP], np.r_[TWIST], np.r_[ACCELERATION]])
# The first entries of some parts, for compiled loops.
_WAY, _TURN, _VELOCITY, _RATE = STEP.start, STEP.start + 3, VELOCITY.start, RATE.start
_OFFSET, _GYRO_BIAS, _ACCEL_BIAS = TIME_OFFSET.start, GYRO_BIAS.start, ACCEL_BIAS.start
_GRAVITY = GRAVITY.start
_VECTORS = (_VELOCITY, _GRAVITY, ACCELERATION.start, _WAY)
# `Sweep.coupled` with a gyro alone, and with the accelerometer too.
_COUPLED = (np.repeat([1.0, 1, 1, 0], 3), np.repeat([1.0, 1, 0, 0], 3))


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


def predict(
    state: MotionState,
    elapsed_s: float,
    span_s: tuple[float, float],
    acceleration_std: np.ndarray,
    imu: Inertial | None,
) -> tuple[MotionState, Sweep]:
    """The state with its next step, not yet made, and the sweep that lasts `span_s`."""
    # The linear entries are along the last pose's axes, until `_in_new_axes`.
    transition, noise = IDENTITY.copy(), _WALK_DENSITIES * elapsed_s
    coast(transition, noise, _CHAINS, elapsed_s, acceleration_std)
    move, sweep = (transition.dot(state.values), transition, noise), _COASTING_SWEEP
    if imu:
        sweep = _follow_imu(move, state.values, elapsed_s, span_s, imu)
    T_last_base, covariance = _in_new_axes(*move, state.covariance)
    return MotionState(state.T_odom_base, T_last_base, move[0], covariance), sweep


@compiled
def _in_new_axes(
    values: np.ndarray, transition: np.ndarray, noise: np.ndarray, last_covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A move's `T_last_base` and covariance. Its values are changed to the new pose's axes."""
    T_last_base, turned, old = se3.moved(identity(4), values[STEP]), identity(SIZE), values.copy()
    for i in range(3):
        T_last_base[i, 3] = old[_WAY + i]
    # The vectors stay put while the base turns under them.
    for first in _VECTORS:
        for i in range(3):
            values[first + i] = 0.0
            for j in range(3):
                turned[first + i, first + j] = T_last_base[j, i]
                values[first + i] += T_last_base[j, i] * old[first + j]
    # A wrong turn misdirects them.
    for first in (_VELOCITY, _GRAVITY):
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            turned[first + i, _TURN + j] = -values[first + k]
            turned[first + i, _TURN + k] = values[first + j]
    covariance = plus(sandwich(transition, last_covariance), 1.0, noise)
    # The turn is bounded before it misdirects the vectors, or they would follow it too steeply.
    for i in range(SIZE):
        values[i] *= not STEP.start <= i < STEP.stop
        if covariance[i, i] > _MAX_STD[i] ** 2:
            shrink = _MAX_STD[i] / math.sqrt(covariance[i, i])
            for j in range(SIZE):
                covariance[i, j] *= shrink
                covariance[j, i] *= shrink
    return T_last_base, sandwich(turned, covariance)


def _follow_imu(
    move: tuple[np.ndarray, np.ndarray, np.ndarray],
    last: np.ndarray,
    elapsed_s: float,
    span_s: tuple[float, float],
    imu: Inertial,
) -> Sweep:
    """Replace what the IMU measures in the values, transition and noise of a coasting move."""
    has_force = imu.accel_m_s_per_root_s is not None
    biases = np.zeros(ACCEL.stop)
    biases[GYRO.start :] = last[GYRO_BIAS.start : ACCEL_BIAS.stop]
    samples = imu.samples - biases
    start = (last[VELOCITY], last[GRAVITY], imu.lever_m)
    if not has_force:
        samples[:, ACCEL], start = 0, (np.zeros(3),) * 3
    sweep_s = max(span_s[1] - span_s[0], 1e-3)
    knots_s = span_s[0] + sweep_s * _KNOTS
    offset_s = min(max(last.item(_OFFSET), -MAX_TIME_OFFSET_S), MAX_TIME_OFFSET_S)
    ends_s = np.array([-elapsed_s, 0.0, span_s[0], span_s[0] + sweep_s])
    poses, twists = integrate(samples, np.concatenate([ends_s[:2], knots_s]) + offset_s, *start)
    later, later_twists = integrate(samples, ends_s + (offset_s + LINEAR_OFFSET_S), *start)
    density = imu.gyro_rad_per_root_s
    path, in_path = _follow_gyro(*move, poses, twists, later, elapsed_s, sweep_s, density)
    if imu.accel_m_s_per_root_s is not None:
        paths = (poses[1], twists[1], later[1], later_twists[1])
        _follow_accelerometer(*move, last, *paths, elapsed_s, imu.accel_m_s_per_root_s)
    return Sweep((path, knots_s), in_path, _COUPLED[has_force])


@compiled
def _forget(transition: np.ndarray, noise: np.ndarray, entry: int) -> None:
    for j in range(SIZE):
        transition[entry, j] = noise[entry, j] = noise[j, entry] = 0.0


@compiled
def _follow_gyro(
    values: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    poses: np.ndarray,
    twists: np.ndarray,
    later: np.ndarray,
    elapsed_s: float,
    sweep_s: float,
    density: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Take the turn and the rate from a path: the step's two ends, and then the sweep.

    The `later` path is that of a slightly larger time offset. Returns the sweep's poses from the
    step's end, and the twist that they hold.
    """
    turn, turned_later = se3.between(poses[0], poses[1]), se3.between(poses[1], later[1])
    swept, swept_later = se3.between(poses[2], poses[-1]), se3.between(later[2], later[3])
    spoilt2 = _SCALE_ERROR**2 * (twists[1, 3] ** 2 + twists[1, 4] ** 2 + twists[1, 5] ** 2)
    for i in range(3):
        _forget(transition, noise, _TURN + i)
        _forget(transition, noise, _RATE + i)
        values[_TURN + i], values[_RATE + i] = turn[3 + i], twists[1, 3 + i]
        for j in range(3):
            transition[_TURN + i, _GYRO_BIAS + j] = -elapsed_s * ((i == j) + poses[1, j, i]) / 2
        transition[_RATE + i, _GYRO_BIAS + i] = -1.0
        transition[_TURN + i, _OFFSET] = turned_later[3 + i] / LINEAR_OFFSET_S
        more = swept_later[3 + i] - swept[3 + i]
        transition[_RATE + i, _OFFSET] = more / sweep_s / LINEAR_OFFSET_S
        noise[_TURN + i, _TURN + i] = density**2 * elapsed_s + spoilt2 * elapsed_s**2
        noise[_RATE + i, _RATE + i] = density**2 / USUAL_SWEEP_S + spoilt2
    path, in_path = np.zeros((len(poses) - 2, 4, 4)), np.zeros(12)
    for i in range(3):
        in_path[i], in_path[3 + i] = twists[1, i], twists[1, 3 + i]
        for n in range(len(path)):
            for j in range(4):
                for k in range(3):
                    moved = poses[2 + n, k, j] - (j == 3) * poses[1, k, 3]
                    path[n, i, j] += poses[1, k, i] * moved
    return path, in_path


@compiled
def _follow_accelerometer(
    values: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    last: np.ndarray,
    pose: np.ndarray,
    twist: np.ndarray,
    later: np.ndarray,
    later_twist: np.ndarray,
    elapsed_s: float,
    density: float,
) -> None:
    """Take the way and the velocity from the step's end, and from that at a larger time offset."""
    velocity, later_velocity = applied(pose, twist[:3]), applied(later, later_twist[:3])
    gained, speed2 = np.empty(3), density**2 * elapsed_s
    for i in range(3):
        gained[i] = velocity[i] - last[_VELOCITY + i] - elapsed_s * last[_GRAVITY + i]
        speed2 += (_SCALE_ERROR * gained[i]) ** 2
    for i in range(3):
        way, speed, k, m = _WAY + i, _VELOCITY + i, (i + 1) % 3, (i + 2) % 3
        _forget(transition, noise, way)
        _forget(transition, noise, speed)
        values[way], values[speed] = pose[i, 3], velocity[i]
        for j in range(3):
            # The axes are those halfway through the turn.
            tilted = gained[k] * ((m == j) + pose[m, j]) - gained[m] * ((k == j) + pose[k, j])
            transition[speed, _GYRO_BIAS + j] = elapsed_s * tilted / 4
            transition[speed, _ACCEL_BIAS + j] = -elapsed_s * ((i == j) + pose[i, j]) / 2
        transition[speed, _GRAVITY + i] = elapsed_s
        for j in range(SIZE):
            transition[way, j] = elapsed_s / 2 * transition[speed, j]
        transition[way, speed], transition[speed, speed] = elapsed_s, 1.0
        transition[way, _OFFSET] = (later[i, 3] - pose[i, 3]) / LINEAR_OFFSET_S
        transition[speed, _OFFSET] = (later_velocity[i] - velocity[i]) / LINEAR_OFFSET_S
        noise[speed, speed], noise[way, way] = speed2, speed2 * elapsed_s**2 / 3
        noise[way, speed] = noise[speed, way] = speed2 * elapsed_s / 2


def mean_twist(span_s: tuple[float, float]) -> np.ndarray:
    """The 6 x `SIZE` matrix that takes the state to the mean twist over an interval."""
    return IDENTITY[TWIST] + (span_s[0] + span_s[1]) / 2 * IDENTITY[ACCELERATION]
