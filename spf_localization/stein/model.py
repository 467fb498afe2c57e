"""What an update is given and what it returns, for the Stein step and the baselines alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spf_localization.linalg import inverse_any
from spf_localization.stein.spaces import Space


class Evaluation(NamedTuple):
    """A negative log density at N states, with derivatives in each state's tangent space."""

    cost: np.ndarray
    gradient: np.ndarray
    # Positive semi-definite, such as Gauss-Newton's: (N, d, d), or one (d, d) for all.
    curvature: np.ndarray | None = None


Likelihood = Callable[[np.ndarray], Evaluation]


@dataclass(frozen=True, eq=False)
class Mode:
    """A group of particles, by their indices, and its moments."""

    mean: np.ndarray
    covariance: np.ndarray
    members: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        """The inverse of the covariance."""
        return np.ascontiguousarray(inverse_any(self.covariance))


class Belief(NamedTuple):
    """Equally weighted particles, and their modes with the most populous first."""

    particles: np.ndarray
    modes: Sequence[Mode]
    iterations: int = 0


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of an update: its stopping rule, preconditioner, kernel and threads."""

    iterations: int = 35
    # Stop once the particles move less than this many standard deviations in an iteration.
    tolerance: float = 0.1
    lbfgs: bool = True
    hessian_kernel: bool = True
    threads: int = 1


# The input belief's modes are the predictive density.
Update = Callable[[Space, Belief, Likelihood, Options, np.random.Generator], Belief]
