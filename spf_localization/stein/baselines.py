"""The filters that the paper compares against, as drop-in replacements for the Stein update."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from spf_localization.errors import InputError
from spf_localization.stein.kernel import median_heuristic_root, stein_directions
from spf_localization.stein.lbfgs import factorize, precondition
from spf_localization.stein.model import Belief, Evaluation, Likelihood, Mode, Options, Update
from spf_localization.stein.modes import find_groups, moments, summarize
from spf_localization.stein.prediction import square_root
from spf_localization.stein.spaces import Space
from spf_localization.stein.step import mean_curvature, stein_update
from spf_localization.stein.target import Target

# A likelihood returns a matrix per particle: this many at a time keeps them in megabytes.
_BATCH = 2048


def pf_update(
    space: Space,
    predicted: Belief,
    likelihood: Likelihood,
    options: Options,
    rng: np.random.Generator,
) -> Belief:
    """The bootstrap filter: importance weights, then systematic resampling."""
    particles = predicted.particles
    count = len(predicted.particles)
    batches = (particles[start : start + _BATCH] for start in range(0, count, _BATCH))
    cost = np.concatenate([likelihood(batch).cost for batch in batches])
    if not np.isfinite(cost.min()):
        raise InputError("the likelihood's cost is unusable: return finite values")
    weights = np.exp(cost.min() - cost)
    weights /= weights.sum()
    pointers = (rng.random() + np.arange(count)) / count
    survivors = particles[np.searchsorted(np.cumsum(weights)[:-1], pointers, side="right")]
    mean, covariance = moments(space, survivors)
    # n effective samples miss 1/n of the covariance, and one misses all: curvature supplies that.
    curvature = Target(space, predicted.modes, likelihood)(particles[[cost.argmin()]]).curvature
    assert curvature is not None
    inverse_root = np.linalg.inv(square_root(curvature[0]))
    covariance += np.vdot(weights, weights) * inverse_root.T @ inverse_root
    return Belief(survivors, [Mode(mean, covariance, np.arange(count))], 1)


def svgd_update(
    space: Space,
    predicted: Belief,
    likelihood: Likelihood,
    options: Options,
    rng: np.random.Generator,
    *,
    rate: float = 1.0,
    momentum: float = 0.5,
    decay: float = 0.9,
) -> Belief:
    """Stein variational gradient descent with Adam. Its steps do not use the curvature.

    Steps and the kernel are in standard deviations of the prediction, so one `rate` suits any
    units. The length of an Adam step says little about convergence, so it never stops early.
    """
    target = Target(space, predicted.modes, likelihood)
    particles = predicted.particles
    scale = square_root(predicted.modes[0].covariance)
    rows = np.arange(len(particles))
    if len(particles) > 1:
        # A cloud that ICP has already narrowed would be scattered by steps of the prior's size.
        sigmas = np.linalg.solve(scale, space.local(particles[0], particles).T).std(axis=1)
        scale = scale * np.clip(sigmas, 1e-6, 1)
    inverse_scale = np.linalg.inv(scale).T
    moment1, moment2 = np.zeros((2, len(particles), space.dimension))
    for iteration in range(1, options.iterations + 1):
        before = particles
        evaluation = target(particles)
        offsets = space.local(particles[0], particles) @ inverse_scale
        directions = stein_directions(
            offsets,
            evaluation.gradient @ scale,
            median_heuristic_root(offsets),
            rows,
            options.threads,
        )
        moment1 += (1 - momentum) * (directions - moment1)
        moment2 += 0.001 * (directions**2 - moment2)
        rms = np.sqrt(moment2 / (1 - 0.999**iteration)) + 1e-8
        steps = rate * decay ** (iteration - 1) * moment1 / (1 - momentum**iteration) / rms
        particles = space.retract(particles, steps @ scale.T)
    return Belief(particles, _modes(space, before, evaluation, particles), iteration)


def svn_update(
    space: Space,
    predicted: Belief,
    likelihood: Likelihood,
    options: Options,
    rng: np.random.Generator,
    *,
    rate: float = 1.0,
) -> Belief:
    """Stein variational Newton: one Hessian block per particle, and the mean Hessian's kernel.

    Blocks and directions are kernel-weighted means, not sums, so that a `rate` of 1 carries a
    cloud of any size to a Gaussian target in one step.
    """
    target = Target(space, predicted.modes, likelihood)
    particles = predicted.particles
    rows = np.arange(len(particles))
    for iteration in range(1, options.iterations + 1):  # noqa: B007
        before = particles
        evaluation = target(particles)
        assert evaluation.curvature is not None
        offsets = space.local(particles[0], particles)
        root = square_root(evaluation.curvature.mean(axis=0))
        # SVN's kernel is exp(-|x - x'|^2 / 2d) in the Hessian's metric.
        kernel_root = root / math.sqrt(2)
        directions = stein_directions(
            offsets, evaluation.gradient, kernel_root, rows, options.threads
        )
        blocks = _newton_blocks(offsets, evaluation.curvature, kernel_root)
        steps = rate * precondition(factorize(blocks), directions)
        particles = space.retract(particles, steps)
        if np.mean((steps @ root) ** 2) < options.tolerance**2:
            break
    return Belief(particles, _modes(space, before, evaluation, particles), iteration)


def _newton_blocks(offsets: np.ndarray, curvature: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Each particle's sum of k^2 H + grad k grad k^T over all others, divided by that of k^2."""
    count, size = offsets.shape
    whitened = (offsets - offsets.mean(axis=0)) @ root
    weights = np.exp(-2 / size * cdist(whitened, whitened, "sqeuclidean"))
    weights /= weights.sum(axis=1, keepdims=True)
    # grad k is k times the difference of two of these.
    slopes = 2 / size * whitened @ root.T
    means = weights @ slopes
    pooled = weights @ (curvature + _outer(slopes)).reshape(count, -1)
    return pooled.reshape(curvature.shape) - _outer(means) + _outer(slopes - means)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None]


def _modes(space: Space, before: np.ndarray, target: Evaluation, after: np.ndarray) -> list[Mode]:
    """The modes after the last step, grouped by the target as it was evaluated before it."""
    assert target.curvature is not None
    factors = factorize(target.curvature)
    newton_steps = precondition(factors, -target.gradient)
    modes = [
        summarize(space, after, members, mean_curvature(target.curvature, factors, members)[0])
        for members, _ in find_groups(space, before, target, newton_steps)
    ]
    return sorted(modes, key=lambda mode: -len(mode.members))


UPDATES: dict[str, Update] = {
    "spf": stein_update,
    "svgd": svgd_update,
    "svn": svn_update,
    "pf": pf_update,
}
