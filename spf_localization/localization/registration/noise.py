"""How much a scan is worth, measured from its own residuals."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import applied, block, identity, inverse_root, plus, solve
from spf_localization.localization.registration.pairs import (
    OFF_EDGE2,
    POSE,
    RESIDUAL,
    WEIGHT,
    WIDTH2,
    move_pairs,
    normal_equations,
)

# No sensor and map agree better than this, however clean the residuals look.
_MIN_NOISE_M = 0.012
_NEAR_PLANE_M = 0.4
_SHARP_MAP_M = 0.05
# Residuals cannot show the errors that a pose absorbs. Their variance is this many times larger on
# the sharpest map, and this many from this noise on.
_SHARP_FACTOR, _BLURRED_FACTOR, _BLURRED_M = 3.0, 12.0, 0.035
_MIN_OVERLAP = 1e-3
_REGIONS = 64
_REGION_PER_RANGE = 0.7
# Points on one patch share the map's error there, so together they count as one. A patch is this
# many times as wide as the noise: a rough map is also wrong over longer stretches.
_PATCH_PER_NOISE = 25.0
# Points keep their planes over a step of about this many metres and radians.
_DAMPING = np.diag(np.repeat([0.3, 0.03], 3) ** -2)


@dataclass(frozen=True)
class NoiseModel:
    """A running estimate of how well this sensor and this map agree."""

    noise_m: float = 0.1
    # The cluster-robust variance over that of independent points.
    variance_inflation: float = 2.0
    scans: int = 0
    # Falls from 1 as the scans leave the map. Its edge draws in the points beyond it.
    overlap: float = 1.0
    sharp_factor: float = _SHARP_FACTOR

    def point_weight(self, points: int, effective_points: float) -> float:
        """What one point's log-likelihood counts for."""
        blur = min(max((self.noise_m - _MIN_NOISE_M) / (_BLURRED_M - _MIN_NOISE_M), 0.0), 1.0)
        hidden = self.sharp_factor + blur * (_BLURRED_FACTOR - self.sharp_factor)
        weight = min(1 / (hidden * self.variance_inflation), effective_points / points, 1.0)
        return self.overlap * weight

    def patches(self, points: np.ndarray) -> int:
        """How many independent measurements (4, M) points can make at most."""
        return _count_cells(points, _PATCH_PER_NOISE * self.noise_m)

    @property
    def twist_trust(self) -> float:
        """How much of an unknown twist to take from one sweep: a warped map mimics motion."""
        return min((_SHARP_MAP_M / self.noise_m) ** 2, 1.0)

    def updated(self, points: np.ndarray, pairs: np.ndarray, hessian: np.ndarray) -> "NoiseModel":
        """The model after an aligned scan. One that barely touches the map changes it little."""
        inflation, median_m, near = _scatter(points, pairs, hessian)
        if near < 2:
            return replace(self, overlap=_MIN_OVERLAP)
        noise_m = max(1.48 * median_m, _MIN_NOISE_M)
        overlap = min(4 * near / points.shape[1], 1.0) ** 2
        rate = max(1 / (self.scans + 1), 0.2)
        return NoiseModel(
            self.noise_m + overlap * max(rate, 0.5) * (noise_m - self.noise_m),
            self.variance_inflation + overlap * rate * (inflation - self.variance_inflation),
            self.scans + 1,
            max(overlap**2, _MIN_OVERLAP),
            self.sharp_factor,
        )


def refit(pairs: np.ndarray, steps: int) -> np.ndarray:
    """Move the pairs, in place, to the pose that fits them best with no prior.

    Returns the Gauss-Newton matrix of the last step, of which there is at least one.
    """
    for _ in range(steps):
        hessian, gradient = normal_equations(pairs, 6)
        move_pairs(pairs, -solve(hessian + _DAMPING, gradient))
    return hessian


@compiled
def _count_cells(points: np.ndarray, cell_m: float) -> int:
    """How many cells the points occupy, less a few that collide."""
    seen = np.zeros(1 << 14, np.bool_)
    patches = 0
    for k in range(points.shape[1]):
        i, j = math.floor(points[0, k] / cell_m), math.floor(points[1, k] / cell_m)
        slot = (i * 7919 + j * 104729 + math.floor(points[2, k] / cell_m) * 1223) & 16383
        patches += not seen[slot]
        seen[slot] = True
    return patches


@compiled
def _scatter(
    points: np.ndarray, pairs: np.ndarray, hessian: np.ndarray
) -> tuple[float, float, int]:
    """How the regions' pulls scatter, against the model's own variance.

    Also returns the median size of the small residuals, and how many there are.
    """
    count, f = points.shape[1], np.float32
    forces, sizes_m, total_m, near = np.empty(count, f), np.empty(count, f), f(0), 0
    for k in range(count):
        total_m += np.sqrt(points[0, k] ** 2 + points[1, k] ** 2 + points[2, k] ** 2)
    for k in range(count):
        residual, weight, off_edge2 = pairs[RESIDUAL, k], pairs[WEIGHT, k], pairs[OFF_EDGE2, k]
        inlier = pairs[WIDTH2, k] / (pairs[WIDTH2, k] + residual * residual + off_edge2)
        forces[k] = weight * inlier * inlier * residual
        is_near = (weight > 0) & (off_edge2 == 0) & (abs(residual) < _NEAR_PLANE_M)
        sizes_m[k], near = abs(residual) if is_near else f(np.inf), near + is_near
    gradients, per_m = np.zeros((_REGIONS, 6)), count / (_REGION_PER_RANGE * total_m + 1e-9)
    for k in range(count):
        x, y = math.floor(points[0, k] * per_m), math.floor(points[1, k] * per_m)
        for axis in range(6):
            gradients[(x & 7) * 8 + (y & 7), axis] += forces[k] * pairs[axis, k]
    # The sandwich variance. The identity holds degenerate directions.
    whiten, inflation = inverse_root(plus(block(hessian, POSE, POSE), 1.0, identity(6))), 0.0
    for region in range(_REGIONS):
        for whitened in applied(whiten, gradients[region]):
            inflation += whitened * whitened / 6
    # Counting vectorizes, and sorting does not. This many halvings leave under a micrometre.
    median_m = stride_m = f(_NEAR_PLANE_M / 2)
    for _ in range(20):
        below, stride_m = f(0), stride_m * f(0.5)
        for k in range(count):
            below += f(sizes_m[k] < median_m)
        median_m += -stride_m if below > near // 2 else stride_m
    return max(inflation, 0.05), float(median_m), near
