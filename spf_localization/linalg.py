"""Linear algebra on small matrices.

numpy's takes longer to call than to work, and numba's takes seconds to compile for each function.
"""

import math

import numpy as np
from scipy.linalg import lapack

from spf_localization.jit import compiled, inlined

# What arithmetic on extreme values can raise.
NUMERICAL_FAILURES = (ArithmeticError, ValueError, np.linalg.LinAlgError)

_JACOBI_SWEEPS = 12
# Against a diagonal entry, less than this share is rounding.
_ROUNDING = 1e-14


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
def identity(size: int) -> np.ndarray:
    """As `np.eye`."""
    result = np.zeros((size, size))
    for i in range(size):
        result[i, i] = 1.0
    return result


@compiled
def block(matrix: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """A contiguous copy of `matrix[rows, columns]`. The slices have both their ends."""
    result = np.empty((rows.stop - rows.start, columns.stop - columns.start))
    for i in range(result.shape[0]):
        for j in range(result.shape[1]):
            result[i, j] = matrix[rows.start + i, columns.start + j]
    return result


@compiled
def put(matrix: np.ndarray, rows: slice, columns: slice, values: np.ndarray) -> None:
    """`matrix[rows, columns] = values`."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            matrix[rows.start + i, columns.start + j] = values[i, j]


@compiled
def plus(first: np.ndarray, factor: float, second: np.ndarray) -> np.ndarray:
    """`first + factor * second`, of two matrices."""
    result = np.empty(first.shape)
    for i in range(first.shape[0]):
        for j in range(first.shape[1]):
            result[i, j] = first[i, j] + factor * second[i, j]
    return result


@inlined
def scaled(factor: float, matrix: np.ndarray) -> np.ndarray:
    """`factor * matrix`."""
    return plus(np.zeros(matrix.shape), factor, matrix)


@compiled
def centre(rows: np.ndarray) -> None:
    """`rows -= rows.mean(axis=0)`."""
    for i in range(rows.shape[1]):
        total = 0.0
        for n in range(len(rows)):
            total += rows[n, i]
        for n in range(len(rows)):
            rows[n, i] -= total / len(rows)


@compiled
def applied(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`matrix @ vector`."""
    result = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        result[i] = total
    return result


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
    """`matrix @ covariance @ matrix.T`, of a symmetric covariance."""
    return product(matrix, transposed(product(matrix, covariance)))


@compiled
def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    root = inverse_root(matrix)
    return product(transposed(root), root)


@compiled
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower triangular L with L L' = matrix. A singular matrix gives columns of zeros."""
    size = len(matrix)
    lower = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and rest > 0:
                lower[i, i] = math.sqrt(max(rest, _ROUNDING * matrix[i, i]))
            elif lower[j, j]:
                lower[i, j] = rest / lower[j, j]
    return lower


@compiled
def inverse_lower(lower: np.ndarray) -> np.ndarray:
    """The inverse of a Cholesky factor."""
    size = len(lower)
    result = np.zeros((size, size))
    for i in range(size):
        if not lower[i, i] > 0:
            raise FloatingPointError("a matrix is not positive definite")
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= lower[i, k] * result[k, j]
            result[i, j] = rest / lower[i, i]
    return result


@inlined
def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """W with W A W' = I, for a positive definite A."""
    return inverse_lower(cholesky(matrix))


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
def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix's ascending eigenvalues and, as rows, its eigenvectors."""
    size = len(matrix)
    vectors, rest, values = identity(size), matrix.copy(), np.empty(size)
    # Jacobi's method: rotate pairs of vectors until the matrix is diagonal between them.
    for _ in range(_JACOBI_SWEEPS):
        is_done = True
        for i in range(size):
            for j in range(i + 1, size):
                mixed, gap = 2 * rest[i, j], rest[j, j] - rest[i, i]
                if gap >= 0 and mixed * mixed <= _ROUNDING**2 * abs(rest[i, i] * rest[j, j]):
                    continue
                is_done = False
                tan = mixed / (abs(gap) + math.sqrt(gap * gap + mixed * mixed))
                cos = 1 / math.sqrt(1 + tan * tan)
                # Of the two rotations that do it, this one also puts the smaller value first.
                cos, sin = (cos, cos * tan) if gap >= 0 else (cos * tan, cos)
                for k in range(size):
                    a, b = vectors[i, k], vectors[j, k]
                    vectors[i, k], vectors[j, k] = cos * a - sin * b, sin * a + cos * b
                    a, b = rest[i, k], rest[j, k]
                    rest[i, k], rest[j, k] = cos * a - sin * b, sin * a + cos * b
                for k in range(size):
                    a, b = rest[k, i], rest[k, j]
                    rest[k, i], rest[k, j] = cos * a - sin * b, sin * a + cos * b
                rest[i, j] = rest[j, i] = 0.0
        if is_done:
            break
    for i in range(size):
        values[i] = rest[i, i]
    return values, vectors


@inlined
def generalized_eigh(matrix: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ascending values and, as rows, the vectors of A v = value M v, with v' M v = 1."""
    whiten = inverse_root(metric)
    values, vectors = eigh(sandwich(whiten, matrix))
    return values, product(vectors, whiten)


@compiled
def composed(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of each row's outer product with itself times its value: the reverse of `eigh`."""
    size = rows.shape[1]
    result = np.zeros((size, size))
    for k in range(len(values)):
        for i in range(size):
            for j in range(size):
                result[i, j] += values[k] * rows[k, i] * rows[k, j]
    return result
