"""How the map page looks at a map: from above and from the side, and how much of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.evaluation.map_layers import bulk_bounds
from spf_localization.evaluation.page_data import R_page_from_up
from spf_localization.io.files import MAX_COORDINATE_M
from spf_localization.mapping.up import axis_name

# A view's own units are about a screen's pixels.
WIDTH = 1000.0
_ABOVE_HEIGHTS, _SIDE_HEIGHTS = (260.0, 700.0), (140.0, 420.0)
_MARGIN = 0.04
_SAMPLE = 40_000
_NEIGHBOURS = 8
# The side view is along an axis of the view from above, if that is nearly as long.
_NEARLY_AS_LONG = 0.98


@dataclass(frozen=True, eq=False)
class View:
    """A parallel projection. Its coordinates are `R_view_map` (position) + `shift_m`."""

    # Its rows point right, up the page and at the reader.
    R_view_map: np.ndarray
    shift_m: np.ndarray
    # The coordinates at the left and lower edges, and at the right and upper ones.
    low_m: np.ndarray
    high_m: np.ndarray
    size: np.ndarray
    depth_m: float
    axis_names: tuple[str, str]

    @property
    def unit_m(self) -> np.ndarray:
        """The length of one of the view's units, to the right and upwards."""
        return (self.high_m - self.low_m) / self.size

    @property
    def view_from_map(self) -> np.ndarray:
        """3 x 4: right and down from the upper left corner in its units, and depth in metres."""
        corner_m = np.array([self.low_m[0], self.high_m[1], 0.0])
        scales = np.array([1 / self.unit_m[0], -1 / self.unit_m[1], 1.0])
        return np.column_stack([self.R_view_map, self.shift_m - corner_m]) * scales[:, None]

    def project(self, positions_m: np.ndarray) -> np.ndarray:
        """Right and down, for (..., 3) positions in the map frame."""
        return positions_m @ self.view_from_map[:2, :3].T + self.view_from_map[:2, 3]


def views_of(
    clouds_m: Sequence[np.ndarray], places_m: Sequence[np.ndarray], up: np.ndarray
) -> tuple[View, View]:
    """Views from above and from the side of all the places, and the clouds without their strays."""
    clouds_m = [_without_strays(sample) for sample in map(_sample, clouds_m) if len(sample)]
    places_m = [usable for places in places_m if len(usable := _usable(places.reshape(-1, 3)))]
    if not clouds_m and not places_m:
        places_m = [np.zeros((1, 3))]
    up = up / np.linalg.norm(up)
    nearest_up = np.sign(up) * np.eye(3)[np.abs(up).argmax()]
    R_above_map, R_nearest_map = R_page_from_up(up), R_page_from_up(nearest_up)
    # Turned about the map's middle, a tilted map keeps about its own coordinates.
    middle_m = np.median([*clouds_m, *places_m][0], axis=0)
    shift_m = (R_nearest_map - R_above_map) @ middle_m
    levelled = "" if np.allclose(R_above_map, R_nearest_map, atol=1e-4) else ", levelled"
    right, ahead, height = (axis_name(axis).lstrip("+") + levelled for axis in R_nearest_map)

    def bounds(R_view_map: np.ndarray, shift_m: np.ndarray) -> np.ndarray:
        ends = [end for cloud in clouds_m for end in bulk_bounds(cloud @ R_view_map.T)]
        corners = np.vstack([*ends, *(places @ R_view_map.T for places in places_m)]) + shift_m
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    above = _fitted(R_above_map, shift_m, bounds(R_above_map, shift_m), (right, ahead), False)
    x, y = _longest_direction(np.vstack([*clouds_m, *places_m]) @ R_above_map[:2].T)
    R_side_above = np.array([[x, y, 0], [0, 0, 1], [y, -x, 0]])
    R_side_map, shift_m = R_side_above @ R_above_map, R_side_above @ shift_m
    along = right if y == 0 else ahead
    if x and y:
        along = f"along {math.degrees(math.atan2(y, x)):.0f}° from {right.partition(',')[0]}"
        shift_m[0] -= bounds(R_side_map, shift_m)[0, 0]
    return above, _fitted(R_side_map, shift_m, bounds(R_side_map, shift_m), (along, height), True)


def spacing_m(points_m: np.ndarray) -> float:
    """The usual distance between neighbouring points on a surface; 0 if they are too few."""
    sample = _sample(points_m)
    if len(sample) <= _NEIGHBOURS:
        return 0.0
    tree = cKDTree(sample, balanced_tree=False, compact_nodes=False)
    radius_m = np.median(tree.query(sample[:: 1 + len(sample) // 500], [_NEIGHBOURS + 1])[0])
    share = min(_SAMPLE / len(points_m), 1.0)
    return float(radius_m) * math.sqrt(math.pi / _NEIGHBOURS * share)


def round_below(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20 and so on, or of their tenths, that is at most a value."""
    decade = 10.0 ** math.floor(math.log10(value))
    return decade * next(m for m in (5, 2, 1) if m == 1 or m * decade <= value)


def _sample(points_m: np.ndarray) -> np.ndarray:
    if len(points_m) > _SAMPLE:
        # At random: a stride would fall in step with rings and rows.
        rows = np.random.default_rng(0).choice(len(points_m), _SAMPLE, replace=False, shuffle=False)
        points_m = points_m[rows]
    return _usable(points_m)


def _usable(points_m: np.ndarray) -> np.ndarray:
    return points_m[(np.abs(points_m) < MAX_COORDINATE_M).all(axis=1)].astype(float)


def _without_strays(points_m: np.ndarray) -> np.ndarray:
    """The points but for those many times farther out than nearly all the others."""
    distances_m = np.abs(points_m - np.median(points_m, axis=0)).max(axis=1)
    return points_m[distances_m <= 4 * np.sort(distances_m)[int(0.98 * (len(points_m) - 1))]]


def _longest_direction(points_m: np.ndarray) -> np.ndarray:
    """A unit vector in the plane."""
    centred_m = points_m - points_m.mean(axis=0)
    scatter = centred_m.T @ centred_m
    spreads, directions = np.linalg.eigh(scatter)
    axis = int(scatter.diagonal().argmax())
    if scatter[axis, axis] >= _NEARLY_AS_LONG * spreads[1]:
        return np.eye(2)[axis]
    return directions[:, 1] * np.sign(directions[0, 1])


def _fitted(
    R_view_map: np.ndarray,
    shift_m: np.ndarray,
    bounds_m: np.ndarray,
    axis_names: tuple[str, str],
    is_side: bool,
) -> View:
    """The view that holds a box. From the side, a flat one is stretched by a round factor."""
    least, most = _SIDE_HEIGHTS if is_side else _ABOVE_HEIGHTS
    extent_m = (bounds_m[1] - bounds_m[0]) * (1 + 2 * _MARGIN)
    unit_m = max(extent_m[0] / WIDTH, extent_m[1] / most) or 1 / WIDTH
    height = extent_m[1] / unit_m
    # Rounding errors are not worth stretching.
    is_flat = is_side and 0.01 < height < least / 2
    stretch = round_below(1.5 * least / height) if is_flat else 1.0
    size = np.array([WIDTH, math.ceil(max(height * stretch, least))])
    middle_m, half_m = bounds_m.mean(axis=0)[:2], size * unit_m / [2, 2 * stretch]
    depth_m = max(float(extent_m[2]), unit_m)
    return View(
        R_view_map, shift_m, middle_m - half_m, middle_m + half_m, size, depth_m, axis_names
    )
