"""Pictures of millions of points, in which a pixel is the darker the more of its depth is filled.

Seen from above, that shows a wall even under a ceiling or a canopy.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled, count_bits

# A pixel is one word, with a bit for each slice of depth. Deeper slices start again at its first.
SLICES = 64
_TILE_PIXELS = 256
_ROWS_AT_ONCE = 1 << 18


class Raster(NamedTuple):
    """Tiles of one size, each with the number of filled slices in its pixels."""

    counts: np.ndarray
    # Each tile's column and row among all tiles, and the size of a pixel in the view.
    places: np.ndarray
    pixel: np.ndarray
    points_drawn: int


def whole(
    points_m: np.ndarray, view_from_map: np.ndarray, size: np.ndarray, pixel: np.ndarray
) -> Raster:
    """One tile that covers a view of this width and height.

    `view_from_map` is 3 x 4, and gives right, down and depth. `pixel` is a cell's size along those.
    """
    columns, rows = np.ceil(size / pixel[:2]).astype(int)
    return _raster(points_m, view_from_map, pixel, np.ones((1, 1), bool), (rows, columns))


def tiled(
    points_m: np.ndarray,
    view_from_map: np.ndarray,
    size: np.ndarray,
    pixel: np.ndarray,
    max_tiles: int,
) -> Raster:
    """Tiles only where there are points, so a long thin map keeps its detail.

    The pixels are as fine as `pixel`, or as `max_tiles` allows.
    """
    # Occupancy is found once, in quarters of a tile, and joined into ever larger tiles.
    quarter = pixel * _TILE_PIXELS / 4
    rows, columns = np.nonzero(whole(points_m, view_from_map, size, quarter).counts[0])
    quarters = 4
    while True:
        used = np.zeros(np.ceil(size / quarter[:2] / quarters).astype(int)[::-1], bool)
        used[rows // quarters, columns // quarters] = True
        if used.sum() <= max_tiles:
            shape = (_TILE_PIXELS, _TILE_PIXELS)
            return _raster(points_m, view_from_map, pixel * quarters / 4, used, shape)
        quarters += quarters // 4


def grey_palette(raster: Raster, is_side: bool) -> np.ndarray:
    """RGBA for each count: none is clear, the ground's is pale and that of walls dark."""
    at_most = np.cumsum(np.bincount(raster.counts[raster.counts > 0], minlength=1))
    ground, wall = np.maximum(np.searchsorted(at_most, np.array([0.3, 0.985]) * at_most[-1]), 1)
    if is_side:
        # Bare ground may then be all that there is, and is seen edge on.
        ground = min(ground, wall / 8)
    counts = np.arange(SLICES + 1).clip(1)
    darkness = (np.log(counts / ground) / max(np.log(wall / ground), 1)).clip(0, 1)
    palette = np.full((SLICES + 1, 4), 255, np.uint8)
    palette[:, :3] = 218 - 178 * darkness[:, None] ** 1.5
    palette[0] = 255, 255, 255, 0
    return palette


def png(indices: np.ndarray, palette: np.ndarray) -> bytes:
    """A PNG file of rows of indices into an RGBA palette."""
    height, width = indices.shape
    # Each row starts with its filter: none.
    rows = np.hstack([np.zeros((height, 1), np.uint8), indices])
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 3, 0, 0, 0),
        b"PLTE" + palette[:, :3].tobytes(),
        b"tRNS" + palette[:, 3].tobytes(),
        b"IDAT" + zlib.compress(rows.tobytes(), 2),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _raster(
    points_m: np.ndarray,
    view_from_map: np.ndarray,
    pixel: np.ndarray,
    used: np.ndarray,
    shape: tuple[int, int],
) -> Raster:
    slots = np.full(used.shape, -1, np.int64)
    slots[used] = np.arange(used.sum())
    words = np.zeros((used.sum(), *shape), np.int64)
    pixel_from_map = np.ascontiguousarray(view_from_map / pixel[:, None])
    drawn = sum(_fill(chunk, pixel_from_map, slots, words) for chunk in _chunks(points_m))
    counts = np.empty(words.shape, np.uint8)
    _count(words.reshape(-1), counts.reshape(-1))
    return Raster(counts, np.argwhere(used)[:, ::-1], pixel[:2], drawn)


def _chunks(points_m: np.ndarray) -> Iterator[np.ndarray]:
    for start in range(0, len(points_m), _ROWS_AT_ONCE):
        yield np.require(points_m[start : start + _ROWS_AT_ONCE], float, ["C", "W"])


@compiled
def _fill(points: np.ndarray, A: np.ndarray, slots: np.ndarray, words: np.ndarray) -> int:
    """Set each point's bit. Returns how many points lay in the tiles."""
    _, height, width = words.shape
    drawn = 0
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        right = A[0, 0] * x + A[0, 1] * y + A[0, 2] * z + A[0, 3]
        down = A[1, 0] * x + A[1, 1] * y + A[1, 2] * z + A[1, 3]
        depth = A[2, 0] * x + A[2, 1] * y + A[2, 2] * z + A[2, 3]
        if 0 <= right < width * slots.shape[1] and 0 <= down < height * slots.shape[0]:
            row, column = np.uint32(down), np.uint32(right)
            tile_row, tile_column = row // np.uint32(height), column // np.uint32(width)
            slot = slots[tile_row, tile_column]
            if slot >= 0:
                bit = 1 << (np.int64(np.floor(depth)) & (SLICES - 1))
                words[slot, row - tile_row * height, column - tile_column * width] |= bit
                drawn += 1
    return drawn


@compiled
def _count(words: np.ndarray, counts: np.ndarray) -> None:
    for i in range(len(words)):
        counts[i] = count_bits(words[i])
