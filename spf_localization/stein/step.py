"""The Stein update: Algorithm 1 of the paper, for any state space and likelihood."""

from typing import NamedTuple

import numpy as np

from spf_localization.stein.kernel import median_root, pooled_curvature, stein_directions
from spf_localization.stein.lbfgs import Lbfgs, factorize, precondition
from spf_localization.stein.model import Belief, Evaluation, Likelihood, Options
from spf_localization.stein.modes import UNSPANNED, find_groups, summarize
from spf_localization.stein.spaces import Space
from spf_localization.stein.target import Target

# Curvature counts as even across a group while the log volume of its mean exceeds the mean of
# the log volumes by less than this.
_EVEN = 0.3


class _Group(NamedTuple):
    members: np.ndarray
    offsets: np.ndarray
    # Offsets times this lower triangle are whitened by the group's mean curvature.
    root: np.ndarray
    even: bool


def stein_update(
    space: Space,
    predicted: Belief,
    likelihood: Likelihood,
    options: Options,
    rng: np.random.Generator,
) -> Belief:
    """Move the predicted particles to the posterior. It draws nothing and resamples nothing."""
    target, lbfgs = Target(space, predicted.modes, likelihood), Lbfgs()
    particles = predicted.particles
    count, size = len(particles), space.dimension
    steps = flow = np.zeros((count, size))
    rates, gain, descent, last = np.ones((count, 1)), 1.0, 0.0, None
    for iteration in range(1, options.iterations + 1):  # noqa: B007
        cost, gradient, curvature = now = target(particles)
        assert curvature is not None
        if last:
            # A rise that repulsion cannot explain is an overshoot.
            overshot = (cost - last.cost > 10 + 2 * size)[:, None]
            rates = np.where(overshot, rates / 2, np.minimum(1.5 * rates, 1))
            if options.lbfgs:
                lbfgs.remember(steps, gradient - last.gradient)
                lbfgs.refine(curvature)
        groups, directions, factors = _directions(space, particles, now, options)
        # Neighbours that push each other back and forth need shorter steps.
        if np.vdot(directions, flow) < -0.3 * descent:
            gain = max(gain / 2, 0.1)
        flow, last = precondition(factors, directions), now
        steps, descent, moved2 = gain * flow, float(np.vdot(directions, flow)), 0.0
        for members, offsets, root, even in groups:
            unroot, whitened = np.linalg.inv(root), steps[members] @ root
            if even:
                whitened = _match_moments(offsets @ root, gradient[members] @ unroot.T, whitened)
            moved2 = max(moved2, float(np.vdot(whitened, whitened)) / whitened.size)
            steps[members] = rates[members] * (whitened @ unroot)
        particles = space.retract(particles, steps)
        if moved2 < options.tolerance**2:
            break
    modes = [summarize(space, particles, group.members, group.root) for group in groups]
    return Belief(particles, sorted(modes, key=lambda mode: -len(mode.members)), iteration)


def _directions(
    space: Space, particles: np.ndarray, target: Evaluation, options: Options
) -> tuple[list[_Group], np.ndarray, np.ndarray]:
    """The groups, each particle's Stein direction, and the factors of its preconditioner."""
    _, gradient, curvature = target
    assert curvature is not None
    groups, directions, factors = [], np.empty_like(gradient), factorize(curvature)
    volumes = np.log(factors.diagonal()).sum(axis=1)
    for members, offsets in find_groups(space, particles, target, precondition(factors, -gradient)):
        root = factorize(curvature[members].sum(axis=0, keepdims=True) / len(members))[:, :, 0]
        kernel = root if options.hessian_kernel else median_root(offsets)
        directions[members] = stein_directions(offsets, gradient, kernel, members, options.threads)
        even = np.log(root.diagonal()).sum() - volumes[members].sum() / len(members) < _EVEN
        if not (even and options.hessian_kernel):
            # A neighbour's gradient would fling a particle along its own soft direction.
            factors[:, :, members] = factorize(
                pooled_curvature(offsets, curvature, kernel, members)
            )
        groups.append(_Group(members, offsets[members], root, even))
    return groups, directions, factors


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
    spanned = variances > UNSPANNED * max(variances[-1], 1.0)
    spreads, axes = np.sqrt(variances[spanned]), axes[:, spanned]
    # Unit-variance, uncorrelated columns: fitting anything to them is one product.
    basis = offsets @ axes / spreads
    slopes = basis.T @ gradient / count
    explained = count * np.vdot(slopes, slopes) / (np.vdot(gradient, gradient) + 1e-300)
    # On a curved ridge the gradient is far from affine, and the radial kernel is the better guide.
    share = min(max((explained - 0.5) / 0.3, 0.0), 1.0) if spanned.any() else 1.0
    # These gains bring any spread to a Gaussian target's in one step.
    linear = (np.diag(1 / spreads) - slopes @ axes) * (spreads / (1 + spreads)) @ axes.T
    shaping = steps - steps.sum(axis=0) / count - basis @ (basis.T @ steps / count)
    moved = offsets + basis @ linear + shaping
    # What remains of the radial step adds variance of its own: take that out again.
    added = shaping.T @ shaping / count
    moved -= moved @ added / (2 + added.trace())
    return steps + share * (moved - offsets - mean_gradient - steps)
