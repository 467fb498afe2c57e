"""Registers a scan to the local map: ICP on pose, twist and acceleration, with a Gaussian prior."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from typing import Any

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import inverse, plus, solve
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import subsample, time_span_s, untimed
from spf_localization.localization.motion.local_map import LocalMap, find_planes
from spf_localization.localization.motion.sliding import loosened, profile, root_mean_square
from spf_localization.localization.registration.degeneracy import (
    Degeneracy,
    flatten_weak,
    loosest_direction,
)
from spf_localization.localization.registration.icp import (
    COARSE_CONVERGED,
    COARSE_POINTS,
    COARSE_WORTH_POINTS,
    COARSEST_NOISE_M,
    CONVERGED,
    INLIER_M,
    LEVER_M,
    MAX_ITERATIONS,
    MAX_STEP,
    METRES,
    NOISE_RATIO,
)
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import (
    count_inliers,
    deskew,
    linearize,
    move_pairs,
    normal_equations,
    robust_cost,
)

_EFFECTIVE_POINTS = 1000.0
_MAX_STEP = np.concatenate([MAX_STEP, np.repeat([30.0, 30.0], 3)])
# Starts lie this far apart: ahead, in heading, and aside.
_BASIN = {0: 0.75, 5: 0.25, 1: 0.75}
_MAX_STARTS_EACH_WAY = 8
# A correction this short leaves the prediction's correspondences as they were.
NEAR_M = 0.1
_START_NOISE_M = 0.25
# Points that have moved by less than any LiDAR's noise keep their planes.
_SAME_PLANES_M = 0.005
_STAGE_PER_MOVE = 5.0
# By chance, two fits differ by this many of `COARSE_POINTS` on the map, and by this much cost.
_CHANCE_POINTS, _CHANCE_COST = 8.0, 6.0
_TINY = np.diag(np.repeat([1e-4, 1e-5, 1e-3, 1e-4, 1e-2, 1e-3], 3) ** 2)


@dataclass(frozen=True, eq=False)
class Match:
    """What ICP found. Vectors are corrections of the predicted pose, twist and acceleration."""

    correction: np.ndarray
    # The prior's mean and precision, the scan's Gauss-Newton matrix, and the weight that this gets.
    mean: np.ndarray
    precision: np.ndarray
    hessian: np.ndarray
    point_weight: float
    degeneracy: Degeneracy
    # The second moments of the other poses that fit about as well, from this one.
    ambiguity: np.ndarray
    # Counts of points: on a plane of the local map, and near one.
    on_map: float
    paired: int
    # The last linearization: the deskewed points, their planes and their pairs.
    points: np.ndarray
    planes: np.ndarray
    pairs: np.ndarray

    @cached_property
    def innovation(self) -> float:
        """The correction's squared Mahalanobis distance under the prior."""
        offset = self.correction - self.mean
        return float(offset.dot(self.precision).dot(offset))

    @property
    def correction_m(self) -> float:
        """How far the correction moves the position."""
        return math.hypot(*self.correction.tolist()[:3])

    @property
    def count(self) -> int:
        """How many points there are."""
        return self.points.shape[1]

    @property
    def worth(self) -> float:
        """How many independent points they are worth."""
        return self.point_weight * self.count


