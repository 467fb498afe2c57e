"""Coarse-to-fine ICP on pose and twist, with a Gaussian prior.

The unknown is a 12-vector: a step from the predicted pose in its own frame, then the twist that
the deskewed scan still has. "Map" is the prior map or the local one, in its own frame.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import applied, inverse, plus, solve
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import subsample, time_span_s
from spf_localization.localization.registration.degeneracy import Degeneracy, remove_degenerate
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import (
    Surfaces,
    count_inliers,
    deskew,
    linearize,
    normal_equations,
    robust_cost,
)

# A rotation moves a typical point by this many metres a radian.
LEVER_M = 15.0
# Scales a tangent vector to metres.
METRES = np.repeat([1.0, LEVER_M], 3)
COARSE_POINTS = 400
COARSEST_NOISE_M = 0.6
NOISE_RATIO = 0.45
_BASIN_VARIANCES = ((0.08 / METRES) ** 2).tolist()
# The coarse stages trust the scan more than the filter does, so as to escape a bad prediction.
COARSE_WORTH_POINTS = 500
MAX_ITERATIONS = 8
# Pairs mean nothing beyond this: metres, radians, and both per second.
MAX_STEP = np.repeat([2.0, 0.3, 10.0, 2.0], 3)
# A stage ends within this squared Mahalanobis distance of its optimum.
COARSE_CONVERGED = 4.0
CONVERGED = 0.5
# Foliage and thick surfaces fake curvature, so that each step leaves a steady share of the way.
# The share that is allowed for is at most this.
_MAX_SHORTFALL = 0.6
# A correction beyond this squared Mahalanobis distance shows that the prediction was wrong.
MAX_INNOVATION = 30.0
INLIER_M = 0.1


class Overlap(NamedTuple):
    """Counts of points."""

    on_map: float
    paired: int

    @property
    def miss_rate(self) -> float:
        """The share of the points near the map that do not lie on it."""
        return 1 - self.on_map / (self.paired + 1)


@dataclass(frozen=True, eq=False)
class Linearization:
    """The likelihood of a scan about one correction."""

    correction: np.ndarray
    T_map_base: np.ndarray
    points: np.ndarray
    planes: np.ndarray
    pairs: np.ndarray
    degeneracy: Degeneracy
    # Of the unweighted cost.
    hessian: np.ndarray
    gradient: np.ndarray

    @cached_property
    def overlap(self) -> Overlap:
        """How many points lie on the map, and how many have a plane at all."""
        return Overlap(*count_inliers(self.pairs, self.planes, INLIER_M))


@dataclass(frozen=True, eq=False)
class Registration:
    """What ICP found."""

    correction: np.ndarray
    # The last linearization, a negligible step before `correction`.
    final: Linearization
    point_weight: float
    # The prior's covariance, widened along the correction if the prediction proved wrong.
    prior: np.ndarray
    covariance: np.ndarray
    # The correction's squared Mahalanobis distance under the prior as it was given.
    innovation: float

    @cached_property
    def unobserved(self) -> np.ndarray:
        """The 6 x 6 projection onto the part of a pose's error that the scan does not observe."""
        return self.final.degeneracy.along(self.covariance)


def linearize_at(
    surfaces: Surfaces,
    points: np.ndarray,
    T_map_predicted: np.ndarray,
    correction: np.ndarray,
    noise_m: float,
) -> Linearization:
    """Find the correspondences for one correction of the prediction."""
    T_map_base = se3.moved(T_map_predicted, correction)
    points, planes = surfaces.planes(T_map_base, deskew(points, correction[6:]), noise_m)
    pairs = linearize(T_map_base, points, planes, noise_m)
    degeneracy = remove_degenerate(pairs, points)
    equations = normal_equations(pairs, 12)
    return Linearization(correction, T_map_base, points, planes, pairs, degeneracy, *equations)


