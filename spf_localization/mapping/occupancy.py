"""A 2D occupancy grid for planners, cut from the 3D map just above the local floor."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from spf_localization.errors import InputError
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.surfaces import NORMAL, POSITION
from spf_localization.mapping.up import axis_name

_log = logging.getLogger(__name__)

FREE = 0
OCCUPIED = 100
UNKNOWN = -1
# Obstacles are taken between these heights above the floor.
BAND_M = (0.25, 1.5)
# A patch is a square of level surface. Its columns are a surfel's, then its points' scatter.
_PATCH_M = 1.0
_SCATTER = 6
_MIN_LEVEL_COS = math.cos(math.radians(35))
# A floor that was mapped thick must not count as an obstacle on itself.
_FLOOR_SCATTERS = 4.0
# Floor patches this near to each other are one surface if each lies in the other's plane.
_NEIGHBOUR_M = 1.6
_MAX_STEP_M = 0.25
# Across unseen ground, the floor may change its height by this much per metre.
_UNSEEN_SLOPE = 0.05
# A piece of floor continues another if this share of its border is level with it.
_MIN_LEVEL_BORDER = 0.25
# The given height may be this far above its storey's floor.
_MAX_BASE_HEIGHT_M = 2.0
# Farther than this from every floor, it names no storey at all.
_STOREY_M = 4.0
# Points farther than this from any floor have no height above it.
_FLOOR_REACH_M = 5.0
# Narrower gaps are closed: in walls, where no robot would fit, and between the floor's points.
# Both grow with the spacing of a map's points, where that is wider than usual.
_WALL_GAP_M = 0.5
_FLOOR_GAP_M = 0.8
_USUAL_SPACING_M = 0.2
_MAX_CELLS = 64_000_000
# Nav2's validateMsg rejects a map message with a longer side.
_MAX_SIDE_CELLS = 32_767


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """As in nav_msgs: `cells[row, column]` is int8, and rows run along y from the least."""

    cells: np.ndarray
    # x and y of the outer corner of `cells[0, 0]`, in the map frame.
    origin_m: np.ndarray
    resolution_m: float

    def at(self, positions_m: np.ndarray) -> np.ndarray:
        """The cells under (N, 2 or 3) positions in the map frame; unknown outside the grid."""
        index = np.floor((positions_m[:, :2] - self.origin_m) / self.resolution_m).astype(int)
        inside = ((index >= 0) & (index < self.cells.shape[::-1])).all(axis=1)
        columns, rows = (index * inside[:, None]).T
        return np.where(inside, self.cells[rows, columns], UNKNOWN)


def check_band(band_m: tuple[float, float]) -> None:
    """Refuse heights that enclose nothing above the floor."""
    low_m, high_m = band_m
    if not 0 < low_m < high_m < math.inf:
        raise InputError(f"the obstacle band is {low_m:g} to {high_m:g} m: give 0 < LOW < HIGH")


def occupancy_grid(
    point_map: PointMap, height_m: float | None = None, band_m: tuple[float, float] = BAND_M
) -> OccupancyGrid:
    """The grid of the lowest floor, or of the storey that a robot at z = `height_m` is on.

    Cells are as large as the map's voxels, or a multiple of that for a very large site.
    """
    check_band(band_m)
    low_m, high_m = band_m
    if height_m is not None and not math.isfinite(height_m):
        raise InputError(f"the storey's height is {height_m}: give a z in the map frame")
    if point_map.up[2] != 1:
        raise InputError(
            f"the map has {axis_name(point_map.up)} up, so it has no 2D grid: "
            "turn it with `spfloc map convert MAP --level --output NEW`"
        )
    height_local_m = None if height_m is None else height_m - point_map.origin_m[2]
    patches = _patches(point_map.surfels)
    if height_m is not None:
        _check_height(height_m, patches[:, 2] + point_map.origin_m[2])
    floor = _floor(patches, height_local_m)
    points = point_map.surfels[:, POSITION]
    above_m, scatter_m = _height_above(floor, points)
    on_floor = np.abs(above_m) <= np.maximum(low_m, _FLOOR_SCATTERS * scatter_m)
    ground = points[on_floor, :2]
    obstacles = points[~on_floor & (above_m > 0) & (above_m <= high_m), :2]
    sparseness = max(1.0, _spacing_m(points[on_floor]) / _USUAL_SPACING_M)

    seen = np.concatenate([floor[:, :2], ground, obstacles])
    floor_gap_m = sparseness * _FLOOR_GAP_M
    resolution_m = _resolution_m(np.ptp(seen, axis=0), floor_gap_m, point_map.voxel_m)
    reach = max(1, round(floor_gap_m / 2 / resolution_m))
    corner = np.floor(seen.min(axis=0) / resolution_m) - reach - 1
    size = (np.floor(seen.max(axis=0) / resolution_m) - corner + reach + 2).astype(int)

    def drawn(xy: np.ndarray) -> np.ndarray:
        image = np.zeros(size[::-1], bool)
        columns, rows = (np.floor(xy / resolution_m) - corner).astype(int).T
        image[rows, columns] = True
        return image

    occupied = drawn(_joined(obstacles, resolution_m, sparseness * _WALL_GAP_M))
    free = _filled(drawn(ground) & ~occupied, occupied, reach)
    cells = np.full(occupied.shape, UNKNOWN, np.int8)
    cells[free] = FREE
    cells[occupied] = OCCUPIED
    return OccupancyGrid(cells, corner * resolution_m + point_map.origin_m[:2], resolution_m)


def _check_height(height_m: float, floors_m: np.ndarray) -> None:
    """Refuse a height that is on no storey, and warn of one that no robot on it would have."""
    above_m = height_m - floors_m
    if ((above_m >= -_MAX_STEP_M) & (above_m <= _MAX_BASE_HEIGHT_M + _MAX_STEP_M)).any():
        return
    low_m, high_m = np.round([floors_m.min(), floors_m.max()], 1) + 0.0
    text = (
        f"the map has no floor within {_MAX_BASE_HEIGHT_M:g} m below the grid's height of "
        f"{height_m:g} m: its level surfaces lie from z = {low_m:g} to "
        f"{high_m:g} m. Give the robot's z in the map frame as --height or grid_height_m"
    )
    if np.abs(above_m).min() > _STOREY_M:
        raise InputError(text)
    _log.warning("The grid may be of another storey, as %s", text)


def _resolution_m(extent_m: np.ndarray, border_m: float, voxel_m: float) -> float:
    """The least multiple of the voxel that gives a grid which memory and Nav2 can hold."""
    for_area = max(1, math.ceil(math.sqrt(np.prod(extent_m) / _MAX_CELLS) / voxel_m))
    # Rounding and the frame of unknown cells add up to 6.
    for_side = math.ceil((extent_m.max() + border_m) / (_MAX_SIDE_CELLS - 6) / voxel_m)
    if for_side > for_area:
        _log.warning(
            "The grid is %s m long, and Nav2 rejects one of over %s cells on a side, so its cells "
            "are %g m and not %g m. Crop the map for finer ones",
            f"{extent_m.max():,.0f}",
            f"{_MAX_SIDE_CELLS:,}",
            for_side * voxel_m,
            voxel_m,
        )
    return max(for_area, for_side) * voxel_m


def _patches(surfels: np.ndarray) -> np.ndarray:
    """One patch for each square of each level surface, however closely they lie above another."""
    level = surfels[surfels[:, NORMAL][:, 2] > _MIN_LEVEL_COS, : _SCATTER + 1].astype(float)
    if not len(level):
        raise InputError("the map holds no floor, so it has no 2D grid: keep the ground in it")
    squares = _keys(level, _PATCH_M)
    order = np.lexsort((level[:, 2], squares))
    level = level[order]
    apart = (np.diff(squares[order]) != 0) | (np.diff(level[:, 2]) > _MAX_STEP_M)
    labels = np.append(0, np.cumsum(apart))
    counts = np.bincount(labels)
    patches = np.column_stack([np.bincount(labels, column) / counts for column in level.T])
    off_plane_m = ((level - patches[labels])[:, POSITION] * patches[labels, NORMAL]).sum(axis=1)
    patches[:, _SCATTER] = np.sqrt(np.bincount(labels, off_plane_m**2) / counts)
    # A few points of foliage or of an edge look level too, but give a poor patch.
    good = counts >= np.median(counts[labels]) / 4
    good &= patches[:, _SCATTER] <= max(_MAX_STEP_M, patches[good, _SCATTER].min())
    return patches[good]


def _keys(points: np.ndarray, cell_m: float) -> np.ndarray:
    """A number for each point, shared by those in one square."""
    return np.floor(points[:, :2] / cell_m).astype(np.int64) @ (1 << 32, 1)


def _spacing_m(points: np.ndarray) -> float:
    """The usual distance from a point to its nearest neighbour."""
    if len(points) < 2:
        return 0.0
    tree = cKDTree(points, balanced_tree=False)
    return float(np.median(tree.query(points[:: 1 + len(points) // 2000], 2)[0][:, 1]))


def _floor(patches: np.ndarray, height_m: float | None) -> np.ndarray:
    """Of all patches, those of one floor: no ceilings, roofs or tables."""
    surfaces = _surfaces(patches)
    z = patches[:, 2]
    # Where patches lie above each other, the one with the least rank is the floor.
    rank = z
    if height_m is not None:
        rank = np.where(z <= height_m + _MAX_STEP_M, height_m - z, np.ptp(z) + abs(z - height_m))
    exposed = _is_first_in_column(patches, rank)
    votes = exposed
    if height_m is not None:
        votes = exposed & (rank <= rank[exposed].min() + _MAX_BASE_HEIGHT_M)
    accepted = surfaces == np.bincount(surfaces[votes]).argmax()
    # Walls and unseen ground cut a floor into pieces: add those that continue it.
    while len(others := np.flatnonzero(exposed & ~accepted)):
        floor = patches[accepted & exposed]
        distances_m, nearest = cKDTree(floor[:, :2]).query(patches[others, :2])
        level = abs(z[others] - floor[nearest, 2]) <= _MAX_STEP_M + _UNSEEN_SLOPE * distances_m
        labels = surfaces[others]
        closest_m = np.full(labels.max() + 1, np.inf)
        np.minimum.at(closest_m, labels, distances_m)
        border = distances_m <= closest_m[labels] + _NEIGHBOUR_M
        level_counts = np.bincount(labels[border], level[border])
        joining = np.flatnonzero(level_counts > _MIN_LEVEL_BORDER * np.bincount(labels[border]))
        if not len(joining):
            break
        accepted |= np.isin(surfaces, joining)
    return patches[accepted][_is_first_in_column(patches[accepted], rank[accepted])]


def _surfaces(patches: np.ndarray) -> np.ndarray:
    """A label for each patch, shared by those that a robot could drive between."""
    a, b = cKDTree(patches[:, :3]).query_pairs(_NEIGHBOUR_M, output_type="ndarray").T
    apart = patches[a, :3] - patches[b, :3]
    steps_m = [abs((apart * patches[end, NORMAL]).sum(axis=1)) for end in (a, b)]
    linked = np.maximum(*steps_m) <= _MAX_STEP_M
    links = coo_matrix((np.ones(linked.sum()), (a[linked], b[linked])), (len(patches),) * 2)
    return connected_components(links, directed=False)[1]


def _is_first_in_column(patches: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Whether no patch on another level, straight above or below, has a lower rank."""
    a, b = cKDTree(patches[:, :2]).query_pairs(_NEIGHBOUR_M / 2, output_type="ndarray").T
    stacked = abs(patches[a, 2] - patches[b, 2]) > 1.5 * _MAX_STEP_M
    first = np.ones(len(patches), bool)
    first[np.where(rank[a] > rank[b], a, b)[stacked]] = False
    return first


