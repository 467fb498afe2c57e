"""Which way is up in a scan, and how high the base is: that leaves only place and heading."""

from typing import NamedTuple

import numpy as np

from spf_localization.mapping.point_map import PointMap

_TRIALS = 400
_UP_COS = 0.85
_ON_PLANE_M, _BEYOND_M = 0.12, 0.4
_UPRIGHT_COS = np.cos(np.radians(50))
_MIN_SHARE = 0.04
# Ground is taken from near the sensor, as the map's is from near each stand.
_NEAR_M, _NEAR_SHARE = 10.0, 0.4
_GUESSED_HEIGHTS_M = (0.3, 1.5)


class Levelling(NamedTuple):
    """A floor or ceiling in the base frame: the points p with `up @ p + height_m == 0`."""

    up: np.ndarray
    height_m: float


def ways_to_level(
    point_map: PointMap,
    points_base: np.ndarray,
    sensor_in_base_m: np.ndarray,
    up_base: np.ndarray | None,
    attempt: int,
) -> list[Levelling]:
    """What one search tries. `attempt` is 0 for the likeliest ways, and counts through the rest."""
    sets = levellings(points_base, sensor_in_base_m, point_map.up[2] < _UP_COS)
    if up_base is not None:
        upright = [[way for way in ways if way.up @ up_base > _UP_COS] for ways in sets]
        sets = [ways for ways in upright if ways] + sets
    return sets[attempt % len(sets)]


def levellings(
    points_base: np.ndarray, sensor_in_base_m: np.ndarray, is_up_unusual: bool = False
) -> list[list[Levelling]]:
    """The ways to stand an (N, 3) scan on the map, likeliest first, in sets to try together."""
    rays = points_base - sensor_in_base_m
    ranges_m = np.linalg.norm(rays, axis=1)
    rays = rays[ranges_m <= max(_NEAR_M, np.quantile(ranges_m, _NEAR_SHARE))]
    normals, depths_m, support = _planes(rays)

    def best(allowed: np.ndarray) -> list[Levelling]:
        scores = np.where(allowed, support, 0)
        index = scores.argmax()
        if scores[index] < max(_MIN_SHARE * len(rays), 8):
            return []
        normal, depth_m = _refit(rays, normals[index], depths_m[index])
        return [Levelling(normal, depth_m - float(normal @ sensor_in_base_m))]

    floor, above = best(normals[:, 2] > _UPRIGHT_COS), best(normals[:, 2] < -_UPRIGHT_COS)
    # A plane above is a ceiling, or the ground if the base is upside down.
    ceiling = [Levelling(-up, -height_m) for up, height_m in above]
    level = np.array([0.0, 0, 1])
    guesses = [Levelling(level, height_m) for height_m in _GUESSED_HEIGHTS_M]
    # The shape of a building does not tell its floor from its ceiling, so its map may be inverted.
    inverted = [Levelling(-up, -height_m) for up, height_m in floor]
    walls = best(np.abs(normals[:, 2]) <= _UPRIGHT_COS)
    sets = [floor, above + ceiling, *([guess] for guess in guesses), walls]
    # An axis other than z was most likely told from the map's shape, which hardly shows its sign.
    sets.insert(1 if is_up_unusual else len(sets), inverted)
    return [ways for ways in sets if ways]


def _planes(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random planes with normals towards the sensor, and their support less what lies beyond."""
    rng = np.random.default_rng(0)
    # Half the trials draw from the lowest and highest points, so that a small floor is not missed.
    by_height, third = np.argsort(rays[:, 2], kind="stable"), len(rays) // 3 + 1
    pools = (by_height, by_height, by_height[:third], by_height[-third:])
    a, b, c = rays[np.hstack([rng.choice(pool, (3, _TRIALS // 4)) for pool in pools])]
    normals = np.cross(b - a, c - a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
    depths_m = -np.einsum("ij,ij->i", normals, a)
    normals, depths_m = normals * np.sign(depths_m)[:, None], np.abs(depths_m)
    heights_m = np.einsum("ik,jk->ij", normals, rays) + depths_m[:, None]
    support = np.sum(np.abs(heights_m) < _ON_PLANE_M, axis=1) - np.sum(
        heights_m < -_BEYOND_M, axis=1
    )
    return normals, depths_m, np.where(depths_m > 0.05, support, 0)


def _refit(rays: np.ndarray, normal: np.ndarray, depth_m: float) -> tuple[np.ndarray, float]:
    for _ in range(2):
        on_plane = rays[np.abs(rays @ normal + depth_m) < _ON_PLANE_M]
        fitted = np.linalg.eigh(np.cov(on_plane.T))[1][:, 0]
        normal = fitted * np.copysign(1, fitted @ normal)
        depth_m = -float(on_plane.mean(axis=0) @ normal)
    return normal, depth_m
