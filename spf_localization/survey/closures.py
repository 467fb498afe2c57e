"""One closure between two keyframes: found by the search, judged by the score, measured by ICP."""

import math
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.belief.states import SURE
from spf_localization.localization.inputs.thinning import MIN_POINTS, spread
from spf_localization.localization.motion.local_map import MEAN_SHIFT, LocalMap, find_planes
from spf_localization.localization.motion.matching import match
from spf_localization.localization.registration.noise import NoiseModel, refit
from spf_localization.localization.registration.pairs import NORMAL, THICKNESS
from spf_localization.localization.scoring.evidence import MODEL, Comparison
from spf_localization.localization.search.candidates import find_candidates, stands_near
from spf_localization.localization.search.levelling import levellings, ways_to_level
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey import submaps
from spf_localization.survey.chain import MEMORY_M, Chain
from spf_localization.survey.levelling import levelled
from spf_localization.survey.pose_graph import GATE_6D, Edge, Projection, lengths2

_Result = TypeVar("_Result")
# What the search's rigid ICP leaves of a pose's error, in metres and radians.
FOUND_COVARIANCE = np.diag(np.repeat([0.1, 0.01], 3) ** 2)
# The odometry's variances are taken this many times over in a gate: its errors are not all random.
CAUTION = 2.0
# The search takes a floor that leans by up to 30 degrees: three such standard deviations.
_UPRIGHT_RAD = 0.17
# The chance that a room has a twin on the next floor; a slab's thickness; the least of a ceiling's slope.
_TWIN_STOREY, _SLAB_M, _LEVEL_COS = 0.1, 0.3, 0.95
# A ramp for wheelchairs, the gentlest, climbs well over half a storey in this way.
_RAMP_M = 25.0
_POINTS = 2400
# A surface that is matched must hold this share of the keyframe's points, and of those near it.
_MIN_OVERLAP, _MIN_FIT = 0.3, 0.5
# The matcher's prior is this much wider than the odometry's, so that the scans alone decide.
_LOOSE = 9.0
DEBUG = False


class Measurer:
    """Registers keyframes to the surfaces round other keyframes, with the odometry's own ICP."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._surfaces = LocalMap()
        # The keyframe whose surfaces are at hand.
        self.target: int | None = None

    def edge(self, guess: Edge) -> Edge | None:
        """The measured move, if the keyframes show the same place and the guess allows it."""
        target, node, T_target_node, covariance = guess
        if target != self.target:
            submaps.fill_surfaces(self._chain, target, self._surfaces)
            self.target = target
        points, origins = submaps.own_rays(self._chain, node)
        kept = spread(points, _POINTS)
        points, origins = points.take(kept, axis=1), origins.take(kept, axis=1)
        count = points.shape[1]
        points = points.compress(self._face_the_same_way(T_target_node, points, origins), axis=1)
        if points.shape[1] < max(MIN_POINTS, _MIN_OVERLAP * count):
            return None
        prior = np.zeros((18, 18))
        prior[:6, :6] = _LOOSE * covariance
        problem = (self._surfaces, points, T_target_node, prior)
        noise = NoiseModel(0.05, sharp_factor=8.0)
        found = match(*problem, noise)
        pairs = found.pairs.copy()
        noise = noise.updated(found.points, pairs, refit(pairs, steps=2))
        ambiguity = found.ambiguity
        found = match(*problem, noise, start=found.correction)
        own = np.linalg.inv(found.point_weight * found.hessian[:6, :6] + found.precision[:6, :6])
        own += self._chain.looseness(target) + self._chain.looseness(node)
        correction = found.correction[:6]
        distance2 = correction @ np.linalg.solve(CAUTION * covariance + own, correction)
        own += ambiguity + found.ambiguity
        if DEBUG: print("  meas", target, node, "d %.1f on %.2f fit %.2f chi %.1f corr %.2f prior %.2f own %.3f noise %.3f" % (np.linalg.norm(T_target_node[:3,3]), found.on_map/count, found.on_map/(found.paired+1), distance2, found.correction_m, se3.position_std_m(covariance), se3.position_std_m(own), noise.noise_m))
        if found.on_map < max(_MIN_OVERLAP * count, _MIN_FIT * found.paired) or distance2 > GATE_6D:
            return None
        return Edge(target, node, se3.moved(T_target_node, correction), own)

    def _face_the_same_way(
        self, T_target_node: np.ndarray, points: np.ndarray, origins: np.ndarray
    ) -> np.ndarray:
        """Which points have no plane that was seen from behind, as a floor has the ceiling below."""
        planes = find_planes(*self._surfaces.stored, T_target_node, points, 0.0)
        normals, rays = planes[NORMAL:THICKNESS], T_target_node[:3, :3] @ (points[:3] - origins)
        return (normals * planes[MEAN_SHIFT]).sum(axis=0) * (normals * rays).sum(axis=0) >= 0


@dataclass(frozen=True, eq=False)
class Region:
    """Keyframes with their poses in the local frame of the map that they make, whose z is up."""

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
        return cls(nodes, T_level_node, point_map)

    def nearest(self, T_local_base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (N, 4, 4) poses, the nearest keyframes and the poses along their axes."""
        rows = cKDTree(self.T_local_node[:, :3, 3]).query(T_local_base[:, :3, 3])[1]
        return self.nodes[rows], invert(self.T_local_node[rows]) @ T_local_base


