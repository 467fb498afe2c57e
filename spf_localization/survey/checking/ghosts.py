"""Ghost surfaces: second copies, up to a metre or so from the first, that drift has left.

A ghost differs from a wall's other face, a shelf or a fence in two ways. Everything nearby that
faces the same way has one at the same distance, and the floor runs on between the two.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.spatial import cKDTree

from spf_localization.mapping.hashing import lowest_per_column, one_per_cell

_MIN_GAP_M, MAX_GAP_M = 0.15, 1.3
_SPACING_M = 0.2
# One spot stands for a cube of this size.
_SPOT_M = 0.7
_MAX_SPOTS = 50_000
_SPOTS_AT_ONCE = 2000
# A normal is tried from each of these many neighbours: close copies need many, far ones few.
_NEIGHBOURS = (10, 30, 90, 256)
# A spot's profile counts the points in a cylinder round its normal.
_RADIUS_M = 0.6
_BIN_M = 0.04
_BINS = 2 * round(MAX_GAP_M / _BIN_M) + 9
_MIN_POINTS = 7
# Points count as on a sheet within this many bins of it.
_SHEET_BINS = 2
_UPRIGHT_SIN, _LEVEL_COS = math.sin(math.radians(25)), math.cos(math.radians(25))
# Spots vouch for each other if they are this near and this parallel, and their gaps this alike.
_NEAR_M = 10.0
_PARALLEL_COS = math.cos(math.radians(15))
_SAME_GAP_M = 0.12
_MIN_AGREEING, _MIN_SHARE = 30, 0.7
# The floor is looked for this far in front of a wall, and this far down.
_IN_FRONT_M = 0.5
_STRIP_REACH_M = 0.35
_DEPTHS_M = np.arange(0.3, 3.5, 0.2)
_MIN_FLOOR_SHARE = 0.3


class Ghosts(NamedTuple):
    """(N, 3) spots on doubled surfaces, the gap at each, and their share of all flat surfaces."""

    positions_m: np.ndarray
    gaps_m: np.ndarray
    share: float


class _Sheets(NamedTuple):
    """Spots on flat surfaces. The gap leads along the normal to a parallel one, or is zero."""

    positions_m: np.ndarray
    normals: np.ndarray
    gaps_m: np.ndarray


def find_ghosts(points_m: np.ndarray) -> Ghosts:
    """The doubled surfaces among (N, 3) points with z up, in voxels of at most 0.1 m."""
    rng = np.random.default_rng(0)
    points_m = points_m[one_per_cell(points_m, _SPACING_M)]
    if len(points_m) < _NEIGHBOURS[-1]:
        return Ghosts(np.empty((0, 3)), np.empty(0), 0.0)
    tree = cKDTree(points_m, balanced_tree=False, compact_nodes=False)
    spacings_m = tree.query(points_m[:: 1 + len(points_m) // 2000], [2])[0]
    least_m, usual_m = np.quantile(spacings_m, [0.1, 0.5])
    # The layers of an OctoMap's cell centres would look like sheets.
    if least_m > 0.99 * usual_m:
        points_m = points_m + usual_m * rng.uniform(-0.5, 0.5, points_m.shape)
        tree = cKDTree(points_m, balanced_tree=False, compact_nodes=False)
    spots = np.sort(rng.permutation(one_per_cell(points_m, _SPOT_M))[:_MAX_SPOTS])
    parts = np.array_split(points_m[spots], 1 + len(spots) // _SPOTS_AT_ONCE)
    sheets = _Sheets(*map(np.concatenate, zip(*(_sheets(tree, p) for p in parts), strict=True)))
    sheets = _walls_and_ground(sheets, points_m)
    is_ghost = _vouched_for(sheets, _floor_counts(tree, sheets))
    share = float(is_ghost.sum() / max(len(is_ghost), 1))
    return Ghosts(sheets.positions_m[is_ghost], np.abs(sheets.gaps_m[is_ghost]), share)


def _sheets(tree: cKDTree, spots_m: np.ndarray) -> _Sheets:
    near_m = (tree.data[tree.query(spots_m, _NEIGHBOURS[-1])[1]] - spots_m[:, None]).astype("f")
    ranges2 = np.einsum("nki,nki->nk", near_m, near_m)
    tried = np.array([_normals(near_m[:, :count]) for count in _NEIGHBOURS])
    profiles = np.array([_profiles(near_m, ranges2, normals) for normals in tried])
    rows = np.arange(len(spots_m))
    sharpest = ((profiles**2).sum(axis=2) / profiles.sum(axis=2)).argmax(axis=0)
    normals, profiles = tried[sharpest, rows], profiles[sharpest, rows]

    bins = np.arange(_BINS)
    own = np.where(np.abs(bins - _BINS // 2) <= _SHEET_BINS, profiles, -1).argmax(axis=1)
    apart_m = (bins - own[:, None]) * _BIN_M
    is_allowed = (np.abs(apart_m) > _MIN_GAP_M) & (np.abs(apart_m) <= MAX_GAP_M)
    # What stands out from the least between it and the spot's own sheet.
    ahead = np.minimum.accumulate(np.where(apart_m >= 0, profiles, np.inf), axis=1)
    behind = np.minimum.accumulate(np.where(apart_m <= 0, profiles, np.inf)[:, ::-1], axis=1)
    valleys = np.minimum(ahead, behind[:, ::-1])
    other = np.where(is_allowed, profiles - 2 * valleys, -np.inf).argmax(axis=1)
    first, second = profiles[rows, own], profiles[rows, other]
    is_paired = (second > first / 3) & (valleys[rows, other] < np.minimum(first, second) / 2)
    is_paired &= second >= _MIN_POINTS / 2
    on_sheets = np.abs(apart_m) <= 2 * _SHEET_BINS * _BIN_M
    on_sheets |= is_paired[:, None] & (np.abs(bins - other[:, None]) <= 2 * _SHEET_BINS)
    is_flat = (profiles * on_sheets).sum(axis=1) > 0.75 * profiles.sum(axis=1)
    is_flat &= first >= _MIN_POINTS
    # The middle of the spot's own sheet, which on a pillar lies away from the edges.
    along_m = np.einsum("nki,ni->nk", near_m, normals)
    is_own = (np.abs(along_m) <= _SHEET_BINS * _BIN_M) & (ranges2 < _RADIUS_M**2)
    positions_m = spots_m + np.einsum("nk,nki->ni", is_own / is_own.sum(axis=1)[:, None], near_m)
    gaps_m = apart_m[rows, other] * is_paired
    return _Sheets(positions_m[is_flat], normals[is_flat].astype(float), gaps_m[is_flat])


def _normals(near_m: np.ndarray) -> np.ndarray:
    centred_m = near_m - near_m.mean(axis=1, keepdims=True)
    return np.linalg.eigh(centred_m.transpose(0, 2, 1) @ centred_m)[1][:, :, 0]


def _profiles(near_m: np.ndarray, ranges2: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(N, _BINS): about how many points lie on a sheet at each distance along the normals."""
    along_m = (near_m @ normals[:, :, None])[:, :, 0]
    bins = np.round(along_m / _BIN_M).astype(np.int32) + _BINS // 2
    inside = (ranges2 - along_m**2 < _RADIUS_M**2) & (bins >= 0) & (bins < _BINS)
    bins += _BINS * np.arange(len(bins), dtype=np.int32)[:, None]
    counts = np.bincount(bins[inside], minlength=_BINS * len(bins)).reshape(-1, _BINS)
    return convolve1d(counts.astype(float), [0.3, 0.8, 1, 0.8, 0.3], mode="constant")