def register(
    surfaces: Surfaces,
    points: np.ndarray,
    T_map_predicted: np.ndarray,
    prior: np.ndarray,
    noise: NoiseModel,
    effective_points: float,
    start: np.ndarray | None = None,
) -> Registration:
    """Align (4, M) points with a map, from the prediction or from the correction `start`.

    That is taken to lie in its basin: the coarse stages allow only for its twist and a small error.
    """
    descend = _Descent(surfaces, T_map_predicted, prior)
    variances = prior.diagonal().tolist()
    if start is not None:
        variances[:6] = _BASIN_VARIANCES
    correction = start = np.zeros(12) if start is None else start
    last_s = max(map(abs, time_span_s(points)))
    spreads = [variances[i] + last_s**2 * variances[6 + i] for i in range(6)]
    reach_m = 2 * math.sqrt(max(spreads[:3]) + LEVER_M**2 * max(spreads[3:]))
    stage_m = min(reach_m, COARSEST_NOISE_M)
    few, patches = subsample(points, COARSE_POINTS), noise.patches(points)
    weight = noise.overlap * min(COARSE_WORTH_POINTS, patches) / few.shape[1]
    while stage_m > 2 * noise.noise_m:
        correction = descend(few, correction, stage_m, weight, COARSE_CONVERGED)[0]
        stage_m *= NOISE_RATIO
    weight = noise.point_weight(points.shape[1], min(effective_points, patches))
    results = [descend(points, correction, noise.noise_m, weight, CONVERGED)]
    if reach_m > COARSEST_NOISE_M:
        # A blurred view can fit best far from where the sharp one does.
        results.append(descend(points, start, noise.noise_m, weight, CONVERGED))
        results.sort(key=lambda result: descend.cost(result[1], weight))
    correction, final, hessian = results[0]
    innovation = float(correction.dot(descend.precision).dot(correction))
    if innovation > MAX_INNOVATION:
        error = np.concatenate([correction[:6], noise.twist_trust * correction[6:]])
        prior = prior + np.outer(error, error)
        descend = _Descent(surfaces, T_map_predicted, prior)
        correction, final, hessian = descend(points, correction, noise.noise_m, weight, CONVERGED)
    return Registration(correction, final, weight, prior, inverse(hessian), innovation)


def as_predicted(
    surfaces: Surfaces,
    points: np.ndarray,
    T_map_predicted: np.ndarray,
    prior: np.ndarray,
    noise: NoiseModel,
    effective_points: float,
    correction: np.ndarray,
) -> Registration:
    """The registration of one correction as it stands, with no ICP."""
    final = linearize_at(surfaces, points, T_map_predicted, correction, noise.noise_m)
    weight = noise.point_weight(points.shape[1], min(effective_points, noise.patches(points)))
    precision = weight * final.hessian + inverse(prior)
    return Registration(correction, final, weight, prior, inverse(precision), 0.0)


class _Descent:
    """Gauss-Newton on the posterior."""

    def __init__(self, surfaces: Surfaces, T_map_predicted: np.ndarray, prior: np.ndarray) -> None:
        self._surfaces = surfaces
        self._T_map_predicted = T_map_predicted
        self.precision = inverse(prior)

    def cost(self, at: Linearization, weight: float) -> float:
        """The negative log posterior."""
        prior_cost = 0.5 * at.correction @ self.precision @ at.correction
        return weight * robust_cost(at.pairs) + float(prior_cost)

    def __call__(
        self, points: np.ndarray, correction: np.ndarray, noise_m: float, weight: float, tol: float
    ) -> tuple[np.ndarray, Linearization, np.ndarray]:
        """The correction, the last linearization, and the posterior's precision."""
        step = np.zeros(12)
        for _ in range(MAX_ITERATIONS):
            now = linearize_at(self._surfaces, points, self._T_map_predicted, correction, noise_m)
            correction, hessian, left = _step(
                now.hessian, now.gradient, weight, self.precision, correction, step
            )
            if left < tol:
                break
        return correction, now, hessian


@compiled
def _step(
    hessian: np.ndarray,
    gradient: np.ndarray,
    weight: float,
    precision: np.ndarray,
    correction: np.ndarray,
    step: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The next correction, the posterior's precision, and the squared distance to the optimum.

    `step` holds the last step, or zeros, and is overwritten with this one.
    """
    hessian, slope = plus(precision, weight, hessian), applied(precision, correction)
    for i in range(12):
        slope[i] += weight * gradient[i]
    newton, bent = solve(hessian, slope), applied(hessian, step)
    length2 = last_length2 = still_downhill = 0.0
    excess = 1e-12
    for i in range(12):
        length2 += newton[i] * slope[i]
        last_length2 += step[i] * bent[i]
        still_downhill -= step[i] * slope[i]
        excess = max(excess, abs(newton[i]) / MAX_STEP[i])
    gain, shortfall = 1.0, _MAX_SHORTFALL
    if last_length2:
        shortfall = min(max(still_downhill / last_length2, -1.0), _MAX_SHORTFALL)
        gain = 1 / (1 - shortfall)
    moved = np.empty(12)
    for i in range(12):
        step[i] = -newton[i] * min(gain, 1 / excess)
        moved[i] = correction[i] + step[i]
    # The optimum is as far off as all the steps to come, of which this is only the first.
    return moved, hessian, length2 / (1 - max(shortfall, 0.0)) ** 2