def _height_above(floor: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's height above the floor, infinite with none near, and the floor's scatter."""
    tree = cKDTree(floor[:, :2])
    # The median of its neighbours keeps a patch at the foot of a wall from leaning up it.
    around = tree.query(floor[:, :2], min(9, len(floor)))[1].reshape(len(floor), -1)
    floor = np.hstack([floor[:, POSITION], np.median(floor[around, 3:], axis=1)])
    distances_m, nearest = tree.query(points[:, :2], distance_upper_bound=_FLOOR_REACH_M)
    near = np.isfinite(distances_m)
    patches = floor[nearest[near]]
    apart = points[near] - patches[:, POSITION]
    # A patch's slope holds only close to it.
    apart[:, :2] *= _NEIGHBOUR_M / np.maximum(distances_m[near, None], _NEIGHBOUR_M)
    above_m = np.full(len(points), np.inf)
    above_m[near] = (apart * patches[:, NORMAL]).sum(axis=1) / patches[:, NORMAL][:, 2]
    scatter_m = np.zeros(len(points))
    scatter_m[near] = patches[:, _SCATTER]
    return above_m, scatter_m


def _joined(obstacles: np.ndarray, resolution_m: float, gap_m: float) -> np.ndarray:
    """The obstacles' x and y, and points along the lines between those that are close."""
    kept = obstacles[np.unique(_keys(obstacles, resolution_m), return_index=True)[1]]
    a, b = cKDTree(kept).query_pairs(gap_m, output_type="ndarray").T
    shares = np.linspace(0, 1, math.ceil(gap_m / resolution_m) + 1)[1:-1]
    return np.concatenate([kept, *(kept[a] + share * (kept[b] - kept[a]) for share in shares)])


def _filled(ground: np.ndarray, occupied: np.ndarray, reach: int) -> np.ndarray:
    """The ground with its small holes closed, but not grown outward or through a wall."""
    grown = ndimage.binary_dilation(ground, iterations=2 * reach, mask=~occupied)
    square = 2 * reach + 1
    closed = ndimage.minimum_filter(ndimage.maximum_filter(ground | occupied, square), square)
    return grown & closed
