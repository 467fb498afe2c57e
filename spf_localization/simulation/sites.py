"""The simulated places."""

import numpy as np

from spf_localization.simulation.site import TERRAIN_CELL_M, Site, Solid, box, canopy, trunk

CAMPUS_PATH_M = np.array(
    [(-12, -6), (-4, -8), (4, -5), (12, 0), (20, 0), (28, 0), (38, 2), (52, 12), (68, 16),
     (84, 8), (96, -6), (110, -14), (124, -8), (130, 6), (122, 20)]
)  # fmt: skip
YARD_PATH_M = np.array([(-13, -6), (-5, -8), (5, -7), (13, -3), (12, 5), (3, 7), (-7, 6), (-13, 1)])
AISLE_PITCH_M = 5.6


def terrain(low_m: tuple[int, int], high_m: tuple[int, int], rough_from_x_m: float = 1e9) -> Site:
    x, y = np.mgrid[
        low_m[0] : high_m[0] + 1 : TERRAIN_CELL_M, low_m[1] : high_m[1] + 1 : TERRAIN_CELL_M
    ]
    swell = 0.6 * np.sin(x / 13) * np.cos(y / 17) + 0.12 * np.sin(x / 3.1 + y / 4.3)
    return Site(low_m, swell * np.clip((x - rough_from_x_m) / 15, 0, 1))


def clear_spots(
    rng: np.random.Generator, count: int, low_m: tuple, high_m: tuple, path_m: np.ndarray
) -> np.ndarray:
    """Random positions that leave the path free."""
    walked = np.linspace(path_m[:-1], path_m[1:], 20).reshape(-1, 2)
    spots = rng.uniform(low_m, high_m, (10 * count, 2))
    return spots[np.linalg.norm(spots[:, None] - walked, axis=2).min(axis=1) > 3.0][:count]


def add_trees(site: Site, spots_m: np.ndarray, rng: np.random.Generator, size: float = 1.0) -> None:
    for (x, y), z in zip(spots_m, site.ground_z_m(spots_m), strict=True):
        height_m, radius_m = size * rng.uniform(3, 5), size * rng.uniform(2, 4)
        site.solids.append(trunk((x, y, z - 0.3), rng.uniform(0.15, 0.4), height_m + 1))
        site.solids.append(canopy((x, y, z + height_m + 0.7 * radius_m), radius_m, 0.8 * radius_m))


def _add_changes(site: Site, spots_m: np.ndarray, rng: np.random.Generator) -> None:
    """Crates and people: half were there for the survey, the other half are there now."""
    for i, ((x, y), z) in enumerate(zip(spots_m, site.ground_z_m(spots_m), strict=True)):
        half_x, half_y, height = rng.uniform((0.25, 0.25, 1.2), (1.8, 0.9, 1.9))
        solid = box((x - half_x, y - half_y, z - 0.2), (x + half_x, y + half_y, z + height), i)
        (site.added if i % 2 else site.removed).append(solid)


def room(low_m: tuple[float, float], high_m: tuple[float, float], height_m: float) -> list[Solid]:
    (x0, y0), (x1, y1) = low_m, high_m
    thick = 0.9
    return [
        box((x0 - thick, y0 - thick, -1), (x1 + thick, y0, height_m)),
        box((x0 - thick, y1, -1), (x1 + thick, y1 + thick, height_m)),
        box((x0 - thick, y0, -1), (x0, y1, height_m)),
        box((x1, y0, -1), (x1 + thick, y1, height_m)),
        box((x0 - thick, y0 - thick, height_m), (x1 + thick, y1 + thick, height_m + thick)),
    ]


