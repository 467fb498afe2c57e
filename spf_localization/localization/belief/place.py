"""One hypothesis: a track, and the evidence for it."""

from dataclasses import dataclass, field

import numpy as np

from spf_localization.geometry import local
from spf_localization.localization.scoring.point_classes import CLASSES, count_classes
from spf_localization.localization.scoring.view import View
from spf_localization.localization.update.track import Track
from spf_localization.mapping.point_map import PointMap

# Poses this close converge to one.
SAME_PLACE_M = 0.7
_SAME_HEADING_RAD = 0.1


@dataclass(eq=False)
class Place:
    """Its log weight is what the prior and earlier views gave, plus what the current view gives."""

    track: Track
    past_log_odds: float = 0.0
    view_log_odds: float = 0.0
    counts: np.ndarray = field(default_factory=lambda: np.zeros(CLASSES, int))
    is_given: bool = False
    # How far it was picked for fitting the current view. See `EvidenceModel.judge`.
    selection_bias: float = 1.0

    @property
    def log_weight(self) -> float:
        """Up to a constant that all hypotheses share."""
        return self.past_log_odds + self.view_log_odds

    def classify(self, point_map: PointMap, view: View) -> None:
        """Count the view's classes under the track's pose."""
        points = view.with_scan(self.track.points).points
        self.counts = count_classes(point_map, self.track.T_local_base, points, view.origins)


def same_place(T_local_base: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the other poses would converge to this one."""
    gaps = local(T_local_base, others) ** 2
    near = gaps[..., :3].sum(axis=-1) < SAME_PLACE_M**2
    return near & (gaps[..., 3:].sum(axis=-1) < _SAME_HEADING_RAD**2)
