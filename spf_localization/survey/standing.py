"""Whether a map stands on its feet or its head. Both measures change sign with z."""

import math

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from spf_localization.mapping.hashing import number_columns, one_per_cell
from spf_localization.mapping.surfaces import STAND_SPACING_M

_THINGS = 4000
# A thing is compared with the level surfaces this near to it, if it is clear of their plane.
_BESIDE_M, _CLEAR_M = 4.0, 0.5
# Level patches are one surface if they are this near, along it and across it.
_JOINED_M = np.array([3.0, 3.0, 0.5])
# A level surface up to this wide may be a thing's own lid.
_LID_M = 3.0
_COLUMN_M, _LAYER_M = 0.5, 0.25
# A floor fills half of the columns round it, and more than two crossing walls do.
_MIN_FLOOR_COLUMNS = 24
# Counted from a floor: the layers that furniture fills, and those that only walls reach.
_FURNITURE_LAYERS, _WALL_LAYERS = (2, 3), (6, 7)
_HEADROOM_LAYERS = 8
_GRIDS = 5
# Furniture on this share of the floor is worth odds of e. Bare rooms show a quarter of it.
_FURNISHED_SHARE = 0.01


def ground_log_odds(level_m: np.ndarray, things_m: np.ndarray) -> float:
    """How far things lie above the large level surfaces and not below: ground outgrows roofs."""
    if not (len(level_m) and len(things_m)):
        return 0.0
    level_m = level_m[one_per_cell(level_m, STAND_SPACING_M)]
    things_m = things_m[:: 1 + len(things_m) // _THINGS]
    links = cKDTree(level_m / _JOINED_M).query_pairs(1.0, output_type="ndarray")
    graph = coo_matrix((np.ones(len(links)), tuple(links.T)), (len(level_m),) * 2)
    surfaces = connected_components(graph, directed=False)[1]
    widths_m = STAND_SPACING_M * np.sqrt(np.bincount(surfaces))[surfaces]
    pairs = cKDTree(things_m[:, :2]).sparse_distance_matrix(
        cKDTree(level_m[:, :2]), _BESIDE_M, output_type="ndarray"
    )
    heights_m = things_m[pairs["i"], 2] - level_m[pairs["j"], 2]

    def widest_m(chosen: np.ndarray) -> float:
        # Not their sum: furniture hides much of a floor, and nothing of its ceiling.
        each_m = np.full(len(things_m), _LID_M)
        np.maximum.at(each_m, pairs["i"][chosen], widths_m[pairs["j"][chosen]])
        return float(each_m.mean())

    return math.log(widest_m(heights_m > _CLEAR_M) / widest_m(heights_m < -_CLEAR_M))


def furniture_log_odds(voxels_m: np.ndarray) -> float:
    """How much more low furniture stands on floors than hangs from ceilings."""
    # A floor that two layers share is missed, so the grid is laid in several ways.
    shifts_m = np.arange(_GRIDS)[:, None] / _GRIDS * [_BESIDE_M, _BESIDE_M, _LAYER_M]
    return float(np.mean([_furniture_log_odds(voxels_m + shift_m) for shift_m in shifts_m]))


def _furniture_log_odds(voxels_m: np.ndarray) -> float:
    voxels_m = voxels_m[one_per_cell(voxels_m * [1, 1, _COLUMN_M / _LAYER_M], _COLUMN_M)]
    rooms = number_columns(voxels_m, _BESIDE_M)[0]
    columns = np.bincount(rooms[one_per_cell(voxels_m * [1, 1, 0], _COLUMN_M)])
    layers = np.floor(voxels_m[:, 2] / _LAYER_M).astype(np.int64)
    keys, counts = np.unique((rooms << 32) + layers - layers.min() + 16, return_counts=True)
    floors = keys[counts >= np.maximum(columns[keys >> 32] / 2, _MIN_FLOOR_COLUMNS)]

    def filled(wanted: np.ndarray) -> np.ndarray:
        rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return (counts[rows] * (keys[rows] == wanted)).mean(axis=1)

    votes = []
    for sign in (1, -1):
        over = floors[:, None] + sign * np.arange(_HEADROOM_LAYERS)
        over = over[~np.isin(over[:, 1:], floors).any(axis=1)]
        votes.append(sign * (filled(over[:, _FURNITURE_LAYERS]) - filled(over[:, _WALL_LAYERS])))
    furniture = np.concatenate(votes)
    # In a small map, a few rooms agree by chance.
    scale = math.hypot(_FURNISHED_SHARE * columns.sum(), np.linalg.norm(furniture))
    return float(furniture.sum() / scale)
