"""How well a pose explains a scan: points that lie on the map, and rays that pass through it."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.inputs.thinning import Sweep
from spf_localization.localization.update.correspondences import place
from spf_localization.localization.update.state import poses_of
from spf_localization.mapping.grid import NearestGrid, cell_address, look_up
from spf_localization.mapping.point_map import REACH_M, PointMap
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, ROUGHNESS

_RAYS, _LONGEST_RAY_M = 200, 300.0
# Unmapped things this near the sensor may be a crowd, or the robot's own load.
_CROWD_M, _FAR_M = 4.0, 10.0
_LEVEL_COS, _GROUND_BAND_M = 0.75, 0.5
# A ray must end this far behind a surface to have passed through it.
_BEHIND_M = 0.6
# Differences between two poses of up to this many standard deviations are chance or clutter.
_DEAD_ZONE, _EVIDENCE_PER_SIGMA, _MOST_EVIDENCE = 2.0, 2.0, 12.0
# Log odds of 99 to 1.
DECISIVE = 4.6
# A view is bare when this share of what stands upright in it faces one way.
_BARE_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Inspection:
    """Ground and ceilings are left out of the shares: they fit almost anywhere."""

    # For each point: up to 1 on the map, 0 off it, less if its ray passed through a surface.
    marks: np.ndarray
    fit: float
    # The fit if near, unmapped points are set aside, and how many points that leaves.
    clear_fit: float
    clear_points: float
    # The same for far points alone.
    far_fit: float
    far_points: float
    # Share of the rays that passed through a mapped surface.
    through: float

    def evidence_over(self, rival: "Inspection") -> float:
        """Log odds for this pose against another on the same scan, by a paired test."""
        gains = self.marks - rival.marks
        sigmas = float(gains.sum()) / math.sqrt(float(gains @ gains) + 4)
        evidence = _EVIDENCE_PER_SIGMA * max(abs(sigmas) - _DEAD_ZONE, 0)
        return math.copysign(min(evidence, _MOST_EVIDENCE), sigmas)


def inspect(point_map: PointMap, state: np.ndarray, sweep: Sweep) -> Inspection:
    """Hold the scan against the map at one state."""
    placed, sensor = place(state, sweep.points), sweep.sensor_at(poses_of(state))
    ids = look_up(point_map.fine, point_map.coarse, placed)
    marks, counts = mark(placed, ids, point_map.surfels, sensor, point_map.voxel_m)
    fitting, upright, crowd, far_fitting, far = counts
    stride = max(1, len(sweep) // _RAYS)
    ends = np.ascontiguousarray(placed[:, ::stride])
    through = passes_through(point_map, sensor, ends, _BEHIND_M)
    marks[::stride] -= through
    clear = upright - crowd
    return Inspection(
        marks=marks,
        fit=fitting / max(upright, 1),
        clear_fit=fitting / max(clear, 1),
        clear_points=clear,
        far_fit=far_fitting / max(far, 1),
        far_points=far,
        through=float(through.mean()),
    )


def is_bare(point_map: PointMap, state: np.ndarray, sweep: Sweep) -> bool:
    """Whether the scan shows little but one wall, or parallel ones."""
    ids = look_up(point_map.fine, point_map.coarse, place(state, sweep.points))
    normals = point_map.surfels[ids[ids >= 0], NORMAL]
    normals = normals[normals[:, 2] <= _LEVEL_COS]
    return bool(np.linalg.eigvalsh(normals.T @ normals)[-1] > _BARE_SHARE * len(normals))


@compiled
def mark(
    placed: np.ndarray, ids: np.ndarray, surfels: np.ndarray, sensor: np.ndarray, voxel_m: float
) -> tuple[np.ndarray, tuple[float, float, float, float, float]]:
    """Each point's mark, and counts of those off the ground for the shares of an `Inspection`."""
    marks = np.zeros(len(ids), np.float32)
    fitting = upright = crowd = far_fitting = far = 0.0
    tolerance2 = max(0.2, voxel_m) ** 2 * 1.5
    for k in range(len(ids)):
        row = ids[k]
        if row >= 0:
            x, y = placed[0, k] - surfels[row, 0], placed[1, k] - surfels[row, 1]
            z = placed[2, k] - surfels[row, 2]
            distance2 = x * x + y * y + z * z
            if surfels[row, ROUGHNESS] < PLANAR_ROUGHNESS:
                across2 = (x * surfels[row, 3] + y * surfels[row, 4] + z * surfels[row, 5]) ** 2
                distance2 = across2 + 0.1 * (distance2 - across2)
                level = surfels[row, 5] > _LEVEL_COS and across2 < _GROUND_BAND_M**2
            else:
                distance2, level = 0.6 * distance2, False
            marks[k] = 1 / (1 + (distance2 / tolerance2) ** 2)
            if level:
                continue
        x, y, z = placed[0, k] - sensor[0], placed[1, k] - sensor[1], placed[2, k] - sensor[2]
        fitting, upright = fitting + marks[k], upright + 1
        range2 = x * x + y * y + z * z
        crowd += (1 - marks[k]) * (range2 < _CROWD_M**2)
        if range2 > _FAR_M**2:
            far_fitting, far = far_fitting + marks[k], far + 1
    return marks, (fitting, upright, crowd, far_fitting, far)


