"""Runs to build maps from. Each comes back to ground that it has seen, or to its look-alike."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes, sites
from spf_localization.simulation.city import BLOCK_M, district
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import box, canopy, trunk

SPARSE = Lidar(16, 512, vertical_fov_deg=30.0, range_m=30.0)
STOREY_M = 3.5
_ON_ROOF = pose_from_xyz_rpy([0, 0, 1.8, 0, 0, 0])


def streets(corners: ArrayLike, speed_m_s: float, lidar: Lidar, seed: int) -> Run:
    """A drive through the city, by corners that are counted in blocks."""
    corners_m = BLOCK_M * np.array(corners, float)
    first, last = np.floor([corners_m.min(0) / BLOCK_M - 1, corners_m.max(0) / BLOCK_M + 1])
    site = district(range(int(first[0]), int(last[0])), range(int(first[1]), int(last[1])))
    waypoints_m, length_m = _rounded(corners_m, 4.0)
    route = routes.wheeled(site, waypoints_m, speed_m_s)
    return Run(site, route, length_m / speed_m_s, lidar, seed, _ON_ROOF)


def block(seed: int = 0, lidar: Lidar = SPARSE, speed_m_s: float = 4.0) -> Run:
    """440 m: round one of the city's blocks, and on along its first street."""
    corners = np.add([(0.2, 0), (1, 0), (1, 1), (0, 1), (0, 0), (0.68, 0)], (1 + seed, 1))
    return streets(corners, speed_m_s, lidar, seed)


def tour(kilometres: int, lidar: Lidar = SPARSE, speed_m_s: float = 10.0) -> Run:
    """A drive along an avenue, with one turn round two blocks in each kilometre."""
    turn = np.array([(4, 0), (4, 1), (2, 1), (2, 0)]) + 1
    turns = np.vstack([np.add(turn, (4 * k, 0)) for k in range(kilometres)])
    return streets(np.vstack([(1, 1), turns, turns[-4]]), speed_m_s, lidar, 0)


def rows(seed: int = 0, count: int = 4, length_m: int = 50) -> Run:
    """Up and down the alleys of an orchard whose trees are all alike, and back to the start."""
    pitch_m = 5.0
    site = sites.terrain((-40, -40), (length_m + 40, int(pitch_m * count) + 40))
    for y in pitch_m * (np.arange(-3, count + 4) - 0.5):
        for x in np.arange(0, length_m, 3.0):
            site.solids += [trunk((x, y, -0.3), 0.12, 2.0), canopy((x, y, 2.4), 1.1, 1.0)]
    ends_m = [(-4.0, length_m + 2.0), (length_m + 2.0, -4.0)]
    corners_m = [(x, pitch_m * row) for row in range(count) for x in ends_m[row % 2]]
    waypoints_m, way_m = _rounded(np.array([*corners_m, (-4, 0), (10, 0)]), 2.0)
    mount = pose_from_xyz_rpy([0, 0, 1.0, 0, 0, 0])
    return Run(site, routes.wheeled(site, waypoints_m, 2.0), way_m / 2.0, SPARSE, seed, mount)


def storeys(seed: int = 0, count: int = 3) -> Run:
    """Once round each of a building's identical floors, and up through a well in between."""
    site = sites.terrain((-2, -2), (32, 20))
    site.solids += sites.room((0, 0), (30, 18), count * STOREY_M - 0.3)
    site.solids.append(box((8, 6, -1), (22, 12, count * STOREY_M)))
    for z in STOREY_M * np.arange(count):
        spots_m = ((12, 0), (25, 0), (29, 8), (18, 17), (7, 17), (14, 5))
        site.solids += [box((x, y, z - 0.1), (x + 1, y + 1, z + 2)) for x, y in spots_m]
        if z:
            site.solids += [box((6, 0, z - 0.3), (30, 18, z)), box((0, 15, z - 0.3), (6, 18, z))]
    lap_m = [(3, 3, 0), (26, 3, 0), (26, 15, 0), (3, 15, 0)]
    corners_m = np.vstack([np.add(lap_m, (0, 0, STOREY_M * floor)) for floor in range(count)])
    waypoints_m = _rounded(corners_m, 2.0)[0]
    along_m = np.append(0, np.linalg.norm(np.diff(waypoints_m[:, :2], axis=0), axis=1).cumsum())
    walk = routes.handheld(site, waypoints_m[:, :2], seed, speed_m_s=2.0)

    def route(times_s: np.ndarray) -> np.ndarray:
        poses = walk(times_s)
        near_m = 2.0 * times_s[:, None] + np.linspace(-1, 1, 9)
        poses[:, 2, 3] += np.interp(near_m, along_m, waypoints_m[:, 2]).mean(axis=1)
        return poses

    return Run(site, route, along_m[-1] / 2.0, replace(SPARSE, beams=32, columns=256), seed)


def _rounded(corners_m: np.ndarray, radius_m: float) -> tuple[np.ndarray, float]:
    """Waypoints along straight legs that stop short of each corner, and the way's length."""
    legs = []
    for start_m, end_m in pairwise(corners_m):
        length_m = np.linalg.norm(end_m - start_m)
        inset_m = (end_m - start_m) * radius_m / length_m
        legs.append(np.linspace(start_m + inset_m, end_m - inset_m, int(length_m / radius_m)))
    waypoints_m = np.vstack([corners_m[:1], *legs, corners_m[-1:]])
    return waypoints_m, float(np.linalg.norm(np.diff(waypoints_m, axis=0), axis=1).sum())
