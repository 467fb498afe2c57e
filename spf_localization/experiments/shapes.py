"""Three filtering problems in the plane whose posteriors are far from Gaussian."""

from functools import partial

import numpy as np

from spf_localization.experiments.toy import Problem, least_squares
from spf_localization.stein import Evaluation

_STEPS = 12
_RANGE_SD_M = 0.1
_MOTION_SD_M = 0.05
_STRIDE_M = 0.4
_COMPASS_SD_RAD = 2.0


def ring(seed: int) -> Problem:
    """A robot stands 3 m from one beacon, and measures its range."""
    return _ranging(seed, beacons_m=[[0, 0]], position_m=[0, 3], prior_m=[1, 0], prior_sd_m=2.5)


def two_modes(seed: int) -> Problem:
    """A robot 0.6 m off the line between two beacons has the ranges of its mirror image."""
    beacons_m = [[-2, 0], [2, 0]]
    return _ranging(seed, beacons_m, position_m=[0, 0.6], prior_m=[0, 0.2], prior_sd_m=1.0)


def arc(seed: int) -> Problem:
    """A robot drives straight away from the origin, on a heading that a compass barely shows."""
    rng = np.random.default_rng([seed, 1])
    prior_m = np.array([1.0, 0])
    prior_sd_m = np.array([0.05, 0.6])
    truth = rng.normal(prior_m, prior_sd_m, (1, 2))
    while len(truth) < _STEPS:
        truth = np.vstack([truth, rng.normal(_stride(truth[-1:]), _MOTION_SD_M)])
    headings_rad = rng.normal(np.arctan2(truth[:, 1], truth[:, 0]), _COMPASS_SD_RAD)
    likelihoods = [partial(_compass, heading_rad) for heading_rad in headings_rad]
    noise = _MOTION_SD_M**2 * np.eye(2)
    return Problem(truth, likelihoods, prior_m, np.diag(prior_sd_m**2), _stride, noise, seed)


SHAPES = {"ring": ring, "arc": arc, "two modes": two_modes}


def _ranging(
    seed: int, beacons_m: list, position_m: list, prior_m: list, prior_sd_m: float
) -> Problem:
    rng = np.random.default_rng([seed, 1])
    beacons = np.array(beacons_m, float)
    truth = np.tile(position_m, (_STEPS, 1))
    ranges_m = rng.normal(np.linalg.norm(truth[:, None] - beacons, axis=2), _RANGE_SD_M)
    likelihoods = [partial(_ranges, beacons, measured_m) for measured_m in ranges_m]
    prior = prior_sd_m**2 * np.eye(2)
    noise = _MOTION_SD_M**2 * np.eye(2)
    return Problem(truth, likelihoods, np.array(prior_m, float), prior, np.copy, noise, seed)


def _stride(states: np.ndarray) -> np.ndarray:
    return states * (1 + _STRIDE_M / np.linalg.norm(states, axis=1, keepdims=True))


def _ranges(beacons_m: np.ndarray, measured_m: np.ndarray, states: np.ndarray) -> Evaluation:
    arms_m = states[:, None] - beacons_m
    ranges_m = np.linalg.norm(arms_m, axis=2)
    jacobians = arms_m / ranges_m[:, :, None]
    return least_squares((ranges_m - measured_m) / _RANGE_SD_M, jacobians / _RANGE_SD_M)


def _compass(measured_rad: float, states: np.ndarray) -> Evaluation:
    residuals = np.arctan2(states[:, 1:], states[:, :1]) - measured_rad
    jacobians = states[:, ::-1] * [-1, 1] / np.sum(states**2, axis=1, keepdims=True)
    return least_squares(residuals / _COMPASS_SD_RAD, jacobians[:, None] / _COMPASS_SD_RAD)
