"""The Stein direction: gradients shared between neighbours, and repulsion."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from spf_localization.jit import compiled
from spf_localization.threads import in_slices


def median_heuristic_root(offsets: np.ndarray) -> np.ndarray:
    """The square root of an isotropic kernel's metric, with the median heuristic's bandwidth."""
    count, size = offsets.shape
    width2 = np.median(pdist(offsets, "sqeuclidean")) / math.log(count + 1) if count > 1 else 1.0
    return np.eye(size) * math.sqrt(size / max(width2, 1e-18))


def stein_directions(
    offsets: np.ndarray, gradient: np.ndarray, root: np.ndarray, rows: np.ndarray, threads: int = 1
) -> np.ndarray:
    """The direction for the particles `rows`, under k = exp(-|(x - x') root|^2 / d).

    Sums are divided by the kernel's own, not by N, so that a lone particle takes a whole step.
    """
    whitened = root.T @ offsets.T
    gradient_t = np.ascontiguousarray(gradient.T)
    mean_gradient, repulsion = np.empty((2, len(rows), len(root)))

    def work(part: slice) -> None:
        _kernel_means(whitened, gradient_t, rows[part], mean_gradient[part], repulsion[part])

    in_slices(work, len(rows), len(offsets), threads)
    return repulsion @ root.T - mean_gradient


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
    gradient_t: np.ndarray,
    rows: np.ndarray,
    mean_gradient: np.ndarray,
    repulsion: np.ndarray,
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
            here = whitened[axis, rows[n]]
            pull = push = 0.0
            for j in range(count):
                pull += weights[j] * gradient_t[axis, j]
                push += weights[j] * (here - whitened[axis, j])
            mean_gradient[n, axis] = pull / total
            repulsion[n, axis] = 2 * push / (size * total)
