"""A given pose as a prior over the places near it."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import local
from spf_localization.localization import se3
from spf_localization.localization.motion.types import Step

_X_Y_YAW = [0, 1, 5]
# The standard deviations of a pose that comes with no covariance, and the least of one that does.
_DEFAULT_STD = np.array([0.6, 0.6, 0.5, 0.05, 0.05, 0.26])
_MIN_STD = np.array([0.05, 0.05, 0.05, 0.01, 0.01, 0.01])
_MAX_STD = np.array([30.0, 30.0, 30.0, 0.5, 0.5, math.pi / 2])
# People click roughly, whatever covariance their tool sends: the search looks at least this far,
# and the prior has the heavy tails of Student's distribution.
_MIN_RADIUS_M = 3.5
_DEGREES_OF_FREEDOM = 2.0
# The height is often a placeholder. It only tells apart storeys that fit equally.
_STOREY_M = 1.0
_EQUAL_FIT_LOG_ODDS = 4.0


@dataclass(frozen=True, eq=False)
class GivenPose:
    """A pose and its covariance, in ROS's order along the map's axes."""

    T_local_base: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, T_local_base: np.ndarray, covariance: np.ndarray) -> "GivenPose":
        """Make a user's covariance usable. A variance of zero means unknown."""
        stated = np.sqrt(np.abs(covariance.diagonal()))
        std = np.where(stated > 0, stated.clip(_MIN_STD, _MAX_STD), _DEFAULT_STD)
        correlation = (covariance + covariance.T) / (2 * np.outer(stated, stated) + 1e-30)
        np.fill_diagonal(correlation, 1)
        values, axes = np.linalg.eigh(correlation.clip(-1, 1))
        return cls(T_local_base, (axes * np.maximum(values, 1e-3)) @ axes.T * np.outer(std, std))

    def after(self, step: Step) -> "GivenPose":
        """The pose once the robot has made a step."""
        T_local_base = self.T_local_base @ step.T_last_base
        moved = se3.carried(self.covariance, self.T_local_base, T_local_base, step.drift)
        return GivenPose.of(T_local_base, moved)

    @property
    def radius_m(self) -> float:
        """How far round the pose to search."""
        return max(_MIN_RADIUS_M, 3 * math.sqrt(np.linalg.eigvalsh(self.covariance[:2, :2])[1]))

    def log_priors(self, poses: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The log density at (N, 4, 4) poses with these log likelihoods, over that at the given."""
        errors = local(self.T_local_base, poses)
        planar = errors[:, _X_Y_YAW]
        covariance = self.covariance[np.ix_(_X_Y_YAW, _X_Y_YAW)]
        distances2 = np.einsum("ni,in->n", planar, np.linalg.solve(covariance, planar.T))
        spread = (_DEGREES_OF_FREEDOM + 3) / 2 * np.log1p(distances2 / _DEGREES_OF_FREEDOM)
        storeys = 3 * np.log1p(errors[:, 2] ** 2 / (self.covariance[2, 2] + _STOREY_M**2))
        nearest = storeys[scores > scores.max() - _EQUAL_FIT_LOG_ODDS].min()
        return -spread - np.abs(storeys - nearest)
