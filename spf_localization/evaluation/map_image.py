"""A top view of the map as PNG layers, with vertical structure dark and ground pale."""

import base64
import struct
import zlib
from typing import Any

import numpy as np

_MAX_PIXELS = 2048
_PATH_MARGIN_M = 60.0


def map_layers(points_xy: np.ndarray, path_xy: np.ndarray, voxel_m: float) -> list[dict[str, Any]]:
    """The whole map and, where that would be coarse, the path's surroundings in more detail."""
    # A stray point kilometres away must not set the scale.
    low, high = np.quantile(points_xy[:: 1 + len(points_xy) // 100_000], [0.002, 0.998], axis=0)
    margin = 0.15 * (high - low)
    low = np.maximum(low - margin, points_xy.min(axis=0))
    high = np.minimum(high + margin, points_xy.max(axis=0))
    layers = [_layer(points_xy, low, high, voxel_m)]
    if len(path_xy):
        near_low = np.maximum(low, path_xy.min(axis=0) - _PATH_MARGIN_M)
        near_high = np.minimum(high, path_xy.max(axis=0) + _PATH_MARGIN_M)
        finer = _cell_m(near_low, near_high, voxel_m) < layers[0]["cell_m"]
        if finer and np.all(near_low < near_high):
            layers.append(_layer(points_xy, near_low, near_high, voxel_m))
    return layers


def _cell_m(low: np.ndarray, high: np.ndarray, voxel_m: float) -> float:
    # Whole voxels: any other size would draw moire stripes.
    return voxel_m * max(1, int(np.ceil(np.max(high - low) / _MAX_PIXELS / voxel_m)))


def _layer(
    points_xy: np.ndarray, low: np.ndarray, high: np.ndarray, voxel_m: float
) -> dict[str, Any]:
    cell_m = _cell_m(low, high, voxel_m)
    low = np.floor(low / cell_m) * cell_m
    width, height = (((high - low) / cell_m).astype(int) + 1).tolist()
    inside = points_xy[np.all((points_xy >= low) & (points_xy <= high), axis=1)]
    cells = ((inside - low) / cell_m).astype(np.int32)
    counts = np.bincount(cells[:, 1] * width + cells[:, 0], minlength=width * height)
    occupied = np.flatnonzero(counts)
    grey = np.full(width * height, 255, dtype=np.uint8)
    if len(occupied):
        # The number of voxels above one another tells structure from ground, at any height.
        depth = np.log(counts[occupied])
        ground, wall = np.quantile(depth, [0.3, 0.985])
        darkness = np.clip((depth - ground) / max(wall - ground, 1.0), 0, 1) ** 1.5
        grey[occupied] = 228 - 12 * np.round(14 * darkness)
    return {
        "png": "data:image/png;base64," + _png_base64(grey.reshape(height, width)[::-1]),
        "cell_m": cell_m,
        "box": [*low.tolist(), low[0] + width * cell_m, low[1] + height * cell_m],
    }


def _png_base64(grey: np.ndarray) -> str:
    def chunk(kind: bytes, body: bytes) -> bytes:
        checksum = struct.pack(">I", zlib.crc32(kind + body))
        return struct.pack(">I", len(body)) + kind + body + checksum

    header = struct.pack(">IIBBBBB", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0)
    rows = zlib.compress(np.pad(grey, ((0, 0), (1, 0))).tobytes())
    png = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    return base64.b64encode(png).decode()
