"""A scan's attempts to fit the local map from several predictions, and which one to believe."""

from dataclasses import dataclass, replace

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.motion.first_scan import FirstScan
from spf_localization.localization.motion.local_map import LARGEST_VOXEL_M
from spf_localization.localization.motion.matching import NEAR_M, Match
from spf_localization.localization.motion.sensors import LIDAR, WHEELS, Prediction
from spf_localization.localization.motion.state import (
    POSE,
    SIZE,
    STEP,
    TWIST,
    MotionState,
    as_error,
)

# A scan may miss the local map this many times more than usual before other predictions are
# tried, and this many before it is taken to show some other place.
_RETRY_MISS_RATIO, ELSEWHERE_MISS_RATIO = 1.3, 2.2
# A correction beyond ICP's basin, which one of many starts has found.
_FAR_M = 0.5
# Real overlap is at least this many points on the map.
MIN_OVERLAP_POINTS = 20
# The 99.99 % region of a correction's 18 entries.
_MAX_INNOVATION = 49.2
# A prediction with fewer sensors must miss this share less, and more if the scan is worth only a
# few times this many points.
_MIN_MARGIN, _DECISIVE_POINTS = 0.05, 5.0
# The last resort: standard deviations of a jolt's step and twist.
JOLT = np.zeros((12, SIZE))
JOLT[:6, POSE] = JOLT[:6, STEP] = np.diag(np.repeat([1.0, 0.15], 3))
JOLT[6:, TWIST] = np.diag(np.repeat([3.0, 1.0], 3))


@dataclass(frozen=True, eq=False)
class Attempt:
    """A prediction, and the state after the scan has corrected it, if it has."""

    prediction: Prediction
    state: MotionState
    found: Match | None = None
    # How many times more than usual the scan misses the local map.
    miss_ratio: float = 1.0
    first_scan: FirstScan | None = None
    # Whether the scan contradicts the local map, or has lost touch with it.
    is_elsewhere: bool = False

    @property
    def is_surprised(self) -> bool:
        """Whether the scan lies further from the prediction than its covariance allows."""
        return self.found is not None and self.found.innovation > _MAX_INNOVATION

    @property
    def is_explained(self) -> bool:
        """Whether no other prediction need be tried."""
        return self.miss_ratio < _RETRY_MISS_RATIO and not self.is_surprised

    @property
    def is_routine(self) -> bool:
        """Whether the scan fits as usual, and about where it was predicted."""
        near = self.found is not None and self.found.correction_m < NEAR_M
        return near and self.is_explained

    @property
    def is_far(self) -> bool:
        """Whether the scan fits outside the prediction's basin."""
        return self.found is not None and self.found.correction_m > _FAR_M

    @property
    def familiarity(self) -> float:
        """What a misfit says against the prediction: 1, falling to 0 as the wheels drive off."""
        if WHEELS not in self.prediction.sensors:
            return 1.0
        # From as far off as the largest voxel is wide, a scan need not resemble the last ones.
        return max(1 - self.prediction.state.step_m / LARGEST_VOXEL_M, 0)

    def judged(self) -> "Attempt":
        """The attempt with `is_elsewhere` set from its fit."""
        # The best of many places fits fairly well by chance, so a far one must fit as usual.
        limit = _RETRY_MISS_RATIO if self.is_far else ELSEWHERE_MISS_RATIO
        return replace(self, is_elsewhere=True) if self.miss_ratio > limit else self

    def has_rival_at(self, other: "Attempt") -> bool:
        """Whether the other may lie in another basin, and the scan does not single this one out."""
        assert self.found
        gap_m = se3.between(self.state.T_last_base, other.state.T_last_base)[:3]
        length2 = float(gap_m @ gap_m)
        is_ambiguous = length2**2 < 4 * gap_m @ self.found.ambiguity[:3, :3] @ gap_m
        # Along a direction that the scan leaves open, a fit ends near the other by chance alone.
        added = self.state.covariance[STEP, STEP] - other.state.covariance[STEP, STEP]
        expected2 = length2 + max(added[:3, :3].trace(), 0)
        return expected2 > _FAR_M**2 and bool(is_ambiguous or self.found.degeneracy.duals.size)

    def witnesses(self, proven: frozenset[str]) -> frozenset[str]:
        """The sensors that vouch for the step. None does for a step that the scan contradicts."""
        others = frozenset() if self.is_elsewhere else self.prediction.sensors & proven
        return others | {LIDAR} if self.found else others


def best_of(attempts: list[Attempt]) -> Attempt:
    """The attempt that misses least, with a margin in favour of the earlier ones."""
    first = attempts[0]
    assert first.found
    if len(attempts) == 1:
        return first
    margin = _MIN_MARGIN + _DECISIVE_POINTS / first.found.worth
    if first.prediction.sensors and not first.is_surprised:
        # Between places that the scan cannot tell apart, the other sensors decide.
        attempts = [attempt for attempt in attempts if not attempt.has_rival_at(first)]
    costs = [
        attempt.miss_ratio * (1 + margin * min(rank, 2)) * _RETRY_MISS_RATIO**attempt.is_surprised
        for rank, attempt in enumerate(attempts)
    ]
    return attempts[costs.index(min(costs))]


def unwitnessed(first: Attempt, best: Attempt) -> Attempt:
    """The step by all sensors, when even the best attempt has no real overlap with the map."""
    assert first.found
    state, familiarity = first.prediction.state, first.familiarity
    fits = first.found.on_map >= MIN_OVERLAP_POINTS and first.miss_ratio < ELSEWHERE_MISS_RATIO
    if fits and not first.is_surprised:
        # A fit that proves nothing is still the best guess.
        state = state.corrected(as_error(first.found.correction[POSE]), state.covariance)
    state = state.widened(JOLT * best.is_elsewhere * familiarity)
    miss_ratio = best.miss_ratio**familiarity
    return Attempt(first.prediction, state, None, miss_ratio, None, best.is_elsewhere)
