"""The prediction step: particles move and gain noise, and their modes become the prior."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from spf_localization.stein.model import Belief, Mode
from spf_localization.stein.modes import moments
from spf_localization.stein.spaces import Space

Transition = Callable[[np.ndarray], np.ndarray]


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R R^T = covariance, which may be singular."""
    root, failed = lapack.dpotrf(covariance, lower=1)
    if not failed:
        return root
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0))


def draw(
    space: Space, states: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` samples: `states` (that many, or a batch of one) plus Gaussian noise."""
    noise = rng.standard_normal((count, space.dimension))
    return space.retract(states, noise @ square_root(covariance).T)


def predict(
    space: Space,
    belief: Belief,
    transition: Transition,
    noise: np.ndarray,
    rng: np.random.Generator,
) -> Belief:
    """The predictive belief. Its modes take the noise's covariance, not that of its few draws."""
    moved = transition(belief.particles)
    modes = []
    for mode in belief.modes:
        if len(mode.members) > 2 * space.dimension:
            mean, covariance = moments(space, moved[mode.members])
        else:
            # Too few particles to carry a covariance: propagate sigma points instead.
            axes = 0.1 * square_root(mode.covariance).T
            sigma_points = space.retract(mode.mean[None], np.concatenate([axes, -axes]))
            mean, covariance = moments(space, transition(sigma_points))
            covariance *= space.dimension / 0.1**2
        covariance += noise
        # The density must exist even along a direction that nothing spreads.
        covariance.flat[:: space.dimension + 1] += 1e-12 * covariance.diagonal() + 1e-18
        modes.append(Mode(mean, covariance, mode.members))
    return Belief(draw(space, moved, noise, len(moved), rng), modes)
