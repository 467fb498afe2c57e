"""What goes into the localizer and what comes out."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep: (N, 3) points in metres and, if known, each one's time after `stamp_s`."""

    stamp_s: float
    points_sensor: np.ndarray
    offsets_s: np.ndarray | None = None


class State(str, Enum):
    """Whether the pose can be trusted: only in `tracking`."""

    SEARCHING = "searching"
    TRACKING = "tracking"
    LOST = "lost"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One place where the robot may be, and how many particles stand there."""

    T_map_base: np.ndarray
    probability: float
    particles: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The belief about the base frame at one scan's stamp."""

    stamp_s: float
    state: State
    # The likeliest hypothesis in any state; None while there is none.
    T_map_base: np.ndarray | None
    # 6 x 6 in ROS's order: position, then rotation about the map's axes.
    covariance: np.ndarray | None
    # (N, 4, 4) base poses in the map frame.
    particles: np.ndarray
    # Likeliest first.
    hypotheses: tuple[Hypothesis, ...]
    # Share of the scan's non-ground points that lie on the map.
    fit: float
    # False if the scan had too few points and was predicted through.
    usable: bool
    # The thinned, deskewed scan, (M, 3).
    points_base: np.ndarray
    # The odometry at the stamp; None if there was none.
    T_odom_base: np.ndarray | None
    # Stein iterations spent on the likeliest hypothesis.
    iterations: int
