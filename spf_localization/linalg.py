"""Linear algebra on small matrices.

numpy's takes longer to call than to work, and numba's takes seconds to compile for each function.
"""

import math

import numpy as np
from scipy.linalg import lapack

from spf_localization.jit import compiled

# What arithmetic on extreme values can raise.
NUMERICAL_FAILURES = (ArithmeticError, ValueError, np.linalg.LinAlgError)

_JACOBI_SWEEPS = 8


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.linalg.eigh`, for one matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return values, vectors


def solve_any(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """As `np.linalg.solve`, for one matrix."""
    *_, solution, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("a matrix is singular")
    return solution


def inverse_any(matrix: np.ndarray) -> np.ndarray:
    """As `np.linalg.inv`, for one matrix."""
    return solve_any(matrix, np.identity(len(matrix)))


@compiled
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`. The zeros of `left` cost nothing."""
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            factor = left[i, k]
            if factor:
                for j in range(right.shape[1]):
                    result[i, j] += factor * right[k, j]
    return result


@compiled
def transposed(matrix: np.ndarray) -> np.ndarray:
    """A contiguous copy of `matrix.T`."""
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@compiled
def sandwich(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`matrix @ covariance @ matrix.T`."""
    return product(matrix, transposed(product(matrix, covariance)))


@compiled
def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return product(transposed(root), root)


@compiled
def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix's Cholesky factor: W with W A W' = I."""
    size = len(matrix)
    lower, root = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and not rest > 0:
                raise FloatingPointError("a matrix is not positive definite")
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= lower[i, k] * root[k, j]
            root[i, j] = rest / lower[i, i]
    return root


@compiled
def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The solution of a positive definite system."""
    root, solution = inverse_root(matrix), np.zeros(len(vector))
    for i in range(len(vector)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += root[i, j] * vector[j]
        for j in range(i + 1):
            solution[j] += root[i, j] * whitened
    return solution


@compiled
def generalized_eigh(matrix: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending values and, as rows, the vectors of A v = value M v, with v' M v = 1."""
    vectors = inverse_root(metric)
    # Jacobi's method: rotate pairs of vectors until A is diagonal between them.
    images = product(vectors, matrix)
    size = len(matrix)
    values = np.zeros(size)
    for _ in range(_JACOBI_SWEEPS):
        largest = 0.0
        for i in range(size):
            for j in range(i + 1, size):
                first = second = mixed = 0.0
                for k in range(size):
                    first += vectors[i, k] * images[i, k]
                    second += vectors[j, k] * images[j, k]
                    mixed += vectors[i, k] * images[j, k]
                largest = max(largest, abs(mixed))
                # Of the two rotations that do it, this one also puts the smaller value first.
                angle = 0.5 * math.atan2(2 * mixed, second - first)
                cos, sin = math.cos(angle), math.sin(angle)
                for rows in (vectors, images):
                    for k in range(size):
                        a, b = rows[i, k], rows[j, k]
                        rows[i, k], rows[j, k] = cos * a - sin * b, sin * a + cos * b
        if largest < 1e-5:
            break
    for i in range(size):
        for k in range(size):
            values[i] += vectors[i, k] * images[i, k]
    return values, vectors
