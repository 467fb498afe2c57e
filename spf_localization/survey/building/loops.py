"""Goes through the keyframes in order, mends breaks, and closes the loops that the way allows."""

import math
from collections.abc import Callable

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import LEVER_M
from spf_localization.survey.building.chain import MEMORY_M
from spf_localization.survey.building.keyframe_graph import KeyframeGraph
from spf_localization.survey.building.measuring import CAUTION
from spf_localization.survey.building.pose_graph import (
    GATE_3D,
    Edge,
    Projection,
    lengths2,
)
from spf_localization.survey.building.recognition import recognized
from spf_localization.survey.building.regions import Region
from spf_localization.survey.building.submaps import VIEW_M, usual_range_m

# While the odometry places a typical point this well, ICP alone finds the closure.
_BASIN_M = 0.5
# The surfaces round one keyframe serve for others this near it.
_SAME_SURFACES_M = 6.0
_MEND_PERIOD_S = 5.0


class LoopCloser:
    """One pass through a graph's keyframes."""

    def __init__(self, graph: KeyframeGraph) -> None:
        self._graph = graph
        self._chain = chain = graph.chain
        self._along_m, self._travelled_m = chain.along_m[chain.keyframes], graph.travelled_m
        self._are_breaks = np.append(chain.are_breaks[chain.keyframes], True)
        self._region: Region | None = None
        self._searched_at_m = self._mended_s = -math.inf

    def run(
        self,
        closes_loops: bool,
        progress: Callable[[int, int | None], None],
        parts: np.ndarray | None = None,
    ) -> None:
        """Mend breaks and close loops. With `parts`, only those between nodes that differ in it."""
        for node, scan in enumerate(self._chain.keyframes.tolist()):
            are_old = self._along_m < self._along_m[node] - MEMORY_M
            if parts is None:
                self._mend(node)
            else:
                are_old &= parts != parts[node]
            if closes_loops and are_old.any():
                self._close(node, are_old)
            progress(scan + 1, len(self._chain.links))

    def _close(self, node: int, are_old: np.ndarray) -> None:
        seen = self._graph.edges.projected(node)
        are_old &= seen.are_linked
        variances = seen.covariances.diagonal(axis1=1, axis2=2)
        variances = variances[:, :3].sum(axis=1) + 2 / 3 * LEVER_M**2 * variances[:, 3:].sum(axis=1)
        are_sure = CAUTION * variances < _BASIN_M**2
        range_m = usual_range_m(self._chain, node)
        if self._search(node, seen, are_old & ~are_sure, min(range_m, VIEW_M)):
            return
        distances_m = np.linalg.norm(seen.T_root_node[:, :3, 3], axis=1)
        are_near = are_old & are_sure & (distances_m < 2 * range_m)
        if not are_near.any():
            return
        # The pass that shares the most of the view, and of which the graph knows the least.
        gains = np.where(are_near, variances * np.exp(-((distances_m / range_m) ** 2)), -1.0)
        are_near &= abs(self._along_m - self._along_m[gains.argmax()]) < MEMORY_M / 2
        target, last = (
            int(np.where(are_near, distances_m, np.inf).argmin()),
            self._graph.measurer.target,
        )
        if last is not None and are_near[last]:
            gap_m = math.hypot(distances_m[target], _SAME_SURFACES_M)
            target = last if distances_m[last] < gap_m else target
        self._graph.close(
            Edge(target, node, invert(seen.T_root_node[target]), seen.covariances[target])
        )

    def _search(self, node: int, seen: Projection, are_old: np.ndarray, reach_m: float) -> bool:
        """Look for the keyframe among those that it may be within reach of, if that is due."""
        nodes = np.flatnonzero(are_old)
        # Most are further off than even the longest axis of their gate, which is quick to see.
        spreads_m2 = GATE_3D * CAUTION * np.einsum("nii->n", seen.covariances[:, :3, :3])
        distances_m2 = np.square(seen.T_root_node[:, :3, 3]).sum(axis=1)
        nodes = nodes[(distances_m2 < spreads_m2 + (MEMORY_M + reach_m) ** 2)[nodes]]
        gaps = _gaps2(seen, nodes, reach_m)
        if not (gaps < 1).any():
            return False
        # A wide gate takes long to search, and the robot takes as long to cross it.
        std_m = se3.position_std_m(seen.covariances[nodes[gaps.argmin()]])
        is_last = self._are_breaks[node + 1]
        if self._travelled_m[node] - self._searched_at_m < max(VIEW_M, std_m) and not is_last:
            return False
        self._searched_at_m = self._travelled_m[node]
        wanted = nodes[_gaps2(seen, nodes, VIEW_M + reach_m) < 1]
        region = self._region
        if not (region and np.isin(wanted, region.nodes).all() and are_old[region.nodes].all()):
            nodes = nodes[_gaps2(seen, nodes, MEMORY_M + reach_m) < 1]
            anchor = wanted[_gaps2(seen, wanted, reach_m).argmin()]
            poses = self._graph.edges.projected(anchor).T_root_node[nodes]
            self._region = region = Region.of(self._chain, nodes, poses)
        guess = recognized(region, node, seen) if region else None
        return guess is not None and self._graph.close(guess)

    def _mend(self, node: int) -> None:
        """Just after a break, look for the keyframe on the way before, as if it had coasted."""
        chain, travelled_m = self._chain, self._travelled_m
        breaks = np.flatnonzero(self._are_breaks[: node + 1])
        start, stamp_s = int(breaks[-1]), chain.stamps_s[chain.keyframes[node]]
        if node > start:
            since_m = travelled_m[node] - max(self._searched_at_m, travelled_m[start])
            is_due = since_m > VIEW_M / 2 and travelled_m[node] - travelled_m[start] < 2 * VIEW_M
        else:
            # Spray or dust can break the chain on every scan.
            is_due = (
                not self._are_breaks[node + 1] or abs(stamp_s - self._mended_s) > _MEND_PERIOD_S
            )
        if not (start and is_due):
            return
        recent = np.flatnonzero(travelled_m[:start] > travelled_m[start] - 2 * MEMORY_M)
        guesses = [chain.edge_to(b) for b in breaks[breaks > recent[0]] if chain.is_guessed(b)]
        parts = self._graph.edges.parts()[recent]
        for part in dict.fromkeys([np.bincount(parts).argmax(), parts[-1]]):
            seen = self._graph.edges.plus(*guesses).projected(node)
            nodes = recent[(parts == part) & seen.are_linked[recent]]
            if not (len(nodes) and self._graph.may_join(nodes[0], node)):
                continue
            self._searched_at_m, self._mended_s = travelled_m[node], stamp_s
            region = Region.of(
                chain, nodes, self._graph.edges.projected(nodes[-1]).T_root_node[nodes]
            )
            if region and (guess := recognized(region, node, seen)):
                self._graph.close(guess)


def _gaps2(seen: Projection, nodes: np.ndarray, reach_m: float) -> np.ndarray:
    """Under 1 for the nodes from which the root may be no further than this."""
    gaps_m = seen.T_root_node[nodes, :3, 3]
    regions = GATE_3D * CAUTION * seen.covariances[nodes, :3, :3] + reach_m**2 * np.eye(3)
    return lengths2(gaps_m, np.linalg.inv(regions))
