"""Decides whether clouds are skewed. A driver may have deskewed them, and a simulator's never are.

Each voxel of the local map keeps the mean shift by which deskewing moves its points. So one set of
correspondences gives the residuals for both answers.
"""

import logging
import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import time_span_s
from spf_localization.localization.motion.matching import Match
from spf_localization.localization.motion.prediction import Sweep
from spf_localization.localization.registration.icp import METRES
from spf_localization.localization.registration.noise import refit
from spf_localization.localization.registration.pairs import (
    RESIDUAL,
    ROUGH,
    WEIGHT,
    robust_cost,
)

_log = logging.getLogger(__name__)
# The log odds of skew: at first if the driver gives times, and the most that is held. A driver
# keeps its habit, so what turns have shown must outlast a straight run, which shows little.
_GIVEN_TIMES_LOG_ODDS, _MAX_LOG_ODDS = 2.0, 60.0
# The log odds that end the doubt. A young local map confirms the way that it was built, for some
# fifteen scans, so odds against the driver's times are believed only at this share.
_SURE_LOG_ODDS, _OVERRULING_SHARE = 6.0, 0.2
# The share of the expected misfit that parts the two answers. On a straight run the map absorbs
# most of a skew: the right answer then gains a quarter or more, and the wrong one nothing.
_PARTING_SHARE = 0.25
# One scan counts for no more than this, since its errors repeat those of the last.
_MAX_EVIDENCE = 2.0
_ITERATIONS = 3
# Once it is sure, one scan in this many is checked.
_SURE_SCANS = 5
# The unit vectors and the origin, as points.
_CORNERS = np.eye(4, dtype=np.float32)


def deskewed_with_shifts(
    sweep: Sweep, values: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(4, M) points deskewed, and (3, M) how far that moves them beyond what a rigid fit would."""
    moved, corners = sweep.deskew(points, values), _CORNERS.copy()
    corners[3] = sum(time_span_s(points)) / 2
    return moved, _beyond_rigid(moved, points, sweep.deskew(corners, values))


@compiled
def _beyond_rigid(moved: np.ndarray, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Moved points, less where the rigid move that took `_CORNERS` to these would put them."""
    shifts = np.empty((3, points.shape[1]), np.float32)
    for i in range(3):
        shift = corners[i, 3]
        a, b, c = corners[i, 0] - shift, corners[i, 1] - shift, corners[i, 2] - shift
        for k in range(points.shape[1]):
            rigid = a * points[0, k] + b * points[1, k] + c * points[2, k] + shift
            shifts[i, k] = moved[i, k] - rigid
    return shifts


def beats_rest(way: np.ndarray, T_last_base: np.ndarray) -> bool:
    """Whether a twist's way is nearer to the step than standing still is.

    If not, as after a wild IMU sample, it deskews even a skewed cloud worse than none.
    """
    step = se3.tangent(T_last_base)
    return bool(METRES**2 @ ((way - step) ** 2 - step**2) < 0)


class SkewCheck:
    """The odds that the clouds are skewed."""

    def __init__(self, times_are_given: bool) -> None:
        # Times that were only inferred must first prove themselves.
        self.deskews = self._times_are_given = times_are_given
        self._log_odds = _GIVEN_TIMES_LOG_ODDS * times_are_given

    @property
    def doubt(self) -> float:
        """The chance that `deskews` is wrong; none once it is sure."""
        sureness = self._log_odds if self.deskews else -self._log_odds
        if self._times_are_given and not self.deskews:
            sureness *= _OVERRULING_SHARE
        return 0.0 if sureness > _SURE_LOG_ODDS else 1 / (1 + math.exp(sureness))

    def is_due(self, scans: int) -> bool:
        """Whether to check the scan that follows this many."""
        return bool(self.doubt) or not scans % _SURE_SCANS

    def add(self, found: Match, relative: np.ndarray) -> bool:
        """Take in a scan's match, and its points' shifts less the map's.

        Returns whether `deskews` has changed.
        """
        pairs = found.pairs.copy()
        # Foliage fits any which way.
        pairs[WEIGHT] *= 1 - pairs[ROUGH]
        change = (-1 if self.deskews else 1) * np.einsum("ik,ik->k", pairs[:3], relative)
        residuals = pairs[RESIDUAL].copy()
        this_way, other_way, nothing, expected = (
            _refitted_cost(pairs, values) for values in (residuals, residuals + change, 0, change)
        )
        # The planes and the twist were fitted this way. So if it is wrong, the other way fits no
        # better, and if it is right, the other fits worse by up to what is expected.
        evidence = other_way - this_way - _PARTING_SHARE * (expected - nothing)
        evidence = min(max(found.point_weight * evidence, -_MAX_EVIDENCE), _MAX_EVIDENCE)
        evidence = evidence if self.deskews else -evidence
        self._log_odds = min(max(self._log_odds + evidence, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
        # A change costs the local map, so it takes more than even odds.
        changes = self._log_odds < -1 if self.deskews else self._log_odds > 1
        if changes:
            self.deskews = not self.deskews
            _log.info("The clouds fit best %s", "deskewed" if self.deskews else "as they come")
        return changes


def _refitted_cost(pairs: np.ndarray, residuals: np.ndarray | float) -> float:
    """The cost of the pairs with these residuals, at the pose that fits them best."""
    pairs[RESIDUAL] = residuals
    if np.any(residuals):
        refit(pairs, _ITERATIONS)
    return robust_cost(pairs)
