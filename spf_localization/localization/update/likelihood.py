"""The robust nearest-neighbour likelihood, with its analytic gradient and curvature."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spf_localization.jit import compiled, inlined
from spf_localization.localization.config import Config
from spf_localization.localization.update.correspondences import (
    GAP2,
    NO_AXIS,
    OFFSET,
    RESIDUAL,
    WEIGHT,
    WIDTH2,
    arm,
    pair,
    place,
    unpack,
)
from spf_localization.localization.update.state import DIMENSION
from spf_localization.mapping.point_map import PointMap
from spf_localization.stein.model import Evaluation
from spf_localization.threads import in_slices


@dataclass(frozen=True, eq=False)
class PairedScan:
    """A scan's points with the correspondences found at one state. Calling it is the likelihood.

    A tight cloud of particles shares these, as each particle would find nearly the same.
    """

    state: np.ndarray
    points: np.ndarray
    pairs: np.ndarray
    # What one pair counts for: points are not independent.
    temper: float
    threads: int = 1

    def __call__(self, states: np.ndarray) -> Evaluation:
        cost, gradient = np.empty(len(states)), np.empty((len(states), DIMENSION))
        scan = (self.state, self.points, self.pairs, self.temper)

        def work(part: slice) -> None:
            costs_and_gradients(*scan, states[part], cost[part], gradient[part])

        in_slices(work, len(states), self.points.shape[1] // 4, self.threads)
        return Evaluation(cost, gradient, self.curvature)

    @cached_property
    def curvature(self) -> np.ndarray:
        """Gauss-Newton's, where the pairs were found."""
        return gauss_newton(self.state, self.points, self.pairs, self.temper)


@dataclass(frozen=True, eq=False)
class Matcher:
    """Finds correspondences in one map, the way the configuration says."""

    point_map: PointMap
    config: Config
    # The direction along which the position is far less certain than across, if there is one.
    open_axis: tuple[float, float, float] = NO_AXIS

    def nearest(self, placed: np.ndarray) -> np.ndarray:
        """The surfel nearest to each of the (3, M) points, or -1."""
        return self.point_map.nearest(placed, self.config.nearest_search == "kdtree")

    def paired(
        self, state: np.ndarray, points: np.ndarray, noise_m: float, temper: float
    ) -> PairedScan:
        """The correspondences at `state`."""
        surfels, voxel_m = self.point_map.surfels, self.point_map.voxel_m
        placed = place(state, points)
        ids = self.nearest(placed)
        if self.config.residual == "plane":
            pairs = pair(state, placed, ids, surfels, voxel_m, noise_m, self.open_axis)
        else:
            targets = surfels[ids, :3].T
            pairs = _point_pairs(state, placed, targets, math.hypot(noise_m, voxel_m / 2))
            pairs[WEIGHT] *= np.tile(ids >= 0, 3)
            points, temper = np.tile(points, 3), temper / 3
        return PairedScan(state, points, pairs, temper, self.config.threads)

    def each_its_own(
        self, points: np.ndarray, noise_m: float, temper: float, states: np.ndarray
    ) -> Evaluation:
        """The likelihood with a nearest-neighbour search for every particle."""
        each = [self.paired(state, points, noise_m, temper)(state[None]) for state in states]
        cost, gradient, curvature = (np.array(part) for part in zip(*each, strict=True))
        return Evaluation(cost[:, 0], gradient[:, 0], curvature)


def _point_pairs(
    state: np.ndarray, placed: np.ndarray, targets: np.ndarray, noise_m: float
) -> np.ndarray:
    """Point-to-point pairs, as three planes for each point: all x, then all y, then all z."""
    pairs, gaps = np.zeros((8, placed.size), np.float32), placed - targets
    pairs[:3] = np.repeat(np.eye(3), placed.shape[1], axis=1)
    pairs[OFFSET], pairs[RESIDUAL] = (state[3:12:4, None] - targets).ravel(), gaps.ravel()
    pairs[WEIGHT], pairs[WIDTH2] = noise_m**-2, (4 * noise_m) ** 2
    # A point far off along one axis is an outlier along all three.
    pairs[GAP2] = np.maximum(np.sum(gaps**2, axis=0) - gaps**2 - noise_m**2, 0).ravel()
    return pairs


@inlined
def _to_base(state: np.ndarray, x: Any, y: Any, z: Any) -> tuple[float, float, float]:
    return (
        state[0] * x + state[4] * y + state[8] * z,
        state[1] * x + state[5] * y + state[9] * z,
        state[2] * x + state[6] * y + state[10] * z,
    )


