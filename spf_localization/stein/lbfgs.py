"""Each particle's L-BFGS preconditioner. States are small, so the matrices are formed in full."""

import math

import numpy as np

from spf_localization.jit import compiled

_MEMORY = 5
# Powell's damping: one pair may lower the curvature along its step to this share, and no further.
_MIN_CURVATURE_RATIO = 0.3
# A gradient change far from the direction that the initial Hessian predicts comes from a bend,
# not from curvature, and would make the matrix nearly singular.
_MIN_COS2 = 0.6


class Lbfgs:
    """The last few steps of every particle, and how its cost's gradient changed over them."""

    def __init__(self) -> None:
        self._steps: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []

    def remember(self, steps: np.ndarray, gradient_changes: np.ndarray) -> None:
        """Add one (s, y) pair for each particle."""
        self._steps = [*self._steps, steps][-_MEMORY:]
        self._changes = [*self._changes, gradient_changes][-_MEMORY:]

    def refine(self, curvature: np.ndarray) -> None:
        """Update (N, d, d) initial Hessians with the remembered pairs, in place."""
        initial = curvature.copy()
        factors = factorize(curvature)
        for steps, changes in zip(self._steps, self._changes, strict=True):
            _apply_pairs(curvature, initial, steps, changes, precondition(factors, changes))


@compiled
def _apply_pairs(
    curvature: np.ndarray,
    initial: np.ndarray,
    steps: np.ndarray,
    changes: np.ndarray,
    solved_changes: np.ndarray,
) -> None:
    """One damped BFGS update of each Hessian B, from its step s and gradient change y."""
    size = steps.shape[1]
    Bs, damped = np.empty(size), np.empty(size)
    for n in range(len(steps)):
        sBs = sy = step2 = change2 = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += curvature[n, i, j] * steps[n, j]
                step2 += steps[n, i] * initial[n, i, j] * steps[n, j]
            change2 += changes[n, i] * solved_changes[n, i]
            Bs[i] = total
            sBs += total * steps[n, i]
            sy += changes[n, i] * steps[n, i]
        if sBs < 1e-8 or sy <= 0 or sy**2 < _MIN_COS2 * step2 * change2:
            continue
        theta = 1.0
        if sy < _MIN_CURVATURE_RATIO * sBs:
            theta = (1 - _MIN_CURVATURE_RATIO) * sBs / (sBs - sy)
        damped_scale = (theta * sy + (1 - theta) * sBs) ** -0.5
        Bs_scale = sBs**-0.5
        for i in range(size):
            damped[i] = damped_scale * (theta * changes[n, i] + (1 - theta) * Bs[i])
            Bs[i] *= Bs_scale
        for i in range(size):
            for j in range(size):
                curvature[n, i, j] += damped[i] * damped[j] - Bs[i] * Bs[j]


@compiled
def factorize(matrices: np.ndarray) -> np.ndarray:
    """Cholesky factors of (N, d, d) matrices, as (d, d, N) so that the loops run across them."""
    count, size = matrices.shape[:2]
    factors = np.zeros((size, size, count))
    for i in range(size):
        for j in range(i + 1):
            row = factors[i, j]
            for n in range(count):
                row[n] = matrices[n, i, j]
            for k in range(j):
                for n in range(count):
                    row[n] -= factors[i, k, n] * factors[j, k, n]
            for n in range(count):
                if j < i:
                    row[n] /= factors[j, j, n]
                else:
                    # Rounding must not make a badly conditioned matrix indefinite.
                    row[n] = math.sqrt(max(row[n], 1e-13 * matrices[n, i, i]))
    return factors


@compiled
def precondition(factors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Solve `matrix @ x = direction` for (N, d) directions, given the matrices' `factorize`."""
    count, size = directions.shape
    work, result = np.empty((size, count)), np.empty((count, size))
    for i in range(size):
        for n in range(count):
            work[i, n] = directions[n, i]
        for k in range(i):
            for n in range(count):
                work[i, n] -= factors[i, k, n] * work[k, n]
        for n in range(count):
            work[i, n] /= factors[i, i, n]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            for n in range(count):
                work[i, n] -= factors[k, i, n] * work[k, n]
        for n in range(count):
            work[i, n] /= factors[i, i, n]
            result[n, i] = work[i, n]
    return result
