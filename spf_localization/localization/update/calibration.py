"""How much a scan is worth, measured from its own residuals."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.update.correspondences import (
    GAP2,
    RESIDUAL,
    WEIGHT,
    WIDTH2,
    place,
)
from spf_localization.localization.update.likelihood import PairedScan
from spf_localization.stein.lbfgs import factorize, precondition

# No sensor and map agree better than this, however clean the residuals look.
_LEAST_NOISE_M = 0.012
_NEAR_PLANE_M, _SHARP_MAP_M = 0.4, 0.05
# Residuals cannot show the errors that a pose absorbs. Those are this many times larger, from
# where regions agree to where they disagree.
_DISCORDS, _HIDDEN = (0.2, 1.2), (6.0, 12.0)
_REGIONS, _REGION_PER_RANGE = 64, 0.7


@dataclass(frozen=True)
class Calibration:
    """A running estimate of how well this sensor and this map agree."""

    noise_m: float = 0.1
    # 1 if whole regions of the scan pull on the pose as hard as independent points would.
    discord: float = 2.0
    scans: int = 0

    def temper(self, points: int, effective_points: float) -> float:
        """What one point counts for."""
        hidden = float(np.interp(self.discord, _DISCORDS, _HIDDEN))
        return min(1 / (hidden * self.discord), effective_points / points, 1.0)

    @property
    def twist_share(self) -> float:
        """How much of an unknown twist to take from one sweep: a warped map mimics motion."""
        return min((_SHARP_MAP_M / self.noise_m) ** 2, 1.0)

    def updated(self, paired: PairedScan) -> "Calibration":
        """Take in a scan that has been aligned."""
        pulls, residuals_m = _regional_pulls(paired.state, paired.points, paired.pairs)
        noise_m = self.noise_m
        if middle := len(residuals_m) // 2:
            noise_m = max(1.48 * float(np.partition(residuals_m, middle)[middle]), _LEAST_NOISE_M)
        # The cluster-robust (sandwich) variance over the model's own. The 1 holds open directions.
        information = paired.curvature[None, :6, :6] / paired.temper + np.eye(6)
        factors = np.repeat(factorize(information), len(pulls), axis=2)
        discord = float(np.vdot(pulls, precondition(factors, pulls))) / 6
        rate = max(1 / (self.scans + 1), 0.2)
        return Calibration(
            self.noise_m + max(rate, 0.5) * (noise_m - self.noise_m),
            self.discord + rate * (max(discord, 0.05) - self.discord),
            self.scans + 1,
        )


@compiled
def _regional_pulls(
    state: np.ndarray, points: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pose gradient of each region of the scan, and the sizes of the small residuals."""
    count, placed, total_m = points.shape[1], place(state, points), 0.0
    for k in range(count):
        total_m += math.sqrt(points[0, k] ** 2 + points[1, k] ** 2 + points[2, k] ** 2)
    per_m = count / (_REGION_PER_RANGE * total_m + 1e-9)
    pulls, residuals_m, near = np.zeros((_REGIONS, 6)), np.empty(count), 0
    for k in range(count):
        x, y, z = placed[0, k] - state[3], placed[1, k] - state[7], placed[2, k] - state[11]
        residual = pairs[RESIDUAL, k]
        inlier = pairs[WIDTH2, k] / (pairs[WIDTH2, k] + residual**2 + pairs[GAP2, k])
        force = np.float64(pairs[WEIGHT, k] * inlier**2 * residual)
        fx, fy, fz = force * pairs[0, k], force * pairs[1, k], force * pairs[2, k]
        region = (math.floor(x * per_m) & 7) * 8 + (math.floor(y * per_m) & 7)
        parts = (fx, fy, fz, y * fz - z * fy, z * fx - x * fz, x * fy - y * fx)
        for axis in range(6):
            pulls[region, axis] += parts[axis]
        residuals_m[near] = abs(residual)
        near += (pairs[WEIGHT, k] > 0) & (pairs[GAP2, k] == 0) & (abs(residual) < _NEAR_PLANE_M)
    return pulls, residuals_m[:near]
