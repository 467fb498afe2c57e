"""The motion models: odometry with an unknown scale, or constant velocity."""

import math

import numpy as np

from spf_localization.geometry import local, retract
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.timeline import Frame, twist_between
from spf_localization.localization.update.state import POSE, SCALE, TWIST, VELOCITY, poses_of
from spf_localization.stein.model import Mode
from spf_localization.stein.prediction import Transition

# Standard deviations for a twist of which nothing is known, and for a fresh odometry's scale.
UNKNOWN_TWIST = np.repeat([3.0, 1.0], 3)
UNKNOWN_SCALE = 0.03
_SCALE_DRIFT_PER_ROOT_M = 2e-4
# Beyond these, a prediction is no longer a small perturbation, and the search takes over.
_WIDEST = np.array([*[3.0] * 3, *[0.4] * 3, *UNKNOWN_TWIST, UNKNOWN_SCALE])
_BOUNDS = _WIDEST * [*[4] * 3, *[1.5] * 10]
# After this long, an old twist says nothing.
LONGEST_COAST_S = 1.0
_GUESS_WIDENING = 6.0
_HARDEST_ACCELERATIONS = np.array([15.0, 15.0])
_IDENTITY = np.eye(4)


class SeenMotion:
    """How a track has moved from scan to scan, whatever the odometry said."""

    def __init__(self) -> None:
        self.twist = np.zeros(6)
        # Recent root mean squares, linear and angular.
        self.accelerations = np.zeros(2)
        # By how much a steady twist misplaces the start of a sweep whose turn is not steady.
        self.bend_rad = 0.0

    def add(self, T_local_before: np.ndarray, T_local_now: np.ndarray, frame: Frame) -> None:
        """Take in one step."""
        twist = twist_between(T_local_before, T_local_now, frame.elapsed_s)
        squares = ((twist - self.twist) ** 2).reshape(2, 3).sum(axis=1) / (3 * frame.elapsed_s**2)
        squares = np.minimum(squares, _HARDEST_ACCELERATIONS**2)
        self.twist, self.accelerations = twist, np.sqrt(0.9 * self.accelerations**2 + 0.1 * squares)
        first_s, last_s = frame.sweep.span_s
        self.bend_rad = self.accelerations[1] * (last_s - first_s) ** 2 / 12


def _noise(position_m: float, angle_rad: float, twist: np.ndarray, scale: float) -> np.ndarray:
    spreads = np.array([*[position_m] * 3, *[angle_rad] * 3, *twist, scale])
    return np.diag(np.minimum(spreads, _WIDEST) ** 2)


def bounded(predicted: Mode) -> Mode:
    """A track that sees nothing for long must stay a Gaussian on which arithmetic makes sense."""
    spreads = np.sqrt(predicted.covariance.diagonal())
    if (spreads <= _BOUNDS).all():
        return predicted
    shrink = np.minimum(_BOUNDS / spreads, 1)
    return Mode(predicted.mean, predicted.covariance * np.outer(shrink, shrink), predicted.members)


def twist_spreads(twist: np.ndarray | None) -> np.ndarray:
    """How far the motion within a sweep may be from the odometry's, which misses bumps."""
    if twist is None:
        return UNKNOWN_TWIST
    return 0.15 + 0.15 * np.repeat([math.hypot(*twist[:3]), math.hypot(*twist[3:])], 3)


def by_odometry(frame: Frame, config: Config) -> tuple[Transition, np.ndarray]:
    """The transition and its noise. Errors grow with the root of the way travelled."""
    T_last_base = frame.T_last_base
    assert T_last_base is not None

    def transition(states: np.ndarray) -> np.ndarray:
        moves = np.repeat(T_last_base[None], len(states), axis=0)
        moves[:, :3, 3] *= states[:, SCALE, None]
        moved = states.copy()
        moved[:, POSE] = (poses_of(states) @ moves).reshape(-1, 16)
        moved[:, TWIST] = 0.0 if frame.twist is None else frame.twist
        return moved

    step = local(_IDENTITY, T_last_base)
    # A little is added even at rest: a robot can be pushed without its wheels turning.
    way_m = math.hypot(*step[:3]) + 0.01 * frame.elapsed_s
    return transition, _noise(
        config.odometry_drift_m * math.sqrt(way_m),
        config.odometry_drift_rad * math.sqrt(way_m + math.hypot(*step[3:])),
        twist_spreads(frame.twist),
        _SCALE_DRIFT_PER_ROOT_M * math.sqrt(way_m),
    )


def by_velocity(frame: Frame, config: Config, seen: SeenMotion) -> tuple[Transition, np.ndarray]:
    """The same for constant velocity, which each particle carries."""
    coast_s = min(frame.elapsed_s, LONGEST_COAST_S)

    def transition(states: np.ndarray) -> np.ndarray:
        moved = states.copy()
        moves = retract(_IDENTITY, coast_s * moved[:, TWIST])
        moved[:, POSE] = (poses_of(states) @ moves).reshape(-1, 16)
        # A car's velocity turns with it and a walker's does not: take the middle.
        velocity = moved[:, VELOCITY]
        moved[:, VELOCITY] = 0.5 * (velocity + np.einsum("nji,nj->ni", moves[:, :3, :3], velocity))
        if frame.elapsed_s > LONGEST_COAST_S:
            moved[:, TWIST] = 0
        return moved

    least = (config.acceleration_m_s2, config.acceleration_rad_s2)
    change = frame.elapsed_s * np.maximum(seen.accelerations, least).repeat(3)
    doubt_m, doubt_rad = 0.5 * frame.elapsed_s * change[[0, 3]]
    return transition, _noise(doubt_m, doubt_rad, change, 0.0)


def by_guess(
    frame: Frame, config: Config, seen: SeenMotion, T_local_before: np.ndarray
) -> tuple[Transition, np.ndarray]:
    """A second try: the last seen twist for all, with its speed much in doubt."""
    twist, (steady, noise) = seen.twist, by_velocity(frame, config, seen)

    def transition(states: np.ndarray) -> np.ndarray:
        guessed = states.copy()
        guessed[:, TWIST] = twist
        return steady(guessed)

    way_m = T_local_before[:3, :3] @ twist[:3] * min(frame.elapsed_s, LONGEST_COAST_S)
    noise = np.diag(np.minimum(_GUESS_WIDENING**2 * noise.diagonal(), _WIDEST**2))
    noise[:3, :3] += 0.25 * np.outer(way_m, way_m)
    return transition, noise
