"""Registers a predicted scan to the local map, and updates the odometry's state with it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.motion.state import REGISTERED, MotionState, Prediction
from spf_localization.localization.registration.icp import Registration, register
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import deskew

_EFFECTIVE_POINTS = 1000.0
# Where ICP starts when the prediction says little: steps ahead and aside, and turns.
_STARTS = np.zeros((15, 12))
_STARTS[1:7, 0] = (1.5, -1.5, 3.0, -3.0, 4.5, -4.5)
_STARTS[7:11, 1] = (1.5, -1.5, 3.0, -3.0)
_STARTS[11:, 5] = (0.25, -0.25, 0.5, -0.5)
_START_POINTS = 300
_START_NOISE = NoiseModel(0.25)


@dataclass(frozen=True, eq=False)
class Match:
    """A prediction and what the local map made of it; without a registration it stands alone."""

    prediction: Prediction
    registration: Registration | None = None

    @property
    def error(self) -> np.ndarray:
        """The estimate of the prediction's whole error."""
        assert self.registration
        return self._gain @ self.registration.correction

    @cached_property
    def state(self) -> MotionState:
        """The state after the Kalman update."""
        predicted = self.prediction.state
        if self.registration is None:
            return predicted
        learnt = self.registration.prior - self.registration.covariance
        error = self.error
        covariance = predicted.covariance - self._gain @ learnt @ self._gain.T
        # Pose and twist are those that fit the local map, whatever made the prediction miss.
        error[REGISTERED] = self.registration.correction
        covariance[:, REGISTERED] = self._gain @ self.registration.covariance
        covariance[REGISTERED] = covariance[:, REGISTERED].T
        covariance[REGISTERED, REGISTERED] = self.registration.covariance
        return predicted.corrected(error, covariance)

    def deskew(self, points: np.ndarray) -> np.ndarray:
        """(4, M) points moved to the scan's stamp."""
        moved = self.prediction.deskew(points)
        return deskew(moved, self.registration.correction[6:]) if self.registration else moved

    @cached_property
    def _gain(self) -> np.ndarray:
        assert self.registration
        cross = self.prediction.state.covariance[REGISTERED]
        return np.linalg.solve(self.registration.prior, cross).T


def match(
    local_map: LocalMap,
    prediction: Prediction,
    points: np.ndarray,
    slack: np.ndarray,
    noise: NoiseModel,
    rigid: bool = False,
) -> Match:
    """Register (4, M) points. `slack` is the 12 x 12 covariance of the local map's own error."""
    points = prediction.deskew(points)
    if rigid:
        points[3] = 0
    state = prediction.state
    prior = state.covariance[REGISTERED, REGISTERED] + slack
    start = _best_start(local_map, points, state.T_odom_base, prior)
    found = register(local_map, points, state.T_odom_base, prior, noise, _EFFECTIVE_POINTS, start)
    return Match(prediction, found)


def widened(prediction: Prediction, variances: np.ndarray) -> Prediction:
    """The prediction with more doubt about its pose and twist."""
    covariance = prediction.state.covariance.copy()
    covariance[REGISTERED, REGISTERED] += np.diag(variances)
    return replace(prediction, state=replace(prediction.state, covariance=covariance))


def _best_start(
    local_map: LocalMap, points: np.ndarray, T_odom_base: np.ndarray, prior: np.ndarray
) -> np.ndarray | None:
    """Try the starts that the prior allows. None if it leaves ICP's own reach enough."""
    starts = _STARTS[(25 * prior.diagonal() > _STARTS**2).all(axis=1)]
    if prior[0, 0] < 0.5**2:
        return None
    few = subsample(points, _START_POINTS).copy()
    few[3] = 0
    best, best_score = None, -math.inf
    for start in starts:
        found = register(local_map, few, T_odom_base, prior, _START_NOISE, _START_POINTS, start)
        # Of fits that differ by chance, the likelier one under the prior wins.
        score = found.final.overlap.on_map - 0.5 * found.innovation
        if score > best_score + 3:
            best, best_score = found.correction, score
    return best
