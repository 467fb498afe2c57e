"""From placed scans to a map's points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.survey.scans import PlacedScans


class MapPoints(NamedTuple):
    """(N, 3) voxel centroids: those of the map, and those left out as moving."""

    standing: np.ndarray
    moving: np.ndarray


def map_points(
    scans: PlacedScans,
    voxel_m: float,
    keep_moving: bool = False,
    progress: Callable[[int, int | None], None] | None = None,
) -> MapPoints:
    """The map of the scans. `progress` gets the work done and expected."""
    voxels = VoxelAccumulator(voxel_m)
    for row, fans in enumerate(scans):
        for fan in fans:
            voxels.add(fan.points_m)
        if progress:
            progress(row + 1, len(scans))
    return MapPoints(voxels.centroids(), np.empty((0, 3)))
