"""The density that particles flow towards: likelihood times predictive density."""

from collections.abc import Sequence

import numpy as np

from spf_localization.errors import InputError
from spf_localization.stein.model import Evaluation, Likelihood, Mode
from spf_localization.stein.spaces import Space


def predictive_density(space: Space, modes: Sequence[Mode], states: np.ndarray) -> Evaluation:
    """A mixture with one Gaussian for each mode, weighted by its number of particles."""
    costs, gradients = [], []
    for mode in modes:
        offsets = space.local(mode.mean, states)
        gradients.append(offsets @ mode.precision)
        costs.append(0.5 * np.einsum("ni,ni->n", offsets, gradients[-1]))
    if len(modes) == 1:
        return Evaluation(costs[0], gradients[0], modes[0].precision)
    constants = [0.5 * np.linalg.slogdet(m.covariance)[1] - np.log(len(m.members)) for m in modes]
    mode_costs = np.transpose(costs) + constants
    cost = -np.logaddexp.reduce(-mode_costs, axis=1)
    responsibilities = np.exp(cost[:, None] - mode_costs)
    curvature = np.einsum("nk,kij->nij", responsibilities, [mode.precision for mode in modes])
    return Evaluation(cost, np.einsum("nk,kni->ni", responsibilities, gradients), curvature)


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
        if np.shape(gradient) != shape or not np.isfinite(gradient).all():
            raise InputError(f"the likelihood's gradient is unusable: return finite {shape} values")
        if curvature is None:
            if self._numeric_curvature is None:
                self._numeric_curvature = self._differentiate(states, gradient)
            curvature = self._numeric_curvature
        prior = predictive_density(self._space, self._predicted, states)
        total = np.empty((*shape, shape[1]))
        total[:] = curvature + prior.curvature
        return Evaluation(cost + prior.cost, gradient + prior.gradient, total)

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
