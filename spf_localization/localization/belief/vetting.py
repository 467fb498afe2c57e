"""What it takes to believe a place: it must stand out in fresh searches."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.localization.belief.health import FAINT, PLAUSIBLE, far_quality, quality
from spf_localization.localization.belief.inspection import DECISIVE, Inspection

# A fit this good is no chance fit. A fair one is not either, if rivals miss this many times more.
_CONVINCING, _FAIR, _MISSES_RATIO = 0.85, 0.5, 1.7
# Any other must stand out from two viewpoints this far apart. A chance fit, such as one corner
# in another, does not survive the way between them.
_APART_M = 8.0
_LAPSE = 0.1
_BLURRED_M = 0.08
# A view of one bare wall fits every wall, and some of them a trifle better.
_TRIFLING_FIT, _TELLING_FIT = 0.02, 0.05


@dataclass(frozen=True)
class Margins:
    """How a favourite compares with the other places that a search found, in log odds."""

    over_best: float = -math.inf
    # Over the best place that there was no room to track.
    over_untracked: float = -math.inf
    # Over a place far enough down the list to show what chance achieves.
    over_chance: float = -math.inf
    # The best of any other place.
    rival_quality: float = 1.0
    rival_fit: float = 1.0
    bare_view: bool = False

    @property
    def alone(self) -> bool:
        """Whether no other place comes near."""
        return min(self.over_best, self.over_untracked) > DECISIVE

    def deficit(self, seen: Inspection) -> float:
        """The log odds by which a rival beat the favourite, if it did so in earnest."""
        if self.rival_fit > seen.fit + _TELLING_FIT:
            return max(-self.over_best, 1.0)
        beaten = self.over_best < -0.5 and self.rival_fit > seen.fit + _TRIFLING_FIT
        return -self.over_best if beaten else 0.0


def bears_out_given_pose(seen: Inspection, noise_m: float, margins: Margins) -> bool:
    """Whether a given pose with a middling fit is believable, after a search of the whole map."""
    if margins.over_chance < DECISIVE:
        return False
    if quality(seen) < PLAUSIBLE:
        # In a map too small to show what chance achieves, standing out means nothing.
        return quality(seen) > FAINT and margins.alone and margins.over_chance < math.inf
    if noise_m > _BLURRED_M:
        # A blurred map explains the fit, so it is enough to hold level.
        return margins.alone or margins.rival_fit < seen.fit + _TRIFLING_FIT
    # Rivals may trail only for their rays through walls, which says nothing for this place.
    return margins.alone and margins.rival_fit < seen.fit - _TELLING_FIT


class Vetting:
    """One track's record against searches."""

    def __init__(self) -> None:
        self._challenged_at_m: np.ndarray | None = None
        self._stood_out_at_m: np.ndarray | None = None
        self._passed_at_quality: float | None = None
        self._close_call_at_m: np.ndarray | None = None

    def is_due(self, position_m: np.ndarray) -> bool:
        """Whether a search from here would say something new."""
        last_m = self._challenged_at_m
        return last_m is None or math.dist(position_m, last_m) > _APART_M / 2

    def proposed(self, position_m: np.ndarray, margins: Margins) -> None:
        """The search that found the track counts as a first viewpoint."""
        if margins.alone:
            self._stood_out_at_m = position_m

    def challenged(
        self, position_m: np.ndarray, seen: Inspection, margins: Margins, rivals_tracked: bool
    ) -> None:
        """Take in a later search. Rivals that are tracked can be beaten afterwards."""
        self._challenged_at_m, now = position_m, quality(seen)
        if now < PLAUSIBLE:
            return
        close = margins.rival_fit > seen.fit - _TELLING_FIT
        # A search places a bare wall only roughly, so even the true place may trail a little.
        slight = margins.bare_view and close
        if far_quality(seen) > _CONVINCING and rivals_tracked and not slight:
            passed = margins.over_untracked > DECISIVE
        elif passed := margins.alone:
            if self._stood_out_at_m is None:
                self._stood_out_at_m = position_m
            clear = 1 - margins.rival_quality > _MISSES_RATIO * (1 - now)
            passed = math.dist(position_m, self._stood_out_at_m) > _APART_M
            passed |= clear and far_quality(seen) > _FAIR and not slight
        if passed:
            self._passed_at_quality = now
            self._close_call_at_m = position_m if close else None

    def holds(self, inspection: Inspection | None) -> bool:
        """Whether the track has passed, and has fitted about as well ever since."""
        if self._passed_at_quality and quality(inspection) < self._passed_at_quality - _LAPSE:
            self._passed_at_quality = None
        return self._passed_at_quality is not None

    def claim_second_look(self, position_m: np.ndarray) -> bool:
        """True once, when the robot has left the view on which it narrowly beat a look-alike."""
        if self._close_call_at_m is None or math.dist(position_m, self._close_call_at_m) < _APART_M:
            return False
        self._close_call_at_m = None
        return True

    def start_afresh(self) -> None:
        """A track that was believed and is lost must earn it again."""
        self._challenged_at_m = self._stood_out_at_m = self._passed_at_quality = None