def passes_through(
    point_map: PointMap, sensor: np.ndarray, ends: np.ndarray, least_behind_m: float
) -> np.ndarray:
    """1 for each of the (3, N) float32 ray ends that lies behind a mapped surface, else 0."""
    grids = (point_map.fine, point_map.coarse)
    return _walk_rays(sensor, ends, *grids, point_map.surfels, least_behind_m)


@compiled
def _walk_rays(
    sensor: np.ndarray,
    ends: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
    least_behind_m: float,
) -> np.ndarray:
    """Walks each ray in steps as long as the distance to the map allows."""
    through = np.zeros(ends.shape[1], np.float32)
    for k in range(ends.shape[1]):
        dx, dy, dz = ends[0, k] - sensor[0], ends[1, k] - sensor[1], ends[2, k] - sensor[2]
        range_m = math.sqrt(dx * dx + dy * dy + dz * dz)
        dx, dy, dz, along_m = dx / range_m, dy / range_m, dz / range_m, 0.5
        while along_m < range_m - least_behind_m and along_m < _LONGEST_RAY_M:
            x, y, z = sensor[0] + along_m * dx, sensor[1] + along_m * dy, sensor[2] + along_m * dz
            row = coarse.cells[cell_address(coarse.table, coarse.cell_m, x, y, z)]
            if row < 0:
                along_m += REACH_M - 0.4
                continue
            gx, gy, gz = surfels[row, 0] - x, surfels[row, 1] - y, surfels[row, 2] - z
            distance_m = math.sqrt(gx * gx + gy * gy + gz * gz)
            nx, ny, nz = surfels[row, 3], surfels[row, 4], surfels[row, 5]
            facing, planar = dx * nx + dy * ny + dz * nz, surfels[row, ROUGHNESS] < PLANAR_ROUGHNESS
            if distance_m < 0.9 and abs(facing) > 0.25 and planar:
                ahead_m = (gx * nx + gy * ny + gz * nz) / facing
                behind_m = (range_m - along_m - ahead_m) * abs(facing)
                if abs(ahead_m) < 0.8 and behind_m > least_behind_m and along_m + ahead_m > 0.3:
                    x, y, z = x + ahead_m * dx, y + ahead_m * dy, z + ahead_m * dz
                    row = fine.cells[cell_address(fine.table, fine.cell_m, x, y, z)]
                    gx, gy, gz = surfels[row, 0] - x, surfels[row, 1] - y, surfels[row, 2] - z
                    hit = row >= 0 and gx * gx + gy * gy + gz * gz < fine.cell_m**2
                    if hit and surfels[row, ROUGHNESS] < PLANAR_ROUGHNESS:
                        through[k] = 1
                        break
            along_m += max(distance_m - 0.4, 0.6)
    return through
