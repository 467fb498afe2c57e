"""The Stein direction: gradients shared between neighbours, and repulsion."""

import math

import numpy as np
from scipy.spatial.distance import cdist, pdist

from spf_localization.jit import compiled, inlined
from spf_localization.linalg import plus, product, scaled, transposed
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
    directions = np.empty((len(rows), len(root)))
    offsets, gradient, root = map(np.ascontiguousarray, (offsets, gradient, root))

    def work(part: slice) -> None:
        _fill_directions(directions[part], offsets, gradient, root, rows[part])

    in_slices(work, len(rows), len(offsets), threads)
    return directions


def pooled_curvature(
    offsets: np.ndarray, curvature: np.ndarray, root: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Curvature averaged with the same weights as the gradients in `stein_directions`."""
    whitened = offsets @ root
    weights = np.exp(-cdist(whitened[rows], whitened, "sqeuclidean") / len(root))
    weights /= weights.sum(axis=1, keepdims=True)
    return (weights @ curvature.reshape(len(offsets), -1)).reshape(-1, *root.shape)


@compiled
def _fill_directions(
    directions: np.ndarray,
    offsets: np.ndarray,
    gradient: np.ndarray,
    root: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Each row's push less the kernel-weighted mean pull."""
    whitened = transposed(product(offsets, root))
    # The repulsion between two particles is k times the difference of their `pushes`.
    pushes = product(scaled(2 / len(root), root), whitened)
    pulls = plus(pushes, 1.0, transposed(gradient))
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
            weights[j] = _decay(weights[j] / size)
            total += weights[j]
        for axis in range(size):
            pull = 0.0
            for j in range(count):
                pull += weights[j] * pulls[axis, j]
            directions[n, axis] = pushes[axis, rows[n]] - pull / total


@inlined
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, to within 1e-11. Unlike the library's, it vectorizes."""
    y = -x / 64
    series = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(6):
        series *= series
    return series if x < 30 else 0.0
