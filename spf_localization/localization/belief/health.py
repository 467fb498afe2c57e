"""Judges a pose's fit: against fixed bounds at first, then against its own recent level."""

import math
from enum import Enum, auto

from spf_localization.localization.belief.inspection import Inspection

# Below the first, no pose is believed, and below the second only a given one. Up to the third, a
# true pose on an old or cropped map and a chance fit on the wrong one look alike.
FAINT, PLAUSIBLE, STRONG = 0.12, 0.33, 0.65
_THROUGH_WEIGHT = 1.5
_HOPELESS, _BAD_SHARE, _SIMILAR_SHARE = 0.2, 0.6, 0.7
_LEAST_POINTS, _USUAL_LAG = 25, 0.08
# A fall of this many of its usual standard deviations, and at least this much, raises doubt.
_DOUBT_SIGMAS, _LEAST_FALL = 4.0, 0.025
# A fall this large is checked at once, and not only if it lasts.
_ALARMING_FALL = 0.12
# So is one this far below the best level, however slowly it came.
_SUNK = 0.2
# Until it is learnt, the spread is taken to go with the share of points that do not fit.
_FIRST_SPREAD_SHARE, _RATE = 0.15, 0.1


class Verdict(Enum):
    """What one scan says of a track."""

    GOOD = auto()
    DOUBTFUL = auto()
    ALARMING = auto()
    BAD = auto()
    # Too little is in view to say.
    BLIND = auto()


def quality(inspection: Inspection | None) -> float:
    """The fit, less a charge for rays through walls: nothing in the way can cause those."""
    return inspection.fit - _THROUGH_WEIGHT * inspection.through if inspection else 0.0


def far_quality(inspection: Inspection) -> float:
    """The quality, less if far points lag: a wrong pose fits near walls sooner than far ones."""
    lag = inspection.fit - inspection.far_fit if inspection.far_points >= _LEAST_POINTS else 0.0
    return quality(inspection) - max(lag - _USUAL_LAG, 0.0)


def is_blind(inspection: Inspection | None) -> bool:
    """Whether too little is in view, off the ground, for the fit to mean anything."""
    return inspection is None or inspection.clear_points < _LEAST_POINTS


def _clear_quality(inspection: Inspection) -> float:
    return inspection.clear_fit - _THROUGH_WEIGHT * inspection.through


class FitMonitor:
    """The recent level of a track's fit, with nearby clutter set aside."""

    def __init__(self, inspection: Inspection) -> None:
        self._level = self._best_level = _clear_quality(inspection)
        # The level may sink slowly, but not for ever.
        self._floor = min(_HOPELESS, self._level / 2)
        self._variance = min(0.005 + _FIRST_SPREAD_SHARE * (1 - self._level), 0.03) ** 2

    def judge(self, inspection: Inspection | None) -> Verdict:
        """Compare a scan with the level."""
        if inspection is None:
            return Verdict.BLIND
        now, least = _clear_quality(inspection), max(_BAD_SHARE * self._level, self._floor)
        if is_blind(inspection):
            return Verdict.BAD if inspection.through > _HOPELESS else Verdict.BLIND
        far = inspection.far_fit - _THROUGH_WEIGHT * inspection.through
        if now < least and (far < least or inspection.far_points < 2 * _LEAST_POINTS):
            return Verdict.BAD
        fall = max(_DOUBT_SIGMAS * math.sqrt(self._variance), _LEAST_FALL)
        if now < max(self._level - max(fall, _ALARMING_FALL), self._best_level - _SUNK):
            return Verdict.ALARMING
        return Verdict.DOUBTFUL if now < self._level - fall else Verdict.GOOD

    def could_be(self, inspection: Inspection | None) -> bool:
        """Whether a new place fits well enough for a sensor and map that used to agree so."""
        return quality(inspection) > min(max(_SIMILAR_SHARE * self._level, FAINT), STRONG)

    def learn(self, inspection: Inspection) -> None:
        """Take in a scan that was judged good."""
        change = _clear_quality(inspection) - self._level
        self._level += _RATE * change
        self._best_level = max(self._best_level, self._level)
        self._variance += _RATE / 2 * (change**2 - self._variance)
