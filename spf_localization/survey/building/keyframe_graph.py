"""The pose graph of a chain's keyframes: the odometry's steps, and the closures that were found."""

import numpy as np

from spf_localization.localization import se3
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.building.measuring import CAUTION, Measurer
from spf_localization.survey.building.pose_graph import GATE_6D, Edge, Edges, Sightings, solved
from spf_localization.survey.building.submaps import VIEW_M


class KeyframeGraph:
    """Its `edges` are the steps, and then the closures."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.edges = Edges(len(chain.keyframes), chain.edges())
        self.measurer = Measurer(chain)
        self.travelled_m = chain.steps_m.cumsum()[chain.keyframes]
        self._steps = len(self.edges)
        links = (chain.links[scan] for scan in chain.keyframes)
        self._rides = np.array([(link.recording, link.rides) for link in links])

    def close(self, guess: Edge) -> bool:
        """Measure a closure and keep it. Returns whether the scans bear it out."""
        if edge := self.measurer.edge(guess):
            self.edges = self.edges.plus(edge)
        return edge is not None

    def cut(self, nodes: np.ndarray) -> None:
        """Give up the steps to these nodes."""
        are_cut = np.isin(self.edges.ends[:, 1], nodes) & ~self._are_closures()
        self.edges, self._steps = self.edges.only(~are_cut), self._steps - are_cut.sum()

    def scans_of(self, nodes: np.ndarray) -> np.ndarray:
        """The witnessed scans from these keyframes on, but for those within a step that was cut."""
        chain = self.chain
        following = np.searchsorted(chain.keyframes, np.arange(len(chain.links)))
        are_cut = (following != chain.nodes) & (self.step_stds_m()[following] == 0)
        return np.flatnonzero(np.isin(chain.nodes, nodes) & chain.are_placed & ~are_cut)

    def step_stds_m(self) -> np.ndarray:
        """The position's standard deviation in the step to each node; zero if it has none."""
        stds_m, steps = np.zeros(self.edges.count), self.edges.only(~self._are_closures())
        stds_m[steps.ends[:, 1]] = np.sqrt(np.einsum("nii->n", steps.covariances[:, :3, :3]))
        return stds_m

    def largest_part(self) -> np.ndarray:
        """The nodes of the part with the longest way, and of equals that with the most scans."""
        parts, scans = self.edges.parts(), np.bincount(self.chain.nodes)
        steps_m = np.diff(self.travelled_m, prepend=0.0) * (self.step_stds_m() > 0)
        return np.flatnonzero(parts == np.bincount(parts, steps_m + 1e-3 * scans).argmax())

    def stretches(self) -> list[np.ndarray]:
        """The runs of nodes that steps tie together."""
        return np.split(np.arange(self.edges.count), np.flatnonzero(self.step_stds_m() == 0)[1:])

    def returns(self, nodes: np.ndarray) -> np.ndarray:
        """The (N, 2) ends of the closures among these nodes at which the path came back."""
        closures = self.edges.only(self._are_closures() & np.isin(self.edges.ends[:, 0], nodes))
        ends = np.sort(closures.ends, axis=1)
        way_m = np.diff(self.travelled_m[ends], axis=1)[:, 0]
        return ends[way_m > 2 * np.linalg.norm(closures.moves[:, :3, 3], axis=1) + VIEW_M]

    def may_join(self, node: int, other: int) -> bool:
        """Whether two nodes are in separate parts, with no ride in a lift between those.

        A lift may have led to a floor that looks the same, which no scan can tell.
        """
        parts = self.edges.parts()
        own, others = (
            set(map(tuple, np.unique(self._rides[parts == parts[each]], axis=0)))
            for each in (node, other)
        )
        shared = {recording for recording, _ in own} & {recording for recording, _ in others}
        return parts[node] != parts[other] and (not shared or bool(own & others))

    def allows(self, closure: Edge) -> bool:
        """Whether a closure agrees with what the steps that broke or were cut still say."""
        lost = np.flatnonzero(self.step_stds_m() == 0).tolist()
        guesses = [self.chain.edge_to(node) for node in lost if self.chain.is_guessed(node)]
        seen = self.edges.plus(*guesses).projected(closure.second)
        miss = se3.tangent(seen.T_root_node[closure.first] @ closure.T_first_second)
        covariance = CAUTION * seen.covariances[closure.first] + closure.covariance
        is_near = miss @ np.linalg.solve(covariance, miss) <= GATE_6D
        return bool(is_near or not seen.are_linked[closure.first])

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
