"""The place index: a coarse polar picture of what surrounds every other metre of floor.

A picture has a byte for each ring and sector, and in it a bit for each occupied layer of height.
It is taken along the floor's own normal, so tilted maps and upper storeys need nothing special.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from spf_localization.jit import compiled

# A smaller map is searched exhaustively.
MIN_INDEXED_STANDS = 12_000
PLACE_SPACING_M = 2.0
RINGS, SECTORS = 20, 48
RADIUS_M = 40.0
# Pictures are stored side by side in groups, so that one instruction compares many places.
GROUP = 256
_LAYERS_M = ((-8, -2.5), (-2.5, -0.5), (0.5, 1.5), (1.5, 3), (3, 5), (5, 8), (8, 12), (12, 20))
# The resolution of the tables that turn a position into a bin and a layer.
_STEP_M = 0.25
_STEPS = round(RADIUS_M / _STEP_M)


class PlaceIndex(NamedTuple):
    """(G * GROUP, 6) points with their floor's normal, and (G, RINGS * SECTORS, GROUP) pictures."""

    places: np.ndarray
    pictures: np.ndarray


def padded(places: np.ndarray) -> np.ndarray:
    """The (M, 6) places, with repeats to fill their last group."""
    return np.resize(places, (math.ceil(len(places) / GROUP) * GROUP, 6))


def picture_groups(places: np.ndarray, points: np.ndarray) -> Iterator[np.ndarray]:
    """The places' pictures, a group at a time. Blank ones fill the last."""
    for start in range(0, len(places), GROUP):
        group = places[start : start + GROUP]
        low_m = group[:, :3].min(axis=0) - RADIUS_M
        high_m = group[:, :3].max(axis=0) + RADIUS_M
        near = points[((low_m < points) & (points < high_m)).all(axis=1)]
        yield np.pad(pictures_of(group, near).T, ((0, 0), (0, GROUP - len(group))))[None].copy()


def pictures_of(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(M, RINGS * SECTORS) uint8: the (N, 3) points as seen from each of the (M, 6) places."""
    # One more bin takes the corners beyond the last ring.
    pictures = np.zeros((len(places), RINGS * SECTORS + 1), np.uint8)
    _draw(
        np.ascontiguousarray(places[:, :3], np.float32),
        (tilts(places[:, 3:]) / _STEP_M).astype(np.float32, order="C"),
        np.ascontiguousarray(points.T, np.float32),
        *_tables(),
        pictures,
    )
    return pictures[:, :-1]


def tilts(normals: np.ndarray) -> np.ndarray:
    """The shortest rotations that take z to each normal."""
    # scipy 1.8 refuses an empty stack.
    if not len(normals):
        return np.empty((0, 3, 3))
    normals = normals.astype(float)
    axes = np.column_stack([1e-12 - normals[:, 1], normals[:, 0], np.zeros(len(normals))])
    sines = np.linalg.norm(axes, axis=1)
    return Rotation.from_rotvec(
        axes * (np.arctan2(sines, normals[:, 2]) / sines)[:, None]
    ).as_matrix()


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """The bin for each step along x and y, and the layer's bit for each step along z."""
    centres_m = (np.arange(-_STEPS, _STEPS) + 0.5) * _STEP_M
    x, y = np.meshgrid(centres_m, centres_m, indexing="ij")
    rings = (np.hypot(x, y) * (RINGS / RADIUS_M)).astype(int)
    sectors = np.floor(np.arctan2(y, x) * (SECTORS / math.tau)).astype(int) % SECTORS
    bins = np.minimum(rings * SECTORS + sectors, RINGS * SECTORS).astype(np.uint16)
    inside = [(low_m < centres_m) & (centres_m < high_m) for low_m, high_m in _LAYERS_M]
    layers = np.packbits(inside, axis=0, bitorder="little")[0]
    return bins, layers


@compiled
def _draw(
    origins: np.ndarray,
    axes: np.ndarray,
    points: np.ndarray,
    bins: np.ndarray,
    layers: np.ndarray,
    pictures: np.ndarray,
) -> None:
    for n in range(len(origins)):
        for k in range(points.shape[1]):
            x = points[0, k] - origins[n, 0]
            y = points[1, k] - origins[n, 1]
            z = points[2, k] - origins[n, 2]
            u = x * axes[n, 0, 0] + y * axes[n, 1, 0] + z * axes[n, 2, 0]
            v = x * axes[n, 0, 1] + y * axes[n, 1, 1] + z * axes[n, 2, 1]
            w = x * axes[n, 0, 2] + y * axes[n, 1, 2] + z * axes[n, 2, 2]
            if max(abs(u), abs(v), abs(w)) < _STEPS - 1:
                pictures[n, bins[int(u + _STEPS), int(v + _STEPS)]] |= layers[int(w + _STEPS)]
