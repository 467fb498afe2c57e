"""Turns points into the arrays of a `PointMap`, one tile at a time."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from spf_localization.errors import InputError
from spf_localization.mapping import places
from spf_localization.mapping.feet import find_feet, stands_between
from spf_localization.mapping.grid import BLOCK_CELLS, GROUP_CELLS, fill_cells, number_blocks
from spf_localization.mapping.hashing import COORDINATE_LIMIT, one_per_cell
from spf_localization.mapping.surfaces import POSITION, find_stands, fit_surfels
from spf_localization.mapping.tiles import Tiles, box_distances, store, voxelize
from spf_localization.mapping.up import likely_ups

_log = logging.getLogger(__name__)

# Points farther than this from the map have no correspondence.
REACH_M = 2.4
COARSE_CELL_M = 0.6
_FINE_REACH_VOXELS = 2.25
_MIN_VOXELS = 20
# A plane is fitted to neighbours that lie within this distance, on all but the sparsest maps.
_PLANE_MARGIN_M = 8.0
_TILES_FOR_UP = 8
_PICTURED_SPACING_M = 1.0
_PROGRESS_PERIOD_S = 2.0

# An array's name and its next rows. All pieces of one array come in a row.
Piece = tuple[str, np.ndarray]


def prepare(
    chunks: Iterable[np.ndarray],
    voxel_m: float,
    up: np.ndarray | None = None,
    scratch: BinaryIO | None = None,
) -> Iterator[Piece]:
    """The map's arrays in pieces. With a scratch file, memory does not follow the map's size."""
    if not 0 < voxel_m < np.inf:
        raise InputError(f"voxel_m is {voxel_m}: pass a size above zero, such as 0.2")
    origin_m, points = _local_points(chunks, voxel_m, scratch)
    yield "origin_m", origin_m
    yield "voxel_m", np.array([voxel_m], float)
    yield "tile_boxes_m", points.boxes_m
    yield "tile_rows/surfels", np.array(points.first_rows)
    fitted = (
        fit_surfels(points[tile], points.around(tile, _PLANE_MARGIN_M)[0])
        for tile in _with_progress("Fitting surfaces", points)
    )
    surfels = Tiles(fitted, scratch)
    yield from (("surfels", rows) for rows in surfels)
    yield from _fine_grid(points, voxel_m)
    yield from _coarse_grid(points, scratch)
    ups = likely_ups(_middle(surfels)) if up is None else [up]
    yield "up", ups[0]
    yield from _search_arrays(points, surfels, ups)


def _local_points(
    chunks: Iterable[np.ndarray], voxel_m: float, scratch: BinaryIO | None
) -> tuple[np.ndarray, Tiles]:
    """The map's middle, and the voxels' centroids about it in float32."""
    sample, tiles = voxelize(chunks, voxel_m, scratch)
    if len(sample) < _MIN_VOXELS:
        raise InputError(
            f"the map fills only {len(sample)} voxels of {voxel_m} m: "
            "use a map of the whole site, in metres"
        )
    # A whole number of blocks, so that the grids line up with the voxels.
    origin_m = np.round(np.median(sample, axis=0) / (4 * voxel_m)) * 4 * voxel_m
    strays = []

    def local_tiles() -> Iterator[np.ndarray]:
        for centroids in tiles:
            points = (centroids - origin_m).astype(np.float32)
            # Beyond this, two voxels could share a key.
            near = (np.abs(points) < 0.5 * COORDINATE_LIMIT * voxel_m).all(axis=1)
            strays.append(np.sum(~near))
            if near.any():
                yield _in_spatial_order(points[near], voxel_m)

    points = Tiles(local_tiles(), scratch)
    if points.first_rows[-1] < _MIN_VOXELS:
        raise InputError("the map's points lie hundreds of kilometres apart: give them in metres")
    if any(strays):
        _log.warning("Dropped %d stray map points far from all the others", sum(strays))
    return origin_m, points


def _in_spatial_order(points: np.ndarray, voxel_m: float) -> np.ndarray:
    """Neighbours in space become neighbours in memory, whatever the file's order."""
    i, j, k = np.floor(points / voxel_m).astype(np.int64).T
    cube = ((i >> 3) * 2**18 + (j >> 3)) * 2**18 + (k >> 3)
    return points[np.argsort(cube * 512 + (i & 7) * 64 + (j & 7) * 8 + (k & 7), kind="stable")]


