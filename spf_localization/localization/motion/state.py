"""The state of the odometry's Kalman filter, and what a motion model predicts from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.geometry import squared_up
from spf_localization.localization import se3

# Entries of the error state. Vectors are along the base's axes, but gravity is along the odometry
# frame's. DRIFT is the position error that the local map has taken over.
POSITION, ROTATION, VELOCITY, RATE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
POSE, TWIST, REGISTERED = slice(0, 6), slice(6, 12), slice(0, 12)
WHEEL_SCALE, TIME_OFFSET = 12, 13
GYRO_BIAS, ACCEL_BIAS, GRAVITY, DRIFT = slice(14, 17), slice(17, 20), slice(20, 23), slice(23, 26)
SIZE = 26
# Standard deviations of a twist of which nothing is known, and of a fresh odometry's scale.
UNKNOWN_TWIST = np.repeat([10.0, 1.0], 3)
UNKNOWN_WHEEL_SCALE = 0.03


@dataclass(frozen=True, eq=False)
class MotionState:
    """The pose in the odometry's own frame, and the other values by their error's index."""

    T_odom_base: np.ndarray
    values: np.ndarray
    covariance: np.ndarray

    @classmethod
    def unknown(cls) -> "MotionState":
        """At the origin, with any twist."""
        state = cls(np.eye(4), np.zeros(SIZE), np.zeros((SIZE, SIZE)))
        state = state.reset(slice(WHEEL_SCALE, WHEEL_SCALE + 1), 1.0, UNKNOWN_WHEEL_SCALE)
        return state.reset(TWIST, 0.0, UNKNOWN_TWIST)

    def reset(
        self, part: slice, value: np.ndarray | float, std: np.ndarray | float
    ) -> "MotionState":
        """The state with some entries set afresh, independent of all others."""
        values = self.values.copy()
        values[part] = value
        covariance = self.covariance.copy()
        covariance[part] = covariance[:, part] = 0
        np.fill_diagonal(covariance[part, part], np.square(std))
        return MotionState(self.T_odom_base, values, covariance)

    def corrected(self, error: np.ndarray, covariance: np.ndarray) -> "MotionState":
        """The state after a Kalman update."""
        step = se3.moved(np.eye(4), error[POSE])
        values = self.values + error
        values[POSE] = values[DRIFT] = 0
        values[VELOCITY] = values[VELOCITY] @ step[:3, :3]
        symmetric = 0.5 * (covariance + covariance.T)
        return MotionState(squared_up(self.T_odom_base @ step), values, symmetric)

    def with_less_pose_variance(self, share: float) -> "MotionState":
        """The state once the local map has taken over a share of the pose's variance."""
        kept = np.ones(SIZE)
        kept[POSE] = np.sqrt(1 - share)
        return replace(self, covariance=self.covariance * np.outer(kept, kept))

    def split_off_drift(self, unobserved: np.ndarray) -> tuple["MotionState", np.ndarray]:
        """The state once the local map shares the unobserved part of the pose's error.

        `unobserved` projects onto that part. Also returns the covariance that the drift gains,
        which is more than the part's own if it repeats earlier errors, as a wrong scale does.
        """
        moved = np.eye(SIZE)
        moved[POSE, POSE] -= unobserved
        moved[DRIFT, POSE] = unobserved[POSITION]
        gained = unobserved @ self.covariance[POSE, POSE] @ unobserved.T
        repeated = self.covariance[DRIFT, POSE] @ unobserved[POSITION].T
        variances, axes = np.linalg.eigh(repeated + repeated.T)
        gained[POSITION, POSITION] += (axes * np.maximum(variances, 0)) @ axes.T
        return replace(self, covariance=moved @ self.covariance @ moved.T), gained


@dataclass(frozen=True, eq=False)
class Prediction:
    """One motion model's state at the next stamp, and its way to deskew the scan there."""

    state: MotionState
    transition: np.ndarray
    deskew: Callable[[np.ndarray], np.ndarray]


def transition_over(T_last_base: np.ndarray) -> np.ndarray:
    """The error's transition matrix for a move that depends on no other entry of the state."""
    transition = np.eye(SIZE)
    transition[POSE, POSE] = se3.transport(T_last_base)
    transition[VELOCITY, VELOCITY] = transition[DRIFT, DRIFT] = T_last_base[:3, :3].T
    return transition


def propagate(
    state: MotionState,
    T_last_base: np.ndarray,
    twist: np.ndarray,
    transition: np.ndarray,
    noise_std: np.ndarray,
) -> MotionState:
    """The state after a move, with independent noise on each entry."""
    values = state.values.copy()
    values[TWIST] = twist
    covariance = transition @ state.covariance @ transition.T
    covariance.flat[:: SIZE + 1] += noise_std**2
    return MotionState(state.T_odom_base @ T_last_base, values, covariance)
