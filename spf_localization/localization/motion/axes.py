"""Finds the fixed rotation between a sensor's axes and the LiDAR's, from the motion they share."""

import math
from typing import NamedTuple

import numpy as np

# Steps fade, so that about this many count.
_MEMORY_STEPS = 100
_MIN_STEPS = 4
# A fit counts if it leaves under this share of the squared error, and of the squared motion.
_ERROR_LEFT, _MOTION_LEFT = 0.2, 0.25**2
# A second direction shows if it has this many times the squared error that is left.
_SECOND_AXIS = 3.0
_MIN_ANGLE_RAD = math.radians(3)
# Where the motion leaves a turn open, the axes stay as they are, and above all the z axis.
_KEPT = np.diag([1e-4, 1e-4, 1e-2])


class Fit(NamedTuple):
    """Takes the sensor's vectors to the LiDAR's."""

    rotation: np.ndarray
    scale: float
    # If all motion was along one axis: that axis as the sensor gives it. A turn about it is open.
    only_axis: np.ndarray | None


class AxesFit:
    """Kabsch's problem over recent pairs of vectors, from their running sums."""

    def __init__(self) -> None:
        self._products = np.zeros((6, 6))
        self._steps = 0

    def add(self, by_sensor: np.ndarray, by_lidar: np.ndarray) -> None:
        """Take in one step's (K, 3) vectors."""
        pairs = np.hstack([by_sensor, by_lidar])
        self._products = (1 - 1 / _MEMORY_STEPS) * self._products + pairs.T @ pairs
        self._steps += 1

    def better_than(self, used: Fit, scales: tuple[float, ...] = (1.0,)) -> Fit | None:
        """The fit, with one of these scales, if it explains the motion far better than `used`."""
        used_error, motion = self._error(used), self._products[3:, 3:].trace()
        if self._steps < _MIN_STEPS or used_error <= _MIN_ANGLE_RAD**2 * motion:
            return None
        cross = self._products[3:, :3]
        left, strengths, right = np.linalg.svd(cross)
        fits = [used._replace(scale=scale) for scale in scales]
        rotation = _nearest_rotation(cross)
        best = min((Fit(rotation, scale, None) for scale in scales), key=self._error)
        if best.scale * strengths[1] < _SECOND_AXIS * self._error(best):
            # Of the rotations that turn this one axis right, take the nearest to that in use.
            rotation = _nearest_rotation(np.outer(left[:, 0], right[0]) + _KEPT @ used.rotation)
            best = Fit(rotation, best.scale, right[0])
        bound = min(_ERROR_LEFT * used_error, _MOTION_LEFT * motion)
        # The same axes in another unit are the simpler explanation.
        return next((fit for fit in (*fits, best) if self._error(fit) < bound), None)

    def _error(self, fit: Fit) -> float:
        difference = np.hstack([fit.scale * fit.rotation, -np.eye(3)])
        return float(np.vdot(difference @ self._products, difference))


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.linalg.det(left @ right)
    return left @ right
