"""Exponential coordinates on SE(3), in the base frame: (translation, rotation vector).

Arcs and rings are straight lines in these coordinates, so a linear model can hold them.
"""

import math

import numpy as np

from spf_localization.geometry import local_step
from spf_localization.jit import compiled
from spf_localization.linalg import identity, product

_IDENTITY = np.eye(4)


@compiled
def exp(steps: np.ndarray) -> np.ndarray:
    """(N, 4, 4) poses from (N, 6) exponential coordinates."""
    poses = np.zeros((len(steps), 4, 4))
    for n in range(len(steps)):
        x, y, z = steps[n, 3], steps[n, 4], steps[n, 5]
        angle = max(math.sqrt(x * x + y * y + z * z), 1e-4)
        a = math.sin(angle) / angle
        b = (1 - math.cos(angle)) / angle**2
        c = (1 - a) / angle**2
        for column in range(4):
            u, v, w = 1.0 * (column == 0), 1.0 * (column == 1), 1.0 * (column == 2)
            first, second = a, b
            if column == 3:
                u, v, w = steps[n, 0], steps[n, 1], steps[n, 2]
                first, second = b, c
            cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
            poses[n, 0, column] = u + first * cx + second * (y * cz - z * cy)
            poses[n, 1, column] = v + first * cy + second * (z * cx - x * cz)
            poses[n, 2, column] = w + first * cz + second * (x * cy - y * cx)
        poses[n, 3, 3] = 1.0
    return poses


@compiled
def moved(pose: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A pose after a step in its own frame. The step is the first six entries of a vector."""
    steps = np.empty((1, 6))
    for i in range(6):
        steps[0, i] = step[i]
    return product(pose, exp(steps)[0])


@compiled
def between(T_first: np.ndarray, T_second: np.ndarray) -> np.ndarray:
    """`log` of the step from one pose to another."""
    outer, step = local_step(T_first, T_second), np.zeros(6)
    for i in range(3):
        for j in range(3):
            step[i] += T_first[j, i] * outer[j]
            step[3 + i] += T_first[j, i] * outer[3 + j]
    u, v, w, x, y, z = step[0], step[1], step[2], step[3], step[4], step[5]
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-3)
    second = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
    step[0] += second * (y * cz - z * cy) - cx / 2
    step[1] += second * (z * cx - x * cz) - cy / 2
    step[2] += second * (x * cy - y * cx) - cz / 2
    return step


@compiled
def log(poses: np.ndarray) -> np.ndarray:
    """The inverse of `exp`."""
    steps, origin = np.empty((len(poses), 6)), identity(4)
    for n in range(len(poses)):
        step = between(origin, poses[n])
        for i in range(6):
            steps[n, i] = step[i]
    return steps


def tangent(pose: np.ndarray) -> np.ndarray:
    """`log` of one pose."""
    return between(_IDENTITY, pose)


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    """The matrix that takes the cross product with `vector` from the left."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


@compiled
def transport(T_old_new: np.ndarray) -> np.ndarray:
    """The 6 x 6 matrix that takes a pose error in the old frame to the same error in the new."""
    adjoint = np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            k, m = (j + 1) % 3, (j + 2) % 3
            adjoint[i, j] = adjoint[3 + i, 3 + j] = T_old_new[j, i]
            adjoint[i, 3 + j] = (
                T_old_new[m, i] * T_old_new[k, 3] - T_old_new[k, i] * T_old_new[m, 3]
            )
    return adjoint


def carried(
    covariance: np.ndarray, T_map_last: np.ndarray, T_map_base: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """A covariance along the map's axes after a step, whose own is `noise` along the base's."""
    lever = np.eye(6)
    lever[:3, 3:] = -cross_matrix((T_map_base - T_map_last)[:3, 3])
    to_map = rotate_both(T_map_base[:3, :3])
    return lever @ covariance @ lever.T + to_map @ noise @ to_map.T


def position_std_m(covariance: np.ndarray) -> float:
    """The root of the summed position variances."""
    return math.sqrt(covariance.item(0, 0) + covariance.item(1, 1) + covariance.item(2, 2))


@compiled
def point_variance(covariance: np.ndarray, range2_m2: float) -> float:
    """How far a 6 x 6 pose covariance moves a point at this squared range, squared."""
    turn = covariance[3, 3] + covariance[4, 4] + covariance[5, 5]
    return covariance[0, 0] + covariance[1, 1] + covariance[2, 2] + range2_m2 * (2 / 3 * turn)


def rotate_both(rotation: np.ndarray) -> np.ndarray:
    """The 6 x 6 matrix that rotates both halves of a tangent vector."""
    both = np.zeros((6, 6))
    both[:3, :3] = both[3:, 3:] = rotation
    return both
