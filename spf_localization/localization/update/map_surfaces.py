"""The prior map as `Surfaces`, searched the way the configuration says."""

from dataclasses import dataclass

import numpy as np

from spf_localization.localization.config import Config
from spf_localization.localization.registration import pairs
from spf_localization.localization.registration.surfels import surfel_planes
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
