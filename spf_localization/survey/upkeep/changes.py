"""What a later recording shows to have vanished from a map, and to have appeared."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, ROUGHNESS
from spf_localization.mapping.voxels import VoxelAccumulator, roughly_near
from spf_localization.survey.scans import PlacedScans
from spf_localization.survey.upkeep.cleaning import in_voxels, passes
from spf_localization.survey.upkeep.crossings import find_crossed, surfels_at
from spf_localization.survey.upkeep.evidence import (
    CELL_M,
    HITS,
    REACH_M,
    Cells,
    Progress,
    hit_cells,
    sight,
)
from spf_localization.survey.upkeep.moving import find_empty, find_moving
from spf_localization.survey.upkeep.sight import SAME_THING_M

# A mapped cell counts as hit in this many epochs of its survey. Sparse rays can miss a railing
# as often, and each update would wear some of it away.
_SURVEY_HITS = 2
# Along a flat surface, a gap this many times wider than a voxel may be only the map's spacing.
_ALONG_SURFACE = 1.75


class Changes(NamedTuple):
    """How a map's points differ from the site's."""

    # For each of the map's points, whether it is gone.
    are_gone: np.ndarray
    # (N, 3): the points to add, and those left out as moving.
    appeared_m: np.ndarray
    moving_m: np.ndarray


def find_changes(
    map_m: np.ndarray,
    point_map: PointMap,
    scans: PlacedScans,
    progress: Callable[[int, int | None], None] | None = None,
) -> Changes:
    """Compare scans with the (N, 3) points that `point_map` was prepared from.

    No point is moved, and none is added beside one that stays. So updates cannot thicken a wall
    or carry the frame away.
    """
    voxel_m = point_map.voxel_m
    steps = passes(4 if voxel_m == CELL_M else 5, len(scans), progress)
    cells = hit_cells(scans, steps[0])
    moving = find_moving(
        cells, sight(scans, cells.centroids_m, cells.hits, steps[1], thorough=True)
    )
    are_gone = _in_empty_cells(map_m, scans, cells, steps[2])
    are_gone |= find_crossed(map_m, point_map, scans, steps[3])
    gaps_m = _gaps_m(map_m[are_gone], cells.centroids_m[~moving], SAME_THING_M)
    are_gone[are_gone] = np.isnan(gaps_m[:, 0])
    standing_m, moving_m = in_voxels(scans, cells, moving, voxel_m, *steps[4:])
    are_mapped = _lie_on(standing_m, map_m[~are_gone], point_map)
    return Changes(are_gone, standing_m[~are_mapped], moving_m)


def _in_empty_cells(
    map_m: np.ndarray, scans: PlacedScans, cells: Cells, progress: Progress
) -> np.ndarray:
    """Which points would be left out as moving, had they been in the scans."""
    near = roughly_near(map_m, scans.T_map_base[:, :3, 3], REACH_M)
    voxels = VoxelAccumulator(CELL_M)
    voxels.add(map_m[near])
    centroids_m = voxels.centroids()
    hits = np.append(cells.hits, np.zeros(1, HITS))[cells.voxels.rows_of(centroids_m)]
    hits["count"] += _SURVEY_HITS
    sightings = sight(scans, centroids_m, hits, progress, thorough=True)
    empty = find_empty(Cells(voxels, centroids_m, hits), sightings)
    near[near] = empty[voxels.rows_of(map_m[near])]
    return near


def _lie_on(points_m: np.ndarray, kept_m: np.ndarray, point_map: PointMap) -> np.ndarray:
    """Which points lie on the part of a map that is kept."""
    reach_m = max(point_map.voxel_m, SAME_THING_M)
    gaps_m = _gaps_m(points_m, kept_m, _ALONG_SURFACE * reach_m)
    are_on = np.isfinite(gaps_m[:, 0])
    gaps_m = gaps_m[are_on]
    surfels = surfels_at(points_m[are_on] + gaps_m, point_map)
    distances2, across2 = (gaps_m**2).sum(axis=1), (gaps_m * surfels[:, NORMAL]).sum(axis=1) ** 2
    on_flat2 = across2 + (distances2 - across2) / _ALONG_SURFACE**2
    are_flat = surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS
    are_on[are_on] = np.where(are_flat, on_flat2, distances2) < reach_m**2
    return are_on


def _gaps_m(points_m: np.ndarray, others_m: np.ndarray, reach_m: float) -> np.ndarray:
    """(N, 3): from each point to the nearest of the others, or NaN if none is within reach."""
    # Large blocks are few, and leave out enough of a map that is mostly elsewhere.
    others_m = others_m[roughly_near(others_m, points_m, 10 * reach_m)]
    _, rows = cKDTree(others_m, balanced_tree=False).query(points_m, distance_upper_bound=reach_m)
    return np.vstack([others_m, np.full(3, np.nan)])[rows] - points_m
