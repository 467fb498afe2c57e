"""Groups particles into modes, and computes each mode's mean and covariance."""

from collections.abc import Iterator

import numpy as np

from spf_localization.stein.model import Evaluation, Mode
from spf_localization.stein.spaces import Space

# Whitened variances below this are directions that too few particles leave unspanned.
MIN_SPANNED_VARIANCE = 1e-10


def find_groups(
    space: Space, particles: np.ndarray, target: Evaluation, newton_steps: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's members, and the offsets of all particles from its likeliest one.

    Particles belong together when their Newton steps end at the same place, however far apart
    they are now.
    """
    assert target.curvature is not None
    max_mahalanobis2 = 12 + 2 * space.dimension
    ungrouped = np.ones(len(particles), bool)
    while ungrouped.any():
        best = np.where(ungrouped, target.cost, np.inf).argmin()
        offsets = space.local(particles[best], particles)
        gaps = offsets + newton_steps - newton_steps[best]
        mahalanobis2 = np.einsum("ni,ni->n", gaps @ target.curvature[best], gaps)
        joined = ungrouped & (mahalanobis2 < max_mahalanobis2)
        joined[best] = True
        ungrouped &= ~joined
        yield joined.nonzero()[0], offsets


def moments(space: Space, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean state and the covariance about it."""
    offsets = space.local(states[0], states)
    centre = offsets.sum(axis=0, keepdims=True) / len(states)
    offsets = offsets - centre
    return space.retract(states[:1], centre)[0], offsets.T @ offsets / len(states)


def summarize(space: Space, particles: np.ndarray, members: np.ndarray, root: np.ndarray) -> Mode:
    """A group as a Mode. Directions that it does not span get the variance (root root^T)^-1."""
    mean, covariance = moments(space, particles[members])
    whitened = root.T @ covariance @ root
    if len(members) <= 2 * space.dimension or np.linalg.det(whitened) < MIN_SPANNED_VARIANCE:
        variances, axes = np.linalg.eigh(whitened)
        missing = np.linalg.solve(root.T, axes[:, variances < 1e-2])
        covariance = covariance + missing @ missing.T
    return Mode(mean, covariance, members)
