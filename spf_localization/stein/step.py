"""The Stein update: Algorithm 1 of the paper, for any state space and likelihood."""

import math
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.stein.kernel import median_heuristic_root, pooled_curvature, stein_directions
from spf_localization.stein.lbfgs import Lbfgs, factorize, precondition
from spf_localization.stein.linear_kernel import match_moments
from spf_localization.stein.model import Belief, Evaluation, Likelihood, Options
from spf_localization.stein.modes import find_groups, summarize
from spf_localization.stein.spaces import Space
from spf_localization.stein.target import Target

# A group's curvature is uniform while the log determinant of its mean's Cholesky factor exceeds
# the mean of the members' own by less than this.
_MAX_LOG_DET_GAP = 0.3
# The share of a step that is taken back when it overshoots, as a straight one does on a bend.
_BACKTRACK = 0.9


class _Group(NamedTuple):
    members: np.ndarray
    # Of all particles, from the likeliest member.
    offsets: np.ndarray
    # The Cholesky factor of the group's mean curvature: `offsets @ root` is whitened.
    root: np.ndarray
    uniform: bool


def stein_update(
    space: Space,
    predicted: Belief,
    likelihood: Likelihood,
    options: Options,
    rng: np.random.Generator,
) -> Belief:
    """Move the predicted particles to the posterior. It draws nothing and resamples nothing."""
    target = Target(space, predicted.modes, likelihood)
    lbfgs = Lbfgs()
    particles = predicted.particles
    steps = np.zeros((len(particles), space.dimension))
    flow = steps
    rates = np.ones(len(particles))
    gain = 1.0
    descent = 0.0
    previous = None
    for iteration in range(1, options.iterations + 1):  # noqa: B007
        cost, gradient, curvature = evaluation = target(particles)
        assert curvature is not None
        if previous and options.lbfgs:
            lbfgs.remember(steps, gradient - previous.gradient)
            lbfgs.refine(curvature)
        groups, directions, factors = _directions(space, particles, evaluation, options)
        # Neighbours that push each other back and forth need shorter steps.
        if previous and np.vdot(directions, flow) < -0.3 * descent:
            gain = max(gain / 2, 0.1)
        flow = precondition(factors, directions)
        descent = float(np.vdot(directions, flow))
        last_steps = steps
        steps = gain * flow
        mean_square_step = max([_correct_steps(steps, group, gradient) for group in groups])
        if previous:
            _backtrack(steps, last_steps, rates, cost - previous.cost)
        previous = evaluation
        particles = space.retract(particles, steps)
        if mean_square_step < options.tolerance**2:
            break
    modes = [summarize(space, particles, group.members, group.root) for group in groups]
    return Belief(particles, sorted(modes, key=lambda mode: -len(mode.members)), iteration)


def _directions(
    space: Space, particles: np.ndarray, target: Evaluation, options: Options
) -> tuple[list[_Group], np.ndarray, np.ndarray]:
    """The groups, each particle's Stein direction, and the factors of its preconditioner."""
    _, gradient, curvature = target
    assert curvature is not None
    groups = []
    directions = np.empty_like(gradient)
    factors = factorize(curvature)
    for members, offsets in find_groups(space, particles, target, precondition(factors, -gradient)):
        root, uniform = mean_curvature(curvature, factors, members)
        kernel = root if options.hessian_kernel else median_heuristic_root(offsets)
        directions[members] = stein_directions(offsets, gradient, kernel, members, options.threads)
        if not (uniform and options.hessian_kernel):
            # A neighbour's gradient would fling a particle along its own soft direction.
            factors[:, :, members] = factorize(
                pooled_curvature(offsets, curvature, kernel, members)
            )
        groups.append(_Group(members, offsets, root, uniform))
    return groups, directions, factors


def _correct_steps(steps: np.ndarray, group: _Group, gradient: np.ndarray) -> float:
    """Match the moments of a group's steps, in place. Returns their whitened mean square."""
    members, offsets, root, uniform = group
    if uniform and len(members) > 1:
        match_moments(steps, offsets, gradient, root, members)
    whitened = steps.take(members, axis=0).dot(root)
    return np.vdot(whitened, whitened) / whitened.size


@compiled
def mean_curvature(
    curvature: np.ndarray, factors: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The Cholesky factor of a group's mean curvature, and whether its curvature is uniform."""
    size = len(factors)
    mean = np.zeros((1, size, size))
    for n in members:
        for i in range(size):
            for j in range(i + 1):
                mean[0, i, j] += curvature[n, i, j] / len(members)
    root = factorize(mean).reshape(size, size)
    gap = 0.0
    for n in members:
        ratio = 1.0
        for i in range(size):
            ratio *= root[i, i] / factors[i, i, n]
        gap += math.log(ratio) / len(members)
    return root, gap < _MAX_LOG_DET_GAP


@compiled
def _backtrack(
    steps: np.ndarray, last_steps: np.ndarray, rates: np.ndarray, cost_rises: np.ndarray
) -> None:
    """Scale the steps by each particle's rate. One that overshot goes back and halves its rate."""
    count, size = steps.shape
    for n in range(count):
        # A rise that repulsion cannot explain.
        overshot = cost_rises[n] > 10 + 2 * size
        rates[n] = rates[n] / 2 if overshot else min(1.5 * rates[n], 1.0)
        for i in range(size):
            steps[n, i] = -_BACKTRACK * last_steps[n, i] if overshot else rates[n] * steps[n, i]
