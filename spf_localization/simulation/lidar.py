"""A spinning LiDAR: each column of beams is cast from the pose at its own instant."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.jit import compiled, inlined
from spf_localization.simulation.site import BOX, CANOPY, LEAF_PATH_M, TERRAIN_CELL_M, Site

SWEEP_S = 0.1


@dataclass(frozen=True)
class Lidar:
    """The beam pattern and noise."""

    beams: int = 64
    columns: int = 1024
    vertical_fov_deg: float = 33.2
    horizontal_fov_deg: float = 360.0
    range_m: float = 80.0
    noise_m: float = 0.02

    def offsets_s(self) -> np.ndarray:
        """When each column fires, after the stamp."""
        return np.arange(self.columns) * SWEEP_S / self.columns

    def sweep(self, site: Site, T_site_sensor: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(columns, beams, 3) points in the moving sensor's frame; NaN where nothing returned."""
        elevation = np.radians(self.vertical_fov_deg) * np.linspace(-0.5, 0.5, self.beams)
        azimuth = np.radians(self.horizontal_fov_deg) * (0.5 - self.offsets_s() / SWEEP_S)
        ranges_m = _cast(
            T_site_sensor,
            azimuth,
            elevation,
            np.array(site.solids + site.added, float).reshape(-1, 8),
            site.heights_m,
            np.array(site.corner_m, float),
            self.range_m,
            rng.exponential(LEAF_PATH_M, (self.columns, self.beams)),
        )
        ranges_m += rng.normal(0, self.noise_m, ranges_m.shape)
        horizontal_m = ranges_m * np.cos(elevation)
        x, y = horizontal_m * np.cos(azimuth)[:, None], horizontal_m * np.sin(azimuth)[:, None]
        return np.stack([x, y, ranges_m * np.sin(elevation)], axis=-1)


@inlined
def _slab(start: float, direction: float, near: float, far: float) -> tuple[float, float]:
    a, b = (-1 - start) / (direction + 1e-30), (1 - start) / (direction + 1e-30)
    return max(near, min(a, b)), min(far, max(a, b))


@inlined
def _hit_solid(solids: np.ndarray, k: int, start: tuple, ray: tuple, leaf_m: float) -> float:
    """Distance to a solid, scaled to a unit cube, cylinder or sphere; 1e9 for a miss."""
    px, py, pz = start[0] - solids[k, 1], start[1] - solids[k, 2], start[2] - solids[k, 3]
    dx, dy, dz = ray
    if solids[k, 7] != 0:
        cos, sin = math.cos(solids[k, 7]), math.sin(solids[k, 7])
        px, py = cos * px + sin * py, cos * py - sin * px
        dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
    px, py, pz = px / solids[k, 4], py / solids[k, 5], pz / solids[k, 6]
    dx, dy, dz = dx / solids[k, 4], dy / solids[k, 5], dz / solids[k, 6]
    near, far = _slab(pz, dz, 0.0, 1e9)
    if solids[k, 0] == BOX:
        near, far = _slab(px, dx, near, far)
        near, far = _slab(py, dy, near, far)
    else:
        leafy = 1.0 if solids[k, 0] == CANOPY else 0.0
        a = dx * dx + dy * dy + leafy * dz * dz
        b = px * dx + py * dy + leafy * pz * dz
        discriminant = b * b - a * (px * px + py * py + leafy * pz * pz - 1)
        root = math.sqrt(max(discriminant, 0.0))
        near, far = max(near, (-b - root) / a) + leafy * leaf_m, min(far, (-b + root) / a)
    return near if 0 < near < far else 1e9


@inlined
def _hit_ground(
    heights: np.ndarray, corner: np.ndarray, start: tuple, ray: tuple, limit_m: float, top_m: float
) -> float:
    """Distance to the terrain, found by ray marching; 1e9 for a miss."""
    along = before = gap_before = 0.0
    while before < limit_m:
        u = (start[0] + along * ray[0] - corner[0]) / TERRAIN_CELL_M
        v = (start[1] + along * ray[1] - corner[1]) / TERRAIN_CELL_M
        z = start[2] + along * ray[2]
        if ray[2] > 0 and z > top_m:
            break
        inside = 0 <= u < heights.shape[0] - 1 and 0 <= v < heights.shape[1] - 1
        i, j = min(max(int(u), 0), len(heights) - 2), min(max(int(v), 0), heights.shape[1] - 2)
        u, v = min(max(u - i, 0.0), 1.0), min(max(v - j, 0.0), 1.0)
        gap = z - (1 - u) * ((1 - v) * heights[i, j] + v * heights[i, j + 1])
        gap -= u * ((1 - v) * heights[i + 1, j] + v * heights[i + 1, j + 1])
        if gap <= 0:
            return before + (along - before) * gap_before / (gap_before - gap) if inside else 1e9
        before, gap_before = along, gap
        along += max(gap / (0.15 + max(-ray[2], 0.0)), 0.3)
    return 1e9


@compiled
def _cast(
    poses: np.ndarray,
    azimuth: np.ndarray,
    elevation: np.ndarray,
    solids: np.ndarray,
    heights: np.ndarray,
    corner: np.ndarray,
    range_m: float,
    leaf_m: np.ndarray,
) -> np.ndarray:
    ranges = np.full((len(azimuth), len(elevation)), np.nan)
    radii = np.sqrt(solids[:, 4] ** 2 + solids[:, 5] ** 2 + solids[:, 6] ** 2)
    crossed = np.empty(len(solids), np.int64)
    top_m = heights.max()
    for column in range(len(azimuth)):
        T = poses[column]
        cos, sin = math.cos(azimuth[column]), math.sin(azimuth[column])
        start = (T[0, 3], T[1, 3], T[2, 3])
        ahead, side = cos * T[:3, 0] + sin * T[:3, 1], cos * T[:3, 1] - sin * T[:3, 0]
        count = 0
        for k in range(len(solids)):
            x, y, z = solids[k, 1] - start[0], solids[k, 2] - start[1], solids[k, 3] - start[2]
            in_front = x * ahead[0] + y * ahead[1] + z * ahead[2] > -radii[k]
            if in_front and abs(x * side[0] + y * side[1] + z * side[2]) < radii[k]:
                crossed[count] = k
                count += 1
        for beam in range(len(elevation)):
            c, s = math.cos(elevation[beam]), math.sin(elevation[beam])
            ray = (
                c * ahead[0] + s * T[0, 2],
                c * ahead[1] + s * T[1, 2],
                c * ahead[2] + s * T[2, 2],
            )
            best = range_m
            for k in crossed[:count]:
                best = min(best, _hit_solid(solids, k, start, ray, leaf_m[column, beam]))
            best = min(best, _hit_ground(heights, corner, start, ray, best, top_m))
            if best < range_m:
                ranges[column, beam] = best
    return ranges
