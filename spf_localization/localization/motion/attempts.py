"""Judges the motion models' attempts at a scan by how much of it misses the local map."""

import math
from dataclasses import dataclass

from spf_localization.localization.inputs.thinning import MIN_POINTS
from spf_localization.localization.motion.matching import Match
from spf_localization.localization.motion.state import Prediction
from spf_localization.localization.registration.icp import MAX_INNOVATION

# A scan may miss the local map this many times more than usual before the next model is tried.
RETRY_MISS_RATIO = 1.3
_MISS_RATE_FLOOR = 0.06
# A later model must win by this share, and by more if the scan is worth only a few times this many
# independent points.
_MIN_MARGIN = 0.05
_DECISIVE_POINTS = 5.0


@dataclass(frozen=True, eq=False)
class Attempt:
    """One motion model's prediction, matched to the local map."""

    match: Match
    uses_imu: bool
    # How this attempt deskews the local map's first scan, if the map has no other yet.
    seed_prediction: Prediction | None = None


@dataclass(frozen=True)
class Judge:
    """Holds the share of the points that has missed the local map lately."""

    usual_miss_rate: float = 0.3

    def updated(self, miss_rate: float, rate: float) -> "Judge":
        """The judge after a scan, which counts for the share `rate` of its memory."""
        return Judge(self.usual_miss_rate + rate * (miss_rate - self.usual_miss_rate))

    def miss_ratio(self, found: Match) -> float:
        """How many times more than usual the scan misses the local map."""
        if found.registration is None:
            return 1.0
        on_map, paired = found.registration.final.overlap
        floor = _MISS_RATE_FLOOR * paired + MIN_POINTS
        return (paired - on_map + floor) / (self.usual_miss_rate * paired + floor)

    def explains(self, found: Match) -> bool:
        """Whether no further model need be tried."""
        surprised = found.registration and found.registration.innovation > MAX_INNOVATION
        return not surprised and self.miss_ratio(found) < RETRY_MISS_RATIO

    def best(self, attempts: list[Attempt], imu_verified: bool) -> Attempt:
        """The attempt that misses least, with a margin in favour of the earlier ones."""
        first = attempts[0].match.registration
        worth = first.point_weight * first.final.points.shape[1] if first else math.inf
        margin = _MIN_MARGIN + _DECISIVE_POINTS / worth

        def cost(rank: int) -> float:
            found = attempts[rank].match
            if found.registration is None:
                return rank + 10 * (attempts[rank].uses_imu and not imu_verified)
            surprised = found.registration.innovation > MAX_INNOVATION
            return self.miss_ratio(found) * (1 + margin * rank + 0.2 * surprised)

        return attempts[min(range(len(attempts)), key=cost)]
