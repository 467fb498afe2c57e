"""What the motion stage hands on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import ThinnedScan
from spf_localization.localization.motion.state import MotionState


@dataclass(frozen=True, eq=False)
class Step:
    """One motion model's move since the last scan. Covariances are 6 x 6, in the base frame."""

    T_last_base: np.ndarray
    # The error that stays and adds up from step to step, and the error of this scan alone.
    drift: np.ndarray
    jitter: np.ndarray
    twist: np.ndarray
    twist_covariance: np.ndarray
    # The (4, M) points to match, deskewed.
    points: np.ndarray
    # The odometry's state if this model is right.
    state: MotionState


class TwistFix(NamedTuple):
    """What the prior map says of a step's twist."""

    step: Step
    correction: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Motion:
    """The odometry's result for one scan."""

    stamp_s: float
    thinned: ThinnedScan
    # The step that the odometry chose, then those of other models, for a track that it misleads.
    candidates: list[Step]
    is_first: bool
    # The log of how many times more than usual the scan missed the local map.
    surprise: float
    # Whether every return is so near that it may move with the sensor, as in a lift.
    enclosed: bool
    # Whether the scan is unusable, and neither wheels nor an IMU measured the step.
    is_coasting: bool
    # Whether the step rests on the local map's first two scans alone, with nothing to check it.
    is_unchecked: bool
    # Against gravity, if an IMU is in use.
    up_base: np.ndarray | None
    # By how much a constant twist misplaces the start of a sweep whose turn is not steady.
    unsteady_rad: float
    # Deskews any (4, M) points of this scan; and those of the scan before, if that is now better.
    deskew: Callable[[np.ndarray], np.ndarray]
    deskew_previous: Callable[[np.ndarray], np.ndarray] | None

    @property
    def step(self) -> Step:
        """The step that the odometry chose."""
        return self.candidates[0]

    def after(self, earlier: "Motion") -> "Motion":
        """The motion from before an earlier scan, which is then skipped."""
        transport = se3.transport(self.step.T_last_base)
        step = replace(
            self.step,
            T_last_base=earlier.step.T_last_base @ self.step.T_last_base,
            drift=transport @ earlier.step.drift @ transport.T + self.step.drift,
        )
        return replace(self, candidates=[step])
