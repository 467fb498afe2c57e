"""The prior map's surfels as planes to pair points with."""

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.registration import pairs
from spf_localization.mapping.surfaces import ROUGHNESS, THICKNESS

# A surfel's plane holds within this many voxels of it.
_RADIUS_VOXELS = 1.5


@compiled
def surfel_planes(
    placed: np.ndarray, ids: np.ndarray, surfels: np.ndarray, voxel_m: float
) -> np.ndarray:
    """The planes of the surfels `ids`, for (3, M) points in the map's frame."""
    planes = np.empty((9, len(ids)), np.float32)
    for k in range(len(ids)):
        row = np.uint32(max(ids[k], 0))
        for axis in range(3):
            planes[pairs.GAP + axis, k] = placed[axis, k] - surfels[row, axis]
            planes[pairs.NORMAL + axis, k] = surfels[row, 3 + axis]
        planes[pairs.THICKNESS, k] = surfels[row, THICKNESS]
        planes[pairs.ROUGHNESS, k] = surfels[row, ROUGHNESS]
        planes[pairs.RADIUS, k] = _RADIUS_VOXELS * voxel_m if ids[k] >= 0 else -1.0
    return planes
