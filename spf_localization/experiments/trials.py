"""Runs the localizer on a data set, from the true pose or from none, and measures it."""

import logging
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spf_localization.evaluation.metrics import WRONG_M
from spf_localization.experiments.datasets import Dataset, MountedScan
from spf_localization.geometry import invert, rotation_angle_rad
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import State

_log = logging.getLogger(__name__)
GLOBAL_SCANS = 50
WRONG_DEG = 10.0
_START_COVARIANCE = np.diag([0.1] * 3 + [0.02] * 3) ** 2


class Trial(NamedTuple):
    """One value per scan that the reference covers. Errors are NaN while there is no pose."""

    elapsed_s: np.ndarray
    position_m: np.ndarray
    rotation_deg: np.ndarray
    # The share of particles that are at the true position.
    gathered: np.ndarray
    tracking: np.ndarray
    ms: np.ndarray
    iterations: np.ndarray

    @property
    def correct(self) -> np.ndarray:
        """Whether each scan's likeliest pose is the true one."""
        return (self.position_m < WRONG_M) & (self.rotation_deg < WRONG_DEG)

    @property
    def median_ms(self) -> float:
        """The median time per scan, which unlike the mean leaves out the searches."""
        return float(np.median(self.ms))

    @property
    def rmse_m(self) -> float:
        """The position RMSE over every pose, in any state."""
        return float(np.sqrt(np.nanmean(self.position_m**2)))


def pooled(trials: list[Trial]) -> Trial:
    """Several trials concatenated into one."""
    return Trial(*map(np.concatenate, zip(*trials, strict=True)))


def tracking_trials(data: Dataset, seeds: range, **settings: Any) -> list[Trial]:
    """The whole data set from its true first pose. No search rescues a filter that is lost."""
    _log.info("Tracking with %s", _describe(settings))
    settings |= {"recovery": False}
    return [_trial(data, data.stamps_s, True, {**settings, "seed": seed}) for seed in seeds]


def short_trials(
    data: Dataset, seeds: range, scans: int = GLOBAL_SCANS, given: bool = False, **settings: Any
) -> list[Trial]:
    """A short stretch per seed, spread evenly over the data, with no first pose.

    If that is `given`, no search rescues a filter that is lost.
    """
    _log.info("Starting %s with %s", "at the truth" if given else "globally", _describe(settings))
    settings |= {"recovery": False} if given else {}
    length = min(scans, (len(data.stamps_s) + 1) // 2)
    firsts = np.linspace(0, len(data.stamps_s) - length, len(seeds)).astype(int)
    return [
        _trial(data, data.stamps_s[first : first + length], given, {**settings, "seed": seed})
        for first, seed in zip(firsts, seeds, strict=True)
    ]


def _trial(data: Dataset, stamps_s: np.ndarray, from_truth: bool, settings: dict) -> Trial:
    localizer = Localizer(data.point_map, replace(data.config, set_initial_pose=False, **settings))
    localizer.warm_up()
    if from_truth:
        localizer.set_pose(data.reference.at(stamps_s[0])[0][0], _START_COVARIANCE)
    rows = []
    for event in data.play(stamps_s[0], stamps_s[-1]):
        if not isinstance(event, MountedScan):
            localizer.add_odometry(event.stamp_s, event.T_odom_base)
            continue
        # Processor time, which other programs disturb less than they do the clock.
        began_s = time.process_time()
        estimate = localizer.update(event.scan, event.T_base_sensor)
        ms = 1e3 * (time.process_time() - began_s)
        T_map_truth, covered = data.reference.at(event.scan.stamp_s)
        if estimate is None or not covered[0]:
            continue
        errors = (np.nan, np.nan, 0.0)
        if estimate.T_map_base is not None:
            T_truth_base = invert(T_map_truth) @ estimate.T_map_base
            angle_deg = np.degrees(rotation_angle_rad(T_truth_base)[0])
            gaps_m = np.linalg.norm(estimate.particles[:, :3, 3] - T_map_truth[:, :3, 3], axis=1)
            gathered = float(np.mean(gaps_m < WRONG_M))
            errors = (float(np.linalg.norm(T_truth_base[0, :3, 3])), angle_deg, gathered)
        tracking = estimate.state is State.TRACKING
        rows.append((estimate.stamp_s - stamps_s[0], *errors, tracking, ms, estimate.iterations))
    return Trial(*map(np.array, zip(*rows, strict=True)))


def _describe(settings: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in settings.items()) or "the defaults"
