"""Joins parts that no odometry links: one is localized, with no guess, in the map of the others."""

import math

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Reason, Scan
from spf_localization.survey.building.chain import MEMORY_M, Chain
from spf_localization.survey.building.keyframe_graph import KeyframeGraph
from spf_localization.survey.building.pose_graph import Edge
from spf_localization.survey.building.regions import FOUND_COVARIANCE, Region
from spf_localization.survey.building.submaps import VIEW_M

# The scans are deskewed and within range already.
_CONFIG = Config(deskew=False, min_range_m=0.0, max_range_m=1000.0)
# A scan is taken when the robot has gone this far, or this long has passed.
_STEP_M, _STEP_S = 0.5, 1.0
# A join is checked on some views, and searched round fewer, from as far round it as ICP reaches.
_CHECKED_VIEWS, _SEARCHED_VIEWS, _REFINABLE_M = 8, 3, 0.5


def join_parts(graph: KeyframeGraph) -> bool:
    """Join to the largest part all that overlap it. Returns whether any did."""
    chain, has_joined = graph.chain, False
    while True:
        main = graph.largest_part()
        # A lone scan in a recording is what spray or dust leaves.
        stretches = [s for s in graph.stretches() if len(s) > 1 or not chain.is_guessed(s[0])]
        stretches = [s for s in stretches if graph.may_join(main[0], s[0])]
        if not stretches:
            return has_joined
        region = Region.of(chain, main, graph.poses(main[0])[main])
        count = len(graph.edges)
        for nodes in stretches:
            if region and graph.may_join(main[0], nodes[0]):
                _join(graph, region, nodes)
        if len(graph.edges) == count:
            return has_joined
        has_joined = True


def _join(graph: KeyframeGraph, region: Region, nodes: np.ndarray) -> None:
    """Play an unbroken stretch until it has been tracked over a whole view's way, or to its end."""
    chain, localizer = graph.chain, Localizer(region.point_map, _CONFIG)
    first, last = chain.keyframes[nodes[[0, -1]]].tolist()
    tracked: list[tuple[int, np.ndarray]] = []
    taken = (-math.inf, -math.inf)
    for scan in range(first, last + 1):
        now = chain.along_m[scan], chain.stamps_s[scan]
        is_due = now[0] - taken[0] > _STEP_M or now[1] - taken[1] > _STEP_S or scan == last
        if not (is_due and chain.are_placed[scan]):
            continue
        taken = now
        localizer.add_odometry(now[1], chain.T_odom_base[scan])
        estimate = localizer.update_together(_clouds(chain, scan))
        if estimate is None or estimate.T_map_base is None or estimate.reason is not Reason.ON_MAP:
            tracked = []
            continue
        T_local_base = estimate.T_map_base.copy()
        T_local_base[:3, 3] -= region.point_map.origin_m
        tracked.append((scan, T_local_base))
        if now[0] - chain.along_m[tracked[0][0]] > VIEW_M:
            if _close(graph, region, tracked):
                return
            tracked = []
    if tracked:
        _close(graph, region, tracked)


def _clouds(chain: Chain, scan: int) -> list[tuple[Scan, np.ndarray]]:
    clouds = []
    for origin_m, points_m in chain.store[scan]:
        T_base_sensor = np.eye(4)
        T_base_sensor[:3, 3] = origin_m
        points_m = points_m[:: len(points_m) // decode_budget(_CONFIG) | 1] - origin_m
        clouds.append((Scan(chain.stamps_s[scan], points_m), T_base_sensor))
    return clouds


def _close(graph: KeyframeGraph, region: Region, tracked: list[tuple[int, np.ndarray]]) -> bool:
    """Measure the closure at the keyframe of the tracked scan that is nearest to the region's."""
    chain = graph.chain
    nodes = chain.nodes[[scan for scan, _ in tracked]]
    T_local_odom = np.array([pose @ invert(chain.T_odom_base[scan]) for scan, pose in tracked])
    poses = T_local_odom @ chain.T_odom_base[chain.keyframes[nodes]]
    targets, moves = region.nearest(poses)
    best = np.linalg.norm(moves[:, :3, 3], axis=1).argmin()
    node, T_local_node = int(nodes[best]), poses[best]
    closure = Edge(int(targets[best]), node, moves[best], FOUND_COVARIANCE)
    if not graph.allows(closure) or region.has_twin_storey(node, T_local_node):
        return False
    return not _is_look_alike(graph, region, node, T_local_node) and graph.close(closure)


def _is_look_alike(
    graph: KeyframeGraph, region: Region, node: int, T_local_node: np.ndarray
) -> bool:
    """Whether most views, where the paths would meet, see through the map or fit as others do.

    The localizer allows for a site that has changed, and a look-alike can pass for that.
    """
    seen = graph.edges.projected(node)
    variances = np.einsum("nii->n", seen.covariances[:, :3, :3])
    nodes = np.flatnonzero(seen.are_linked & (variances < _REFINABLE_M**2))
    poses = T_local_node @ seen.T_root_node[nodes]
    gaps_m = np.linalg.norm(region.nearest(poses)[1][:, :3, 3], axis=1)
    rows = np.flatnonzero((gaps_m < VIEW_M) | (nodes == node))
    rows = rows[:: 1 + len(rows) // _CHECKED_VIEWS]
    if 2 * sum(region.sees_through(nodes[row], poses[row]) for row in rows) >= len(rows):
        return True
    rows = rows[np.argsort(gaps_m[rows], kind="stable")[:_SEARCHED_VIEWS]]
    searches = (
        (row, region.candidates(nodes[row], poses[row], poses[row], MEMORY_M)) for row in rows
    )
    votes = [found and region.stands_out(nodes[row], poses[row], found) for row, found in searches]
    return 2 * votes.count(True) <= len(votes)
