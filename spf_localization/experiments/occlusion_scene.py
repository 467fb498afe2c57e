"""A laser at the origin watches a robot pass two round obstacles. The state is x, y, vx, vy."""

from functools import partial

import numpy as np

from spf_localization.experiments.toy import Problem, least_squares
from spf_localization.stein import Evaluation

# x, y and radius. The path forks at the first, and turns in the shadow of the second.
OBSTACLES_M = np.array([(-4.0, 6.0, 0.7), (2.0, 3.5, 1.0)])
_STEP_S = 0.25
_SPEED_M_S = 1.0
_ACCELERATION_M_S2 = 1.0
_RANGE_SD_M = 0.1
_BEARING_SD_RAD = np.radians(1.0)


def problem(seed: int) -> Problem:
    """One crossing: in front of the first obstacle for even seeds, behind it for odd ones."""
    rng = np.random.default_rng([seed, 1])
    path_m = _path_m(side=1 if seed % 2 else -1)
    readings = _polar(path_m) + rng.normal(size=path_m.shape) * [_RANGE_SD_M, _BEARING_SD_RAD]
    white_acceleration = [[_STEP_S**4 / 3, _STEP_S**3 / 2], [_STEP_S**3 / 2, _STEP_S**2]]
    motion = np.kron([[1, _STEP_S], [0, 1]], np.eye(2))
    return Problem(
        truth=path_m,
        likelihoods=[
            partial(_range_bearing_likelihood, reading) if seen else None
            for reading, seen in zip(readings, visible(path_m), strict=True)
        ],
        start_mean=np.array([0.0, 6, 0, 0]),
        start_covariance=np.diag([6.0, 3, 1, 1]) ** 2,
        transition=lambda states: states @ motion.T,
        noise=_ACCELERATION_M_S2**2 * np.kron(white_acceleration, np.eye(2)),
        seed=seed,
    )


def visible(points_m: np.ndarray) -> np.ndarray:
    """Whether the beam to each of (N, 2) points misses both obstacles."""
    centres_m, radii_m = OBSTACLES_M[:, :2], OBSTACLES_M[:, 2]
    shares = np.clip(points_m @ centres_m.T / np.sum(points_m**2, axis=1, keepdims=True), 0, 1)
    misses_m = np.linalg.norm(shares[:, :, None] * points_m[:, None] - centres_m, axis=2)
    return np.all(misses_m > radii_m, axis=1)


def _path_m(side: int) -> np.ndarray:
    """Both branches take equally long, so that the runs line up step by step."""
    swerve_rad = side * np.radians(40) * np.sin(np.linspace(0, 2 * np.pi, 26))
    turn_rad = np.linspace(0, np.radians(-70), 5)
    headings_rad = np.r_[np.zeros(16), swerve_rad, np.zeros(18), turn_rad, [turn_rad[-1]] * 25]
    directions = np.column_stack([np.cos(headings_rad), np.sin(headings_rad)])
    return np.array([-11.0, 6.0]) + _SPEED_M_S * _STEP_S * np.cumsum(directions, axis=0)


def _polar(points_m: np.ndarray) -> np.ndarray:
    x, y = points_m[:, 0], points_m[:, 1]
    return np.column_stack([np.hypot(x, y), np.arctan2(y, x)])


def _range_bearing_likelihood(reading: np.ndarray, states: np.ndarray) -> Evaluation:
    polar = _polar(states)
    residuals = polar - reading
    ranges_m = polar[:, :1]
    residuals[:, 1] = (residuals[:, 1] + np.pi) % (2 * np.pi) - np.pi
    jacobians = np.zeros((len(states), 2, 4))
    jacobians[:, 0, :2] = states[:, :2] / ranges_m
    jacobians[:, 1, :2] = states[:, [1, 0]] * [-1, 1] / ranges_m**2
    deviations = np.array([_RANGE_SD_M, _BEARING_SD_RAD])
    return least_squares(residuals / deviations, jacobians / deviations[:, None])
