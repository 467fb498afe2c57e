"""From placed scans to a map's points, without what moved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.survey.scans import PlacedScans
from spf_localization.survey.upkeep.evidence import CELL_M, Cells, Progress, hit_cells, sight
from spf_localization.survey.upkeep.moving import find_moving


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
    if keep_moving:
        (only,) = passes(1, len(scans), progress)
        return _summed(scans, voxel_m, lambda points_m: np.zeros(len(points_m), bool), only)
    hitting, looking, *summing = passes(2 if voxel_m == CELL_M else 3, len(scans), progress)
    cells = hit_cells(scans, hitting)
    moving = find_moving(cells, sight(scans, cells.centroids_m, cells.hits, looking))
    return in_voxels(scans, cells, moving, voxel_m, *summing)


def passes(
    count: int, scans: int, progress: Callable[[int, int | None], None] | None
) -> list[Progress]:
    """For each pass over the scans, a function that reports its share of the whole."""

    def reporter(number: int) -> Progress:
        return lambda done: progress and progress((number * scans + done) // count, scans)

    return [reporter(number) for number in range(count)]


def in_voxels(
    scans: PlacedScans,
    cells: Cells,
    moving: np.ndarray,
    voxel_m: float,
    progress: Progress = lambda done: None,
) -> MapPoints:
    """The points of the standing and the moving cells. Other voxels than cells take a pass."""
    if voxel_m == CELL_M:
        return MapPoints(*(cells.centroids_m.compress(some, axis=0) for some in (~moving, moving)))
    return _summed(scans, voxel_m, lambda points: moving[cells.voxels.rows_of(points)], progress)


def _summed(
    scans: PlacedScans,
    voxel_m: float,
    are_moving: Callable[[np.ndarray], np.ndarray],
    progress: Progress,
) -> MapPoints:
    standing, moving = VoxelAccumulator(voxel_m), VoxelAccumulator(voxel_m)
    for row, fans in enumerate(scans):
        for _, points_m in fans:
            left_out = are_moving(points_m)
            standing.add(points_m.compress(~left_out, axis=0))
            moving.add(points_m.compress(left_out, axis=0))
        progress(row + 1)
    return MapPoints(standing.centroids(), moving.centroids())
