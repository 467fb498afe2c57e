"""Scales, moves, levels, crops and thins a map, in that order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import transform_points
from spf_localization.io.files import MAX_COORDINATE_M
from spf_localization.io.maps.loading import with_progress
from spf_localization.io.maps.map_file import MapFile
from spf_localization.mapping.hashing import COORDINATE_LIMIT
from spf_localization.mapping.up import nearest_axis
from spf_localization.mapping.voxels import VoxelAccumulator
from spf_localization.survey.levelling import ground_up, levelled
from spf_localization.survey.samples import districts

# An origin this far from the site, as UTM's is, would swing it away.
_MAX_PIVOT_M = 1000.0


@dataclass(frozen=True, eq=False)
class Conversion:
    """The steps. `crop_m` holds the least and the greatest corner of a box in the new frame."""

    scale: float = 1.0
    T_moved_scaled: np.ndarray = field(default_factory=lambda: np.eye(4))
    level: bool = False
    crop_m: np.ndarray | None = None
    voxel_m: float | None = None


class Converted(NamedTuple):
    """The new map's (N, 3) points, the old one's count, and the rigid part of the way between."""

    points_m: np.ndarray
    points_read: int
    T_new_scaled: np.ndarray


def convert(map_file: MapFile, steps: Conversion) -> Converted:
    """Only the result is held in memory."""
    T_new_scaled = steps.T_moved_scaled
    if steps.level:
        T_new_scaled = _levelling(_moved(map_file, steps.scale, T_new_scaled)) @ T_new_scaled
    voxels = VoxelAccumulator(steps.voxel_m) if steps.voxel_m else None
    parts = []
    read = kept = 0
    low_m, high_m = np.full(3, np.inf), np.full(3, -np.inf)
    for points_m in _moved(map_file, steps.scale, T_new_scaled):
        read += len(points_m)
        low_m = np.minimum(low_m, points_m.min(axis=0))
        high_m = np.maximum(high_m, points_m.max(axis=0))
        if steps.crop_m is not None:
            inside = (steps.crop_m[0] <= points_m) & (points_m <= steps.crop_m[1])
            points_m = points_m[inside.all(axis=1)]
        kept += len(points_m)
        if voxels is not None:
            voxels.add(points_m)
        else:
            parts.append(points_m)
    if not kept:
        low, high = (" ".join(f"{value:.1f}" for value in each) for each in (low_m, high_m))
        raise InputError(
            f"--crop leaves no point: after the other steps the map spans {low} to {high}"
        )
    if voxels is not None and steps.voxel_m:
        box_m = np.array([low_m, high_m])
        _check_voxel(box_m if steps.crop_m is None else box_m.clip(*steps.crop_m), steps.voxel_m)
    points_m = np.concatenate(parts) if voxels is None else voxels.centroids()
    return Converted(points_m, read, T_new_scaled)


def _moved(map_file: MapFile, scale: float, T_new_scaled: np.ndarray) -> Iterator[np.ndarray]:
    for chunk in with_progress(map_file):
        with np.errstate(over="ignore", invalid="ignore"):
            points_m = transform_points(T_new_scaled, scale * chunk)
        if not np.abs(points_m).max() < MAX_COORDINATE_M:
            raise InputError(
                f"the map would reach past {MAX_COORDINATE_M:g} m: check --scale and --transform"
            )
        yield points_m


def _levelling(chunks_m: Iterator[np.ndarray]) -> np.ndarray:
    voxels_m = districts(chunks_m)
    up = ground_up(voxels_m)
    if up is None:
        raise InputError(
            "the map shows no ground or walls to level it by: if it is not in metres add --scale, "
            "or else turn it with --transform"
        )
    # By a quarter or half turn first: the smallest turn of an inverted map has any heading.
    T_upright_map = levelled(nearest_axis(up))
    T_level_map = levelled(T_upright_map[:3, :3] @ up) @ T_upright_map
    if np.linalg.norm(voxels_m, axis=1).min() > _MAX_PIVOT_M:
        middle_m = np.median(voxels_m, axis=0)
        T_level_map[:3, 3] = middle_m - T_level_map[:3, :3] @ middle_m
    return T_level_map


def _check_voxel(box_m: np.ndarray, voxel_m: float) -> None:
    """In a wider map, voxels far apart would share a key."""
    width_m = float((box_m[1] - box_m[0]).max())
    least_m = width_m / (2 * COORDINATE_LIMIT - 2)
    if voxel_m < least_m:
        raise InputError(
            f"--voxel {voxel_m:g} is too fine for a map {width_m:,.0f} m wide: give "
            f"{10 ** math.ceil(math.log10(least_m)):g} or more, or add --crop or --scale"
        )
