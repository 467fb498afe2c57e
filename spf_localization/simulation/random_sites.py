"""Sites drawn from a seed, so that a model can be fitted on some and checked on others."""

import numpy as np

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import Site, Solid, box
from spf_localization.simulation.sites import add_trees, clear_spots, room, terrain

KINDS = ("streets", "park", "offices", "depot", "hall")


def random_run(seed: int) -> Run:
    """A loop through a site of kind `KINDS[seed % 5]`, in which some things have moved."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    half_m = rng.integers((28, 22), (42, 32)) // (1 if kind in KINDS[:2] else 2)
    corners = np.array([(-1, -1), (0, -1), (1, -1), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0)])
    path_m = 0.55 * half_m * corners
    site = terrain(tuple(-half_m - 2), tuple(half_m + 2), -1e3 if kind == "park" else 1e9)
    furnish = (_streets, _park, _offices, _depot, _hall)[KINDS.index(kind)]
    movable = furnish(site, half_m, path_m, rng)
    moved = rng.choice([0.02, 0.1, 0.25])
    for thing in movable:
        when = rng.choice(3, p=(1 - 2 * moved, moved, moved))
        (site.solids, site.removed, site.added)[when].append(thing)
    beams = int(rng.choice([16, 32, 64]))
    lidar = Lidar(beams, 8192 // beams, rng.choice([30, 45]), range_m=rng.choice([30, 80]))
    if rng.random() < 0.5:
        return Run(site, routes.handheld(site, path_m, seed, 1.2), 30, lidar, seed)
    mast = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])
    return Run(site, routes.wheeled(site, path_m), 30, lidar, seed, mast, odometry_error=0.02)


def _boxes(
    site: Site, spots_m: np.ndarray, low_m: tuple, high_m: tuple, rng: np.random.Generator
) -> list[Solid]:
    """Upright boxes whose half-widths and height lie between two bounds."""
    boxes = []
    for (x, y), z in zip(spots_m, site.ground_z_m(spots_m), strict=True):
        half_x, half_y, height = rng.uniform(low_m, high_m)
        yaw = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)], p=(0.45, 0.45, 0.1))
        boxes.append(
            box((x - half_x, y - half_y, z - 0.5), (x + half_x, y + half_y, z + height), yaw)
        )
    return boxes


def _streets(site: Site, half_m: np.ndarray, path_m: np.ndarray, rng: np.random.Generator) -> list:
    site.solids.append(box((*(-0.55 * half_m + 6), -1), (*(0.55 * half_m - 6), rng.uniform(5, 12))))
    for angle in np.linspace(0, 2 * np.pi, 14, endpoint=False):
        way = np.array([np.cos(angle), np.sin(angle)])
        spot_m = (half_m - 3) * way / np.abs(way).max()
        site.solids += _boxes(site, spot_m[None], (3, 3, 4), (5, 5, 14), rng)
    add_trees(site, clear_spots(rng, 6, tuple(-half_m), tuple(half_m), path_m), rng, size=0.8)
    spots_m = clear_spots(rng, 40, tuple(-0.75 * half_m), tuple(0.75 * half_m), path_m)
    return _boxes(site, spots_m, (0.3, 0.3, 1.2), (2.2, 0.9, 2.2), rng)


def _park(site: Site, half_m: np.ndarray, path_m: np.ndarray, rng: np.random.Generator) -> list:
    add_trees(site, clear_spots(rng, 25, tuple(-half_m), tuple(half_m), path_m), rng)
    spots_m = clear_spots(rng, 20, tuple(-half_m), tuple(half_m), path_m)
    return _boxes(site, spots_m, (0.25, 0.25, 1.0), (1.8, 0.9, 2.5), rng)


def _offices(site: Site, half_m: np.ndarray, path_m: np.ndarray, rng: np.random.Generator) -> list:
    site.solids += room(tuple(-half_m), tuple(half_m), 3.0)
    site.solids.append(box((*(-0.55 * half_m + 2), -1), (*(0.55 * half_m - 2), 3.0)))
    for x in np.arange(4 - half_m[0], half_m[0], 5.0):
        for side in (-1, 1):
            near_m = side * (0.55 * half_m[1] + 1.8)
            site.solids.append(box((x, near_m, -1), (x + 0.2, side * half_m[1], 3.0)))
    spots_m = clear_spots(rng, 40, tuple(-half_m), tuple(half_m), path_m)
    return _boxes(site, spots_m, (0.25, 0.25, 0.7), (0.9, 0.4, 2.0), rng)


def _depot(site: Site, half_m: np.ndarray, path_m: np.ndarray, rng: np.random.Generator) -> list:
    site.solids += room(tuple(-half_m), tuple(half_m), 6.0)
    stock = []
    for y in (-half_m[1] + 1.0, -0.55 * half_m[1] + 3, 0.55 * half_m[1] - 3, half_m[1] - 1.0):
        length_m = 0.55 * half_m[0] - 3 if abs(y) < half_m[1] - 2 else half_m[0]
        site.solids.append(box((-length_m, y - 0.15, -1), (length_m, y + 0.15, 4.5)))
        for x in np.arange(-length_m, length_m - 1, 2.0):
            for z, side in np.ndindex(2, 2):
                if rng.random() < 0.6:
                    low = (x, y + (0.15 if side else -1.0), 1.9 * z - 0.01)
                    stock.append(box(low, (x + 1.3, low[1] + 0.85, low[2] + 1.4)))
    return stock


def _hall(site: Site, half_m: np.ndarray, path_m: np.ndarray, rng: np.random.Generator) -> list:
    """The same after half a turn, but for a few things."""
    site.solids += room(tuple(-half_m), tuple(half_m), 4.0)
    for x, y in clear_spots(rng, 6, tuple(-half_m), tuple(half_m), path_m):
        for spot_m in (np.array([x, y]), np.array([-x, -y])):
            site.solids.append(box((*(spot_m - 0.4), -1), (*(spot_m + 0.4), 4.0)))
    spots_m = clear_spots(rng, 4, tuple(-half_m), tuple(half_m), path_m)
    return _boxes(site, spots_m, (0.3, 0.3, 0.8), (1.0, 0.6, 2.5), rng)


def aged(points: np.ndarray, seed: int) -> np.ndarray:
    """A survey as a rough, old one would have it: warped, blurred and patchy."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(0, 0.25, (3, 4))
    fields = np.sin(points @ waves + rng.uniform(0, 2 * np.pi, 4))
    blurred = points + 0.12 * fields[:, :3] + rng.normal(0, rng.uniform(0.04, 0.12), points.shape)
    return blurred[fields[:, 3] < rng.uniform(0.7, 1.0)]
