"""Free-space violations: rays that pass through a mapped surface on the way to their point."""

import math
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.mapping.grid import NearestGrid, cell_address, look_up
from spf_localization.mapping.point_map import REACH_M, PointMap
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS, ROUGHNESS

_MAX_RAY_M = 300.0
# What is nearer than this many voxels may be the surveyor's own trace.
_FIRST_VOXELS = 4
# A hedge can be flat too, and lets rays pass. It is rougher than even a thin wall's two faces.
OPAQUE_ROUGHNESS = 0.25
# A ray that meets a surface at a smaller cosine than this may only graze it.
_MIN_INCIDENCE_COS = 0.15
# A ray that passes a surface within this many voxels of its edge may have missed it.
_EDGE_VOXELS = 1.25
# A ball of this many voxels' radius has a voxel's volume.
_BALL_VOXELS = 0.62
# Inside foliage every point is near something, but a ray seldom crosses this much of it.
_MAX_IN_FOLIAGE_M = 1.0


class Rays(NamedTuple):
    """What the map says of N rays."""

    # Whether each has passed through a smooth surface or deep into foliage.
    are_blocked: np.ndarray
    # (N, 3): from the plane of the surface that it passed through to its end, or zero.
    overshoots_m: np.ndarray


def cast(
    point_map: PointMap, origins: np.ndarray, ends: np.ndarray, min_behind_m: float | np.ndarray
) -> Rays:
    """Rays between (3, N) float32 points. A surface counts if one ends so far behind it."""
    min_behind_m = np.full(ends.shape[1], min_behind_m, np.float32)
    grids = (point_map.fine, point_map.coarse)
    return Rays(*_walk(origins, ends, *grids, point_map.surfels, min_behind_m))


@compiled
def _is_covered(
    fine: NearestGrid,
    surfels: np.ndarray,
    x: float,
    y: float,
    z: float,
    nx: float,
    ny: float,
    nz: float,
) -> bool:
    """Whether smooth surfels lie on all four sides of a point in the plane with this normal."""
    table, cells, cell_m = fine
    ux, uy, uz = (-ny, nx, 0.0 * nz) if abs(nz) < 0.7 else (0.0 * nx, -nz, ny)
    scale = _EDGE_VOXELS * cell_m / math.sqrt(ux * ux + uy * uy + uz * uz)
    ux, uy, uz = scale * ux, scale * uy, scale * uz
    for _ in range(4):
        px, py, pz = x + ux, y + uy, z + uz
        row = cells[cell_address(table, cell_m, px, py, pz)]
        gx, gy, gz = surfels[row, 0] - px, surfels[row, 1] - py, surfels[row, 2] - pz
        if row < 0 or gx * gx + gy * gy + gz * gz > cell_m**2:
            return False
        if surfels[row, ROUGHNESS] > OPAQUE_ROUGHNESS:
            return False
        ux, uy, uz = ny * uz - nz * uy, nz * ux - nx * uz, nx * uy - ny * ux
    return True


@compiled
def _walk(
    origins: np.ndarray,
    ends: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
    min_behind_m: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Walks voxel by voxel near the map, and in strides away from it.

    All rays step together, so that the processor waits for many cache misses at once.
    """
    count, voxel_m = ends.shape[1], fine.cell_m
    are_blocked, overshoots_m = np.zeros(count, np.bool_), np.zeros((count, 3), np.float32)
    directions, ranges_m = np.empty((count, 3)), np.empty(count)
    along_m, in_foliage_m = np.empty(count), np.zeros(count)
    walking, near = np.empty(count, np.uint32), np.empty(count, np.uint32)
    distances_m = np.empty(count)
    for k in range(count):
        range2 = 0.0
        for axis in range(3):
            range2 += (ends[axis, k] - origins[axis, k]) ** 2
        ranges_m[k] = max(math.sqrt(range2), voxel_m)
        for axis in range(3):
            directions[k, axis] = (ends[axis, k] - origins[axis, k]) / ranges_m[k]
        walking[k], along_m[k] = k, min(_FIRST_VOXELS * voxel_m, ranges_m[k] / 2)
    while count:
        spots = np.empty((3, count), np.float32)
        for n in range(count):
            k = walking[n]
            for axis in range(3):
                spots[axis, n] = origins[axis, k] + along_m[k] * directions[k, axis]
        rows, close = look_up(fine, coarse, spots), 0
        for n in range(count):
            row = np.uint32(max(rows[n], 0))
            gx, gy = surfels[row, 0] - spots[0, n], surfels[row, 1] - spots[1, n]
            gz = surfels[row, 2] - spots[2, n]
            distances_m[n] = math.sqrt(gx * gx + gy * gy + gz * gz) if rows[n] >= 0 else REACH_M
            near[np.uint32(close)] = n
            close += distances_m[n] < 2 * voxel_m
        for n in near[:close]:
            k, row, x, y, z = walking[n], rows[n], spots[0, n], spots[1, n], spots[2, n]
            dx, dy, dz = directions[k, 0], directions[k, 1], directions[k, 2]
            gx, gy, gz = surfels[row, 0] - x, surfels[row, 1] - y, surfels[row, 2] - z
            nx, ny, nz = surfels[row, 3], surfels[row, 4], surfels[row, 5]
            facing, roughness = dx * nx + dy * ny + dz * nz, surfels[row, ROUGHNESS]
            # A ray along a blurred wall runs inside rough voxels too.
            if (roughness > PLANAR_ROUGHNESS) & (distances_m[n] < _BALL_VOXELS * voxel_m):
                in_foliage_m[k] += voxel_m * (abs(facing) > 2 * _MIN_INCIDENCE_COS)
                are_blocked[k] = in_foliage_m[k] + voxel_m / 2 > _MAX_IN_FOLIAGE_M
            ahead_m = (gx * nx + gy * ny + gz * nz) / facing
            behind_m = (ranges_m[k] - along_m[k] - ahead_m) * abs(facing)
            meets = (abs(facing) > _MIN_INCIDENCE_COS) & (roughness < OPAQUE_ROUGHNESS)
            meets &= (abs(ahead_m) < 2 * voxel_m) & (behind_m > min_behind_m[k])
            # A wall at the sensor's back is not in the ray's way.
            meets &= along_m[k] + ahead_m > voxel_m
            x, y, z = x + ahead_m * dx, y + ahead_m * dy, z + ahead_m * dz
            if meets and _is_covered(fine, surfels, x, y, z, nx, ny, nz):
                are_blocked[k] = True
                for axis in range(3):
                    overshoots_m[k, axis] = math.copysign(behind_m, facing) * surfels[row, 3 + axis]
        walked, count = count, 0
        for n in range(walked):
            k, is_rough = walking[n], surfels[max(rows[n], 0), ROUGHNESS] > PLANAR_ROUGHNESS
            along_m[k] += max(distances_m[n] - voxel_m, voxel_m if is_rough else 2 * voxel_m)
            walking[np.uint32(count)] = k
            is_short = along_m[k] < min(ranges_m[k] - 1.5 * voxel_m, _MAX_RAY_M)
            count += is_short & (not are_blocked[k])
    return are_blocked, overshoots_m