def match(
    local_map: LocalMap,
    points: np.ndarray,
    T_odom_base: np.ndarray,
    prior: np.ndarray,
    noise: NoiseModel,
    mean: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Match:
    """Align (4, M) points, deskewed as predicted. The prior's mean is zero unless given."""
    prior = prior + _TINY
    mean = np.zeros(18) if mean is None else mean
    precision = inverse(prior)
    last_s = max(map(abs, time_span_s(points)))
    variances = prior.diagonal().tolist()
    pose, twist, acceleration = (
        max(variances[i : i + 3]) + LEVER_M**2 * max(variances[i + 3 : i + 6]) for i in (0, 6, 12)
    )
    reach_m = 2 * math.sqrt(pose + last_s**2 * twist + last_s**4 / 4 * acceleration)
    reach_m = min(reach_m, COARSEST_NOISE_M)
    few, patches = subsample(points, COARSE_POINTS), noise.patches(points)
    problem = (*local_map.stored, T_odom_base, mean, precision)
    coarse_weight = min(COARSE_WORTH_POINTS, patches) / few.shape[1]
    ambiguity = np.zeros((6, 6))
    is_first_try = start is None
    if start is None:
        start, ambiguity = _best_start(problem, few, prior, coarse_weight)
    weight = noise.point_weight(points.shape[1], min(_EFFECTIVE_POINTS, patches))
    stages = (few, reach_m, coarse_weight, points, noise.noise_m, weight)
    ends = [_descend(problem, start, stages)]
    if is_first_try and math.hypot(*((ends[0][0] - mean)[:6] * METRES).tolist()) > NEAR_M:
        # A blurred view can fit best far from where the sharp one does.
        ends.append(_descend(problem, mean, (few, 0.0, *stages[2:])))
        steps = np.array([end[0] for end in ends]) - mean
        costs = [weight * robust_cost(end[-1]) for end in ends]
        scores = -(costs + 0.5 * np.einsum("ni,ij,nj->n", steps, precision, steps)) / _CHANCE_COST
        ambiguity = ambiguity + _spread(steps, scores)
        ends = [ends[scores.argmax()]]
    correction, (on_map, paired), hessian, weak, *last = ends[0]
    degeneracy = Degeneracy(weak[0].T, weak[1].T)
    found = Match(
        correction, mean, precision, hessian, weight, degeneracy, ambiguity, on_map, paired, *last
    )
    if (unobserved := len(weak[0])) < 6:
        direction, is_held = loosest_direction(hessian, found.pairs, found.points, unobserved)
        if not is_held:
            return _with_slide(found, direction, local_map, T_odom_base, prior, noise.noise_m)
    return found


def _with_slide(
    found: Match,
    direction: np.ndarray,
    local_map: LocalMap,
    T_odom_base: np.ndarray,
    prior: np.ndarray,
    noise_m: float,
) -> Match:
    """The match, no surer along a direction than its cost allows when planes are found afresh."""
    few = subsample(found.points, COARSE_POINTS)
    weight, step = found.worth / few.shape[1], found.correction[:6]

    def cost(slide_m: float) -> float:
        pose = se3.moved(T_odom_base, step + slide_m * direction)
        planes = find_planes(*local_map.stored, pose, few, noise_m)
        return weight * robust_cost(linearize(pose, few, planes, noise_m))

    slides_m, costs = profile(cost)
    offset = found.correction - found.mean
    precision = inverse(prior[:6, :6].copy()).dot(direction)
    slope, curvature = float(precision.dot(offset[:6])), float(precision.dot(direction))
    priors = (slide_m * (slope + 0.5 * slide_m * curvature) for slide_m in slides_m)
    rivals = root_mean_square(slides_m, list(map(add, costs, priors))) * direction
    error = np.zeros(18)
    error[:6] = root_mean_square(slides_m, costs) * direction
    information, offset = loosened(
        found.point_weight * found.hessian, found.precision, offset, error
    )
    return replace(
        found,
        correction=found.mean + offset,
        hessian=information / found.point_weight,
        ambiguity=found.ambiguity + rivals[:, None] * rivals,
    )


def _spread(corrections: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The second moments of several fits' poses about the best. Scores are log likelihoods."""
    odds = np.exp(scores - scores.max())
    gaps = (corrections - corrections[scores.argmax()])[:, :6]
    # Fits in the best one's basin are that fit again.
    odds *= (np.abs(gaps[:, list(_BASIN)]) > np.array(list(_BASIN.values())) / 4).any(axis=1)
    return (gaps.T * odds) @ gaps / (1 + odds.sum())


def _best_start(
    problem: tuple, few: np.ndarray, prior: np.ndarray, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where the prior is wider than ICP's basin, try starts across it, axis by axis.

    Returns the end of the best, and the second moments of the ends about it.
    """
    mean = problem[-2]
    reach = {
        axis: int(3 * math.sqrt(prior.item(axis, axis)) / step) for axis, step in _BASIN.items()
    }
    if not any(reach.values()):
        return mean, np.zeros((6, 6))
    rigid = untimed(few)
    stages = (rigid, COARSEST_NOISE_M, weight, rigid, _START_NOISE_M, weight)
    ends, scores = [], []

    def descend(start: np.ndarray) -> None:
        end, (on_map, _), *_ = _descend(problem, start, stages)
        ends.append(end)
        scores.append(on_map / _CHANCE_POINTS - 0.5 * (end - mean) @ problem[-1] @ (end - mean))

    def sweep(axis: int) -> np.ndarray:
        best, step = ends[np.argmax(scores)], _BASIN[axis]
        count = min(reach[axis], _MAX_STARTS_EACH_WAY)
        for offset in step * np.arange(-count, count + 1):
            if abs(offset - best[axis]) > step / 2:
                descend(best + (offset - best[axis]) * np.eye(18)[axis])
        return ends[np.argmax(scores)]

    descend(mean)
    ahead, _, best = map(sweep, _BASIN)
    # At a wrong heading or side, no start along the way ahead could fit.
    if any(abs(best[axis] - ahead[axis]) > _BASIN[axis] / 2 for axis in (1, 5)):
        sweep(0)
    return ends[np.argmax(scores)], _spread(np.array(ends), np.array(scores))


def _descend(problem: tuple, start: np.ndarray, stages: tuple) -> tuple:
    """`_align`, with its arguments before and after `start` in two groups."""
    arguments: Any = (*problem, start, *stages)
    return _align(*arguments)


@compiled
def _align(
    keys: np.ndarray,
    voxels: np.ndarray,
    travelled_m: float,
    T_odom_predicted: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    start: np.ndarray,
    few: np.ndarray,
    stage_m: float,
    few_weight: float,
    points: np.ndarray,
    noise_m: float,
    point_weight: float,
) -> tuple:
    """Gauss-Newton on the posterior: with `few` points from the noise `stage_m` down, then all.

    Returns the correction, and of the last linearization: its counts, Gauss-Newton matrix,
    unobserved directions, points, planes and pairs.
    """
    correction = start.copy()
    iteration, moved_m, staged_m = 0, math.inf, 0.0
    while True:
        is_fine = stage_m <= 2 * noise_m
        scale_m, weight = (noise_m, point_weight) if is_fine else (stage_m, few_weight)
        if moved_m > _SAME_PLANES_M:
            pose = se3.moved(T_odom_predicted, correction)
            moved = deskew(points if is_fine else few, correction[6:])
            planes = find_planes(keys, voxels, travelled_m, pose, moved, scale_m)
            pairs = linearize(pose, moved, planes, scale_m)
            weak, moved_m = flatten_weak(pairs, moved), 0.0
        hessian, gradient = normal_equations(pairs, len(start))
        step, length2 = _newton_step(hessian, gradient, weight, precision, mean, correction)
        step_m = move_pairs(pairs, step)
        moved_m, staged_m = moved_m + step_m, staged_m + step_m
        iteration += 1
        if length2 < (CONVERGED if is_fine else COARSE_CONVERGED) or iteration == MAX_ITERATIONS:
            if is_fine:
                counts = count_inliers(pairs, planes, INLIER_M)
                return correction, counts, hessian, weak, moved, planes, pairs
            # A stage that hardly moved the points shows that the next ones would not either.
            stage_m = min(stage_m * NOISE_RATIO, _STAGE_PER_MOVE * staged_m)
            iteration, moved_m, staged_m = 0, math.inf, 0.0


@compiled
def _newton_step(
    hessian: np.ndarray,
    gradient: np.ndarray,
    weight: float,
    precision: np.ndarray,
    mean: np.ndarray,
    correction: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Step the correction down the posterior, in place. Returns the step and its squared length."""
    slope = np.empty(len(mean))
    for i in range(len(mean)):
        slope[i] = weight * gradient[i]
        for j in range(len(mean)):
            slope[i] += precision[i, j] * (correction[j] - mean[j])
    step = solve(plus(precision, weight, hessian), slope)
    length2, excess = 0.0, 1.0
    for i in range(len(step)):
        length2 += step[i] * slope[i]
        excess = max(excess, abs(step[i]) / _MAX_STEP[i])
    for i in range(len(step)):
        step[i] /= -excess
        correction[i] += step[i]
    return step, length2
