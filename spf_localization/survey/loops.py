"""Goes through the keyframes in order, and closes each loop that the way allows."""

import math
from collections.abc import Callable

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import LEVER_M
from spf_localization.survey.chain import MEMORY_M, Chain
from spf_localization.survey.measuring import CAUTION, Measurer
from spf_localization.survey.pose_graph import (
    GATE_3D,
    Edge,
    Edges,
    Projection,
    Sightings,
    lengths2,
    solved,
)
from spf_localization.survey.recognition import recognized
from spf_localization.survey.regions import Region
from spf_localization.survey.submaps import VIEW_M, usual_range_m

# While the odometry places a typical point this well, ICP alone finds the closure.
_BASIN_M = 0.5
# The surfaces round one keyframe serve for others this near it.
_SAME_SURFACES_M = 6.0
_MEND_PERIOD_S = 5.0


class LoopCloser:
    """Holds the graph. Its `edges` are the odometry's steps, and then the closures."""

    def __init__(self, chain: Chain, closes_loops: bool = True) -> None:
        """Breaks are mended even if it closes no loops."""
        self._chain, self._closes_loops = chain, closes_loops
        self.edges = Edges(len(chain.keyframes), chain.edges())
        self._steps = len(self.edges)
        self._along_m = chain.along_m[chain.keyframes]
        self._travelled_m = chain.steps_m.cumsum()[chain.keyframes]
        self._are_breaks = np.append(chain.are_breaks[chain.keyframes], True)
        self._measurer = Measurer(chain)
        self._region: Region | None = None
        self._searched_at_m = self._mended_s = -math.inf
        self._rides = np.array(
            [(chain.links[s].recording, chain.links[s].rides) for s in chain.keyframes]
        )

    def close_all(
        self, progress: Callable[[int, int | None], None], parts: np.ndarray | None = None
    ) -> None:
        """With `parts`, only keyframes with different numbers in it are tried."""
        self._searched_at_m = -math.inf
        nodes = np.arange(self.edges.count)
        for node in nodes.tolist():
            are_old = self._along_m < self._along_m[node] - MEMORY_M
            if parts is None:
                self._mend(node)
            else:
                are_old &= parts != parts[node]
            if self._closes_loops and are_old.any():
                self._close(node, are_old)
            progress(int(self._chain.keyframes[node]) + 1, len(self._chain.links))

    def add(self, guess: Edge) -> bool:
        """Measure a closure and keep it. Returns whether the scans bear it out."""
        if edge := self._measurer.edge(guess):
            self.edges = self.edges.plus(edge)
        return edge is not None

    def cut(self, nodes: np.ndarray) -> None:
        """Give up the steps to these nodes."""
        are_cut = np.isin(self.edges.ends[:, 1], nodes) & ~self._are_closures()
        self.edges, self._steps = self.edges.only(~are_cut), self._steps - are_cut.sum()

    def are_cut(self) -> np.ndarray:
        """Which scans lie within a step that was given up."""
        following = np.searchsorted(self._chain.keyframes, np.arange(len(self._chain.links)))
        return (following != self._chain.nodes) & (self.step_stds_m()[following] == 0)

    def step_stds_m(self) -> np.ndarray:
        """For each node, the position's standard deviation in the step to it; zero if it has none."""
        stds_m, steps = np.zeros(self.edges.count), self.edges.only(~self._are_closures())
        stds_m[steps.ends[:, 1]] = np.sqrt(np.einsum("nii->n", steps.covariances[:, :3, :3]))
        return stds_m

    def largest_part(self) -> np.ndarray:
        """The nodes of the part with the longest way, and of equals that with the most scans."""
        parts, scans = self.edges.parts(), np.bincount(self._chain.nodes)
        steps_m = np.diff(self._travelled_m, prepend=0.0) * (self.step_stds_m() > 0)
        return np.flatnonzero(parts == np.bincount(parts, steps_m + 1e-3 * scans).argmax())

    def stretches(self) -> list[np.ndarray]:
        """The runs of nodes that steps tie together."""
        return np.split(np.arange(self.edges.count), np.flatnonzero(self.step_stds_m() == 0)[1:])

    def closures(self, nodes: np.ndarray) -> np.ndarray:
        """The (N, 2) ends of those among these nodes at which the path came back."""
        ends = self.edges.ends[self._are_closures()]
        ends = np.sort(ends[np.isin(ends[:, 0], nodes)], axis=1)
        moves = self.edges.moves[self._are_closures() & np.isin(self.edges.ends[:, 0], nodes)]
        way_m = np.diff(self._travelled_m[ends], axis=1)[:, 0]
        return ends[way_m > 2 * np.linalg.norm(moves[:, :3, 3], axis=1) + VIEW_M]

    def may_join(self, node: int, other: int) -> bool:
        """Whether two nodes are in separate parts, with no ride in a lift between those.

        A lift may have led to a floor that looks the same, which no scan can tell.
        """
        parts = self.edges.parts()
        own, others = (
            set(map(tuple, np.unique(self._rides[parts == parts[n]], axis=0)))
            for n in (node, other)
        )
        shared = {recording for recording, _ in own} & {recording for recording, _ in others}
        return parts[node] != parts[other] and (not shared or bool(own & others))

    def poses(self, root: int) -> np.ndarray:
        """The nodes' likeliest poses. Only those in the root's part mean anything."""
        return self.solved(root, self.edges.projected(root).T_root_node)

    def solved(self, root: int, poses: np.ndarray, *sightings: Sightings) -> np.ndarray:
        """The same, starting from these poses and with sightings in that part."""
        parts = self.edges.parts()
        are_own = parts[self.edges.ends[:, 0]] == parts[root]
        return solved(poses, self.edges.only(are_own), self._are_closures()[are_own], sightings)

    def _are_closures(self) -> np.ndarray:
        return np.arange(len(self.edges)) >= self._steps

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
        are_near = are_old & are_sure & (distances_m < 2 * range_m)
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
        is_last = self._are_breaks[node + 1]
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
        guess = region and recognized(region, node, seen)
        return guess is not None and self.add(guess)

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
        parts = self.edges.parts()[recent]
        for part in dict.fromkeys([np.bincount(parts).argmax(), parts[-1]]):
            seen = self.edges.plus(*guesses).projected(node)
            nodes = recent[(parts == part) & seen.are_linked[recent]]
            if not (len(nodes) and self.may_join(nodes[0], node)):
                continue
            self._searched_at_m, self._mended_s = travelled_m[node], stamp_s
            region = Region.of(chain, nodes, self.edges.projected(nodes[-1]).T_root_node[nodes])
            if guess := region and recognized(region, node, seen):
                self.add(guess)


def _gaps2(seen: Projection, nodes: np.ndarray, reach_m: float) -> np.ndarray:
    """Under 1 for the nodes from which the root may be no further than this."""
    gaps_m = seen.T_root_node[nodes, :3, 3]
    regions = GATE_3D * CAUTION * seen.covariances[nodes, :3, :3] + reach_m**2 * np.eye(3)
    return lengths2(gaps_m, np.linalg.inv(regions))
