"""The prepared map: surfels, ground anchors and nearest-point grids."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.errors import InputError
from spf_localization.mapping.grid import NearestGrid, build_grid, look_up
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.surfaces import POSITION, find_stands, fit_surfels
from spf_localization.mapping.up import Z_UP, find_up
from spf_localization.mapping.voxels import VoxelAccumulator

_log = logging.getLogger(__name__)

# Points farther than this from the map have no correspondence.
REACH_M = 2.4
_COARSE_CELL_M = 0.6
_FINE_REACH_VOXELS = 2.25
_MIN_VOXELS = 20


@dataclass(frozen=True, eq=False)
class PointMap:
    """Voxel centroids with their surfaces, stored in float32 about `origin_m`.

    The `local` frame of this package is the map frame shifted to that origin.
    """

    origin_m: np.ndarray
    surfels: np.ndarray
    stands: np.ndarray
    fine: NearestGrid
    coarse: NearestGrid
    # For each coarse cell: 255 on the map, half that a metre from it. The global search sums these.
    closeness: np.ndarray
    # The signed axis that points up, as a unit vector. A surfel's normal may have either sign.
    up: np.ndarray = field(default_factory=Z_UP.copy)

    @classmethod
    def from_points(
        cls, points: np.ndarray | Iterable[np.ndarray], voxel_m: float = 0.2
    ) -> "PointMap":
        """Prepare a map from an (N, 3) array in metres, or from a stream of them."""
        if not 0 < voxel_m < np.inf:
            raise InputError(f"voxel_m is {voxel_m}: pass a size above zero, such as 0.2")
        origin_m, points_local = _voxelize(points, voxel_m)
        _log.info("Fitting surfaces to %s voxels", f"{len(points_local):,}")
        surfels = fit_surfels(points_local)
        _log.info("Building the look-up grid")
        ids = np.arange(len(points_local))
        fine = build_grid(points_local, ids, voxel_m, _FINE_REACH_VOXELS * voxel_m)[0]
        ids = np.sort(one_per_cell(points_local, _COARSE_CELL_M))
        coarse, distances_m2 = build_grid(points_local[ids], ids, _COARSE_CELL_M, REACH_M)
        closeness = (255 / (1 + distances_m2**2)).astype(np.uint8) * (coarse.cells >= 0)
        up = find_up(surfels)
        return cls(origin_m, surfels, find_stands(surfels, up), fine, coarse, closeness, up)

    def __len__(self) -> int:
        return len(self.surfels)

    @property
    def voxel_m(self) -> float:
        """The voxel size."""
        return self.fine.cell_m

    def nearest(self, queries_local: np.ndarray, exact: bool = False) -> np.ndarray:
        """The row in `surfels` for each of the (3, N) float32 queries; -1 when out of reach."""
        if not exact:
            return look_up(self.fine, self.coarse, queries_local)
        _, ids = self._tree.query(queries_local.T, distance_upper_bound=REACH_M)
        return np.where(ids < len(self), ids, -1).astype(np.int32)

    def overview(self, max_points: int) -> np.ndarray:
        """At most `max_points` evenly spread points in the map frame, for display."""
        points = np.ascontiguousarray(self.surfels[:: 1 + len(self) // (20 * max_points), POSITION])
        cell_m = self.voxel_m
        while len(points) > max_points:
            cell_m *= 1.25
            points = points[one_per_cell(points, cell_m)] if cell_m < 1e6 else points[:max_points]
        return points + self.origin_m

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.surfels[:, POSITION])


def _voxelize(
    points: np.ndarray | Iterable[np.ndarray], voxel_m: float
) -> tuple[np.ndarray, np.ndarray]:
    voxels = VoxelAccumulator(voxel_m)
    for chunk in [points] if isinstance(points, np.ndarray) else points:
        if np.shape(chunk)[1:] != (3,):
            raise InputError(f"map points have shape {np.shape(chunk)}: pass an (N, 3) array")
        voxels.add(chunk)
    centroids = voxels.centroids()
    if len(centroids) < _MIN_VOXELS:
        raise InputError(
            f"the map fills only {len(centroids)} voxels of {voxel_m} m: "
            "use a map of the whole site, in metres"
        )
    # A whole number of blocks, so that the grids line up with the voxels.
    origin_m = np.round(np.median(centroids, axis=0) / (4 * voxel_m)) * 4 * voxel_m
    points_local = (centroids - origin_m).astype(np.float32)
    near = (np.abs(points_local) < voxels.reach_m).all(axis=1)
    if near.sum() < _MIN_VOXELS:
        raise InputError("the map's points lie hundreds of kilometres apart: give them in metres")
    if not near.all():
        _log.warning("Dropped %d stray map points far from all the others", np.sum(~near))
        points_local = points_local[near]
    # Neighbours in space become neighbours in memory, whatever the file's order.
    i, j, k = np.floor(points_local / voxel_m).astype(np.int64).T
    tile = ((i >> 3) * 2**18 + (j >> 3)) * 2**18 + (k >> 3)
    order = np.argsort(tile * 512 + (i & 7) * 64 + (j & 7) * 8 + (k & 7), kind="stable")
    return origin_m, points_local[order]
