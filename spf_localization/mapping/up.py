"""Which of a map's axes points up. LOAM's is y, a camera's -y, and an aircraft's -z."""

import numpy as np

from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, POSITION, ROUGHNESS

Z_UP = np.array([0.0, 0.0, 1.0])
# A corridor's walls look like floors, so x and y must win by a wide margin.
_AXIS_PRIORS = (1 / 3, 1 / 2, 1.0)
_UPSIDE_DOWN_PRIOR = 1 / 3
_COLUMN_M = 4.0
_END_M = 0.5


def find_up(surfels: np.ndarray) -> np.ndarray:
    """The signed axis along which the site is widest and flattest, with things on its ground."""
    surfels = surfels[one_per_cell(np.ascontiguousarray(surfels[:, POSITION]), _END_M)]
    planar = surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS
    facing = np.bincount(np.abs(surfels[planar, NORMAL]).argmax(axis=1), minlength=3) + 1
    columns = [_columns(surfels[:, POSITION], axis) for axis in range(3)]
    footprints = np.array([numbers.max() + 1 for numbers in columns])
    axis = int(np.argmax(np.sqrt(facing * footprints) * _AXIS_PRIORS))
    at_bottom, at_top = _counts_at_ends(surfels[:, axis], columns[axis])
    up = np.zeros(3)
    up[axis] = -1.0 if _UPSIDE_DOWN_PRIOR * at_top > at_bottom else 1.0
    return up


def axis_name(up: np.ndarray) -> str:
    """Such as "+y"."""
    return "+-"[int(up.sum() < 0)] + "xyz"[np.abs(up).argmax()]


def _columns(points: np.ndarray, axis: int) -> np.ndarray:
    """For each point, the number of its column along the axis."""
    across = np.delete(points, axis, axis=1)
    i, j = ((across - across.min(axis=0)) // _COLUMN_M).astype(np.int64).T
    return np.unique(i << 32 | j, return_inverse=True)[1]


def _counts_at_ends(heights_m: np.ndarray, columns: np.ndarray) -> tuple[int, int]:
    """How many points lie at the bottom of their column, and how many at its top."""
    lowest_m = np.full(columns.max() + 1, np.inf)
    highest_m = -lowest_m
    np.minimum.at(lowest_m, columns, heights_m)
    np.maximum.at(highest_m, columns, heights_m)
    # In a column of bare sloping ground, neither end says anything.
    tall = (highest_m - lowest_m)[columns] > _COLUMN_M / 2
    at_bottom = tall & (heights_m < lowest_m[columns] + _END_M)
    at_top = tall & (heights_m > highest_m[columns] - _END_M)
    return int(at_bottom.sum()), int(at_top.sum())
