"""The density that particles flow towards: likelihood times predictive density."""

import math
from collections.abc import Sequence

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled
from spf_localization.linalg import cholesky
from spf_localization.stein.model import Evaluation, Likelihood, Mode
from spf_localization.stein.spaces import Space


def predictive_density(space: Space, modes: Sequence[Mode], states: np.ndarray) -> Evaluation:
    """A mixture with one Gaussian for each mode, weighted by its number of particles."""
    count = len(states)
    size = space.dimension
    cost = np.full(count, np.inf)
    gradient = np.zeros((count, size))
    curvature = np.zeros((count, size, size))
    for mode in modes:
        offsets = space.local(mode.mean, states)
        _mix_in(cost, gradient, curvature, offsets, mode.precision, len(mode.members))
    return Evaluation(cost, gradient, curvature)


@compiled
def _mix_in(
    cost: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    offsets: np.ndarray,
    precision: np.ndarray,
    weight: int,
) -> None:
    """Add a Gaussian to a mixture's evaluation, in place. `offsets` lead from its mean."""
    count, size = offsets.shape
    constant = -math.log(weight)
    root = cholesky(precision)
    for i in range(size):
        constant -= math.log(root[i, i])
    slopes = np.empty(size)
    for n in range(count):
        own_cost = constant
        for i in range(size):
            slope = 0.0
            for j in range(size):
                slope += precision[i, j] * offsets[n, j]
            slopes[i] = slope
            own_cost += 0.5 * offsets[n, i] * slope
        odds = math.exp(-abs(own_cost - cost[n]))
        share = (1.0 if own_cost < cost[n] else odds) / (1 + odds)
        cost[n] = min(own_cost, cost[n]) - math.log1p(odds)
        for i in range(size):
            gradient[n, i] += share * (slopes[i] - gradient[n, i])
            for j in range(size):
                curvature[n, i, j] += share * (precision[i, j] - curvature[n, i, j])


class Target:
    """One update's posterior. Its evaluations always carry (N, d, d) curvature."""

    def __init__(self, space: Space, predicted: Sequence[Mode], likelihood: Likelihood) -> None:
        self._space = space
        self._predicted = predicted
        self._likelihood = likelihood
        self._numeric_curvature: np.ndarray | None = None

    def __call__(self, states: np.ndarray) -> Evaluation:
        cost, gradient, curvature = self._likelihood(states)
        shape = (len(states), self._space.dimension)
        if np.shape(gradient) != shape or not math.isfinite(np.vdot(gradient, gradient)):
            raise InputError(f"the likelihood's gradient is unusable: return finite {shape} values")
        if curvature is None:
            if self._numeric_curvature is None:
                self._numeric_curvature = self._differentiate(states, gradient)
            curvature = self._numeric_curvature
        total = predictive_density(self._space, self._predicted, states)
        assert total.curvature is not None
        np.add(total.cost, cost, out=total.cost)
        np.add(total.gradient, gradient, out=total.gradient)
        np.add(total.curvature, curvature, out=total.curvature)
        return total

    def _differentiate(self, states: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Curvature by finite differences, made positive: the initial Hessian for L-BFGS."""
        sizes = 1e-4 * np.sqrt(np.diag(self._predicted[0].covariance))
        columns = []
        for step, size in zip(np.diag(sizes), sizes, strict=True):
            moved = self._space.retract(states, np.tile(step, (len(states), 1)))
            columns.append((self._likelihood(moved).gradient - gradient) / size)
        hessian = np.stack(columns, axis=2)
        values, vectors = np.linalg.eigh(0.5 * (hessian + hessian.transpose(0, 2, 1)))
        return np.einsum("nik,nk,njk->nij", vectors, np.abs(values), vectors)