@compiled
def costs_and_gradients(
    paired_at: np.ndarray,
    points: np.ndarray,
    pairs: np.ndarray,
    temper: float,
    states: np.ndarray,
    cost: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """The Geman-McClure cost of each state, and its gradient."""
    for n in range(len(states)):
        state = states[n]
        motion, zero = unpack(state), np.float32(0)
        dx, dy = np.float32(state[3] - paired_at[3]), np.float32(state[7] - paired_at[7])
        dz = np.float32(state[11] - paired_at[11])
        # Force and moment on the scan, then weighted by time, then the moment by time squared.
        total = fx = fy = fz = mx = my = mz = zero
        tfx = tfy = tfz = tmx = tmy = tmz = sx = sy = sz = zero
        for k in range(points.shape[1]):
            time_s, nx, ny, nz = points[3, k], pairs[0, k], pairs[1, k], pairs[2, k]
            x, y, z = arm(motion, points[0, k], points[1, k], points[2, k], time_s)
            residual = nx * (x + dx) + ny * (y + dy) + nz * (z + dz) + pairs[OFFSET, k]
            distance2 = residual * residual + pairs[GAP2, k]
            inlier = pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
            total += pairs[WEIGHT, k] * distance2 * inlier
            force = pairs[WEIGHT, k] * inlier * inlier * residual
            nx, ny, nz = force * nx, force * ny, force * nz
            u, v, w = y * nz - z * ny, z * nx - x * nz, x * ny - y * nx
            fx, fy, fz, mx, my, mz = fx + nx, fy + ny, fz + nz, mx + u, my + v, mz + w
            u, v, w = time_s * u, time_s * v, time_s * w
            tfx, tfy, tfz = tfx + time_s * nx, tfy + time_s * ny, tfz + time_s * nz
            tmx, tmy, tmz = tmx + u, tmy + v, tmz + w
            sx, sy, sz = sx + time_s * u, sy + time_s * v, sz + time_s * w
        ax, ay, az = _to_base(state, tfx, tfy, tfz)
        bx, by, bz = _to_base(state, tmx, tmy, tmz)
        cx, cy, cz = _to_base(state, sx, sy, sz)
        # The turn within a sweep is small: its Jacobian is taken to first order.
        bx -= 0.5 * (state[20] * cz - state[21] * cy)
        by -= 0.5 * (state[21] * cx - state[19] * cz)
        bz -= 0.5 * (state[19] * cy - state[20] * cx)
        f = np.float64
        parts = (f(fx), f(fy), f(fz), f(mx), f(my), f(mz), ax, ay, az, bx, by, bz, 0.0)
        for axis in range(DIMENSION):
            gradient[n, axis] = temper * parts[axis]
        cost[n] = 0.5 * temper * total


@compiled
def gauss_newton(
    state: np.ndarray, points: np.ndarray, pairs: np.ndarray, temper: float
) -> np.ndarray:
    """The curvature at the state where the pairs were found."""
    count, motion = points.shape[1], unpack(state)
    row_x, row_y, row_z = motion[0], motion[1], motion[2]
    jacobian, latest_s = np.empty((12, count), np.float32), np.float32(0)
    for k in range(count):
        x, y, z = arm(motion, points[0, k], points[1, k], points[2, k], points[3, k])
        distance2 = pairs[RESIDUAL, k] * pairs[RESIDUAL, k] + pairs[GAP2, k]
        root = np.sqrt(pairs[WEIGHT, k]) * pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
        nx, ny, nz = root * pairs[0, k], root * pairs[1, k], root * pairs[2, k]
        jacobian[0, k], jacobian[1, k], jacobian[2, k] = nx, ny, nz
        jacobian[3, k], jacobian[4, k] = y * nz - z * ny, z * nx - x * nz
        jacobian[5, k] = x * ny - y * nx
        latest_s += abs(points[3, k])
    size = 12 if latest_s > 0 else 6
    for i in range(size - 6):
        first, a, b, c = i // 3 * 3, row_x[i % 3], row_y[i % 3], row_z[i % 3]
        xs, ys, zs, out = jacobian[first], jacobian[first + 1], jacobian[first + 2], jacobian[6 + i]
        for k in range(count):
            out[k] = points[3, k] * (a * xs[k] + b * ys[k] + c * zs[k])
    curvature = np.zeros((DIMENSION, DIMENSION))
    for i in range(size):
        for j in range(i + 1):
            total = np.float32(0)
            for k in range(count):
                total += jacobian[i, k] * jacobian[j, k]
            curvature[i, j] = curvature[j, i] = temper * total
        # Keeps float32 rounding from making an open direction's curvature negative.
        curvature[i, i] *= 1 + 2e-6
    return curvature
