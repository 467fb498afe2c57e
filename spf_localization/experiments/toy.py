"""A small filtering problem with a known truth, and the loop that runs a filter through it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spf_localization.experiments.plots import FilterSpec
from spf_localization.stein import Evaluation, Options, SteinFilter, VectorSpace
from spf_localization.stein.baselines import UPDATES
from spf_localization.stein.model import Likelihood
from spf_localization.stein.prediction import Transition

# The paper spends a fixed number of iterations on every update.
PAPER_OPTIONS = Options(iterations=35, tolerance=0)
QUICK_OPTIONS = Options(iterations=6)


@dataclass(frozen=True, eq=False)
class Problem:
    """Motion with Gaussian noise, and each step's measurement: None if there is none."""

    truth: np.ndarray
    likelihoods: Sequence[Likelihood | None]
    start_mean: np.ndarray
    start_covariance: np.ndarray
    transition: Transition
    noise: np.ndarray
    seed: int

    def predictions(self, spec: FilterSpec, options: Options) -> Iterator[SteinFilter]:
        """The filter at each step, before the update that the caller is to make."""
        tracker = SteinFilter(
            VectorSpace(len(self.start_mean)),
            self.start_mean,
            self.start_covariance,
            particles=spec.particles,
            seed=self.seed,
            options=options,
            update=UPDATES[spec.method],
        )
        for _ in self.likelihoods:
            yield tracker
            tracker.predict(self.transition, self.noise)

    def updates(self, spec: FilterSpec, options: Options) -> Iterator[SteinFilter]:
        """The filter at each step, after its update."""
        for likelihood, tracker in zip(
            self.likelihoods, self.predictions(spec, options), strict=False
        ):
            if likelihood:
                tracker.update(likelihood)
            yield tracker

    def track(self, spec: FilterSpec, options: Options) -> tuple[np.ndarray, float]:
        """The largest mode's mean at each step, and the mean iterations of an update."""
        means, iterations = [], []
        steps = zip(self.likelihoods, self.predictions(spec, options), strict=False)
        for likelihood, tracker in steps:
            if likelihood:
                iterations.append(tracker.update(likelihood))
            means.append(tracker.modes[0].mean)
        return np.array(means), float(np.mean(iterations))


def least_squares(residuals: np.ndarray, jacobians: np.ndarray) -> Evaluation:
    """Gauss-Newton terms of (N, m) whitened residuals and their (N, m, d) Jacobians."""
    return Evaluation(
        0.5 * np.sum(residuals**2, axis=1),
        (residuals[:, None] @ jacobians)[:, 0],
        jacobians.transpose(0, 2, 1) @ jacobians,
    )