def campus() -> Site:
    """A courtyard, an archway, and parkland with only trees and uneven ground."""
    rng = np.random.default_rng(1)
    site = terrain((-28, -55), (165, 60), rough_from_x_m=30)
    site.solids += [
        box((-26, -21, -1), (26, -15, 11)),
        box((-26, 15, -1), (26, 21, 14)),
        box((-26, -15, -1), (-20, 15, 9)),
        box((20, -15, -1), (26, -1.8, 10)),
        box((20, 1.8, -1), (26, 15, 10)),
        box((20, -1.8, 3.5), (26, 1.8, 10)),
        box((-20, 8, -1), (-13, 15, 17)),
    ]
    site.solids += [box((x, 14, -1), (x + 0.9, 15, 8)) for x in (-8, -2, 4, 10, 16)]
    add_trees(site, np.array([(-3.0, 5.0)]), rng)
    add_trees(site, clear_spots(rng, 70, (34, -50), (160, 55), CAMPUS_PATH_M), rng)
    _add_changes(site, clear_spots(rng, 10, (-17, -13), (17, 7), CAMPUS_PATH_M), rng)
    _add_changes(site, clear_spots(rng, 12, (30, -25), (135, 25), CAMPUS_PATH_M), rng)
    return site


def yard() -> Site:
    """The demo's site, small enough for its map to ship with the package."""
    rng = np.random.default_rng(2)
    site = terrain((-21, -15), (23, 15), rough_from_x_m=2)
    site.solids += [
        box((-21, -15, -1), (-3, -12, 5)),
        box((-21, -12, -1), (-18, 7, 4)),
        box((-12, 11, -1), (4, 15, 6)),
        box((-4, -2, -1), (1, 1.5, 3), 0.3),
        box((5, -15, -1), (20, -13.5, 2.5)),
    ]
    add_trees(site, np.array([(18.0, 8.0), (10, 12), (19, -6), (6, 0), (-16, 11.5)]), rng, size=0.7)
    _add_changes(site, clear_spots(rng, 6, (-15, -10), (20, 10), YARD_PATH_M), rng)
    return site


def warehouse() -> Site:
    """Six identical aisles. Only the stock differs, and a tenth of it moved since the survey."""
    rng = np.random.default_rng(3)
    site = terrain((-7, -4), (47, 32))
    site.solids += room((-6, -2.8), (46, 30.8), 7)
    for y in (np.arange(7) - 0.5) * AISLE_PITCH_M:
        site.solids.append(box((0, y - 0.3, -1), (40, y + 0.3, 5)))
        site.solids += [box((0, y - 1.2, z), (40, y + 1.2, z + 0.12)) for z in (1.8, 3.6)]
        site.solids += [box((x, y - 1.2, -1), (x + 0.15, y + 1.2, 5)) for x in range(0, 41, 4)]
        for x, z, side in np.ndindex(20, 2, 2):
            if rng.random() < 0.5:
                low = (2 * x + 0.45, y + (0.3 if side else -1.15), 1.92 * z - 0.01)
                pallet = box(low, (low[0] + 1.2, low[1] + 0.85, low[2] + 1.3))
                stock = [site.solids, site.removed, site.added]
                stock[rng.choice(3, p=(0.9, 0.05, 0.05))].append(pallet)
    return site


def corridor(length_m: int = 160) -> Site:
    """A bare corridor along x, closed at both ends."""
    site = terrain((-1, -2), (length_m + 1, 2))
    site.solids += room((0, -1.5), (length_m, 1.5), 3)
    return site


def round_hall(radius_m: float = 15.0) -> Site:
    """A bare round wall on flat ground, which looks the same from anywhere on a ring."""
    reach = int(radius_m) + 2
    site = terrain((-reach, -reach), (reach, reach))
    for angle in np.linspace(0, 2 * np.pi, 180, endpoint=False):
        x, y = (radius_m + 0.5) * np.cos(angle), (radius_m + 0.5) * np.sin(angle)
        half_m = 0.02 * radius_m
        site.solids.append(box((x - 0.5, y - half_m, -1), (x + 0.5, y + half_m, 5), angle))
    return site


def twin_hall() -> Site:
    """A hall that looks the same turned half round, but for one block near its east end."""
    site = terrain((-41, -7), (41, 7))
    site.solids += room((-40, -6), (40, 6), 4)
    for x, y, half_m in ((3, 3.5, 1.0), (8, -4, 0.5), (14, 4, 0.7), (23, -3.5, 0.9), (32, 4, 0.6)):
        for sign in (1, -1):
            low = (sign * x - half_m, sign * y - half_m, -1)
            site.solids.append(box(low, (sign * x + half_m, sign * y + half_m, 4)))
    site.solids.append(box((27, 2, -1), (30, 6, 4)))
    return site
