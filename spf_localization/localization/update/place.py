"""One hypothesis: a track, and the evidence for it."""

from dataclasses import dataclass, field, replace

import numpy as np

from spf_localization.localization.scoring.point_classes import COLUMNS, count_classes
from spf_localization.localization.scoring.view import View
from spf_localization.localization.update.track import Track
from spf_localization.mapping.point_map import PointMap

MAX_PLACES = 8
# No place is ever surer than these log odds, so that later evidence can still overturn it.
MAX_LOG_ODDS = 12.0


@dataclass(frozen=True, eq=False)
class Place:
    """Its log weight sums what the prior and earlier views gave, the current view, and GNSS."""

    track: Track
    past_log_odds: float = 0.0
    view_log_odds: float = 0.0
    counts: np.ndarray = field(default_factory=lambda: np.zeros(COLUMNS))
    # Whether an unbroken chain of steps leads back to a given pose; to the state `tracking`.
    is_given: bool = False
    was_tracked: bool = False
    # How far it was picked for fitting the current view. See `EvidenceModel.judge`.
    selection_bias: float = 1.0
    # What the fixes give it, against a place far from them.
    gnss_log_odds: float = 0.0

    @property
    def log_weight(self) -> float:
        """Up to a constant that all hypotheses share."""
        return self.past_log_odds + self.view_log_odds + self.gnss_log_odds

    @property
    def map_log_weight(self) -> float:
        """The same without GNSS."""
        return self.past_log_odds + self.view_log_odds

    def classified(self, point_map: PointMap, view: View) -> "Place":
        """The place with the view's classes counted under its pose."""
        rays = view.with_scan(self.track.points).rays
        return replace(self, counts=count_classes(point_map, self.track.T_local_base, *rays))

    def resized(self, particles: int) -> "Place":
        """The place with another number of particles."""
        return replace(self, track=self.track.resized(particles))


def with_gnss(places: list[Place], log_odds: np.ndarray) -> list[Place]:
    """The places with what the fixes give each."""
    pairs = zip(places, log_odds.tolist(), strict=True)
    return [replace(place, gnss_log_odds=value) for place, value in pairs]


def with_shares(places: list[Place], log_weights: np.ndarray, particles: int) -> list[Place]:
    """The places with one particle each, and the rest shared by the roots of their weights."""
    shares = np.exp((log_weights - log_weights.max()) / 2).cumsum()
    spare = np.diff(np.round(shares / shares[-1] * (particles - len(places))), prepend=0)
    return [place.resized(1 + int(count)) for place, count in zip(places, spare, strict=True)]
