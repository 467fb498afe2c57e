"""Tries a prepared map from many viewpoints, as the localizer would."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spf_localization.localization.update.split import UNTRACKED_LOG_ODDS
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey.checking.copies import Copy, as_copy
from spf_localization.survey.checking.viewpoints import find_viewpoints, seen_from, spread_out
from spf_localization.survey.checking.weak_places import (
    WeakPlace,
    rivals_of,
    weakness,
)

_VIEWPOINTS, _SEARCHES = 300, 36
_RIVALS_AS_COPIES = 3
_SURFELS_FOR_COPIES = 500_000


class LookAlike(NamedTuple):
    """Two positions in the map frame, and the log odds of the first on a view from there."""

    position_m: np.ndarray
    other_m: np.ndarray
    log_odds: float


@dataclass(eq=False)
class Inspection:
    """What was tried and found. Positions are the sensor's, in the map frame."""

    tried_m: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    searches: int = 0
    weak: list[WeakPlace] = field(default_factory=list)
    look_alikes: list[LookAlike] = field(default_factory=list)
    copies: list[Copy] = field(default_factory=list)


def inspect(point_map: PointMap, up: np.ndarray) -> Inspection:
    """Look for open directions from all viewpoints, and search the map from some of the rest."""
    poses = find_viewpoints(point_map, up, _VIEWPOINTS)
    found = Inspection(poses[:, :3, 3] + point_map.origin_m)
    weak = [weakness(point_map, pose, seen_from(point_map, pose)) for pose in poses]
    found.weak = [place for place in weak if place]
    poses = poses[[place is None for place in weak]]
    surfels = _some_surfels(point_map)
    for pose in poses[spread_out(poses[:, :3, 3], _SEARCHES)]:
        found.searches += 1
        rivals = rivals_of(point_map, pose, seen_from(point_map, pose))
        copies = [as_copy(point_map, surfels, pose, T) for T in rivals.poses[:_RIVALS_AS_COPIES]]
        found.copies += [copy for copy in copies if copy and copy.overlaps]
        # The localizer would keep such a rival as a hypothesis. A view of the map itself fits
        # better than a real one would, so the twin of a whole site counts whatever the lead.
        if copies and (rivals.log_odds[0] < UNTRACKED_LOG_ODDS or copies[0]):
            here_m, there_m = (T[:3, 3] + point_map.origin_m for T in (pose, rivals.poses[0]))
            found.look_alikes.append(LookAlike(here_m, there_m, float(rivals.log_odds[0])))
    return found


def _some_surfels(point_map: PointMap) -> np.ndarray:
    """An even part of them, read in stretches so that a large map does not stay in memory."""
    one_in = 1 + len(point_map) // _SURFELS_FOR_COPIES
    parts = []
    for start in range(0, len(point_map), _SURFELS_FOR_COPIES):
        parts.append(point_map.surfels[start : start + _SURFELS_FOR_COPIES : one_in].copy())
        point_map.trim()
    return np.concatenate(parts)
