"""A world of boxes, trunks and canopies on a height field, and the survey of it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import map_coordinates

BOX, TRUNK, CANOPY = 0, 1, 2
# How far light gets into foliage on average.
LEAF_PATH_M = 0.5
TERRAIN_CELL_M = 1.0
_SURVEY_NOISE_M = 0.01

# Kind, centre x y z, half-sizes x y z, yaw.
Solid = tuple[float, ...]


def box(low_m: tuple[float, ...], high_m: tuple[float, ...], yaw_rad: float = 0.0) -> Solid:
    """A box between two corners, then turned about its centre."""
    low, high = np.array(low_m), np.array(high_m)
    return (BOX, *(low + high) / 2, *np.abs(high - low) / 2, yaw_rad)


def trunk(foot_m: tuple[float, float, float], radius_m: float, height_m: float) -> Solid:
    """An upright cylinder."""
    x, y, z = foot_m
    return (TRUNK, x, y, z + height_m / 2, radius_m, radius_m, height_m / 2, 0.0)


def canopy(centre_m: tuple[float, float, float], radius_m: float, half_height_m: float) -> Solid:
    """An ellipsoid of leaves that stops each ray at a random depth."""
    return (CANOPY, *centre_m, radius_m, radius_m, half_height_m, 0.0)


@dataclass(eq=False)
class Site:
    """Terrain and `solids`, plus those only in the map (`removed`) or the scans (`added`)."""

    corner_m: tuple[float, float]
    heights_m: np.ndarray
    solids: list[Solid] = field(default_factory=list)
    removed: list[Solid] = field(default_factory=list)
    added: list[Solid] = field(default_factory=list)

    def ground_z_m(self, xy_m: np.ndarray) -> np.ndarray:
        """Terrain height under (N, 2) positions."""
        cells = (np.atleast_2d(xy_m) - self.corner_m) / TERRAIN_CELL_M
        return map_coordinates(self.heights_m, cells.T, order=1, mode="nearest")

    def survey(self, spacing_m: float = 0.12) -> np.ndarray:
        """The map: noisy samples of every surface that is not buried."""
        rng = np.random.default_rng(0)
        size_m = (np.array(self.heights_m.shape) - 1) * TERRAIN_CELL_M
        xy = self.corner_m + rng.random((int(size_m.prod() / spacing_m**2), 2)) * size_m
        mapped = np.array(self.solids + self.removed).reshape(-1, 8)
        surfaces = np.concatenate([np.empty((0, 3))] + [_sample(s, spacing_m, rng) for s in mapped])
        above = surfaces[:, 2] > self.ground_z_m(surfaces[:, :2])
        points = np.concatenate([np.column_stack([xy, self.ground_z_m(xy)]), surfaces[above]])
        # Walls give ties, and the default sort orders those differently on different processors.
        points = points[np.argsort(points[:, 0], kind="stable")]
        buried = np.zeros(len(points), bool)
        for solid in mapped[mapped[:, 0] == BOX]:
            reach_m = np.hypot(*solid[4:6]) if solid[7] else solid[4]
            near = slice(*np.searchsorted(points[:, 0], solid[1] + np.array([-1, 1]) * reach_m))
            inside = np.abs((points[near] - solid[1:4]) @ _yaw_matrix(solid[7])) < solid[4:7] - 1e-6
            buried[near] |= inside.all(axis=1)
        return points[~buried] + rng.normal(0, _SURVEY_NOISE_M, (np.sum(~buried), 3))


def _yaw_matrix(yaw_rad: float) -> np.ndarray:
    cos, sin = np.cos(yaw_rad), np.sin(yaw_rad)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _sample(solid: np.ndarray, spacing_m: float, rng: np.random.Generator) -> np.ndarray:
    half = solid[4:7]
    if solid[0] == BOX:
        areas = 8 * half.prod() / half
        unit = rng.uniform(-1, 1, (int(areas.sum() / spacing_m**2), 3))
        faces = rng.choice(3, len(unit), p=areas / areas.sum())
        unit[np.arange(len(unit)), faces] = rng.choice([-1, 1], len(unit))
    elif solid[0] == TRUNK:
        angle = rng.uniform(0, 2 * np.pi, int(4 * np.pi * half[0] * half[2] / spacing_m**2))
        unit = np.column_stack([np.cos(angle), np.sin(angle), rng.uniform(-1, 1, len(angle))])
    else:
        unit = rng.normal(size=(int(2 * np.pi * half[0] * half[2] / spacing_m**2), 3))
        depth = rng.exponential(LEAF_PATH_M, len(unit)) * np.sqrt(rng.random(len(unit))) / half[0]
        unit *= (np.maximum(1 - depth, 0) / np.linalg.norm(unit, axis=1))[:, None]
    return solid[1:4] + (unit * half) @ _yaw_matrix(solid[7]).T
