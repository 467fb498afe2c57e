"""The compiled linear algebra against LAPACK."""

import numpy as np
import pytest
import scipy.linalg

from spf_localization import linalg


@pytest.mark.parametrize("seed", range(10))
def test_small_matrices(seed):
    rng = np.random.default_rng(seed)
    root, other, vector = (
        rng.normal(size=(6, 6)),
        rng.normal(size=(6, 3 + seed % 4)),
        np.arange(6.0),
    )
    metric, matrix = root @ root.T + np.eye(6), other @ other.T
    values, vectors = linalg.generalized_eigh(matrix, metric)
    assert values == pytest.approx(scipy.linalg.eigh(matrix, metric)[0], abs=1e-8)
    assert vectors @ metric @ vectors.T == pytest.approx(np.eye(6), abs=1e-9)
    assert vectors @ matrix @ vectors.T == pytest.approx(np.diag(values), abs=1e-5)
    assert linalg.solve(metric, vector) == pytest.approx(np.linalg.solve(metric, vector))
    assert linalg.inverse(metric) == pytest.approx(np.linalg.inv(metric))
    assert linalg.sandwich(root, matrix) == pytest.approx(root @ matrix @ root.T)


@pytest.mark.parametrize("rank", range(7))
def test_singular_covariances_of_mixed_units_are_factored(rank):
    columns = np.random.default_rng(rank).normal(size=(6, rank)) * np.logspace(2, -5, 6)[:, None]
    matrix = columns @ columns.T
    scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())) + 1e-300
    lower, (values, rows) = linalg.cholesky(matrix), linalg.eigh(matrix)
    assert (lower @ lower.T - matrix) / scale == pytest.approx(0, abs=1e-6)
    assert (linalg.composed(values, rows) - matrix) / scale == pytest.approx(0, abs=1e-6)
    assert values == pytest.approx(scipy.linalg.eigvalsh(matrix), abs=1e-10)
    assert rows @ rows.T == pytest.approx(np.eye(6)) and (np.diff(values) >= 0).all()


def test_a_singular_matrix_raises():
    with pytest.raises(FloatingPointError):
        linalg.inverse(np.diag([1.0, np.nan]))
    with pytest.raises(np.linalg.LinAlgError):
        linalg.inverse_any(np.zeros((2, 2)))
