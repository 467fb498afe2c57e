"""Finds the first surface that pins a position again, once it has grown uncertain along an axis."""

import numpy as np

from spf_localization.localization.registration.pairs import transform
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.mapping.rays import cast
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, POSITION, ROUGHNESS

_MIN_STD_M = 0.12
_MAX_SLIDE_M = 6.0
_FACING_COS = 0.7
_MAX_POINTS = 100
_MIN_HITS = 4


def slide(surfaces: MapSurfaces, cloud: ParticleCloud, points: np.ndarray) -> np.ndarray | None:
    """A start for ICP along the long axis of a thin covariance, if a surface is found there.

    ICP alone would miss it: a misplaced end wall is nearer to the side walls than to itself.
    """
    if cloud.covariance[:3, :3].trace() < _MIN_STD_M**2:
        return None
    variances, axes = np.linalg.eigh(cloud.covariance[:3, :3])
    if variances[2] < 4 * variances[1]:
        return None
    axis = cloud.T_local_base[:3, :3] @ axes[:, 2]
    voxel_m = surfaces.point_map.voxel_m
    placed = transform(cloud.T_local_base, points)
    facing, across_m, _ = _against_map(surfaces, placed, axis)
    telling = np.flatnonzero(facing | (across_m > voxel_m))
    if len(telling) < _MIN_HITS:
        return None
    placed = placed[:, telling[:: 1 + len(telling) // _MAX_POINTS]]

    reach = int(min(4 * np.sqrt(variances[2]), _MAX_SLIDE_M) / (voxel_m / 2))
    shifts_m = voxel_m / 2 * np.array(sorted(range(-reach, reach + 1), key=abs))
    tried = (placed[:, None] + np.outer(axis, shifts_m)[:, :, None]).astype(np.float32, order="C")
    facing, across_m, distance_m = _against_map(surfaces, tried.reshape(3, -1), axis)
    hits = (facing & (across_m < voxel_m / 2) & (distance_m < 2 * voxel_m)).reshape(tried.shape[1:])
    counts = hits.sum(axis=1)
    for i in np.flatnonzero(counts >= max(_MIN_HITS, counts.max() / 3)):
        # The far face of a wall fits as well as the near one, but cannot be seen.
        ends = np.ascontiguousarray(tried[:, i, hits[i]])
        origins = np.empty_like(ends)
        origins.T[:] = cloud.T_local_base[:3, 3] + shifts_m[i] * axis
        counts[i] -= cast(surfaces.point_map, origins, ends, voxel_m).are_blocked.sum()
    if counts.max() < _MIN_HITS + 2 * counts[0]:
        return None
    # The rest of the pose follows the position, as the covariance correlates them.
    along = cloud.covariance[:, :3] @ axes[:, 2] / variances[2]
    return np.concatenate([shifts_m[counts.argmax()] * along, np.zeros(6)])


def _against_map(
    surfaces: MapSurfaces, placed: np.ndarray, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each point's surface faces along the axis, and how far its plane and surfel are."""
    ids = surfaces.nearest(placed)
    found = surfaces.point_map.surfels.take(np.maximum(ids, 0), axis=0)
    gaps = placed.T - found[:, POSITION]
    facing = np.abs(found[:, NORMAL] @ axis) > _FACING_COS
    facing &= (ids >= 0) & (found[:, ROUGHNESS] < PLANAR_ROUGHNESS)
    across_m = np.where(ids < 0, np.inf, np.abs(np.einsum("ij,ij->i", gaps, found[:, NORMAL])))
    return facing, across_m, np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
