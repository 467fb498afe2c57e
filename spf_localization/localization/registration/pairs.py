"""Point-to-plane correspondences, linearized about one pose, and their normal equations."""

import math
from typing import Protocol

import numpy as np

from spf_localization.jit import compiled
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS

# Rows of the (9, M) float32 planes, one plane for each point, along the map's axes. The gap leads
# from the plane's centre to the point. A negative radius means that no plane is near.
GAP, NORMAL, THICKNESS, ROUGHNESS, RADIUS = 0, 3, 6, 7, 8
# Rows of the (12, M) float32 pairs. The first six are the residual's Jacobian by the pose.
TIME, RESIDUAL, OFF_EDGE2, WEIGHT, WIDTH2, ROUGH = 6, 7, 8, 9, 10, 11
# The pose and the twist, in a vector of unknowns.
POSE, TWIST = slice(0, 6), slice(6, 12)
# The width of the Geman-McClure kernel, in standard deviations.
_KERNEL_WIDTH = 3.0


class Surfaces(Protocol):
    """A map that scans are registered to."""

    def planes(
        self, T_map_base: np.ndarray, points: np.ndarray, noise_m: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (4, M) points that were paired, and their planes."""


@compiled
def deskew(points: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """(4, M) points moved to the scan's stamp. They keep their times.

    `motion` is the twist at the stamp (6), or that and a constant acceleration (12).
    """
    moved = np.empty_like(points)
    f = np.float32
    m = np.zeros(12, np.float32)
    for i in range(len(motion)):
        m[i] = motion[i] if i < 6 else 0.5 * motion[i]
    for k in range(points.shape[1]):
        x, y, z, t = points[0, k], points[1, k], points[2, k], points[3, k]
        u, v, w = (m[3] + m[9] * t) * t, (m[4] + m[10] * t) * t, (m[5] + m[11] * t) * t
        # Rodrigues' formula, by its series.
        sixth = (u * u + v * v + w * w) * f(1 / 6)
        a = f(1) - sixth
        b = f(0.5) - f(0.25) * sixth
        cx, cy, cz = v * z - w * y, w * x - u * z, u * y - v * x
        moved[0, k] = x + a * cx + b * (v * cz - w * cy) + (m[0] + m[6] * t) * t
        moved[1, k] = y + a * cy + b * (w * cx - u * cz) + (m[1] + m[7] * t) * t
        moved[2, k] = z + a * cz + b * (u * cy - v * cx) + (m[2] + m[8] * t) * t
        moved[3, k] = t
    return moved


@compiled
def transform(T_map_base: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The first three rows of the points, as (3, M) float32 in the map's frame."""
    placed = np.empty((3, points.shape[1]), np.float32)
    f = np.float32
    for i in range(3):
        a, b, c = f(T_map_base[i, 0]), f(T_map_base[i, 1]), f(T_map_base[i, 2])
        shift = f(T_map_base[i, 3])
        for k in range(points.shape[1]):
            placed[i, k] = a * points[0, k] + b * points[1, k] + c * points[2, k] + shift
    return placed


@compiled
def linearize(
    T_map_base: np.ndarray, points: np.ndarray, planes: np.ndarray, noise_m: float
) -> np.ndarray:
    """The pairs of deskewed points and their planes. Jacobians are by a step in the base frame."""
    count, f = points.shape[1], np.float32
    pairs, normals = np.empty((12, count), f), np.empty((3, count), f)
    distances, are_outside = np.empty(count, f), np.empty(count, np.bool_)
    # Loops vectorize only if each touches few rows.
    for k in range(count):
        gx, gy, gz = planes[GAP, k], planes[GAP + 1, k], planes[GAP + 2, k]
        distances[k] = np.sqrt(gx * gx + gy * gy + gz * gz)
    for k in range(count):
        pairs[ROUGH, k] = planes[ROUGHNESS, k] > f(PLANAR_ROUGHNESS)
        are_outside[k] = (pairs[ROUGH, k] > 0) & (distances[k] > abs(planes[RADIUS, k]))
    for k in range(count):
        pairs[RESIDUAL, k] = 0
    for i in range(3):
        for k in range(count):
            # Outside foliage or a pole, the normal is the way to it.
            way, normal = planes[GAP + i, k] / distances[k], planes[NORMAL + i, k]
            normals[i, k] = way if are_outside[k] else normal
            pairs[RESIDUAL, k] += normals[i, k] * planes[GAP + i, k]
    for k in range(count):
        # Off the edge of a surface, its plane says less and less.
        along = np.sqrt(max(distances[k] ** 2 - pairs[RESIDUAL, k] ** 2, f(0)))
        pairs[OFF_EDGE2, k] = (f(0.4) * max(along - planes[RADIUS, k], f(0))) ** 2
    for i in range(3):
        a, b, c = f(T_map_base[0, i]), f(T_map_base[1, i]), f(T_map_base[2, i])
        for k in range(count):
            pairs[i, k] = a * normals[0, k] + b * normals[1, k] + c * normals[2, k]
    for i in range(3):
        j, m = (i + 1) % 3, (i + 2) % 3
        for k in range(count):
            pairs[3 + i, k] = points[j, k] * pairs[m, k] - points[m, k] * pairs[j, k]
    for k in range(count):
        variance = f(noise_m**2) + planes[THICKNESS, k] ** 2
        pairs[WEIGHT, k] = f(planes[RADIUS, k] >= 0) / variance
        pairs[WIDTH2, k] = f(_KERNEL_WIDTH**2) * variance
    for k in range(count):
        pairs[TIME, k] = points[3, k]
    return pairs


@compiled
def move_pairs(pairs: np.ndarray, step: np.ndarray) -> float:
    """Change the residuals, in place, by a small step that is laid out as in `normal_equations`.

    Returns the root mean square of the change.
    """
    terms, count = np.zeros(18, np.float32), pairs.shape[1]
    for i in range(len(step)):
        terms[i] = step[i] if i < 12 else 0.5 * step[i]
    changes, total = np.zeros(count, np.float32), np.float32(0)
    for i in range(6):
        for k in range(count):
            time_s = pairs[TIME, k]
            changes[k] += pairs[i, k] * (
                terms[i] + (terms[6 + i] + terms[12 + i] * time_s) * time_s
            )
    for k in range(count):
        pairs[RESIDUAL, k] += changes[k]
        total += changes[k] * changes[k]
    return math.sqrt(total / count)


@compiled
def robust_cost(pairs: np.ndarray) -> float:
    """The summed Geman-McClure cost. A point with no plane costs as much as any outlier."""
    total = 0.0
    for k in range(pairs.shape[1]):
        distance2 = pairs[RESIDUAL, k] * pairs[RESIDUAL, k] + pairs[OFF_EDGE2, k]
        total += 1.0 - (pairs[WEIGHT, k] > 0) * pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
    return 0.5 * _KERNEL_WIDTH**2 * total


@compiled
def normal_equations(pairs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The robust cost's Gauss-Newton matrix and gradient.

    They are by the pose (6), by that and the twist (12), or by the acceleration too (18).
    """
    count = pairs.shape[1]
    rows = np.empty((size + 1, count), np.float32)
    roots = np.empty(count, np.float32)
    for k in range(count):
        distance2 = pairs[RESIDUAL, k] * pairs[RESIDUAL, k] + pairs[OFF_EDGE2, k]
        roots[k] = np.sqrt(pairs[WEIGHT, k]) * pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
        rows[size, k] = roots[k] * pairs[RESIDUAL, k]
    for i in range(6):
        for k in range(count):
            rows[i, k] = roots[k] * pairs[i, k]
    for i in range(size - 6):
        factor = np.float32(1.0 if i < 6 else 0.5)
        for k in range(count):
            rows[6 + i, k] = factor * rows[i, k] * pairs[TIME, k]
    hessian, gradient = np.empty((size, size)), np.empty(size)
    for first in range(0, size, 3):
        for i in range(first, size + 1):
            # Three sums at once share their loads, and do not wait for each other.
            a = b = c = np.float32(0)
            for k in range(count):
                a += rows[i, k] * rows[first, k]
                b += rows[i, k] * rows[first + 1, k]
                c += rows[i, k] * rows[first + 2, k]
            for j, total in ((first, a), (first + 1, b), (first + 2, c)):
                if i == size:
                    gradient[j] = total
                else:
                    hessian[i, j] = hessian[j, i] = total
    for i in range(size):
        # Keeps float32 rounding from making a degenerate direction's curvature negative.
        hessian[i, i] *= 1 + 2e-6
    return hessian, gradient


@compiled
def count_inliers(pairs: np.ndarray, planes: np.ndarray, tolerance_m: float) -> tuple[float, int]:
    """A soft count of the points that lie on their planes, and how many have a plane at all."""
    inliers = 0.0
    paired = 0
    for k in range(pairs.shape[1]):
        found = planes[RADIUS, k] >= 0
        distance2 = pairs[RESIDUAL, k] ** 2 + pairs[OFF_EDGE2, k]
        width2 = tolerance_m**2 + planes[THICKNESS, k] ** 2
        inliers += found / (1 + (distance2 / width2) ** 2)
        paired += found
    return inliers, paired
