"""What goes into the localizer and what comes out."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np


@dataclass(frozen=True, eq=False)
class Scan:
    """One sweep: (N, 3) points in metres and, if known, each one's time after `stamp_s`."""

    stamp_s: float
    points_sensor: np.ndarray
    offsets_s: np.ndarray | None = None
    # Which of several LiDARs it is from. Without a name they are told apart by their mounts.
    sensor: str = ""


class State(str, Enum):
    """Whether the pose can be used with its covariance: only in `tracking`."""

    SEARCHING = "searching"
    TRACKING = "tracking"
    LOST = "lost"

    def __str__(self) -> str:
        return self.value


class Reason(str, Enum):
    """Why the state is what it is. The value is a short code, and `text` explains it."""

    ON_MAP = "on_map"
    DEAD_RECKONING = "dead_reckoning"
    SEARCH_RUNNING = "search_running"
    TOO_LITTLE_IN_VIEW = "too_little_in_view"
    AMBIGUOUS = "ambiguous"
    UNCONSTRAINED = "unconstrained"
    THROUGH_WALLS = "through_walls"
    POOR_FIT = "poor_fit"
    DRIFTED = "drifted"

    def __str__(self) -> str:
        return self.value

    @property
    def text(self) -> str:
        """The reason in plain words, with what the user can do."""
        return _REASON_TEXTS[self]


_REASON_TEXTS = {
    Reason.ON_MAP: "the map holds the pose",
    Reason.DEAD_RECKONING: "the map does not fix every direction here, so odometry carries the "
    "pose and its covariance grows: extend the map if this lasts",
    Reason.SEARCH_RUNNING: "a search of the map is still running: wait, or give a pose",
    Reason.TOO_LITTLE_IN_VIEW: "too little is in view: uncover the sensor, check min_range_m and "
    "max_range_m, or move on",
    Reason.AMBIGUOUS: "two or more places fit equally: move on to a landmark, or give a pose",
    Reason.UNCONSTRAINED: "the view leaves a direction open, as along a bare wall: move on to a "
    "corner, or give a pose",
    Reason.THROUGH_WALLS: "the scan passes through mapped walls: check that this is the site's "
    "map and the sensor's mount, or give a pose",
    Reason.POOR_FIT: "no place fits better than chance: check that the map covers this spot and "
    "is up to date, or give a pose",
    Reason.DRIFTED: "the position's spread is past max_position_std_m: return to mapped ground, "
    "or give a pose",
}


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One place where the robot may be, and how many particles stand there."""

    T_map_base: np.ndarray
    # The chance that this place is right, with "somewhere else" counted. Unless tracking, that the
    # robot is also within 1 m of its pose.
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
    # Share of the scan's non-ground points that lie on the map. Near ones count half.
    fit: float
    # False if the scan had too few points and was predicted through.
    usable: bool
    # The thinned, deskewed scan, (M, 3).
    points_base: np.ndarray
    # The odometry at the stamp; None if there was none.
    T_odom_base: np.ndarray | None
    # Stein iterations spent on the likeliest hypothesis.
    iterations: int
    # Linear, then angular velocity in the base frame.
    twist: np.ndarray = field(default_factory=lambda: np.zeros(6))
    # 0 to 1: how far the prior map, not dead reckoning, holds the position.
    map_support: float = 0.0
    reason: Reason = Reason.SEARCH_RUNNING
    # `in use`, `absent` or `set aside: <why>` for `lidar`, `gyro`, `accelerometer`, `wheels` and
    # `gnss`. With several LiDARs, also for each `lidar <name>`.
    sensors: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The last tracked pose, carried forward by the IMU or the odometry."""

    stamp_s: float
    T_map_base: np.ndarray
    # As in `Estimate`.
    covariance: np.ndarray
    twist: np.ndarray
    # 6 x 6, in the base frame.
    twist_covariance: np.ndarray
