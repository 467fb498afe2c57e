"""The prior map as `Surfaces`, searched the way the configuration says."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.config import Config
from spf_localization.localization.registration import pairs
from spf_localization.localization.registration.surfels import surfel_planes
from spf_localization.mapping.grid import NearestGrid, look_up
from spf_localization.mapping.point_map import PointMap


@dataclass(frozen=True, eq=False)
class MapSurfaces:
    """Poses are `T_local_base`."""

    point_map: PointMap
    config: Config

    def nearest(self, placed: np.ndarray) -> np.ndarray:
        """The surfel nearest to each of the (3, M) points, or -1."""
        return self.point_map.nearest(placed, self.config.nearest_search == "kdtree")

    def planes(
        self, T_local_base: np.ndarray, points: np.ndarray, noise_m: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `Surfaces`."""
        placed = pairs.transform(T_local_base, points)
        voxel_m = self.point_map.voxel_m
        planes = surfel_planes(placed, self.nearest(placed), self.point_map.surfels, voxel_m)
        if self.config.residual == "plane":
            return points, planes
        # A point-to-point distance is that to three planes, one across each axis.
        planes = np.tile(planes, 3)
        planes[pairs.NORMAL : pairs.THICKNESS] = np.repeat(np.eye(3), points.shape[1], axis=1)
        planes[pairs.THICKNESS] = voxel_m / 2
        planes[pairs.ROUGHNESS] = 0
        return np.tile(points, 3), planes


class Fits(NamedTuple):
    """For each of N poses: the normal equations of its own pairs, and its count of inliers."""

    hessians: np.ndarray
    gradients: np.ndarray
    inliers: np.ndarray


def fit_poses(point_map: PointMap, poses: np.ndarray, points: np.ndarray, noise_m: float) -> Fits:
    """Match (4, M) points, as they are, under each of (N, 4, 4) poses."""
    grids = (point_map.fine, point_map.coarse)
    return Fits(*_evaluate(poses, points, *grids, point_map.surfels, noise_m))


@compiled
def _evaluate(
    poses: np.ndarray,
    points: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
    noise_m: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    hessians = np.empty((len(poses), 6, 6))
    gradients = np.empty((len(poses), 6))
    scores = np.empty(len(poses))
    for n in range(len(poses)):
        placed = pairs.transform(poses[n], points)
        planes = surfel_planes(placed, look_up(fine, coarse, placed), surfels, fine.cell_m)
        paired = pairs.linearize(poses[n], points, planes, noise_m)
        hessian, gradient = pairs.normal_equations(paired, 6)
        scores[n] = pairs.count_inliers(paired, planes, noise_m)[0]
        for i in range(6):
            gradients[n, i] = gradient[i]
            for j in range(6):
                hessians[n, i, j] = hessian[i, j]
    return hessians, gradients, scores
