"""Groups particles by where they are heading, and gives each group its moments."""

from collections.abc import Iterator

import numpy as np

from spf_localization.stein.model import Evaluation, Mode
from spf_localization.stein.spaces import Space

# Whitened variances below this are directions that too few particles leave unspanned.
UNSPANNED = 1e-10


def find_groups(
    space: Space, particles: np.ndarray, target: Evaluation, newton_steps: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's members, and the offsets of all particles from its likeliest one.

    Particles belong together when their Newton steps end at the same place, however far apart
    they are now.
    """
    assert target.curvature is not None
    reach2 = 12 + 2 * space.dimension
    free = np.ones(len(particles), bool)
    while free.any():
        leader = np.where(free, target.cost, np.inf).argmin()
        offsets = space.local(particles[leader], particles)
        gaps = offsets + newton_steps - newton_steps[leader]
        joined = free & (np.einsum("ni,ni->n", gaps @ target.curvature[leader], gaps) < reach2)
        joined[leader] = True
        free &= ~joined
        yield joined.nonzero()[0], offsets


def moments(space: Space, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean state and the covariance about it."""
    offsets = space.local(states[0], states)
    centre = offsets.sum(axis=0, keepdims=True) / len(states)
    offsets = offsets - centre
    return space.retract(states[:1], centre)[0], offsets.T @ offsets / len(states)


def summarize(space: Space, particles: np.ndarray, members: np.ndarray, root: np.ndarray) -> Mode:
    """A group's own moments. Where it spans no direction, the curvature `root root^T` fills in."""
    mean, covariance = moments(space, particles[members])
    whitened = root.T @ covariance @ root
    if len(members) <= 2 * space.dimension or np.linalg.det(whitened) < UNSPANNED:
        variances, axes = np.linalg.eigh(whitened)
        missing = np.linalg.solve(root.T, axes[:, variances < 1e-2])
        covariance = covariance + missing @ missing.T
    return Mode(mean, covariance, members)