def _fine_grid(points: Tiles, voxel_m: float) -> Iterator[Piece]:
    reach_m = _FINE_REACH_VOXELS * voxel_m
    own = (points[tile] for tile in _with_progress("Laying out the fine grid", points))
    table, first_blocks = number_blocks(own, voxel_m, reach_m)
    yield "fine_table", table.T
    yield "tile_rows/fine_cells", first_blocks * BLOCK_CELLS
    for tile in _with_progress("Filling the fine grid", points):
        near, ids = points.around(tile, GROUP_CELLS * voxel_m + 2 * reach_m)
        blocks = first_blocks[tile : tile + 2]
        yield "fine_cells", fill_cells(near, ids, table, blocks, voxel_m, reach_m)[0]


def _coarse_grid(points: Tiles, scratch: BinaryIO | None) -> Iterator[Piece]:
    thinned = (rows[np.sort(one_per_cell(rows, COARSE_CELL_M))] for rows in points)
    table, first_blocks = number_blocks(thinned, COARSE_CELL_M, REACH_M)
    yield "coarse_table", table.T
    yield "tile_rows/coarse_cells", first_blocks * BLOCK_CELLS
    stored = []
    for tile in _with_progress("Filling the coarse grid", points):
        near, ids = points.around(tile, (GROUP_CELLS + 1) * COARSE_CELL_M + 2 * REACH_M)
        kept = np.sort(one_per_cell(near, COARSE_CELL_M))
        blocks = first_blocks[tile : tile + 2]
        cells, gaps_m2 = fill_cells(near[kept], ids[kept], table, blocks, COARSE_CELL_M, REACH_M)
        stored.append(store((255 / (1 + gaps_m2**2)).astype(np.uint8) * (cells >= 0), scratch))
        yield "coarse_cells", cells
    yield from (("closeness", load()) for load in stored)


def _middle(surfels: Tiles) -> np.ndarray:
    distances_m = box_distances(surfels.boxes_m, np.zeros(3), np.zeros(3))
    tiles = np.argsort(distances_m, kind="stable")[:_TILES_FOR_UP]
    return np.concatenate([surfels[tile] for tile in tiles])


def _search_arrays(points: Tiles, surfels: Tiles, ups: list[np.ndarray]) -> Iterator[Piece]:
    """The stands and, if they are too many to try them all, the place index."""
    count = 0
    spaced = []
    feet = []
    for tile in _with_progress("Finding the ground", points):
        near, numbers = surfels.around(tile, _PLANE_MARGIN_M)
        own = surfels.owns(tile, numbers)
        stands = [find_stands(near, own, up) for up in ups]
        feet.append(find_feet(near, own, ups[0]))
        count += sum(map(len, stands))
        spaced.append(np.concatenate([_thinned(each, places.PLACE_SPACING_M) for each in stands]))
        yield "stands", np.concatenate(stands)
    for tile, inferred in enumerate(stands_between(feet, np.concatenate(spaced), ups[0])):
        count += len(inferred)
        spaced[tile] = np.concatenate([spaced[tile], _thinned(inferred, places.PLACE_SPACING_M)])
        yield "stands", inferred
    if count < places.MIN_INDEXED_STANDS:
        return
    yield from (("places", places.padded(each)) for each in spaced)
    for tile in _with_progress("Indexing places", points):
        # An inferred place may lie outside its tile.
        low_m, high_m = points.boxes_m[tile]
        spots = spaced[tile][:, POSITION]
        outside_m = np.maximum(low_m - spots, spots - high_m).max(initial=0)
        near = _thinned(points.around(tile, places.RADIUS_M + outside_m)[0], _PICTURED_SPACING_M)
        yield from (("pictures", group) for group in places.picture_groups(spaced[tile], near))


def _thinned(rows: np.ndarray, spacing_m: float) -> np.ndarray:
    return rows[one_per_cell(np.ascontiguousarray(rows[:, :3]), spacing_m)]


def _with_progress(task: str, tiles: Tiles) -> Iterator[int]:
    logged_s = time.monotonic()
    for tile in range(len(tiles)):
        if time.monotonic() - logged_s > _PROGRESS_PERIOD_S or tile == 0:
            logged_s = time.monotonic()
            _log.info("%s: tile %d of %d", task, tile + 1, len(tiles))
        yield tile
