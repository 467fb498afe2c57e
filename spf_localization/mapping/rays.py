"""Free-space violations: rays that pass through a mapped surface on the way to their point."""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.mapping.grid import NearestGrid, cell_address
from spf_localization.mapping.point_map import REACH_M, PointMap
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS, ROUGHNESS

_MAX_RAY_M = 300.0
# A hedge can be flat too, and lets rays pass. It is rougher than even a thin wall's two faces.
_OPAQUE_ROUGHNESS = 0.25
# A ray that meets a surface at a smaller cosine than this may only graze it.
_MIN_INCIDENCE_COS = 0.15
# A ray that passes a surface within this many voxels of its edge may have missed it.
_EDGE_VOXELS = 1.25
# A ball of this many voxels' radius has a voxel's volume.
_BALL_VOXELS = 0.62


def passes_through(
    point_map: PointMap, origins: np.ndarray, ends: np.ndarray, min_behind_m: float
) -> np.ndarray:
    """Whether each ray between (3, N) float32 points ends so far behind a smooth surface."""
    return np.count_nonzero(overshoots(point_map, origins, ends, min_behind_m), axis=1) > 0


def overshoots(
    point_map: PointMap, origins: np.ndarray, ends: np.ndarray, min_behind_m: float
) -> np.ndarray:
    """(N, 3): from the plane of the surface that each ray passed through to its end, or zero."""
    grids = (point_map.fine, point_map.coarse)
    return _walk(origins, ends, *grids, point_map.surfels, min_behind_m)


def lengths_in_foliage(point_map: PointMap, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For how many metres each ray crosses rough surfels, short of the one that it ends in.

    In dense foliage that is about a third of its way.
    """
    return _measure(origins, ends, point_map.fine, point_map.coarse, point_map.surfels)


@compiled
def _measure(
    origins: np.ndarray,
    ends: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
) -> np.ndarray:
    """Walks each ray voxel by voxel near the map, and in strides away from it."""
    lengths_m = np.zeros(ends.shape[1])
    table, cells, voxel_m = fine
    far_table, far_cells, far_cell_m = coarse
    for k in range(ends.shape[1]):
        ox, oy, oz = origins[0, k], origins[1, k], origins[2, k]
        dx, dy, dz = ends[0, k] - ox, ends[1, k] - oy, ends[2, k] - oz
        range_m = math.sqrt(dx * dx + dy * dy + dz * dz)
        along_m, inside = 4 * voxel_m, 0
        while along_m < min(range_m - 1.5 * voxel_m, _MAX_RAY_M):
            share = along_m / range_m
            x, y, z = ox + share * dx, oy + share * dy, oz + share * dz
            row = cells[cell_address(table, voxel_m, x, y, z)]
            if row < 0:
                row = far_cells[cell_address(far_table, far_cell_m, x, y, z)]
            gx, gy, gz = surfels[row, 0] - x, surfels[row, 1] - y, surfels[row, 2] - z
            distance_m = math.sqrt(gx * gx + gy * gy + gz * gz) if row >= 0 else REACH_M
            is_rough = surfels[row, ROUGHNESS] > PLANAR_ROUGHNESS
            if is_rough and distance_m < _BALL_VOXELS * voxel_m:
                # A ray along a blurred wall runs inside rough voxels too.
                facing = dx * surfels[row, 3] + dy * surfels[row, 4] + dz * surfels[row, 5]
                inside += abs(facing) > 2 * _MIN_INCIDENCE_COS * range_m
            along_m += max(distance_m - voxel_m, voxel_m if is_rough else 2 * voxel_m)
        lengths_m[k] = inside * voxel_m
    return lengths_m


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
        if surfels[row, ROUGHNESS] > _OPAQUE_ROUGHNESS:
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
    min_behind_m: float,
) -> np.ndarray:
    """Walks each ray in steps as long as the distance to the map allows."""
    through = np.zeros((ends.shape[1], 3), np.float32)
    table, cells, cell_m = coarse
    for k in range(ends.shape[1]):
        ox, oy, oz = origins[0, k], origins[1, k], origins[2, k]
        dx, dy, dz = ends[0, k] - ox, ends[1, k] - oy, ends[2, k] - oz
        range_m = math.sqrt(dx * dx + dy * dy + dz * dz)
        dx, dy, dz = dx / range_m, dy / range_m, dz / range_m
        along_m = 0.5
        while along_m < min(range_m - min_behind_m, _MAX_RAY_M):
            x, y, z = ox + along_m * dx, oy + along_m * dy, oz + along_m * dz
            row = cells[cell_address(table, cell_m, x, y, z)]
            if row < 0:
                along_m += REACH_M - 0.4
                continue
            gx, gy, gz = surfels[row, 0] - x, surfels[row, 1] - y, surfels[row, 2] - z
            distance_m = math.sqrt(gx * gx + gy * gy + gz * gz)
            nx, ny, nz = surfels[row, 3], surfels[row, 4], surfels[row, 5]
            facing = dx * nx + dy * ny + dz * nz
            flat = surfels[row, ROUGHNESS] < _OPAQUE_ROUGHNESS
            if distance_m < 0.9 and abs(facing) > _MIN_INCIDENCE_COS and flat:
                ahead_m = (gx * nx + gy * ny + gz * nz) / facing
                behind_m = (range_m - along_m - ahead_m) * abs(facing)
                if abs(ahead_m) < 0.8 and behind_m > min_behind_m and along_m + ahead_m > 0.3:
                    x, y, z = x + ahead_m * dx, y + ahead_m * dy, z + ahead_m * dz
                    if _is_covered(fine, surfels, x, y, z, nx, ny, nz):
                        for axis in range(3):
                            signed_m = math.copysign(behind_m, facing)
                            through[k, axis] = signed_m * (nx, ny, nz)[axis]
                        break
            along_m += max(distance_m - 0.4, 0.6)
    return through