def searched(chain: Chain, region: Region, node: int, seen: Projection) -> Edge | None:
    """Where a keyframe lies in a region, if one place that the odometry allows stands out.

    `seen` is the graph from that keyframe.
    """
    point_map = region.point_map
    row = np.linalg.norm(seen.T_root_node[region.nodes, :3, 3], axis=1).argmin()
    T_local_guess = region.T_local_node[row] @ invert(seen.T_root_node[region.nodes[row]])
    std_m = se3.position_std_m(CAUTION * seen.covariances[region.nodes[row]])
    T_upright_node = T_local_guess.copy()
    T_upright_node[:3, 3] = 0
    if seen.covariances[region.nodes[row], 3:, 3:].trace() > _UPRIGHT_RAD**2:
        T_upright_node = levelled(submaps.mean_floor(chain, np.array([node]), np.eye(4)[None]))
    # The places round the gate show what chance achieves.
    stands = stands_near(point_map, T_local_guess[:3, 3], submaps.VIEW_M + 4 * std_m)
    view = submaps.view_at(chain, node, T_upright_node)
    if view.points.shape[1] < MIN_POINTS:
        return None
    points_m, sensor_m = view.points[:3].T.astype(float), view.origins[:, 0].astype(float)
    ways = ways_to_level(point_map, points_m, sensor_m, point_map.up, 0)
    guesses = (T_local_guess @ invert(T_upright_node))[None]
    found = _finished(find_candidates(point_map, view, stands, ways, guesses))
    targets, T_target_node = region.nearest(found.poses @ T_upright_node)
    misses = se3.log(seen.T_root_node[targets] @ T_target_node)
    precisions = np.linalg.inv(CAUTION * seen.covariances[targets] + FOUND_COVARIANCE)
    distances2 = lengths2(misses, precisions)
    fits = MODEL.scores(found.counts)
    scores = fits - 0.5 * np.minimum(distances2, GATE_6D)
    best = int(scores.argmax())
    # The best of chance fits would lie in the gate no more often than any other.
    coincidence = np.mean(distances2 <= GATE_6D) if fits.argmax() == best else 1.0
    no_rivals = np.zeros(len(scores), bool)
    verdict = MODEL.judge(Comparison(found.counts[best][None], found.counts, no_rivals))
    odds = coincidence * math.exp(verdict.elsewhere_evidence) + np.exp(scores - scores[best]).sum() - 1
    rise_m, between = _storey_rise_m(points_m, sensor_m), np.arange(targets[best], node + 1)
    heights_m = seen.T_root_node[between, :3, 3] @ T_upright_node[2, :3]
    if rise_m and _may_have_climbed(chain.along_m[chain.keyframes[between]], heights_m, rise_m):
        # The floors above and below may fit as well, though the map lacks them.
        rises = np.outer((0, rise_m, -rise_m), np.append(T_upright_node[2, :3], (0, 0, 0)))
        misses = se3.log(seen.T_root_node[targets[best]] @ T_target_node[best] @ se3.exp(rises))
        own, *twins = CAUTION * lengths2(misses, precisions[best][None].repeat(3, 0))
        odds += _TWIN_STOREY * np.exp(np.minimum(own - np.array(twins), GATE_6D) / 2).sum()
    if DEBUG: print(" search", rise_m, node, targets[best], len(region.nodes), "std %.1f chi %.1f miss %.2f misfit %.2f chance %.2f ev %.1f odds %.2g" % (std_m, distances2[best], np.linalg.norm(misses[best,:3]), verdict.best_misfit, verdict.chance_misfit, verdict.elsewhere_evidence, odds), found.counts[best].round(1), DEBUG(chain, targets[best], node, T_target_node[best]))
    if distances2[best] > GATE_6D or 1 / (1 + odds) < SURE:
        return None
    return Edge(int(targets[best]), node, T_target_node[best], FOUND_COVARIANCE)


def _storey_rise_m(points_m: np.ndarray, sensor_m: np.ndarray) -> float:
    """From the floor of an upright view to the floor above its ceiling; zero if it has none."""
    floor, *planes = (way for ways in levellings(points_m, sensor_m) for way in ways)
    for up, height_m in planes:
        below_m = points_m @ up + height_m
        is_overhead = up[2] < -_LEVEL_COS and up @ sensor_m + height_m > 0
        # Foliage has planes in it too, but much is seen beyond them.
        if is_overhead and np.sum(abs(below_m) < _SLAB_M / 2) > 2 * np.sum(below_m < -_SLAB_M):
            return max(floor.height_m, 0.0) + height_m + _SLAB_M
    return 0.0


def _may_have_climbed(along_m: np.ndarray, heights_m: np.ndarray, rise_m: float) -> bool:
    """Whether a way has stairs or a ramp, which are far steeper than drift, or an unsure step."""
    ahead_m = np.interp(along_m + _RAMP_M, along_m, heights_m)
    return bool(abs(ahead_m - heights_m).max() > rise_m / 2 or np.diff(along_m).max() > MEMORY_M / 2)


def _finished(work: Generator[None, None, _Result]) -> _Result:
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
