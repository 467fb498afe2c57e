"""The state of the odometry's error-state Kalman filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.geometry import squared_up
from spf_localization.jit import compiled
from spf_localization.linalg import (
    applied,
    block,
    identity,
    inverse_root,
    plus,
    product,
    put,
    sandwich,
    transposed,
)
from spf_localization.localization import se3

# Entries of the error state. Every vector is along the base's current axes, linear before angular.
# The pose is relative to the local map. Twist and acceleration describe the sweep at the stamp.
POSE, TWIST, ACCELERATION = slice(0, 6), slice(6, 12), slice(12, 18)
VELOCITY, RATE = slice(6, 9), slice(9, 12)
SWEEP, REGISTERED = slice(6, 18), slice(0, 18)
# The last step, and the sum of the steps' errors that no scan has observed.
STEP, DRIFT = slice(18, 24), slice(24, 30)
# How far the local map's scans were deskewed short of their true `SWEEP`. It warps the map.
WARP = slice(30, 42)
WHEEL_SCALE, TIME_OFFSET = slice(42, 43), slice(43, 44)
GYRO_BIAS, ACCEL_BIAS, GRAVITY = slice(44, 47), slice(47, 50), slice(50, 53)
SIZE = 53
IDENTITY = np.eye(SIZE)
# Standard deviations of a twist of which nothing is known, and of a fresh odometry's scale.
UNKNOWN_TWIST = np.repeat([10.0, 1.5], 3)
UNKNOWN_WHEEL_SCALE = 0.03


@dataclass(frozen=True, eq=False)
class MotionState:
    """The pose in the odometry's own frame, the last step, and the other values by their entry."""

    T_odom_base: np.ndarray
    T_last_base: np.ndarray
    values: np.ndarray
    covariance: np.ndarray

    @classmethod
    def unknown(cls, T_odom_base: np.ndarray) -> "MotionState":
        """A state with any twist."""
        state = cls(T_odom_base, np.eye(4), np.zeros(SIZE), np.zeros((SIZE, SIZE)))
        state = state.reset(WHEEL_SCALE, 1.0, UNKNOWN_WHEEL_SCALE)
        return state.reset(TWIST, 0.0, UNKNOWN_TWIST)

    @property
    def step_m(self) -> float:
        """The length of the last step."""
        return math.hypot(*self.T_last_base[:3, 3].tolist())

    def reset(
        self, part: slice, value: np.ndarray | float, std: np.ndarray | float
    ) -> "MotionState":
        """The state with some entries set afresh, independent of all others."""
        values = self.values.copy()
        values[part] = value
        covariance = self.covariance.copy()
        covariance[part] = covariance[:, part] = 0
        np.fill_diagonal(covariance[part, part], np.square(std))
        return MotionState(self.T_odom_base, self.T_last_base, values, covariance)

    def with_values(self, part: slice, value: np.ndarray | float) -> "MotionState":
        """The state with other values of some entries, and the same errors."""
        values = self.values.copy()
        values[part] = value
        return MotionState(self.T_odom_base, self.T_last_base, values, self.covariance)

    def transformed(self, matrix: np.ndarray) -> "MotionState":
        """The state whose error is `matrix` times this one's."""
        covariance = sandwich(matrix, self.covariance)
        return MotionState(self.T_odom_base, self.T_last_base, self.values, covariance)

    def widened(self, errors: np.ndarray) -> "MotionState":
        """The state with each row of `errors` as one more independent standard deviation."""
        return replace(self, covariance=self.covariance + errors.T @ errors)

    def corrected(self, error: np.ndarray, covariance: np.ndarray) -> "MotionState":
        """The state after a Kalman update."""
        moved = _corrected(self.T_odom_base, self.T_last_base, self.values, error)
        return MotionState(*moved, covariance)

    def measured(
        self, jacobian: np.ndarray, residual: np.ndarray, variances: np.ndarray
    ) -> tuple["MotionState", float]:
        """The state after a linear measurement, and the residual's squared Mahalanobis length."""
        error, covariance, length2 = _kalman(self.covariance, jacobian, residual, variances)
        return self.corrected(error, covariance), length2

    def stepped(self) -> "MotionState":
        """The state once the pose has made the step."""
        T_odom_base = squared_up(self.T_odom_base.dot(self.T_last_base))
        covariance = _stepped(self.covariance, se3.transport(self.T_last_base))
        return MotionState(T_odom_base, self.T_last_base, self.values, covariance)


def as_error(correction: np.ndarray) -> np.ndarray:
    """The state's error for a scan's correction of the pose, and of the sweep if it has one."""
    error = np.zeros(SIZE)
    error[: len(correction)], error[STEP] = correction, correction[POSE]
    return error


@compiled
def disagreements(error: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
    """The mean squared Mahalanobis length per axis of a step's error: its way's, and its turn's."""
    means = np.zeros(2)
    for half in range(2):
        part = slice(3 * half, 3 * half + 3)
        for whitened in applied(inverse_root(block(covariance, part, part)), error[part]):
            means[half] += whitened * whitened / 3
    return means[0], means[1]


@compiled
def _corrected(
    T_odom_base: np.ndarray, T_last_base: np.ndarray, values: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = values.copy()
    for i in range(SIZE):
        is_in_poses = i < POSE.stop or STEP.start <= i < DRIFT.stop
        values[i] = 0.0 if is_in_poses else values[i] + error[i]
    return se3.moved(T_odom_base, error), se3.moved(T_last_base, error[STEP]), values


@compiled
def _stepped(covariance: np.ndarray, transport: np.ndarray) -> np.ndarray:
    matrix = identity(SIZE)
    put(matrix, POSE, POSE, transport)
    put(matrix, DRIFT, DRIFT, transport)
    put(matrix, POSE, STEP, identity(6))
    return sandwich(matrix, covariance)


@compiled
def _kalman(
    covariance: np.ndarray, jacobian: np.ndarray, residual: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    spread = sandwich(jacobian, covariance)
    for i in range(len(variances)):
        spread[i, i] += variances[i]
    root = inverse_root(spread)
    cross = product(root, product(jacobian, covariance))
    whitened, length2 = applied(root, residual), 0.0
    for entry in whitened:
        length2 += entry * entry
    gain = transposed(cross)
    return applied(gain, whitened), plus(covariance, -1.0, product(gain, cross)), length2
