"""Which way is up in a map of any orientation.

The ground gives the direction roughly, and what stands on it the sign. Ground may slope, so walls,
trunks and poles correct it as far as the map has them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.mapping.places import tilts
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, ROUGHNESS, fit_surfels
from spf_localization.survey.samples import districts
from spf_localization.survey.standing import furniture_log_odds, ground_log_odds

# Small rooms show their planes at the first size; blurred walls and thick trunks at the second.
_FINE_M, _COARSE_M = 0.25, 0.5
_MAX_VOXELS = 600_000
_PATCHES = 12_000
_NEIGHBOURS = 30
# A patch is a plane, or a line, if it is this much thinner than it is wide, or long.
_PLANE_RATIO, _LINE_RATIO = 0.25, 0.4
# The ground's normals lie this close to their mean.
_GROUND_RAD = math.radians(15)
_LEVEL_COS = math.cos(2 * _GROUND_RAD)
_SAME_AXIS_COS = math.cos(math.radians(50))
# Slopes have a long tail: most sites are within the first, and roads end at about the second.
_USUAL_SLOPE_RAD, _MAX_SLOPE_RAD = math.radians(2), math.radians(25)
# How far from plumb a patch of wall or trunk seems, and how many voxels err together.
_PLUMB_RAD = math.radians(2)
_VOXELS_PER_THING = 100
# No site is lower than a storey with its slab. What is thinner is a passage, seen from its side.
_STOREY_M = 4.0
# Nearly all maps have about +z up. Another axis must make the site this much wider than high, and
# the other sign must have these log odds.
_DECISIVE_FLATNESS = 2.2
_DECISIVE_LOG_ODDS = 1.0
# If z is off by more than a mount leans, nobody chose it, and a small lead will do.
_UNTILTED_COS, _TILTED_LEAD = math.cos(math.radians(6)), 0.5
# What log odds for its sign add to an axis's log flatness, and the most that they can.
_SIGN_WORTH, _MAX_SIGN_WORTH = 0.4, 1.0
# Up is shown if at least this share of the patches is level or upright.
_MIN_SHARE = 0.02


class _Patches(NamedTuple):
    """The (N, 3) normals and (M, 3) directions of the planes and lines among evenly drawn spots."""

    normals: np.ndarray
    lines: np.ndarray
    drawn: int
    # The share of an independent measurement that each is.
    worth: float


class _Axis(NamedTuple):
    """A direction that may be the ground's normal, and the evidence for it and for its sign."""

    direction: np.ndarray
    score: float
    log_odds: float


def ground_up(points_m: np.ndarray, hint_up: np.ndarray | None = None) -> np.ndarray | None:
    """The unit vector that points up in a map of (N, 3) points; None if the map does not show it.

    `hint_up`, within about 45 degrees, settles the axis and its sign. Without it, a map that looks
    the same on its side or its head, as a bare corridor does, is taken to have about +z up.
    """
    fine_m = districts([points_m], _FINE_M, _MAX_VOXELS)
    coarse_m = districts([fine_m], _COARSE_M, _MAX_VOXELS)
    if len(coarse_m) < 2 * _NEIGHBOURS:
        return None
    middle_m = np.median(coarse_m, axis=0)
    fine_m, coarse_m = fine_m - middle_m, coarse_m - middle_m
    patches = _patches([fine_m, coarse_m])
    directions = _main_directions(patches.normals)
    if hint_up is not None:
        hint_up = hint_up / np.linalg.norm(hint_up)
        directions = [d for d in directions if abs(d @ hint_up) > _SAME_AXIS_COS] or [hint_up]
    if not directions:
        return None
    surfels = fit_surfels(coarse_m, coarse_m)
    axes = [_weighed(direction, surfels) for direction in directions]
    if hint_up is None:
        rough = _likeliest(axes, fine_m)
    else:
        rough = max(axes, key=lambda axis: axis.score).direction
        rough = math.copysign(1, rough @ hint_up) * rough
    up = _plumbed(patches, rough)
    is_level = np.abs(patches.normals @ up) > math.cos(_MAX_SLOPE_RAD)
    is_upright = np.abs(patches.normals @ up) < _PLUMB_RAD
    return up if (is_level | is_upright).sum() > _MIN_SHARE * patches.drawn else None


def levelled(up: np.ndarray) -> np.ndarray:
    """The 4 x 4 of the smallest rotation that takes `up` to +z."""
    T_level_map = np.eye(4)
    T_level_map[:3, :3] = tilts(np.asarray(up)[None] / np.linalg.norm(up))[0].T
    return T_level_map


def _patches(clouds_m: list[np.ndarray]) -> _Patches:
    rng = np.random.default_rng(0)
    neighbourhoods_m = []
    for cloud_m in clouds_m:
        spots_m = cloud_m[np.sort(rng.permutation(len(cloud_m))[:_PATCHES])]
        tree = cKDTree(cloud_m, balanced_tree=False, compact_nodes=False)
        neighbourhoods_m.append(cloud_m[tree.query(spots_m, _NEIGHBOURS)[1]])
    near_m = np.concatenate(neighbourhoods_m)
    near_m -= near_m.mean(axis=1, keepdims=True)
    variances_m2, axes = np.linalg.eigh(near_m.transpose(0, 2, 1) @ near_m)
    thickness, width, length = np.sqrt(np.maximum(variances_m2, 0)).T
    is_line = width < _LINE_RATIO * length
    is_plane = (thickness < _PLANE_RATIO * width) & ~is_line
    worth = min(len(clouds_m[0]) / len(near_m) / _VOXELS_PER_THING, 1.0)
    return _Patches(axes[is_plane, :, 0], axes[is_line, :, 2], len(near_m), worth)


