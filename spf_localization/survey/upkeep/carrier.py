"""Finds the trail of whoever carried the sensor, which no ray need ever have passed through."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from spf_localization.localization.inputs.thinning import BODY_RADIUS_M
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, ROUGHNESS, fit_surfels
from spf_localization.mapping.voxels import roughly_near
from spf_localization.survey.upkeep.evidence import CELL_M, Cells

# Cells this near to each other are of one trail: a scan's advance at a run.
_LINK_M = 0.5
# A cell belongs to a standing thing if it is this near to it, or to its plane.
TOUCHING_M = 1.25 * CELL_M
_IN_PLANE_M = 0.5 * CELL_M


def find_carrier(cells: Cells, moving: np.ndarray) -> np.ndarray:
    """Which cells went along with the sensor.

    They were hit only from within the body's radius, are no part of a surface that was seen from
    farther away, and form a longer trail than one spot's view could hold.
    """
    rows = np.flatnonzero(~cells.hits["is_afar"])
    found = np.zeros(len(moving), bool)
    if len(rows):
        near = roughly_near(cells.centroids_m, cells.centroids_m[rows], BODY_RADIUS_M)
        standing_m = cells.centroids_m[near & cells.hits["is_afar"] & ~moving]
        rows = rows[~_continue(cells.centroids_m[rows], standing_m)]
    if len(rows):
        found[rows] = _extents_m(cells.centroids_m[rows]) > 2 * BODY_RADIUS_M
    return found


def _continue(points_m: np.ndarray, standing_m: np.ndarray) -> np.ndarray:
    """Which points touch the standing ones, or lie in the plane of the nearest."""
    if not len(standing_m):
        return np.zeros(len(points_m), bool)
    points_m, standing_m = points_m - standing_m[0], standing_m - standing_m[0]
    distances_m, nearest = cKDTree(standing_m, balanced_tree=False).query(points_m)
    wanted, numbers = np.unique(nearest, return_inverse=True)
    surfels = fit_surfels(standing_m[wanted], standing_m)[numbers]
    off_plane_m = np.abs(((points_m - standing_m[nearest]) * surfels[:, NORMAL]).sum(axis=1))
    in_plane = (surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS) & (off_plane_m < _IN_PLANE_M)
    return (distances_m < TOUCHING_M) | (in_plane & (distances_m < BODY_RADIUS_M))


def _extents_m(points_m: np.ndarray) -> np.ndarray:
    """For each point, the diagonal of the box round all those that are linked to it."""
    a, b = cKDTree(points_m).query_pairs(_LINK_M, output_type="ndarray").T
    links = coo_matrix((np.ones(len(a), bool), (a, b)), (len(points_m),) * 2)
    count, labels = connected_components(links, directed=False)
    low_m, high_m = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low_m, labels, points_m)
    np.maximum.at(high_m, labels, points_m)
    return np.linalg.norm(high_m - low_m, axis=1)[labels]
