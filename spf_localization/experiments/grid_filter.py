"""The exact filter for a problem in the plane, on a dense grid: a reference for the others."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree
from scipy.stats import multivariate_normal

from spf_localization.experiments.toy import Problem

_HALF_WIDTH_M = 7.0
_CELL_M = 0.025
# Cells that hold less of the probability than this are dropped.
_MIN_MASS = 1e-12


class Grid(NamedTuple):
    """The centres of the cells that hold any probability, and how much each holds."""

    points: np.ndarray
    masses: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent samples."""
        return rng.choice(self.points, count, p=self.masses)

    def quantize(self, count: int) -> np.ndarray:
        """Equally weighted points that cover the distribution more evenly than samples do."""
        return self.points[
            np.searchsorted(np.cumsum(self.masses), (np.arange(count) + 0.5) / count)
        ]

    def region(self) -> np.ndarray:
        """The fewest cells that hold 99 % of the probability."""
        order = np.argsort(self.masses)
        return self.points[order[np.cumsum(self.masses[order]) > 0.01]]

    def share_outside(self, points: np.ndarray) -> float:
        """The share of some points that lie in no cell of the `region`."""
        return float(np.mean(cKDTree(self.region()).query(points, p=np.inf)[0] > 0.501 * _CELL_M))


def grid_posteriors(problem: Problem) -> list[Grid]:
    """The posterior after each step. The motion noise must be diagonal."""
    edges = np.arange(-_HALF_WIDTH_M, _HALF_WIDTH_M + _CELL_M / 2, _CELL_M)
    centres = edges[:-1] + _CELL_M / 2
    cells = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=2).reshape(-1, 2)
    predicted = multivariate_normal(problem.start_mean, problem.start_covariance).pdf(cells)
    posteriors = []
    for likelihood in problem.likelihoods:
        held = predicted > _MIN_MASS
        points = cells[held]
        masses = predicted[held]
        if likelihood:
            cost = likelihood(points).cost
            masses *= np.exp(cost.min() - cost)
        masses /= masses.sum()
        posteriors.append(Grid(points, masses))
        x, y = problem.transition(points).T
        moved = np.histogram2d(x, y, len(centres), [edges[[0, -1]]] * 2, weights=masses)[0]
        predicted = gaussian_filter(moved, np.sqrt(problem.noise.diagonal()) / _CELL_M).ravel()
    return posteriors
