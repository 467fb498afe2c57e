"""A city of any size on rolling ground: a square grid of streets that all look much alike."""

from collections.abc import Iterator

import numpy as np

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import TERRAIN_CELL_M, Site, Solid, box, canopy, trunk

# From one street's centre line to the next.
BLOCK_M = 100
# A survey from the street sees this far to each side of the centre line.
_SURVEYED_M = 13.0
_KERB_M = 5.0
_BACK_M = 15.0


def survey(blocks: int, spacing_m: float = 0.3) -> Iterator[np.ndarray]:
    """The map of a city of `blocks` by `blocks`, one block at a time."""
    for i, j in np.ndindex(blocks, blocks):
        points = district(range(i, i + 1), range(j, j + 1)).survey(spacing_m)
        from_middle_m = np.abs(points[:, :2] % BLOCK_M - BLOCK_M / 2).max(axis=1)
        yield points[from_middle_m > BLOCK_M / 2 - _SURVEYED_M]


def drive(blocks: int, seed: int, seconds: float = 3.0) -> Run:
    """Up to 20 s at 5 m/s, from a random spot on one of the inner streets, with odometry."""
    rng = np.random.default_rng(seed)
    along_m = rng.uniform(10, blocks * BLOCK_M - 10)
    ahead_m = np.copysign(BLOCK_M, blocks * BLOCK_M / 2 - along_m)
    across_m = rng.integers(1, blocks) * BLOCK_M + rng.uniform(-2, 2)
    ends_m = np.array([(along_m, across_m), (along_m + ahead_m, across_m)])
    ends_m = ends_m[:, rng.permutation(2)]
    first = np.maximum(ends_m.min(axis=0) // BLOCK_M - 1, 0).astype(int)
    last = np.minimum(ends_m.max(axis=0) // BLOCK_M + 2, blocks).astype(int)
    site = district(range(first[0], last[0]), range(first[1], last[1]))
    route = routes.wheeled(site, ends_m, speed_m_s=5.0)
    on_roof = pose_from_xyz_rpy([0, 0, 1.8, 0, 0, 0])
    return Run(site, route, seconds, Lidar(), seed, on_roof, odometry_error=0.02)


def district(columns: range, rows: range) -> Site:
    """The blocks of these columns and rows."""
    x, y = np.mgrid[
        columns.start * BLOCK_M : columns.stop * BLOCK_M + 1 : TERRAIN_CELL_M,
        rows.start * BLOCK_M : rows.stop * BLOCK_M + 1 : TERRAIN_CELL_M,
    ]
    site = Site((x[0, 0], y[0, 0]), 3 * np.sin(x / 110) * np.cos(y / 140))
    for i in columns:
        for j in rows:
            rng = np.random.default_rng([i, j])
            for side in range(4):
                _add_street_side(site, (np.array([i, j]) + 0.5) * BLOCK_M, side, rng)
    return site


def _add_street_side(site: Site, middle_m: np.ndarray, side: int, rng: np.random.Generator) -> None:
    """Houses, trees and parked cars. Half of the cars have come or gone since the survey."""
    along = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)][side])
    inward = np.array([-along[1], along[0]])
    corner_m = middle_m - BLOCK_M / 2 * (along + inward)

    def spot(along_m: float, inward_m: float, height_m: float) -> tuple[float, float, float]:
        x, y = corner_m + along_m * along + inward_m * inward
        return x, y, site.ground_z_m(np.array([x, y]))[0] + height_m

    def cuboid(start_m: float, end_m: float, front_m: float, back_m: float, top_m: float) -> Solid:
        return box(spot(start_m, front_m, -1), spot(end_m, back_m, top_m))

    start_m = rng.uniform(8, 11)
    while start_m < BLOCK_M - _BACK_M:
        end_m = min(start_m + rng.uniform(8, 25), BLOCK_M - 9)
        site.solids.append(cuboid(start_m, end_m, rng.uniform(8, 11), _BACK_M, rng.uniform(5, 16)))
        start_m = end_m + rng.choice([0, 0, 3])
    for along_m in rng.uniform(10, BLOCK_M - 10, rng.integers(4)):
        site.solids.append(trunk(spot(along_m, _KERB_M + 1, -0.3), 0.2, 4.5))
        site.solids.append(canopy(spot(along_m, _KERB_M + 1, 5.5), rng.uniform(1.5, 2.5), 1.8))
    for along_m in 6 * rng.choice(np.arange(2, 14), 5, replace=False):
        cars = [site.solids, site.removed, site.added][rng.choice(3, p=(0.5, 0.25, 0.25))]
        cars.append(cuboid(along_m, along_m + 4.4, _KERB_M - 1.8, _KERB_M, 1.5))
