"""The Stein direction: gradients shared between neighbours, and repulsion."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from spf_localization.jit import compiled
from spf_localization.threads import in_slices


def median_root(offsets: np.ndarray) -> np.ndarray:
    """The `root` of the usual isotropic kernel, whose width is the median heuristic's."""
    count, size = offsets.shape
    width2 = np.median(pdist(offsets, "sqeuclidean")) / math.log(count + 1) if count > 1 else 1.0
    return np.eye(size) * math.sqrt(size / max(width2, 1e-18))


def stein_directions(
    offsets: np.ndarray, gradient: np.ndarray, root: np.ndarray, rows: np.ndarray, threads: int = 1
) -> np.ndarray:
    """The direction for the particles `rows`, under k = exp(-|(x - x') root|^2 / d).

    Sums are divided by the kernel's own, not by N, so that a lone particle takes a whole step.
    """
    whitened, slopes = root.T @ offsets.T, np.ascontiguousarray(gradient.T)
    pulls, pushes = np.empty((2, len(rows), len(root)))

    def work(part: slice) -> None:
        _kernel_means(whitened, slopes, rows[part], pulls[part], pushes[part])

    in_slices(work, len(rows), len(offsets), threads)
    return pushes @ root.T - pulls


def pooled_curvature(
    offsets: np.ndarray, curvature: np.ndarray, root: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Curvature averaged with the same weights as the gradients in `stein_directions`."""
    whitened = offsets @ root
    weights = np.exp(-cdist(whitened[rows], whitened, "sqeuclidean") / len(root))
    weights /= weights.sum(axis=1, keepdims=True)
    return (weights @ curvature.reshape(len(offsets), -1)).reshape(-1, *root.shape)


@compiled
def _kernel_means(
    whitened: np.ndarray,
    slopes: np.ndarray,
    rows: np.ndarray,
    pulls: np.ndarray,
    pushes: np.ndarray,
) -> None:
    size, count = whitened.shape
    weights = np.empty(count)
    for n in range(len(rows)):
        for j in range(count):
            weights[j] = 0.0
        for axis in range(size):
            here = whitened[axis, rows[n]]
            for j in range(count):
                weights[j] += (whitened[axis, j] - here) ** 2
        total = 0.0
        for j in range(count):
            weights[j] = math.exp(-weights[j] / size) if weights[j] < 30 * size else 0.0
            total += weights[j]
        for axis in range(size):
            here, pull, push = whitened[axis, rows[n]], 0.0, 0.0
            for j in range(count):
                pull += weights[j] * slopes[axis, j]
                push += weights[j] * (here - whitened[axis, j])
            pulls[n, axis], pushes[n, axis] = pull / total, 2 * push / (size * total)
