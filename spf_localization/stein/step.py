"""The Stein update: Algorithm 1 of the paper, for any state space and likelihood."""

from typing import NamedTuple

import numpy as np

from spf_localization.stein.kernel import median_heuristic_root, pooled_curvature, stein_directions
from spf_localization.stein.lbfgs import Lbfgs, factorize, precondition
from spf_localization.stein.model import Belief, Evaluation, Likelihood, Options
from spf_localization.stein.modes import MIN_SPANNED_VARIANCE, find_groups, summarize
from spf_localization.stein.spaces import Space
from spf_localization.stein.target import Target

# A group's curvature is uniform while the log determinant of its mean's Cholesky factor exceeds
# the mean of the members' own by less than this.
_MAX_LOG_DET_GAP = 0.3


class _Group(NamedTuple):
    members: np.ndarray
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
    count = len(particles)
    size = space.dimension
    steps = flow = np.zeros((count, size))
    rates = np.ones((count, 1))
    gain = 1.0
    descent = 0.0
    previous = None
    for iteration in range(1, options.iterations + 1):  # noqa: B007
        cost, gradient, curvature = evaluation = target(particles)
        assert curvature is not None
        if previous:
            # A rise that repulsion cannot explain is an overshoot.
            overshot = (cost - previous.cost > 10 + 2 * size)[:, None]
            rates = np.where(overshot, rates / 2, np.minimum(1.5 * rates, 1))
            if options.lbfgs:
                lbfgs.remember(steps, gradient - previous.gradient)
                lbfgs.refine(curvature)
        groups, directions, factors = _directions(space, particles, evaluation, options)
        # Neighbours that push each other back and forth need shorter steps.
        if np.vdot(directions, flow) < -0.3 * descent:
            gain = max(gain / 2, 0.1)
        flow = precondition(factors, directions)
        previous = evaluation
        descent = float(np.vdot(directions, flow))
        steps, mean_square_step = _correct_steps(gain * flow, groups, gradient)
        steps *= rates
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
    log_dets = np.log(factors.diagonal()).sum(axis=1)
    for members, offsets in find_groups(space, particles, target, precondition(factors, -gradient)):
        root = factorize(curvature[members].sum(axis=0, keepdims=True) / len(members))[:, :, 0]
        kernel = root if options.hessian_kernel else median_heuristic_root(offsets)
        directions[members] = stein_directions(offsets, gradient, kernel, members, options.threads)
        gap = np.log(root.diagonal()).sum() - log_dets[members].sum() / len(members)
        uniform = gap < _MAX_LOG_DET_GAP
        if not (uniform and options.hessian_kernel):
            # A neighbour's gradient would fling a particle along its own soft direction.
            factors[:, :, members] = factorize(
                pooled_curvature(offsets, curvature, kernel, members)
            )
        groups.append(_Group(members, offsets[members], root, uniform))
    return groups, directions, factors


def _correct_steps(
    steps: np.ndarray, groups: list[_Group], gradient: np.ndarray
) -> tuple[np.ndarray, float]:
    """The steps, moment-matched in place, and the largest group mean of their whitened squares."""
    mean_square = 0.0
    for members, offsets, root, uniform in groups:
        inverse_root = np.linalg.inv(root)
        whitened = steps[members] @ root
        if uniform:
            whitened = _match_moments(offsets @ root, gradient[members] @ inverse_root.T, whitened)
        mean_square = max(mean_square, float(np.vdot(whitened, whitened)) / whitened.size)
        steps[members] = whitened @ inverse_root
    return steps, mean_square


def _match_moments(offsets: np.ndarray, gradient: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Swap the affine part of one mode's whitened steps for that of a linear kernel.

    With few particles the radial kernel settles too narrow, and a filter compounds that at every
    step. The linear kernel's fixed point has a Gaussian target's mean and covariance exactly.
    """
    count = len(offsets)
    if count == 1:
        return steps
    offsets = offsets - offsets.sum(axis=0) / count
    mean_gradient = gradient.sum(axis=0) / count
    gradient = gradient - mean_gradient
    variances, axes = np.linalg.eigh(offsets.T @ offsets / count)
    spanned = variances > MIN_SPANNED_VARIANCE * max(variances[-1], 1.0)
    sigmas = np.sqrt(variances[spanned])
    axes = axes[:, spanned]
    # Unit-variance, uncorrelated columns: fitting anything to them is one product.
    basis = offsets @ axes / sigmas
    slopes = basis.T @ gradient / count
    explained = count * np.vdot(slopes, slopes) / (np.vdot(gradient, gradient) + 1e-300)
    # On a curved ridge the gradient is far from affine, and the radial kernel is the better guide.
    share = min(max((explained - 0.5) / 0.3, 0.0), 1.0) if spanned.any() else 1.0
    # These gains bring any spread to a Gaussian target's in one step.
    linear = (np.diag(1 / sigmas) - slopes @ axes) * (sigmas / (1 + sigmas)) @ axes.T
    shaping = steps - steps.sum(axis=0) / count - basis @ (basis.T @ steps / count)
    moved = offsets + basis @ linear + shaping
    # What remains of the radial step adds variance of its own: take that out again.
    added = shaping.T @ shaping / count
    moved -= moved @ added / (2 + added.trace())
    return steps + share * (moved - offsets - mean_gradient - steps)