def _walls_and_ground(sheets: _Sheets, points_m: np.ndarray) -> _Sheets:
    """Without shelves, ceilings and upper floors, which come in pairs anyway."""
    lowest_m = points_m[lowest_per_column(points_m, 1.0)]
    below_m = lowest_m[cKDTree(lowest_m[:, :2]).query(sheets.positions_m[:, :2])[1], 2]
    rises = sheets.normals[:, 2]
    heights_m = sheets.positions_m[:, 2] + np.minimum(sheets.gaps_m * rises, 0) - below_m
    kept = (np.abs(rises) < _UPRIGHT_SIN) | ((np.abs(rises) > _LEVEL_COS) & (heights_m < 0.4))
    return _Sheets(*(values[kept] for values in sheets))


def _floor_counts(tree: cKDTree, sheets: _Sheets) -> np.ndarray:
    """(N, 2): the floor's points in a strip between two walls, and in a like one in front."""
    counts = np.zeros((len(sheets.gaps_m), 2))
    rows = np.flatnonzero((sheets.gaps_m != 0) & (np.abs(sheets.normals[:, 2]) < _UPRIGHT_SIN))
    positions_m, normals, gaps_m = (values[rows] for values in sheets)
    middles_m = positions_m + gaps_m[:, None] / 2 * normals

    def in_strip(centres_m: np.ndarray) -> np.ndarray:
        near_m = tree.data[tree.query(centres_m, 24)[1]] - centres_m[:, None]
        across_m = np.abs(np.einsum("nki,ni->nk", near_m, normals))
        inside = (across_m < np.abs(gaps_m)[:, None] / 6) & (np.abs(near_m[:, :, 2]) < 0.1)
        return (inside & (np.linalg.norm(near_m, axis=2) < _STRIP_REACH_M)).sum(axis=1)

    for side in (-1, 1):
        outwards_m = side * (np.abs(gaps_m)[:, None] / 2 + _IN_FRONT_M) * normals
        probes_m = (middles_m + outwards_m)[:, None] - _DEPTHS_M[:, None] * [0, 0, 1]
        distances_m, ids = tree.query(probes_m, distance_upper_bound=1.25 * _SPACING_M)
        has_floor = np.isfinite(distances_m).any(axis=1)
        first = ids[np.arange(len(rows)), np.isfinite(distances_m).argmax(axis=1)]
        on_floor_m = np.column_stack([middles_m[:, :2], tree.data[first * has_floor, 2]])
        found = np.column_stack([in_strip(on_floor_m), in_strip(on_floor_m + outwards_m)])
        counts[rows] += found * has_floor[:, None]
    return counts


