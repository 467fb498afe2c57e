"""Ground that the map lacks, inferred from the feet of the walls and things that stood on it.

The work is done in the upright frame: the local frame, turned so that z is up.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.mapping.hashing import lowest_per_column, number_columns, one_per_cell
from spf_localization.mapping.places import PLACE_SPACING_M, tilts
from spf_localization.mapping.surfaces import POSITION, STAND_SPACING_M, is_ground

# The ground is inferred in square patches, each a plane through the nearest few feet.
_PATCH_M = 4.0
_FEET_PER_PLANE = 8
# Things farther off say too little of the ground's height.
_REACH_M = 30.0
# Ground rises by no more than a step and this slope. Higher feet belong to canopies and lintels.
_STEP_M = 0.5
_MAX_SLOPE = math.tan(math.radians(20))
# A room's corner has floor in a quarter of the circle round it. A bare foot has not half that.
_BARE_SHARE = 1 / 8
_BARE_RADIUS_M = 2 * _PATCH_M
# In a map that has its ground, bare things must fill a quarter of all directions from a patch.
_CONVINCING_SR = math.pi
# Columns of a foot. The area is that of the things in its patch, and is negative unless it is bare.
_XY, _Z, _AREA = slice(0, 2), 2, 3


def find_feet(surfels: np.ndarray, wanted: np.ndarray, up: np.ndarray) -> np.ndarray:
    """(M, 4): in each patch the lowest surfel that is not ground, if it is a wanted one."""
    points_upright = surfels[:, POSITION] @ tilts(up[None])[0].astype(np.float32)
    on_ground = is_ground(surfels, up)
    ground, things = points_upright[on_ground], points_upright[~on_ground]
    lowest = lowest_per_column(things, _PATCH_M)
    feet = things[lowest]
    patches = number_columns(things, _PATCH_M)[0]
    areas_m2 = np.bincount(patches[one_per_cell(things, _STEP_M)]) * _STEP_M**2
    ground = ground[lowest_per_column(ground, STAND_SPACING_M)]
    foot, near, _ = _pairs(feet[:, _XY], cKDTree(ground[:, _XY]), _BARE_RADIUS_M)
    below = ground[near, _Z] < feet[foot, _Z] + _STEP_M
    ground_m2 = np.bincount(foot[below], minlength=len(feet)) * STAND_SPACING_M**2
    bare = ground_m2 < _BARE_SHARE * math.pi * _BARE_RADIUS_M**2
    return np.column_stack([feet, np.where(bare, areas_m2, -areas_m2)])[wanted[~on_ground][lowest]]


def stands_between(
    feet_by_tile: list[np.ndarray], mapped: np.ndarray, up: np.ndarray
) -> Iterator[np.ndarray]:
    """For each tile, (M, 6) float32 stands among bare feet, where no `mapped` stand serves."""
    feet = np.concatenate(feet_by_tile)
    if not len(feet):
        return
    tiles = np.repeat(np.arange(len(feet_by_tile)), [len(own) for own in feet_by_tile])
    R_local_upright = tilts(up[None])[0]
    mapped_tree = cKDTree(mapped[:, POSITION] @ R_local_upright)
    tree = cKDTree(feet[:, _XY])
    distances_m, nearest = _nearest(tree, feet[:, _XY])
    rises_m = feet[:, [_Z]] - feet[nearest, _Z]
    low = feet[(rises_m < _STEP_M + _MAX_SLOPE * distances_m).all(axis=1), POSITION]
    low_tree = cKDTree(low[:, _XY])
    # Every map has bare things at its fringe, seen from afar. The more of its things have their
    # ground, the likelier it is that the survey did not go where there is none.
    areas_m2 = feet[:, _AREA]
    needed_sr = _CONVINCING_SR * np.average(areas_m2 < 0, weights=np.abs(areas_m2))
    for tile, own in enumerate(feet_by_tile):
        centres_m = _patches_round(own[:, _XY])
        centres_m = centres_m[tiles[tree.query(centres_m)[1]] == tile]
        patch, foot, distances_m = _pairs(centres_m, tree, _REACH_M)
        angles_sr = areas_m2[foot] / (distances_m**2 + _PATCH_M**2)
        centres_m = centres_m[np.bincount(patch, angles_sr, len(centres_m)) > needed_sr]
        stands = _fill_patches(centres_m, low[_nearest(low_tree, centres_m)[1]])
        gaps_m = mapped_tree.query(stands[:, 0], distance_upper_bound=PLACE_SPACING_M)[0]
        yield (stands[np.isinf(gaps_m)] @ R_local_upright.T).reshape(-1, 6).astype(np.float32)


def _pairs(
    spots_m: np.ndarray, tree: cKDTree, radius_m: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every spot and point of the tree that lie within a radius: their indices and distances."""
    pairs = cKDTree(spots_m).sparse_distance_matrix(tree, radius_m, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def _nearest(tree: cKDTree, spots_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return tree.query(spots_m, range(1, min(_FEET_PER_PLANE, tree.n) + 1))


def _patches_round(spots_m: np.ndarray) -> np.ndarray:
    """(M, 2): the centres of the patches within reach of any spot along both axes."""
    reach = math.ceil(_REACH_M / _PATCH_M)
    cells = np.floor(spots_m / _PATCH_M) @ (1, 1j)
    for direction in (1, 1j):
        cells = np.unique(cells[:, None] + direction * np.arange(-reach, reach + 1))
    return (np.column_stack([cells.real, cells.imag]) + 0.5) * _PATCH_M


def _fill_patches(centres_m: np.ndarray, feet: np.ndarray) -> np.ndarray:
    """(N, 2, 3): points and normals all over M patches, on the planes of their (M, K, 3) feet."""
    middles_m = feet.mean(axis=1, keepdims=True)
    spread_m = feet - middles_m
    scatter_m2 = spread_m.transpose(0, 2, 1) @ spread_m
    # Feet along one wall say nothing of the slope across it, which is then taken as level.
    prior_m2 = _PATCH_M**2 * np.eye(2)
    slopes = np.linalg.solve(scatter_m2[:, :2, :2] + prior_m2, scatter_m2[:, :2, 2:])
    steps_m = np.arange((STAND_SPACING_M - _PATCH_M) / 2, _PATCH_M / 2, STAND_SPACING_M)
    spots_m = centres_m[:, None] + [(x, y) for x in steps_m for y in steps_m]
    points = np.dstack([spots_m, middles_m[..., 2:] + (spots_m - middles_m[..., :2]) @ slopes])
    normals = np.dstack([-slopes.transpose(0, 2, 1), np.ones((len(slopes), 1, 1))])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return np.stack(np.broadcast_arrays(points, normals), axis=2).reshape(-1, 2, 3)
