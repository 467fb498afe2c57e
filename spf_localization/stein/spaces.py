"""State spaces. The filter moves and compares states only through tangent vectors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spf_localization import geometry


class Space(Protocol):
    """States are stacked along the first axis of an array of any shape."""

    @property
    def dimension(self) -> int:
        """The length of a tangent vector."""

    def retract(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """N states, or a batch of one, moved by (N, dimension) tangent vectors."""

    def local(self, origin: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The (N, dimension) tangent vectors that lead from one state to N others."""


@dataclass(frozen=True)
class VectorSpace:
    """A Euclidean `Space`: states are (N, dimension)."""

    dimension: int

    def retract(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return states + steps

    def local(self, origin: np.ndarray, states: np.ndarray) -> np.ndarray:
        return states - origin


class PoseSpace:
    """SE(3): states are (N, 4, 4); a tangent is translation, then rotation about the outer axes."""

    dimension = 6

    def retract(self, states: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return geometry.retract(states, steps)

    def local(self, origin: np.ndarray, states: np.ndarray) -> np.ndarray:
        return geometry.local(origin, states)
