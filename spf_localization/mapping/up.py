"""Which of a map's axes points up. LOAM's is y, a camera's -y, and an aircraft's -z."""

import numpy as np

from spf_localization.errors import InputError
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, POSITION, ROUGHNESS

Z_UP = np.array([0.0, 0.0, 1.0])
_AXES = {
    sign + letter: factor * axis + 0.0
    for sign, factor in (("+", 1), ("-", -1))
    for letter, axis in zip("xyz", np.eye(3), strict=True)
}
# A corridor's walls look like floors, so x and y must win by a wide margin.
_AXIS_PRIORS = (0.4, 0.5, 1.0)
_UPSIDE_DOWN_PRIOR = 1 / 3
_COLUMN_M = 4.0
_END_M = 0.5
_LEVEL_COS = 0.8
# A floor that is partly hidden counts as much as the clear ceiling over it.
_MAX_PER_END = 16


def find_up(surfels: np.ndarray) -> np.ndarray:
    """The signed axis along which the site is widest and flattest, with things on its ground."""
    surfels = surfels[one_per_cell(np.ascontiguousarray(surfels[:, POSITION]), _END_M)]
    planar = surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS
    facing = np.bincount(np.abs(surfels[planar, NORMAL]).argmax(axis=1), minlength=3) + 1
    columns = [_columns(surfels[:, POSITION], axis) for axis in range(3)]
    footprints = np.array([numbers.max() + 1 for numbers in columns])
    axis = int(np.argmax(np.sqrt(facing * footprints) * _AXIS_PRIORS))
    level = planar & (np.abs(surfels[:, NORMAL][:, axis]) > _LEVEL_COS)
    at_bottom, at_top = _counts_at_ends(surfels[:, axis], columns[axis], level)
    up = np.zeros(3)
    up[axis] = -1.0 if _UPSIDE_DOWN_PRIOR * at_top > at_bottom else 1.0
    return up


def up_named(name: str) -> np.ndarray | None:
    """The unit vector for a name such as "-y", or None for "auto"."""
    if name not in ("auto", *_AXES):
        raise InputError(f"the up axis is {name!r}: choose auto or one of {', '.join(_AXES)}")
    return _AXES.get(name)


def axis_name(up: np.ndarray) -> str:
    """The name of the axis nearest to a direction."""
    return max(_AXES, key=lambda name: _AXES[name] @ up)


def _columns(points: np.ndarray, axis: int) -> np.ndarray:
    """For each point, the number of its column along the axis."""
    across = np.delete(points, axis, axis=1)
    i, j = ((across - across.min(axis=0)) // _COLUMN_M).astype(np.int64).T
    return np.unique(i << 32 | j, return_inverse=True)[1]


def _counts_at_ends(
    heights_m: np.ndarray, columns: np.ndarray, level: np.ndarray
) -> tuple[int, int]:
    """How many level points lie at the bottom of their column, and how many at its top."""
    lowest_m = np.full(columns.max() + 1, np.inf)
    highest_m = -lowest_m
    np.minimum.at(lowest_m, columns, heights_m)
    np.maximum.at(highest_m, columns, heights_m)
    # In a column of bare sloping ground, neither end says anything.
    tall = (highest_m - lowest_m)[columns] > _COLUMN_M / 2
    at_bottom = level & tall & (heights_m < lowest_m[columns] + _END_M)
    at_top = level & tall & (heights_m > highest_m[columns] - _END_M)
    bottom, top = (np.bincount(columns[end]).clip(max=_MAX_PER_END) for end in (at_bottom, at_top))
    return int(bottom.sum()), int(top.sum())
