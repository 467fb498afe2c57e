"""The map as occupied cells, which the page draws from above: whole, or cut at a height.

Points are in the page's frame, whose z is the map's up.
"""

from typing import Any

import numpy as np

from spf_localization.evaluation.packing import pack

_MAX_PIXELS = 2048
_PATH_MARGIN_M = 60.0
_MIN_SLICE_M = 0.2
# Points farther above or below the rest are strays, and would overflow the cells' numbers.
_MAX_RISE_M = 5000.0
# The cut holds the floor and what stands on it, but not a ceiling or the storey below.
_CUT_ABOUT_FLOOR_M = (-0.3, 2.0)
# The base is taken to be this high where no floor is found within reach below it.
_DEFAULT_CLEARANCE_M = 0.3
_MAX_CLEARANCE_M = 2.2
_STOREY_M = 2.2
_PROBES = 200


def map_layers(points: np.ndarray, path: np.ndarray, voxel_m: float) -> list[dict[str, Any]]:
    """The whole map and, where that would be coarse, the path's surroundings in more detail."""
    points_xy, path_xy = points[:, :2], path[:, :2]
    low, high = bulk_bounds(points_xy)
    layers = [_layer(points, low, high, voxel_m)]
    if len(path_xy):
        near_low = np.maximum(low, path_xy.min(axis=0) - _PATH_MARGIN_M)
        near_high = np.minimum(high, path_xy.max(axis=0) + _PATH_MARGIN_M)
        finer = _cell_m(near_low, near_high, voxel_m) < layers[0]["cell_m"]
        if finer and np.all(near_low < near_high):
            layers.append(_layer(points, near_low, near_high, voxel_m))
    return layers


def bulk_bounds(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest coordinates. A stray point kilometres away does not set them."""
    low, high = np.quantile(points[:: 1 + len(points) // 100_000], [0.002, 0.998], axis=0)
    margin = 0.15 * (high - low)
    least, greatest = points.min(axis=0), points.max(axis=0)
    return np.maximum(low - margin, least), np.minimum(high + margin, greatest)


def level_cut(points: np.ndarray, path: np.ndarray, voxel_m: float) -> dict[str, Any]:
    """The heights about the base that show its storey, and whether the page opens cut to them.

    It does if much of the path has a roof above it or a storey below, or if it passes over itself.
    """
    probes = path[:: 1 + len(path) // _PROBES]
    cell_m = max(2 * voxel_m, 0.4)
    columns, probe_columns = _columns(points, cell_m), _columns(probes, cell_m)
    near = np.isin(columns, probe_columns)
    columns, heights_m = columns[near], points[near, 2]
    stacks_m = [
        heights_m[columns == c] - z for c, z in zip(probe_columns, probes[:, 2], strict=True)
    ]
    floors_m = [stack[(stack > -_MAX_CLEARANCE_M) & (stack < voxel_m)] for stack in stacks_m]
    found_m = [floor.max() for floor in floors_m if len(floor)]
    floor_m = float(np.median(found_m)) if found_m else -_DEFAULT_CLEARANCE_M
    covered = sum(
        len(floor) > 0 and np.abs(stack - floor_m).max() > _STOREY_M
        for stack, floor in zip(stacks_m, floors_m, strict=True)
    )
    apart_m = np.abs(probes[:, None] - probes)
    stacked = (apart_m[..., :2].max(axis=2, initial=0) < 2.0) & (apart_m[..., 2] > _STOREY_M)
    return {
        "band_m": [floor_m + _CUT_ABOUT_FLOOR_M[0], max(floor_m + _CUT_ABOUT_FLOOR_M[1], 0.5)],
        "usual_height_m": float(np.median(path[:, 2])) if len(path) else 0.0,
        "on": bool(covered > len(probes) / 2 or stacked.any()),
    }


def _columns(points: np.ndarray, cell_m: float) -> np.ndarray:
    x, y = np.floor(points[:, :2] / cell_m).astype(np.int64).T
    return (x << 32) + y


def _cell_m(low: np.ndarray, high: np.ndarray, voxel_m: float) -> float:
    # Whole voxels: any other size would draw moire stripes.
    return voxel_m * max(1, int(np.ceil(np.max(high - low) / _MAX_PIXELS / voxel_m)))


def _layer(points: np.ndarray, low: np.ndarray, high: np.ndarray, voxel_m: float) -> dict[str, Any]:
    """A grid whose occupied cells are numbered by slice, row and column, and sorted."""
    cell_m, slice_m = _cell_m(low, high, voxel_m), max(voxel_m, _MIN_SLICE_M)
    low = np.floor(low / cell_m) * cell_m
    width, height = (((high - low) / cell_m).astype(int) + 1).tolist()
    bottom_m = float(np.floor((np.median(points[::16, 2]) - _MAX_RISE_M) / slice_m) * slice_m)
    corner = [*low, bottom_m]
    inside = np.all((points >= corner) & (points <= [*high, bottom_m + 2 * _MAX_RISE_M]), axis=1)
    cells = np.zeros(inside.sum(), np.int64)
    for axis, size_m, stride in ((0, cell_m, 1), (1, cell_m, width), (2, slice_m, width * height)):
        cells += stride * ((points[inside, axis] - corner[axis]) / size_m).astype(np.int64)
    return {
        "cells": pack(np.unique(cells)),
        "width": width,
        "height": height,
        "cell_m": cell_m,
        "slice_m": slice_m,
        "bottom_m": bottom_m,
        "box": [*low.tolist(), low[0] + width * cell_m, low[1] + height * cell_m],
    }
