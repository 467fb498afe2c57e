"""From the odometry's chain to the poses of the scans that make a sound map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.mapping.georeference import Georeference
from spf_localization.mapping.up import Z_UP
from spf_localization.survey.building import globe, submaps
from spf_localization.survey.building.chain import MEMORY_M, WEAK_STD_M, Chain
from spf_localization.survey.building.joining import join_parts
from spf_localization.survey.building.keyframe_graph import KeyframeGraph
from spf_localization.survey.building.loops import LoopCloser
from spf_localization.survey.building.vertical import mean_up, vertical
from spf_localization.survey.levelling import levelled


class WeakStretch(NamedTuple):
    """Scans, from the first to the last, over which the LiDAR left the way open this much."""

    first: int
    last: int
    std_m: float


@dataclass(frozen=True, eq=False)
class Survey:
    """The sound part of a chain, in the map frame."""

    # The scans' numbers and poses.
    scans: np.ndarray
    T_map_base: np.ndarray
    # (N, 2) scans that a closure ties together, and how many separate loops those make.
    closures: np.ndarray
    loops: int
    weak_stretches: list[WeakStretch]
    # Which way is up and what shows it, if it was needed or an IMU gave it.
    up: np.ndarray | None
    up_source: str
    georeference: Georeference | None
    # How the fixes that gave it fit.
    placed: globe.Placed | None


def surveyed(
    chain: Chain,
    config: Config,
    *,
    closes_loops: bool = True,
    level: bool = False,
    progress: Callable[[int, int | None], None] = lambda *_: None,
) -> Survey:
    """The map's frame is the first sound pose, or with `level` that with its z turned up."""
    graph = KeyframeGraph(chain)
    LoopCloser(graph).run(closes_loops, progress)
    for nodes, std_m in _weak_stretches(graph, config.max_position_std_m):
        # Further off than a view reaches, nothing of the place would be where the map has it.
        if std_m > submaps.VIEW_M:
            graph.cut(nodes[1:])
    apart = graph.edges.parts()
    if join_parts(graph):
        LoopCloser(graph).run(closes_loops, progress, apart)
    nodes = graph.largest_part()
    poses = graph.poses(nodes[0])

    has_fixes = len(globe.fixed_scans(chain, nodes)) > 0
    ups, up_source = vertical(chain, nodes, poses, level or has_fixes)
    if len(ups.nodes):
        poses = graph.solved(nodes[0], levelled(mean_up(ups, poses)) @ poses, ups)
    placed = None
    if has_fixes:
        solve = partial(graph.solved, nodes[0])
        placed = globe.placed_on_globe(
            chain, nodes, poses, config.map_crs.strip(), lambda at, fixes: solve(at, ups, fixes)
        )
        poses = placed.poses if placed else poses

    T_map_world = invert(poses[nodes[0]])
    up = T_map_world[:3, :3] @ mean_up(ups, poses) if up_source else None
    if level and up is not None:
        T_map_world, up = levelled(up) @ T_map_world, Z_UP
    scans, closures = graph.scans_of(nodes), graph.returns(nodes)
    return Survey(
        scans=scans,
        T_map_base=T_map_world @ chain.scan_poses(poses)[scans],
        closures=chain.keyframes[closures],
        loops=_count_loops(chain, closures),
        weak_stretches=[
            WeakStretch(chain.keyframes[each[0]], chain.keyframes[each[-1]], std_m)
            for each, std_m in _weak_stretches(graph, WEAK_STD_M)
            if chain.keyframes[each[-1]] in scans and std_m > WEAK_STD_M
        ],
        up=up,
        up_source=up_source,
        georeference=placed and placed.georeference.moved(T_map_world),
        placed=placed,
    )


def _weak_stretches(graph: KeyframeGraph, weak_std_m: float) -> list[tuple[np.ndarray, float]]:
    """Runs of nodes with steps less sure than this, and how surely the graph ties their ends."""
    stds_m = graph.step_stds_m()
    weak = np.flatnonzero(stds_m > weak_std_m)
    stretches = []
    for run in np.split(weak, np.flatnonzero(np.diff(weak) > 1) + 1) if len(weak) else ():
        covariance = graph.edges.projected(run[-1]).covariances[run[0] - 1]
        stretches.append((np.append(run[0] - 1, run), se3.position_std_m(covariance)))
    return stretches


def _count_loops(chain: Chain, closures: np.ndarray) -> int:
    """How often the path came back. Closures that follow each other at both ends count once."""
    ends_m = chain.along_m[chain.keyframes[closures]]
    ends_m = ends_m[np.argsort(ends_m[:, 1], kind="stable")]
    return len(ends_m) and 1 + int((abs(np.diff(ends_m, axis=0)) > MEMORY_M).any(axis=1).sum())
