"""The Stein particle filter as one object."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.errors import InputError
from spf_localization.limits import MAX_PARTICLES, MAX_STEIN_PARTICLES
from spf_localization.stein.model import Belief, Likelihood, Mode, Options, Update
from spf_localization.stein.prediction import Transition, draw, predict
from spf_localization.stein.spaces import Space
from spf_localization.stein.step import stein_update


class SteinFilter:
    """Equally weighted particles that start from a Gaussian and are never resampled."""

    def __init__(
        self,
        space: Space,
        mean: ArrayLike,
        covariance: ArrayLike,
        *,
        particles: int = 50,
        seed: int = 0,
        options: Options | None = None,
        update: Update = stein_update,
    ) -> None:
        self._space = space
        self._update = update
        self.options = options or Options()
        limit = MAX_STEIN_PARTICLES if update is stein_update else MAX_PARTICLES
        if not 1 <= particles <= limit:
            raise InputError(f"particles is {particles}: choose from 1 to {limit}")
        start = Mode(np.array(mean, float), self._as_covariance(covariance), np.arange(particles))
        if np.linalg.eigvalsh(start.covariance)[0] <= 0:
            raise InputError("the initial covariance is singular: give every direction a variance")
        self._rng = np.random.default_rng(seed)
        drawn = draw(space, start.mean[None], start.covariance, particles, self._rng)
        self._belief = Belief(drawn, [start])

    @property
    def particles(self) -> np.ndarray:
        """The states, stacked along the first axis."""
        return self._belief.particles

    @property
    def modes(self) -> Sequence[Mode]:
        """Each group of particles with its mean and covariance, the most populous first."""
        return self._belief.modes

    def predict(self, transition: Transition, noise: ArrayLike) -> None:
        """Move every state by `transition`, then add noise of the given (d, d) covariance."""
        noise = self._as_covariance(noise)
        self._belief = predict(self._space, self._belief, transition, noise, self._rng)

    def update(self, likelihood: Likelihood) -> int:
        """Take in one measurement. Returns the number of iterations spent."""
        if self.options.iterations < 1:
            raise InputError(f"iterations is {self.options.iterations}: allow at least 1")
        self._belief = self._update(self._space, self._belief, likelihood, self.options, self._rng)
        return self._belief.iterations

    def _as_covariance(self, covariance: ArrayLike) -> np.ndarray:
        matrix = np.array(covariance, float)
        size = self._space.dimension
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise InputError(f"a covariance is unusable: pass a finite {size} x {size} matrix")
        return matrix
