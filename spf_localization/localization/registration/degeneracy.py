"""Directions of motion that a scan cannot observe: along a corridor, round a ring, over a field.

Noisy normals fake information along them. That noise is taken out of the pairs.
"""

from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    block,
    generalized_eigh,
    identity,
    inverse_any,
    product,
    solve_any,
)
from spf_localization.localization.registration.pairs import (
    OFF_EDGE2,
    POSE,
    RESIDUAL,
    ROUGH,
    WEIGHT,
    WIDTH2,
    normal_equations,
)

# A direction is weak when a step along it moves the points off their planes by less than this
# share of the squared distance that it moves them.
_WEAK_SHARE = 0.04
# A normal faces along a direction if their cosine is more than noise gives it.
_MIN_FLAT_COS = 0.35
_MIN_ROUGH_COS = 0.7


class Degeneracy(NamedTuple):
    """(6, K) unobserved directions, and the dual vectors that measure a step along each."""

    directions: np.ndarray
    duals: np.ndarray

    def along(self, covariance: np.ndarray) -> np.ndarray:
        """The projection onto the unobserved part of a pose error, given its posterior.

        The pose's entries come first in that.
        """
        if not self.duals.size:
            return np.zeros((6, 6))
        spread = covariance[POSE, POSE] @ self.duals
        return spread @ solve_any(self.duals.T @ spread, self.duals.T)


ALL_DEGENERATE = Degeneracy(np.eye(6), np.eye(6))


def remove_degenerate(pairs: np.ndarray, points: np.ndarray) -> Degeneracy:
    """Flatten the pairs along weak directions, in place. Returns those that no surface faces."""
    unflattened = pairs.copy()
    directions, duals = flatten_weak(pairs, points)
    if not 0 < len(duals) < 6:
        return Degeneracy(directions.T, duals.T)
    # Counted alike, the poor normals of edges tilt the directions, and move the centre of a ring.
    # Of all steps with the same duals, the true ones are those that cost least.
    cheapest = solve_any(normal_equations(unflattened, 6)[0] + duals.T @ duals, duals.T)
    directions = cheapest @ inverse_any(duals @ cheapest)
    pairs[:6] -= duals.T @ (directions.T @ pairs[:6])
    return Degeneracy(directions, duals.T)


@compiled
def loosest_direction(
    hessian: np.ndarray, pairs: np.ndarray, points: np.ndarray, unobserved: int
) -> tuple[np.ndarray, bool]:
    """The cheapest observed step that moves an average point 1 m, and if flat surfaces hold it."""
    inliers, _, metric = _scatter_and_metric(pairs, points)
    direction = generalized_eigh(block(hessian, POSE, POSE), metric)[1][unobserved]
    excess = 0.0
    for k in range(pairs.shape[1]):
        slope = 0.0
        for i in range(6):
            slope += direction[i] * pairs[i, k]
        excess += inliers[k] * (slope * slope * (1 - pairs[ROUGH, k]) - _WEAK_SHARE)
    return direction, excess >= 0


@compiled
def flatten_weak(pairs: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flatten the pairs in place. Returns (K, 6) rows: unrefined open directions, and duals."""
    inliers, scatter, metric = _scatter_and_metric(pairs, points)
    shares, directions = generalized_eigh(scatter, metric)
    if not shares[-1] > _WEAK_SHARE:
        return identity(6), identity(6)
    weak = 0
    while shares[weak] < _WEAK_SHARE:
        weak += 1
    directions = directions[:weak]
    duals = product(directions, metric)
    pinned = _flatten(pairs, points, inliers, directions, duals)
    count = 0
    for n in range(len(pinned)):
        for i in range(6):
            directions[count, i], duals[count, i] = directions[n, i], duals[n, i]
        count += not pinned[n]
    return directions[:count], duals[:count]


@compiled
def _scatter_and_metric(
    pairs: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inliers, and two quadratic forms of a step: its effect across planes, and in all."""
    count = pairs.shape[1]
    inliers = np.empty(count, np.float32)
    total = np.float32(1e-3)
    for k in range(count):
        distance2 = pairs[RESIDUAL, k] * pairs[RESIDUAL, k] + pairs[OFF_EDGE2, k]
        inliers[k] = (pairs[WEIGHT, k] > 0) & (distance2 < pairs[WIDTH2, k])
        total += inliers[k]
    scatter = np.empty((6, 6))
    metric = np.zeros((6, 6))
    for i in range(6):
        for j in range(i + 1):
            product = np.float32(0)
            for k in range(count):
                product += inliers[k] * pairs[i, k] * pairs[j, k]
            scatter[i, j] = scatter[j, i] = product / total
        metric[i, i] = 1.0 if i < 3 else 1e-3
    for i in range(3):
        j, m = (i + 1) % 3, (i + 2) % 3
        mean = square = mixed = np.float32(0)
        for k in range(count):
            mean += inliers[k] * points[i, k]
            square += inliers[k] * points[i, k] * points[i, k]
            mixed += inliers[k] * points[j, k] * points[m, k]
        metric[j, 3 + m] = metric[3 + m, j] = mean / total
        metric[m, 3 + j] = metric[3 + j, m] = -mean / total
        metric[3 + j, 3 + j] += square / total
        metric[3 + m, 3 + m] += square / total
        metric[3 + j, 3 + m] = metric[3 + m, 3 + j] = -mixed / total
    return inliers, scatter, metric


@compiled
def _flatten(
    pairs: np.ndarray, points: np.ndarray, inliers: np.ndarray, weak: np.ndarray, duals: np.ndarray
) -> np.ndarray:
    """Keep each weak direction only in the pairs that face it. Returns whether enough do."""
    count = pairs.shape[1]
    pinned = np.zeros(len(weak), np.bool_)
    slopes = np.empty(count, np.float32)
    facing = np.empty(count, np.bool_)
    for n in range(len(weak)):
        vx, vy, vz = np.float32(weak[n, 0]), np.float32(weak[n, 1]), np.float32(weak[n, 2])
        wx, wy, wz = np.float32(weak[n, 3]), np.float32(weak[n, 4]), np.float32(weak[n, 5])
        total = flat_facing = rough_facing = np.float32(0)
        for k in range(count):
            x, y, z = points[0, k], points[1, k], points[2, k]
            dx, dy, dz = vx + wy * z - wz * y, vy + wz * x - wx * z, vz + wx * y - wy * x
            slope = vx * pairs[0, k] + vy * pairs[1, k] + vz * pairs[2, k]
            slope += wx * pairs[3, k] + wy * pairs[4, k] + wz * pairs[5, k]
            min_cos = _MIN_ROUGH_COS if pairs[ROUGH, k] else _MIN_FLAT_COS
            slopes[k] = slope
            # The step moves an average point by 1: one that it barely moves cannot pin it.
            facing[k] = slope * slope > min_cos**2 * max(dx * dx + dy * dy + dz * dz, 0.25)
            total += inliers[k]
            flat_facing += inliers[k] * facing[k] * (np.float32(1) - pairs[ROUGH, k])
            rough_facing += inliers[k] * facing[k] * pairs[ROUGH, k]
        by_flat = flat_facing >= 3 + 0.002 * total
        by_rough = rough_facing >= 3 + 0.01 * total
        pinned[n] = by_flat or by_rough
        for k in range(count):
            slopes[k] *= not (facing[k] and (by_rough if pairs[ROUGH, k] else by_flat))
        for i in range(6):
            dual = np.float32(duals[n, i])
            for k in range(count):
                pairs[i, k] -= slopes[k] * dual
    return pinned