def _nearness(sines2: np.ndarray, width_rad: float) -> np.ndarray:
    """A Gaussian of angles, given by their squared sines."""
    return np.exp(-0.5 / width_rad**2 * sines2)


def _main_directions(normals: np.ndarray) -> list[np.ndarray]:
    """The modes of the normals, and the line of the walls in case the ground is missing."""
    modes: list[np.ndarray] = []
    while len(normals) and len(modes) < 3:
        some = normals[:: 1 + len(normals) // 1000]
        mode = some[_nearness(1 - (some @ some.T) ** 2, _GROUND_RAD).sum(axis=0).argmax()]
        for _ in range(10):
            cosines = normals @ mode
            mode = (cosines * _nearness(1 - cosines**2, _GROUND_RAD)) @ normals
            mode /= np.linalg.norm(mode)
        modes.append(mode)
        normals = normals[np.abs(normals @ mode) < _SAME_AXIS_COS]
    if len(modes) > 1:
        across = np.cross(modes[0], modes[1])
        across /= np.linalg.norm(across)
        if np.abs(np.array(modes) @ across).max() < _LEVEL_COS:
            modes.append(across)
    return modes


def _weighed(direction: np.ndarray, surfels: np.ndarray) -> _Axis:
    """A site is wider than it is high, and things stand on one side of its ground."""
    direction = math.copysign(1, direction[2]) * direction
    R_map_upright = tilts(direction[None])[0]
    upright_m = surfels[:, :3] @ R_map_upright
    is_level = np.abs(surfels[:, NORMAL] @ direction) > _LEVEL_COS
    is_level &= surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS
    log_odds = ground_log_odds(upright_m[is_level], upright_m[~is_level])
    narrowest = np.linalg.eigh(np.cov(upright_m[:, :2].T))[1][:, 0]
    spans = [upright_m[:, :2] @ narrowest, upright_m[:, 2]]
    width_m, height_m = np.maximum(
        np.ptp(np.quantile(spans, [0.1, 0.9], axis=1), axis=0), _STOREY_M
    )
    score = math.log(width_m / height_m) + min(_SIGN_WORTH * abs(log_odds), _MAX_SIGN_WORTH)
    return _Axis(direction, score, log_odds)


def _likeliest(axes: list[_Axis], fine_m: np.ndarray) -> np.ndarray:
    best = max(axes, key=lambda axis: axis.score)
    usual = max(axes, key=lambda axis: axis.direction[2])
    bar = usual.score + _TILTED_LEAD
    if usual.direction[2] > _UNTILTED_COS:
        bar = max(usual.score, 0) + math.log(_DECISIVE_FLATNESS)
    if usual.direction[2] > _LEVEL_COS and best.score < bar:
        best = usual
    log_odds = best.log_odds + furniture_log_odds(fine_m @ tilts(best.direction[None])[0])
    is_inverted = log_odds < -_DECISIVE_LOG_ODDS * best.direction[2]
    return -best.direction if is_inverted else best.direction


def _plumbed(patches: _Patches, ground: np.ndarray) -> np.ndarray:
    """The direction near the ground's normal that most walls and lines are plumb to."""
    normals = patches.normals[np.abs(patches.normals @ ground) < math.sin(1.5 * _MAX_SLOPE_RAD)]
    lines = patches.lines[np.abs(patches.lines @ ground) > math.cos(1.5 * _MAX_SLOPE_RAD)]

    def nearness(ups: np.ndarray, width_rad: float, one_in: int = 1) -> np.ndarray:
        sines2 = [(normals[::one_in] @ ups.T) ** 2, 1 - (lines[::one_in] @ ups.T) ** 2]
        return _nearness(np.concatenate(sines2), width_rad)

    def steepness(ups: np.ndarray) -> np.ndarray:
        return 1 + (1 - (ups @ ground) ** 2) / _USUAL_SLOPE_RAD**2

    steps = np.arange(-12, 13) * _MAX_SLOPE_RAD / 12
    tried = np.array([(x, y, 1) for x in steps for y in steps]) @ tilts(ground[None])[0].T
    tried /= np.linalg.norm(tried, axis=1, keepdims=True)
    one_in = 1 + (len(normals) + len(lines)) // 4000
    # Less what foliage gives every direction.
    plumb = nearness(tried, _PLUMB_RAD, one_in) - nearness(tried, 3 * _PLUMB_RAD, one_in) / 3
    scores = one_in * patches.worth * plumb.sum(axis=0) - 2 * np.log(steepness(tried))
    up = tried[scores.argmax()]
    # Hedges and trees lean every way, and those that happen to be plumb say little.
    sharpness = max(plumb[:, scores.argmax()].sum(), 0) / (
        nearness(up, _PLUMB_RAD, one_in).sum() + 1
    )
    for _ in range(30):
        weights = sharpness**2 * patches.worth * nearness(up, _PLUMB_RAD) / _PLUMB_RAD**2
        of_walls, of_lines = np.split(weights, [len(normals)])
        costs = (of_walls * normals.T) @ normals - (of_lines * lines.T) @ lines
        costs -= np.outer(ground, ground) / (steepness(up) * _USUAL_SLOPE_RAD**2)
        up = np.linalg.eigh(costs)[1][:, 0]
    return math.copysign(1, up @ ground) * up
