"""The scans round keyframes, in the forms that the localizer's matcher, search and score take."""

import logging

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import invert
from spf_localization.localization.inputs.thinning import BODY_RADIUS_M, MIN_POINTS
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.levelling import levellings
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.preparation import prepare
from spf_localization.mapping.up import Z_UP
from spf_localization.survey.building.chain import Chain

# Coarser than a finished map's, since the search only has to land in the matcher's basin.
_SEARCH_VOXEL_M = 0.3
# The search's lattice takes no point from further off than 40 m.
_SEARCH_RANGE_M = 50.0
VIEW_M, _VIEW_SCANS, _VIEW_POINTS = 10.0, 12, 40_000
_SURFACE_M, _SURFACE_SCANS, _SURFACE_POINTS = 15.0, 20, 60_000
_NODE_M, _NODE_SCANS, _NODE_POINTS = 5.0, 4, 16_000
_FLOORS, _FLOOR_POINTS = 5, 2000


def rays_near(
    chain: Chain, node: int, way_m: float, max_scans: int, max_points: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (4, M) points and (3, M) origins within a way of a keyframe, along its axes.

    The nearest scan's come first.
    """
    centre = chain.keyframes[node]
    at_m = chain.along_m[centre]
    first, end = np.searchsorted(chain.along_m, (at_m - way_m, at_m + way_m + 1e-9))
    scans = np.arange(first, end)[chain.are_placed[first:end]]
    if len(scans) > max_scans:
        # Half are spread along the way, and half through time, in which the sensor may have turned.
        ways_m = chain.along_m[scans] - chain.along_m[scans[0]]
        ranks = ways_m / max(ways_m[-1], 1e-9) + np.linspace(0, 1, len(scans))
        middles = (np.arange(max_scans) + 0.5) / max_scans * ranks[-1]
        scans = scans[np.unique(np.searchsorted(ranks, middles))]
    T_node_odom = invert(chain.T_odom_base[centre])
    rays = [np.empty((6, 0), np.float32)]
    for scan in scans[np.argsort(abs(scans - centre), kind="stable")].tolist():
        fans = chain.store[scan]
        stride = 1 + sum(len(fan.points_m) for fan in fans) * len(scans) // (max_points + 1)
        for fan in fans:
            # An odd stride does not keep to the same few beams.
            fan = fan._replace(points_m=fan.points_m[scan % stride :: stride | 1])
            origin_m, points_m = fan.moved(T_node_odom @ chain.T_odom_base[scan])
            gaps_m = points_m - origin_m
            points_m = points_m[np.einsum("ij,ij->i", gaps_m, gaps_m) > BODY_RADIUS_M**2]
            rays.append(np.empty((6, len(points_m)), np.float32))
            rays[-1][:3], rays[-1][3:] = points_m.T, origin_m[:, None]
    joined = np.hstack(rays)
    return np.vstack([joined[:3], np.zeros_like(joined[:1])]), joined[3:]


def fill_surfaces(chain: Chain, node: int, local_map: LocalMap) -> None:
    """Fill a local map along a keyframe's axes. Its mean shifts are the rays that saw a plane."""
    points, origins = rays_near(chain, node, _SURFACE_M, _SURFACE_SCANS, _SURFACE_POINTS)
    local_map.clear()
    local_map.insert(np.eye(4), points, 0.0, points[:3] - origins)


def own_rays(chain: Chain, node: int) -> tuple[np.ndarray, np.ndarray]:
    """`rays_near` for the stretch that a keyframe stands for."""
    return rays_near(chain, node, _NODE_M, _NODE_SCANS, _NODE_POINTS)


def usual_range_m(chain: Chain, node: int) -> float:
    """How far a keyframe sees: the mean distance of its scan's points."""
    points_m = np.vstack([fan.points_m[::7] for fan in chain.store[chain.keyframes[node]]])
    return max(float(np.linalg.norm(points_m, axis=1).sum()) / (len(points_m) + 1), BODY_RADIUS_M)


def view_at(chain: Chain, node: int, T_new_node: np.ndarray | None = None) -> View:
    """What the robot saw round a keyframe, turned as the pose `T_new_node` is, if that is given."""
    points, origins = _within_range(*rays_near(chain, node, VIEW_M, _VIEW_SCANS, _VIEW_POINTS))
    if T_new_node is not None:
        points[:3], origins[:] = T_new_node[:3, :3] @ points[:3], T_new_node[:3, :3] @ origins
    return View.of_rays(points, origins)


def mean_floor(chain: Chain, nodes: np.ndarray, T_map_node: np.ndarray) -> np.ndarray:
    """Roughly up: the mean, over a few keyframes, of gravity's direction or else the floor's."""
    ups = []
    for row in np.unique(np.linspace(0, len(nodes) - 1, _FLOORS).astype(int)):
        up = chain.links[chain.keyframes[nodes[row]]].up_base
        if up is None:
            points, origins = rays_near(chain, nodes[row], _NODE_M, _NODE_SCANS, _FLOOR_POINTS)
            if points.shape[1] < MIN_POINTS:
                continue
            up = levellings(points[:3].T.astype(float), origins[:, 0].astype(float))[0][0].up
        ups.append(T_map_node[row, :3, :3] @ up)
    return np.mean(ups, axis=0) if ups else Z_UP


def points_of(chain: Chain, node: int, T_map_node: np.ndarray) -> np.ndarray:
    """(N, 3) points that stand for a keyframe's stretch of the way."""
    points = _within_range(*own_rays(chain, node))[0]
    return points[:3].T @ T_map_node[:3, :3].T + T_map_node[:3, 3]


def search_map(chain: Chain, nodes: np.ndarray, T_map_node: np.ndarray) -> PointMap | None:
    """The prepared map of some keyframes at their poses. None if they saw too little."""
    chunks = (points_of(chain, *each) for each in zip(nodes.tolist(), T_map_node, strict=True))
    # The preparation's progress is news only for a user's own map.
    log = logging.getLogger(prepare.__module__)
    was_disabled, log.disabled = log.disabled, True
    try:
        return PointMap.from_points(chunks, _SEARCH_VOXEL_M, "+z")
    except InputError:
        return None
    finally:
        log.disabled = was_disabled


def _within_range(points: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_near = np.einsum("ij,ij->j", points, points) < _SEARCH_RANGE_M**2
    return points.compress(is_near, axis=1), origins.compress(is_near, axis=1)
