"""A GNSS fix as a prior over the map's places. It is horizontal: heights have too many datums."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spf_localization.localization.motion.types import Step

# A place on the fix has these log odds against one far from it. That singles out one of 25 twins,
# and is less than the map can give a place.
FIX_LOG_ODDS = 8.0
# Student's distribution: one fix in twenty is over 3.7 standard deviations off.
_DEGREES_OF_FREEDOM = 4.0
# The log density falls by this much within 2.6 standard deviations, where six fixes in seven lie.
# So far off, the nearest place still has its full odds: some place must be the nearest.
_USUAL_COST = 3.0
# A search goes out to where the fix hardly favours a place any more. If it stopped just short of
# the robot, it would offer a near miss with the fix's backing.
_SEARCHED_STD = 8.0


@dataclass(frozen=True, eq=False)
class FixPrior:
    """A point that the fix gives in the map, and odometry in the base frame."""

    # In the `level` frame: the local frame, turned by `R_level_local` so that its z is vertical.
    # Its z is NaN if the fix's height is unknown.
    position_level_m: np.ndarray
    # Where the antenna was then, in the base's present frame.
    antenna_base_m: np.ndarray
    # 2 x 2, along the level frame's x and y.
    covariance: np.ndarray
    # The variances that the steps since have added to the base's position and heading.
    drift_m2: float = 0.0
    drift_rad2: float = 0.0
    R_level_local: np.ndarray = field(default_factory=lambda: np.eye(3))

    def after(self, step: Step) -> "FixPrior":
        """The prior once the robot has made a step."""
        R_last_base, way_m = step.T_last_base[:3, :3], step.T_last_base[:3, 3]
        variances = np.abs(step.drift.diagonal()).tolist()
        return replace(
            self,
            antenna_base_m=(self.antenna_base_m - way_m) @ R_last_base,
            drift_m2=self.drift_m2 + max(variances[:3]),
            drift_rad2=self.drift_rad2 + max(variances[3:]),
        )

    @property
    def radius_m(self) -> float:
        """How far from the fix to search for the base."""
        std_m = math.sqrt(np.linalg.eigvalsh(self._covariance)[1])
        return _SEARCHED_STD * std_m + float(np.linalg.norm(self.antenna_base_m))

    @property
    def plumb_line(self) -> tuple[np.ndarray, np.ndarray]:
        """A point above or below the fix and the vertical, in the local frame."""
        return self.position_level_m[:2] @ self.R_level_local[:2], self.R_level_local[2]

    def offsets_m(self, T_local_base: np.ndarray) -> np.ndarray:
        """From the antenna to the fix in the level frame, under one pose or many."""
        antennas_m = T_local_base[..., :3, :3] @ self.antenna_base_m + T_local_base[..., :3, 3]
        return self.position_level_m - antennas_m @ self.R_level_local.T

    def distances2(self, offsets_m: np.ndarray, spreads_m: np.ndarray | float = 0.0) -> np.ndarray:
        """The squared Mahalanobis lengths of offsets from places that have these spreads."""
        (xx, xy), (_, yy) = self._covariance.tolist()
        xx, yy = xx + spreads_m**2, yy + spreads_m**2
        x, y = offsets_m[..., 0], offsets_m[..., 1]
        return (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2)

    def log_odds(self, offsets_m: np.ndarray, spreads_m: np.ndarray | float = 0.0) -> np.ndarray:
        """For rival places at these offsets, against one far away: from 0 to `FIX_LOG_ODDS`."""
        distances2 = self.distances2(offsets_m, spreads_m)
        costs = (_DEGREES_OF_FREEDOM + 2) / 2 * np.log1p(distances2 / _DEGREES_OF_FREEDOM)
        return np.logaddexp(FIX_LOG_ODDS - costs + costs.min(initial=_USUAL_COST), 0.0)

    @property
    def _covariance(self) -> np.ndarray:
        way_m2 = float(self.antenna_base_m @ self.antenna_base_m)
        return self.covariance + (self.drift_m2 + self.drift_rad2 * way_m2) * np.eye(2)


class Guidance(NamedTuple):
    """What the fixes tell a search."""

    # Their log odds for new places at (N, 4, 4) poses.
    log_odds: Callable[[np.ndarray], np.ndarray]
    # Where to look closely, unless a place is already trusted.
    region: FixPrior | None
