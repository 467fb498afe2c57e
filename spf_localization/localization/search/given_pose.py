"""A given pose as a prior over the places near it."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import local
from spf_localization.localization import se3
from spf_localization.localization.motion.types import Step
from spf_localization.mapping.places import tilts
from spf_localization.mapping.point_map import PointMap

_log = logging.getLogger(__name__)
# A given pose's log odds against all other places.
GIVEN_LOG_ODDS = 5.5
_X_Y_YAW = [0, 1, 5]
# About axes of which z is up: the standard deviations of a pose that comes with no covariance,
# and the least and the most of one that does.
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
    # The map's axis that points up.
    up: np.ndarray

    @classmethod
    def of(cls, T_local_base: np.ndarray, covariance: np.ndarray, up: np.ndarray) -> "GivenPose":
        """Make a user's covariance usable. A variance of zero means unknown."""
        stated = np.sqrt(np.abs(covariance.diagonal()))
        default, least, most = np.array([_DEFAULT_STD, _MIN_STD, _MAX_STD]) @ np.abs(
            _to_upright(up)
        )
        std = np.where(stated > 0, stated.clip(least, most), default)
        correlation = (covariance + covariance.T) / (2 * np.outer(stated, stated) + 1e-30)
        np.fill_diagonal(correlation, 1)
        values, axes = np.linalg.eigh(correlation.clip(-1, 1))
        covariance = (axes * np.maximum(values, 1e-3)) @ axes.T * np.outer(std, std)
        return cls(T_local_base, covariance, up)

    def after(self, step: Step) -> "GivenPose":
        """The pose once the robot has made a step."""
        T_local_base = self.T_local_base @ step.T_last_base
        moved = se3.carried(self.covariance, self.T_local_base, T_local_base, step.drift)
        return GivenPose.of(T_local_base, moved, self.up)

    @property
    def radius_m(self) -> float:
        """How far round the pose to search."""
        return max(_MIN_RADIUS_M, 3 * math.sqrt(np.linalg.eigvalsh(self._upright[:2, :2])[1]))

    def log_priors(self, poses: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The log density at (N, 4, 4) poses with these log likelihoods, over that at the given."""
        errors = local(self.T_local_base, poses) @ _to_upright(self.up).T
        planar = errors[:, _X_Y_YAW]
        covariance = self._upright[np.ix_(_X_Y_YAW, _X_Y_YAW)]
        distances2 = np.einsum("ni,in->n", planar, np.linalg.solve(covariance, planar.T))
        spread = (_DEGREES_OF_FREEDOM + 3) / 2 * np.log1p(distances2 / _DEGREES_OF_FREEDOM)
        storeys = 3 * np.log1p(errors[:, 2] ** 2 / (self._upright[2, 2] + _STOREY_M**2))
        nearest = storeys[scores > scores.max() - _EQUAL_FIT_LOG_ODDS].min()
        return -spread - np.abs(storeys - nearest)

    def warn_if_off(self, point_map: PointMap) -> None:
        """Give a notice if the pose is beyond the map's ground, whatever its height."""
        if not len(point_map.stands):
            return
        position_m = self.T_local_base[:3, 3] + point_map.origin_m
        low_m, high_m = (
            end(point_map.stands[:, :3], axis=0) + point_map.origin_m for end in (np.min, np.max)
        )
        beyond_m = np.maximum(low_m - position_m, position_m - high_m)
        if (beyond_m[self.up == 0] > self.radius_m).any():
            bounds = zip("xyz", low_m, high_m, strict=True)
            _log.warning(
                "The given pose (%s) is off the map, which spans %s m: check its frame and units",
                ", ".join(f"{value:.1f}" for value in position_m),
                ", ".join(f"{axis} {low:.0f} to {high:.0f}" for axis, low, high in bounds),
            )

    @property
    def _upright(self) -> np.ndarray:
        to_upright = _to_upright(self.up)
        return to_upright @ self.covariance @ to_upright.T


def _to_upright(up: np.ndarray) -> np.ndarray:
    """The 6 x 6 matrix from the map's axes to those of which z is up."""
    return se3.rotate_both(tilts(up[None])[0].T.astype(float))
