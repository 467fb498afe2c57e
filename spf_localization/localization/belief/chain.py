"""The rule for trust: a step is a link in the chain if the odometry or the prior map vouches.

A scan's surprise on a map is the log of how many times worse than usual it fits that map.
"""

import math
from dataclasses import dataclass

from spf_localization.localization import se3
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.point_classes import (
    CLUTTER,
    GROUND,
    count_classes,
    fit_of,
)
from spf_localization.localization.update.descent import BASIN_M
from spf_localization.localization.update.split import Split
from spf_localization.localization.update.track import Track
from spf_localization.mapping.point_map import PointMap

# On real recordings over nine sound steps in ten surprise less than this. A map vouches less and
# less over this much more, which nineteen wrong steps in twenty exceed.
_USUAL_SURPRISE = 0.15
_DOUBTFUL_SPAN = 0.4
# A step that is this uncertain could have ended anywhere.
_UNKNOWN_STEP_M = 2.0
# This share of the steps between sparse real scans is metres wrong, with no sign of it.
_GROSS_ERROR_RATE = 0.01
# The usual misfit follows that of about so many scans, and its spread that of so many.
_MISFIT_SCANS, _SPREAD_SCANS = 3.3, 20
_MIN_MISSES = 10


@dataclass(frozen=True)
class ScanFit:
    """How well the last scan fits the prior map at the likeliest place."""

    # The share of its points that lie on the map.
    share: float = 0.0
    # Its surprise beyond the usual. None if the map does not hold the pose, and so cannot vouch.
    excess: float | None = None
    usual_misfit: float | None = None
    # The mean square of the recent surprises: some drives see something new on every scan.
    surprise2: float = (_USUAL_SURPRISE / 3) ** 2
    # For how many scans the sensor has been enclosed by walls that are mostly not on the map.
    cabin_scans: int = 0

    @property
    def is_usual(self) -> bool:
        """Whether the scan fits about as well as the last few did."""
        return self.excess is not None and self.excess < 0

    def updated(self, point_map: PointMap, track: Track, motion: Motion) -> "ScanFit":
        """The fit of the next scan."""
        scan = (track.points, motion.thinned.origins)
        counts = count_classes(point_map, track.T_local_base, *scan, as_evidence=False)
        share = fit_of(counts)
        if not motion.thinned.usable:
            return ScanFit(share, None, self.usual_misfit, self.surprise2)
        # A crowd hides the map, and says nothing against the pose.
        counts[CLUTTER] = 0
        misfit = (MODEL.costs(counts) + _MIN_MISSES) / (sum(counts[GROUND:].tolist()) + _MIN_MISSES)
        # A changed site leaves the rest of the scan as tight as it was, and a wrong place does not.
        misfit = (misfit + MODEL.floor_share) * MODEL.looseness(counts)
        usual = self.usual_misfit or misfit
        surprise = math.log(misfit / usual)
        excess = surprise - min(max(_USUAL_SURPRISE, 3 * math.sqrt(self.surprise2)), _DOUBTFUL_SPAN)
        return ScanFit(
            share,
            excess if track.support[-1] > 0.5 else None,
            usual + (misfit - usual) / _MISFIT_SCANS,
            self.surprise2 + (min(surprise**2, _DOUBTFUL_SPAN**2) - self.surprise2) / _SPREAD_SCANS,
            self.cabin_scans + 1 if motion.thinned.is_enclosed and share < 0.5 else 0,
        )


def chance_of_break(motion: Motion, fit: ScanFit, split: Split | None) -> float:
    """The chance that the robot is not where the last step and the update have put it."""
    step_std_m = se3.position_std_m(motion.step.covariance)
    is_unknown = fit.excess is None and step_std_m > _UNKNOWN_STEP_M
    # Wheels witness a step over their floor, and that of a cabin may move.
    if motion.is_first or is_unknown or fit.cabin_scans == 1:
        return 1.0
    on_local = _clipped((motion.surprise - _USUAL_SURPRISE) / _DOUBTFUL_SPAN)
    if split is None:
        return on_local**2
    spans = on_local if fit.excess is None else fit.excess / _DOUBTFUL_SPAN
    if not split.tracks[0].followed_odometry:
        step_std_m = max(step_std_m, split.tracks[0].carried_m)
    return max(
        # Neither the odometry nor the prior map vouches.
        max(on_local, _wide(max(step_std_m, motion.predicted_std_m))) * _clipped(spans),
        # Nothing witnessed the step, and the map does not single out the place.
        max(on_local**2, 0.0 if motion.step.witnesses else _wide(step_std_m)) * split.by_chance,
        # The map objects so strongly that even a witness may be wrong.
        _GROSS_ERROR_RATE * _clipped(spans - 1),
    )


def _wide(std_m: float) -> float:
    return _clipped((std_m - BASIN_M) / (_UNKNOWN_STEP_M - BASIN_M))


def _clipped(share: float) -> float:
    return min(max(share, 0.0), 1.0)
