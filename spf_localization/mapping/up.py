"""Which of a map's axes points up. LOAM's is y, a camera's -y, and an aircraft's -z."""

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.errors import InputError
from spf_localization.mapping.hashing import lowest_per_column, number_columns, one_per_cell
from spf_localization.mapping.surfaces import POSITION, is_ground

Z_UP = np.array([0.0, 0.0, 1.0])
_AXES = {
    sign + letter: factor * axis + 0.0
    for sign, factor in (("+", 1), ("-", -1))
    for letter, axis in zip("xyz", np.eye(3), strict=True)
}
# Nearly all maps have +z up, so a map's shape must favour another way by this factor.
_DECISIVE = 3.0
# No site is lower than a storey with its slab. What is thinner is a passage, seen from its side.
_STOREY_M = 4.0
_CELL_M = 0.5
# Ends this close are level, as far as voxels show it.
_LEVEL_M = 0.1
# Strays and far glimpses lie beyond this share of the points.
_BULK = 0.9


def likely_ups(surfels: np.ndarray) -> list[np.ndarray]:
    """The signed axis to take as up, then any other along which floors are worth searching.

    A site is far wider than it is high, and its things start from a common level. Neither needs
    the ground itself to be in the map.
    """
    points = np.ascontiguousarray(surfels[:, POSITION])
    axis, flatness = _thinnest_axis(points[one_per_cell(points, _CELL_M)].astype(float))
    if flatness > _DECISIVE:
        up = _signed(surfels, axis)
        return [up] if up[2] == 1 else [up, Z_UP]
    # A stairwell or an aisle has the shape of a room on its side.
    return [Z_UP, _signed(surfels, axis)] if axis != 2 and flatness > _DECISIVE / 2 else [Z_UP]


def up_named(name: str) -> np.ndarray | None:
    """The unit vector for a name such as "-y", or None for "auto"."""
    if name not in ("auto", *_AXES):
        raise InputError(f"the up axis is {name!r}: choose auto or one of {', '.join(_AXES)}")
    return _AXES.get(name)


def axis_name(up: np.ndarray) -> str:
    """The name of the axis nearest to a direction."""
    return max(_AXES, key=lambda name: _AXES[name] @ up)


def nearest_axis(up: np.ndarray) -> np.ndarray:
    """That axis as a unit vector."""
    return _AXES[axis_name(up)]


def _thinnest_axis(points: np.ndarray) -> tuple[int, float]:
    """The axis nearest to the map's thinnest direction, and its width over that thickness."""
    distances_m = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    bulk = points[distances_m <= np.quantile(distances_m, _BULK)]
    bulk -= bulk.mean(axis=0)
    directions = np.linalg.eigh(bulk.T @ bulk)[1]
    low_m, high_m = np.quantile(points @ directions, [1 - _BULK, _BULK], axis=0)
    thickness_m, width_m, _ = high_m - low_m
    return int(np.abs(directions[:, 0]).argmax()), width_m / max(thickness_m, _STOREY_M)


def _signed(surfels: np.ndarray, axis: int) -> np.ndarray:
    """The axis, reversed if things hang from level ground and end at all sorts of depths."""
    up = np.eye(3)[axis]
    points = np.roll(surfels[:, POSITION], 2 - axis, axis=1)
    bottoms = points[lowest_per_column(points, _STOREY_M)]
    tops = points[lowest_per_column(points * np.array([1, 1, -1], np.float32), _STOREY_M)]
    # In a column of bare sloping ground, neither end says anything.
    tall = tops[:, 2] - bottoms[:, 2] > _STOREY_M / 2
    # Walls whose floor was cut away hang from their ceiling too, but they all end alike.
    if tall.sum() < 2 or _step_m(bottoms[tall]) < _DECISIVE * _step_m(tops[tall]):
        return up
    # Trees with no ground end anyhow below, but a canopy is not flat.
    at_top = points[:, 2] > tops[number_columns(points, _STOREY_M)[0], 2] - _CELL_M
    return 0.0 - up if is_ground(surfels[at_top], up).mean() > 0.5 else up


def _step_m(ends: np.ndarray) -> float:
    """The upper quartile of the steps between neighbouring columns' ends."""
    neighbours = cKDTree(ends[:, :2]).query(ends[:, :2], min(9, len(ends)))[1][:, 1:]
    return max(float(np.quantile(np.abs(ends[neighbours, 2] - ends[:, 2:]), 0.75)), _LEVEL_M)
