"""Measures a closure between two keyframes with the odometry's own ICP."""

import numpy as np

from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import MIN_POINTS, spread
from spf_localization.localization.motion.local_map import MEAN_SHIFT, LocalMap, find_planes
from spf_localization.localization.motion.matching import match
from spf_localization.localization.motion.scan_matcher import FIRST_NOISE
from spf_localization.localization.registration.noise import refit
from spf_localization.localization.registration.pairs import NORMAL, THICKNESS
from spf_localization.survey.building import submaps
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.building.pose_graph import GATE_6D, Edge

# A gate takes the odometry's variances this many times over, as its errors are not all random.
CAUTION = 2.0
_POINTS = 2400
# The surfaces must hold this share of the keyframe's points, and this of those that are near them.
_MIN_OVERLAP, _MIN_FIT = 0.3, 0.5
# ICP's prior has this many times the guess's variances, so that the scans alone decide.
_LOOSE = 9.0


class Measurer:
    """Registers keyframes to the surfaces round other keyframes."""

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
        noise = FIRST_NOISE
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
        if found.on_map < max(_MIN_OVERLAP * count, _MIN_FIT * found.paired) or distance2 > GATE_6D:
            return None
        return Edge(target, node, se3.moved(T_target_node, correction), own)

    def _face_the_same_way(
        self, T_target_node: np.ndarray, points: np.ndarray, origins: np.ndarray
    ) -> np.ndarray:
        """Which points have no plane that was seen from behind, as the ceiling below is."""
        planes = find_planes(*self._surfaces.stored, T_target_node, points, 0.0)
        normals, rays = planes[NORMAL:THICKNESS], T_target_node[:3, :3] @ (points[:3] - origins)
        return (normals * planes[MEAN_SHIFT]).sum(axis=0) * (normals * rays).sum(axis=0) >= 0
