"""Groups particles into modes, and computes each mode's mean and covariance."""

import math
from collections.abc import Iterator

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    eigh,
    inverse_lower,
    product,
    sandwich,
    transposed,
)
from spf_localization.stein.model import Evaluation, Mode
from spf_localization.stein.spaces import Space

# A group does not span an axis along which it has less than this share of the expected variance.
_MIN_VARIANCE_SHARE = 1e-2
# A large group has collapsed if the product of those shares is below this.
_MIN_VOLUME_SHARE = 1e-10


def find_groups(
    space: Space, particles: np.ndarray, target: Evaluation, newton_steps: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's members, and the offsets of all particles from its likeliest one.

    Particles belong together when their Newton steps end at the same place, however far apart
    they are now.
    """
    assert target.curvature is not None
    ungrouped = target.cost.argsort()
    while len(ungrouped):
        offsets = space.local(particles[ungrouped[0]], particles)
        count = _gather(ungrouped, offsets, newton_steps, target.curvature)
        yield ungrouped[:count], offsets
        ungrouped = ungrouped[count:]


@compiled
def _gather(rows: np.ndarray, offsets: np.ndarray, steps: np.ndarray, curvature: np.ndarray) -> int:
    """Move to the front the `rows` whose steps end near the first one's, and count them.

    The others keep their order.
    """
    size = offsets.shape[1]
    best = rows[0]
    count = 1
    gap = np.empty(size)
    for n in range(1, len(rows)):
        row = rows[n]
        mahalanobis2 = 0.0
        for i in range(size):
            gap[i] = offsets[row, i] + steps[row, i] - steps[best, i]
            mahalanobis2 += gap[i] ** 2 * curvature[best, i, i]
            for j in range(i):
                mahalanobis2 += 2 * gap[i] * gap[j] * curvature[best, i, j]
        if mahalanobis2 < 12 + 2 * size:
            for later in range(n, count, -1):
                rows[later] = rows[later - 1]
            rows[count] = row
            count += 1
    return count


def moments(space: Space, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean state and the covariance about it."""
    mean_offset, covariance = _moments(space.local(states[0], states), np.arange(len(states)))
    return space.retract(states[:1], mean_offset[None])[0], covariance


@compiled
def _moments(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cloud, mean = centred(offsets, rows)
    return mean, mean_outer(cloud, cloud)


@compiled
def centred(vectors: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows less their mean, as (d, N) columns so that loops run across them, and the mean."""
    size = vectors.shape[1]
    count = len(rows)
    columns = np.empty((size, count))
    mean = np.empty(size)
    for i in range(size):
        total = 0.0
        for n in range(count):
            total += vectors[rows[n], i]
        mean[i] = total / count
        for n in range(count):
            columns[i, n] = vectors[rows[n], i] - total / count
    return columns, mean


@compiled
def mean_outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The cross-covariance of two sets of centred (d, N) columns."""
    size, count = left.shape
    result = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            total = 0.0
            for n in range(count):
                total += left[i, n] * right[j, n]
            result[i, j] = total / count
    return result


@compiled
def principal_axes(
    covariance: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coordinates in which the curvature `root @ root.T` is the identity and a covariance diagonal.

    `root` is lower triangular. Returns the variances there in rising order, the matrix that takes
    a column there, and its inverse's transpose, whose rows are the axes.
    """
    variances, rotation = eigh(sandwich(transposed(root), covariance))
    return variances, product(rotation, transposed(root)), product(rotation, inverse_lower(root))


def summarize(space: Space, particles: np.ndarray, members: np.ndarray, root: np.ndarray) -> Mode:
    """A group as a Mode. Directions that it does not span get the variance (root root^T)^-1."""
    mean, covariance = moments(space, particles.take(members, axis=0))
    variances, _, axes = principal_axes(covariance, root)
    if len(members) <= 2 * space.dimension or math.prod(variances.tolist()) < _MIN_VOLUME_SHARE:
        missing = axes[variances < _MIN_VARIANCE_SHARE]
        covariance += missing.T @ missing
    return Mode(mean, covariance, members)
