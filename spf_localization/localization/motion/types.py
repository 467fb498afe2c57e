"""What the motion stage hands on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import ThinnedScan


class SkewDoubt(NamedTuple):
    """What a scan would be if the odometry, which cannot tell yet, took its skew the wrong way."""

    probability: float
    # Whether the odometry deskews. The points the other way, and the twist that leads to them.
    deskews: bool
    other_points: np.ndarray
    twist: np.ndarray


@dataclass(frozen=True, eq=False)
class Step:
    """The move since the last scan. Covariances are 6 x 6, in the base frame."""

    T_last_base: np.ndarray
    # Of this step's error; and what the error of the sum of all steps gains by it. That is less
    # if the next step takes the error back, and more if the step repeats an error of earlier ones.
    covariance: np.ndarray
    drift: np.ndarray
    # The believed sensors that measured it: `lidar`, `gyro`, `accelerometer`, `wheels`.
    witnesses: frozenset[str]
    # The (4, M) points to match, deskewed, and the covariance of the twist that they still have.
    points: np.ndarray
    twist_covariance: np.ndarray
    # Between that twist (rows) and the step's error: a wrong speed spoils both.
    twist_step_covariance: np.ndarray
    skew_doubt: SkewDoubt | None = None

    def coupled(self, share: float | np.ndarray) -> "Step":
        """The step for a pose that keeps only this share of the step's error, along each axis."""
        return replace(self, twist_step_covariance=share * self.twist_step_covariance)


@dataclass(frozen=True, eq=False)
class Motion:
    """The odometry's result for one scan."""

    stamp_s: float
    # The clouds of the LiDARs in use.
    thinned: ThinnedScan
    step: Step
    twist: np.ndarray
    # Whether no scan leads up to this one: it is the first, or the clock jumped back.
    is_first: bool
    # The log of how many times more than usual the scan missed the local map.
    surprise: float
    # The spread of the prediction in which the scan found its step. A wide one holds look-alikes.
    predicted_std_m: float
    # Against gravity, if an accelerometer is in use.
    up_base: np.ndarray | None
    # The six variances by which unknown accelerations misplace a sweep that is taken as steady.
    unsteady: np.ndarray
    # Deskews any (4, M) points of this scan; and those of the scan before, if that is now better.
    deskew: Callable[[np.ndarray], np.ndarray]
    deskew_previous: Callable[[np.ndarray], np.ndarray] | None
    # The wheels' own pose, if they gave one.
    T_odom_base: np.ndarray | None
    sensors: dict[str, str]

    def after(self, earlier: "Motion") -> "Motion":
        """The motion from before an earlier scan, which is then skipped."""
        transport = se3.transport(self.step.T_last_base)
        drift = transport @ earlier.step.drift @ transport.T
        step = replace(
            self.step,
            T_last_base=earlier.step.T_last_base @ self.step.T_last_base,
            covariance=drift + self.step.covariance,
            drift=drift + self.step.drift,
            witnesses=earlier.step.witnesses & self.step.witnesses,
        )
        return replace(self, step=step)

    def again(self) -> "Motion":
        """The same scan once more, with no move."""
        none = np.zeros((6, 6))
        still = replace(self.step.coupled(0), T_last_base=np.eye(4), covariance=none, drift=none)
        return replace(self, step=still, is_first=False, surprise=0.0, predicted_std_m=0.0)
