"""Where the localizer's own analyses, run on views of the map itself, leave the pose in doubt."""

from typing import NamedTuple

import numpy as np

from spf_localization.geometry import local
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import MIN_POINTS
from spf_localization.localization.registration.degeneracy import ALL_DEGENERATE
from spf_localization.localization.registration.icp import METRES, linearize_at
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.candidates import find_candidates
from spf_localization.localization.search.levelling import Levelling
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.up import Z_UP
from spf_localization.survey.checking.viewpoints import SENSOR_HEIGHT_M

_NOISE_M = 0.1
# A rival is another place if it moves the view's points by this much.
_APART_M = 1.3
# The entries of a step in the sensor's frame that each word stands for.
_MOVES = {"position": [0, 1], "height": [2], "tilt": [3, 4], "heading": [5]}


class WeakPlace(NamedTuple):
    """A position in the map frame, and what a view from there leaves open, in words."""

    position_m: np.ndarray
    open_parts: list[str]


class Rivals(NamedTuple):
    """(N, 4, 4) other poses that fit a view, likeliest first, and the true one's lead on each."""

    poses: np.ndarray
    log_odds: np.ndarray


def weakness(point_map: PointMap, T_local_sensor: np.ndarray, view: View) -> WeakPlace | None:
    """None if the view holds the pose in every direction."""
    degeneracy = ALL_DEGENERATE
    if view.points.shape[1] >= MIN_POINTS:
        surfaces = MapSurfaces(point_map, Config())
        paired = linearize_at(surfaces, view.points, T_local_sensor, np.zeros(12), _NOISE_M)
        degeneracy = paired.degeneracy
    if not degeneracy.directions.size:
        return None
    # How much of each entry lies in the open directions. The largest is at least a sixth.
    shares = (np.linalg.qr(degeneracy.directions * METRES[:, None])[0] ** 2).sum(axis=1)
    parts = [name for name, entries in _MOVES.items() if shares[entries].sum() > 1 / 6]
    return WeakPlace(T_local_sensor[:3, 3] + point_map.origin_m, parts)


def rivals_of(point_map: PointMap, T_local_sensor: np.ndarray, view: View) -> Rivals:
    """The other places that a search of the whole map finds for a view."""
    ways = [Levelling(Z_UP, SENSOR_HEIGHT_M)]
    search = find_candidates(point_map, view, point_map.stands, ways, T_local_sensor[None])
    try:
        while True:
            next(search)
            point_map.trim()
    except StopIteration as finished:
        poses, counts = finished.value
    # The guess stays in front.
    scores = MODEL.scores(counts)
    is_apart = np.linalg.norm(local(poses[0], poses) * METRES, axis=1) > _APART_M
    order = np.argsort(-scores, kind="stable")
    order = order[is_apart[order]]
    return Rivals(poses[order], scores[0] - scores[order])
