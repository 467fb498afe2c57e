"""The prepared map of some keyframes, and what the score says of a view in it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.geometry import invert
from spf_localization.localization.inputs.thinning import MIN_POINTS, subsample
from spf_localization.localization.scoring.evidence import CHANCE_RANK, MODEL
from spf_localization.localization.scoring.point_classes import ON, THROUGH, count_classes
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.candidates import (
    Candidates,
    best_first,
    find_candidates,
    refine,
    stands_near,
)
from spf_localization.localization.search.levelling import levellings, ways_to_level
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey.building import submaps
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.levelling import levelled

# What the search's rigid ICP leaves of a pose's error, in metres and radians.
FOUND_COVARIANCE = np.diag(np.repeat([0.1, 0.01], 3) ** 2)
# Of a view at its true place, at most 2 % more pass through the map than of the map's own views,
# on real and simulated surveys. At a street's look-alike 8 to 25 % more do.
_MAX_EXCESS_THROUGH = 0.06
# A view fits a map that it is part of about this many times better than another true view does.
_OWN_VIEW_ADVANTAGE = 2.0
_REFINED_POINTS, _NOISES_M = 400, (0.4, 0.3, 0.2, 0.1, 0.1)
_SLAB_M = 0.3
# A ceiling slopes by less than 18 degrees.
_LEVEL_COS = 0.95


@dataclass(frozen=True, eq=False)
class Region:
    """Keyframes with their poses in the local frame of the map that they make, whose z is up."""

    chain: Chain
    nodes: np.ndarray
    T_local_node: np.ndarray
    point_map: PointMap

    @classmethod
    def of(cls, chain: Chain, nodes: np.ndarray, T_map_node: np.ndarray) -> "Region | None":
        """Prepare the map of keyframes at these poses. None if they saw too little."""
        T_level_node = levelled(submaps.mean_floor(chain, nodes, T_map_node)) @ T_map_node
        if (point_map := submaps.search_map(chain, nodes, T_level_node)) is None:
            return None
        T_level_node[:, :3, 3] -= point_map.origin_m
        return cls(chain, nodes, T_level_node, point_map)

    def nearest(self, T_local_base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (N, 4, 4) poses, the nearest keyframes and the poses along their axes."""
        rows = cKDTree(self.T_local_node[:, :3, 3]).query(T_local_base[:, :3, 3])[1]
        return self.nodes[rows], invert(self.T_local_node[rows]) @ T_local_base

    def candidates(
        self, node: int, T_local_guess: np.ndarray, T_upright_node: np.ndarray, radius_m: float
    ) -> Candidates | None:
        """The search's poses of a keyframe round a guess. None if it saw too little."""
        point_map, view = self.point_map, submaps.view_at(self.chain, node, T_upright_node)
        if view.points.shape[1] < MIN_POINTS:
            return None
        stands = stands_near(point_map, T_local_guess[:3, 3], radius_m)
        points_m, sensor_m = view.points[:3].T.astype(float), view.origins[:, 0].astype(float)
        ways = ways_to_level(point_map, points_m, sensor_m, point_map.up, 0)
        R_upright_node = np.eye(4)
        R_upright_node[:3, :3] = T_upright_node[:3, :3]
        guesses = (T_local_guess @ invert(R_upright_node))[None]
        search = find_candidates(point_map, view, stands, ways, guesses)
        while True:
            try:
                next(search)
            except StopIteration as end:
                poses, counts = best_first(end.value)
                return Candidates(poses @ R_upright_node, counts)

    def sees_through(self, node: int, T_local_node: np.ndarray) -> bool:
        """Whether more of a keyframe's rays pass through the map than is usual there."""
        own, usual = self._counts(node, T_local_node), self._usual_counts(T_local_node)
        shares = [counts[THROUGH] / (counts[ON:].sum() + 1) for counts in (own, usual)]
        return bool(shares[0] - shares[1] > _MAX_EXCESS_THROUGH)

    def stands_out(self, node: int, T_local_node: np.ndarray, found: Candidates) -> bool:
        """False if the site repeats itself, and a keyframe fits only as it would at a twin.

        The score trusts any good fit, but in aisles with other stock even the runners-up have
        one. There the keyframe must fit more like the map's own view than like those.
        """
        misfits = MODEL.misfits(found.counts, MODEL.pieces(found.counts))
        runner_up = np.argsort(misfits, kind="stable")[:CHANCE_RANK][-1]
        if misfits[runner_up] > MODEL.min_chance_misfit:
            return True
        views = (
            self._counts(node, T_local_node),
            self._usual_counts(T_local_node),
            found.counts[runner_up],
        )
        own, usual, chance = (_misfit(counts) * MODEL.looseness(counts) for counts in views)
        return bool(own**2 < _OWN_VIEW_ADVANTAGE * usual * chance)

    def storey_rise_m(self, node: int, T_local_node: np.ndarray) -> float:
        """From a keyframe's floor to the floor above its ceiling; zero if it has no ceiling."""
        view = submaps.view_at(self.chain, node, T_local_node)
        if view.points.shape[1] < MIN_POINTS:
            return 0.0
        points_m, sensor_m = view.points[:3].T.astype(float), view.origins[:, 0].astype(float)
        floor, *planes = (way for ways in levellings(points_m, sensor_m) for way in ways)
        for up, height_m in planes:
            below_m = points_m @ up + height_m
            is_overhead = up[2] < -_LEVEL_COS and up @ sensor_m + height_m > 0
            # Foliage has planes in it too, but much is seen beyond them.
            if is_overhead and np.sum(abs(below_m) < _SLAB_M / 2) > 2 * np.sum(below_m < -_SLAB_M):
                return max(floor.height_m, 0.0) + height_m + _SLAB_M
        return 0.0

    def has_twin_storey(self, node: int, T_local_node: np.ndarray) -> bool:
        """Whether the keyframe also fits, better than chance, on the floor above or below."""
        if not (rise_m := self.storey_rise_m(node, T_local_node)):
            return False
        twins = np.array([T_local_node, T_local_node])
        twins[:, 2, 3] += (rise_m, -rise_m)
        # Under a low ceiling, ICP may lead back to the keyframe's own floor.
        twins = self._refined(submaps.view_at(self.chain, node), twins)
        twins = twins[abs(twins - T_local_node)[:, 2, 3] > rise_m / 2]
        return any(_misfit(self._counts(node, twin)) < MODEL.min_chance_misfit for twin in twins)

    def _refined(self, view: View, poses: np.ndarray) -> np.ndarray:
        points = subsample(view.points, _REFINED_POINTS)
        return refine(self.point_map, poses, points, _NOISES_M)[0]

    def _counts(self, node: int, T_local_node: np.ndarray) -> np.ndarray:
        view = submaps.view_at(self.chain, node)
        return count_classes(self.point_map, self._refined(view, T_local_node[None])[0], *view.rays)

    def _usual_counts(self, T_local_base: np.ndarray) -> np.ndarray:
        """Those of the map's own nearest view. Its rays pass through foliage and traffic too."""
        (target,), (move,) = self.nearest(T_local_base[None])
        return self._counts(target, T_local_base @ invert(move))


def _misfit(counts: np.ndarray) -> float:
    return float(MODEL.misfits(counts, MODEL.pieces(counts[None])))