def _vouched_for(sheets: _Sheets, floor_counts: np.ndarray) -> np.ndarray:
    """Which spots have a gap that most parallel ones nearby share, with floor in it."""
    is_ghost = np.zeros(len(sheets.gaps_m), bool)
    gaps_m = np.abs(sheets.gaps_m)
    paired = np.flatnonzero(gaps_m)
    tree = cKDTree(sheets.positions_m)
    for rows in np.array_split(paired, 1 + len(paired) // _SPOTS_AT_ONCE):
        near = cKDTree(sheets.positions_m[rows]).sparse_distance_matrix(
            tree, _NEAR_M, output_type="ndarray"
        )
        spot, other = near["i"], near["j"]
        cosines = np.einsum("ni,ni->n", sheets.normals[rows][spot], sheets.normals[other])
        spot, other = (each[np.abs(cosines) > _PARALLEL_COS] for each in (spot, other))
        agrees = np.abs(gaps_m[rows][spot] - gaps_m[other]) < _SAME_GAP_M
        parallel, agreeing, between, in_front = (
            np.bincount(spot, weights, len(rows))
            for weights in (None, agrees, *(agrees * floor_counts[other].T))
        )
        is_level = np.abs(sheets.normals[rows, 2]) > _LEVEL_COS
        is_open = is_level | (between > _MIN_FLOOR_SHARE * in_front + 3)
        is_ghost[rows] = is_open & (agreeing >= np.maximum(_MIN_AGREEING, _MIN_SHARE * parallel))
    return is_ghost
