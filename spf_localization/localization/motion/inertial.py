"""Strapdown integration of an IMU's samples, between scans and within a sweep."""

import math

import numpy as np

from spf_localization.jit import as_int32, compiled
from spf_localization.linalg import identity
from spf_localization.localization.inputs.imu_buffer import STAMP

_SUBSTEP_S = 0.0025
_ZERO = np.zeros(3)


def mean_force(samples: np.ndarray) -> np.ndarray:
    """The mean specific force as the world sees it, along the base's axes at time zero."""
    first_s, last_s = samples.item(0, STAMP), samples.item(-1, STAMP)
    poses, twists = integrate(samples, np.array([first_s, 0.0, last_s]), _ZERO, _ZERO, _ZERO)
    return poses[2, :3, :3].dot(twists[2, :3]).dot(poses[1, :3, :3]) / (last_s - first_s)


@compiled
def _reading(samples: np.ndarray, time_s: float, row: int, reading: np.ndarray) -> int:
    """Interpolate a sample into `reading`, looking from `row`. Returns the row before it."""
    while row < len(samples) - 2 and samples[row + 1, STAMP] < time_s:
        row += 1
    while row > 0 and samples[row, STAMP] > time_s:
        row -= 1
    share = (time_s - samples[row, STAMP]) / (samples[row + 1, STAMP] - samples[row, STAMP])
    share = min(max(share, 0.0), 1.0)
    for i in range(6):
        reading[i] = (1 - share) * samples[row, 1 + i] + share * samples[row + 1, 1 + i]
    return row


@compiled
def integrate(
    samples: np.ndarray,
    times_s: np.ndarray,
    velocity: np.ndarray,
    gravity: np.ndarray,
    lever_m: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The base's poses and twists at the times, in its frame at the first. Times may go back."""
    poses = np.zeros((len(times_s), 4, 4))
    twists = np.zeros((len(times_s), 6))
    reading = np.empty(6)
    # The rotation, position and velocity are those of the IMU's origin.
    R = identity(3)
    position = lever_m.copy()
    speed = velocity.copy()
    row = _reading(samples, times_s[0], 0, reading)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        speed[i] += reading[j] * lever_m[k] - reading[k] * lever_m[j]
    for n in range(len(times_s)):
        start_s = times_s[max(n - 1, 0)]
        substeps = math.ceil(abs(times_s[n] - start_s) / _SUBSTEP_S)
        for substep in range(substeps):
            dt = (times_s[n] - start_s) / substeps
            row = _reading(samples, start_s + (substep + 0.5) * dt, row, reading)
            u, v, w = 0.5 * dt * reading[0], 0.5 * dt * reading[1], 0.5 * dt * reading[2]
            for i in range(3):
                _turn_row(R, i, u, v, w)
                force = R[i, 0] * reading[3] + R[i, 1] * reading[4] + R[i, 2] * reading[5]
                _turn_row(R, i, u, v, w)
                position[i] += dt * (speed[i] + 0.5 * dt * (force + gravity[i]))
                speed[i] += dt * (force + gravity[i])
        row = _reading(samples, times_s[n], row, reading)
        poses[n, 3, 3] = 1.0
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            poses[n, i, 3] = position[i]
            twists[n, i] = reading[k] * lever_m[j] - reading[j] * lever_m[k]
            twists[n, 3 + i] = reading[i]
            for j in range(3):
                poses[n, i, j] = R[i, j]
                poses[n, i, 3] -= R[i, j] * lever_m[j]
                twists[n, i] += R[j, i] * speed[j]
    return poses, twists


@compiled
def _turn_row(R: np.ndarray, i: int, u: float, v: float, w: float) -> None:
    """One row of R exp([u, v, w]), in place, to the second order."""
    x, y, z = R[i, 0], R[i, 1], R[i, 2]
    cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
    R[i, 0] = x + cx + 0.5 * (cy * w - cz * v)
    R[i, 1] = y + cy + 0.5 * (cz * u - cx * w)
    R[i, 2] = z + cz + 0.5 * (cx * v - cy * u)


@compiled
def deskew_along(path: np.ndarray, knots_s: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(4, M) points, each moved by the pose of its own moment. The knots are evenly spaced."""
    moved, f = points.copy(), np.float32
    # For each stretch between two knots: the pose at its start, and how that changes along it.
    table = np.empty((len(path) - 1, 8, 3), f)
    for n in range(len(table)):
        for i in range(3):
            for j in range(4):
                table[n, j, i], table[n, 4 + j, i] = (
                    path[n, i, j],
                    path[n + 1, i, j] - path[n, i, j],
                )
    first_s, per_s = f(knots_s[0]), f(1 / (knots_s[1] - knots_s[0]))
    for k in range(points.shape[1]):
        place = (points[3, k] - first_s) * per_s
        at = np.uint32(min(max(as_int32(place), 0), len(table) - 1))
        x, y, z, share = points[0, k], points[1, k], points[2, k], place - f(at)
        for i in range(3):
            start = (
                table[at, 0, i] * x + table[at, 1, i] * y + table[at, 2, i] * z + table[at, 3, i]
            )
            change = (
                table[at, 4, i] * x + table[at, 5, i] * y + table[at, 6, i] * z + table[at, 7, i]
            )
            moved[i, k] = start + share * change
    return moved
