"""Goes through the keyframes in order, and closes each loop that the way allows."""

import math, os
from collections.abc import Callable

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import LEVER_M
from spf_localization.survey.chain import MEMORY_M, Chain
from spf_localization.survey.closures import CAUTION, Measurer, Region, searched
from spf_localization.survey.pose_graph import GATE_3D, Edge, Edges, Projection
from spf_localization.survey.submaps import VIEW_M, usual_range_m

# While the odometry places a typical point this well, ICP alone finds the closure.
_BASIN_M = 0.5
# The surfaces round one keyframe serve for others this near it.
_SAME_SURFACES_M = 6.0


class LoopCloser:
    """`edges` holds the odometry's, and then the closures."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.edges = Edges(len(chain.keyframes), chain.edges())
        self.first_closure = len(self.edges)
        self._along_m = chain.along_m[chain.keyframes]
        self._travelled_m = chain.steps_m.cumsum()[chain.keyframes]
        self._measurer = Measurer(chain)
        self._region: Region | None = None
        self._searched_at_m = -math.inf

    def close_all(self, progress: Callable[[], None], parts: np.ndarray | None = None) -> None:
        """With `parts`, only keyframes with different numbers in it are tried."""
        self._searched_at_m = -math.inf
        nodes = np.arange(self.edges.count)
        for node in nodes.tolist():
            are_old = self._along_m < self._along_m[node] - MEMORY_M
            if parts is None:
                self._mend(node)
            else:
                are_old &= parts != parts[node]
            if are_old.any():
                self._close(node, are_old)
            progress()

    def add(self, guess: Edge) -> bool:
        """Measure a closure and keep it. Returns whether the scans bear it out."""
        if edge := self._measurer.edge(guess):
            self.edges = self.edges.plus(edge)
        return edge is not None

    def _close(self, node: int, are_old: np.ndarray) -> None:
        seen = self.edges.projected(node)
        are_old &= seen.are_linked
        variances = seen.covariances.diagonal(axis1=1, axis2=2)
        variances = variances[:, :3].sum(axis=1) + 2 / 3 * LEVER_M**2 * variances[:, 3:].sum(axis=1)
        are_sure = CAUTION * variances < _BASIN_M**2
        range_m = usual_range_m(self._chain, node)
        if self._search(node, seen, are_old & ~are_sure, min(range_m, VIEW_M)):
            return
        distances_m = np.linalg.norm(seen.T_root_node[:, :3, 3], axis=1)
        are_near = are_old & are_sure & (distances_m < float(os.environ.get("R",2)) * range_m)
        if not are_near.any():
            return
        # The pass that shares the most of the view, and of which the graph knows the least.
        gains = np.where(are_near, variances * np.exp(-((distances_m / range_m) ** 2)), -1.0)
        are_near &= abs(self._along_m - self._along_m[gains.argmax()]) < MEMORY_M / 2
        target, last = int(np.where(are_near, distances_m, np.inf).argmin()), self._measurer.target
        if last is not None and are_near[last]:
            gap_m = math.hypot(distances_m[target], _SAME_SURFACES_M)
            target = last if distances_m[last] < gap_m else target
        self.add(Edge(target, node, invert(seen.T_root_node[target]), seen.covariances[target]))

    def _search(self, node: int, seen: Projection, are_old: np.ndarray, reach_m: float) -> bool:
        """Look for the keyframe among those that it may be within reach of, if that is due."""
        nodes = np.flatnonzero(are_old)
        gaps = _gaps2(seen, nodes, reach_m)
        if not (gaps < 1).any():
            return False
        # A wide gate takes long to search, and the robot takes as long to cross it.
        std_m = se3.position_std_m(seen.covariances[nodes[gaps.argmin()]])
        is_last = self._along_m[min(node + 1, self.edges.count - 1)] - self._along_m[node]
        is_last = not 0 < is_last < 1e3
        if self._travelled_m[node] - self._searched_at_m < max(VIEW_M, std_m) and not is_last:
            return False
        self._searched_at_m = self._travelled_m[node]
        wanted = nodes[_gaps2(seen, nodes, VIEW_M + reach_m) < 1]
        region = self._region
        if not (region and np.isin(wanted, region.nodes).all() and are_old[region.nodes].all()):
            nodes = nodes[_gaps2(seen, nodes, MEMORY_M + reach_m) < 1]
            anchor = wanted[_gaps2(seen, wanted, reach_m).argmin()]
            poses = self.edges.projected(anchor).T_root_node[nodes]
            self._region = region = Region.of(self._chain, nodes, poses)
        guess = region and searched(self._chain, region, node, seen)
        return guess is not None and self.add(guess)

    def _mend(self, node: int) -> None:
        """Just after a break, look for the keyframe on the stretches before, as if it had coasted."""
        chain, parts = self._chain, None
        are_breaks = chain.are_breaks[chain.keyframes[: node + 1]]
        start = int(np.flatnonzero(are_breaks)[-1])
        since_m = self._travelled_m[node] - max(self._searched_at_m, self._travelled_m[start])
        is_due = node == start or since_m > VIEW_M / 2
        if not (start and is_due and self._travelled_m[node] - self._travelled_m[start] < VIEW_M):
            return
        are_recent = self._travelled_m[:start] > self._travelled_m[start] - 2 * MEMORY_M
        breaks = np.flatnonzero(are_breaks[: start + 1] & np.append(are_recent, True))
        guesses = [chain.edge_to(each) for each in breaks.tolist() if chain.is_guessed(each)]
        parts = self.edges.parts()
        # The latest parts first, and only a few: each takes a search.
        earlier = [part for part in dict.fromkeys(parts[:start][are_recent][::-1].tolist())]
        for part in earlier[:3]:
            seen = self.edges.plus(*guesses).projected(node)
            nodes = np.flatnonzero(are_recent & (parts[:start] == part) & seen.are_linked[:start])
            now = self.edges.parts()
            if not len(nodes) or now[nodes[0]] == now[node]:
                continue
            self._searched_at_m = self._travelled_m[node]
            region = Region.of(chain, nodes, self.edges.projected(nodes[-1]).T_root_node[nodes])
            if guess := region and searched(chain, region, node, seen):
                self.add(guess)


def _gaps2(seen: Projection, nodes: np.ndarray, reach_m: float) -> np.ndarray:
    """Under 1 for the nodes from which the root may be no further than this."""
    gaps_m = seen.T_root_node[nodes, :3, 3]
    regions = GATE_3D * CAUTION * seen.covariances[nodes, :3, :3] + reach_m**2 * np.eye(3)
    return np.einsum("ni,nij,nj->n", gaps_m, np.linalg.inv(regions), gaps_m)
