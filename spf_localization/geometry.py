"""Batched SE(3) arithmetic on 4 x 4 float64 matrices.

`T_a_b` takes points from frame b to frame a. A tangent vector is (translation, rotation vector),
both along the axes of the outer frame a, with the rotation about the pose's own origin. That is
also the order and frame of a ROS pose covariance.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from spf_localization.jit import compiled


def _assemble(xyz_m: np.ndarray, rotation: Rotation) -> np.ndarray:
    poses = np.zeros((*xyz_m.shape[:-1], 4, 4))
    poses[..., :3, :3] = rotation.as_matrix()
    poses[..., :3, 3] = xyz_m
    poses[..., 3, 3] = 1.0
    return poses


def pose_from_xyz_quat(values: ArrayLike) -> np.ndarray:
    """Poses from rows of `x y z qx qy qz qw`. Quaternions are normalized and must not be zero."""
    rows = np.array(values, dtype=float)
    return _assemble(rows[..., :3], Rotation.from_quat(rows[..., 3:]))


def xyz_quat_from_pose(poses: np.ndarray) -> np.ndarray:
    """Rows of `x y z qx qy qz qw`, with qw >= 0."""
    quat = Rotation.from_matrix(np.array(poses[..., :3, :3])).as_quat()
    return np.concatenate([poses[..., :3, 3], np.where(quat[..., 3:] < 0, -quat, quat)], axis=-1)


def pose_from_xyz_rpy(values: ArrayLike) -> np.ndarray:
    """Poses from rows of `x y z roll pitch yaw`, in radians about fixed axes as in URDF."""
    rows = np.array(values, dtype=float)
    return _assemble(rows[..., :3], Rotation.from_euler("xyz", rows[..., 3:]))


def xyz_rpy_from_pose(pose: np.ndarray) -> np.ndarray:
    """`x y z roll pitch yaw` of one pose, for parameter files."""
    yaw = math.atan2(pose[1, 0], pose[0, 0])
    # Taking the yaw out first keeps the other two right when the x axis points straight up.
    rest = Rotation.from_euler("z", -yaw).as_matrix() @ pose[:3, :3]
    roll, pitch = math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0])
    return np.array([*pose[:3, 3], roll, pitch, yaw])


def is_pose(matrix: ArrayLike) -> bool:
    """Whether this is one finite rigid transform, somewhere on Earth."""
    try:
        pose = np.asarray(matrix, float)
    except (TypeError, ValueError, OverflowError):
        return False
    if pose.shape != (4, 4):
        return False
    a, b, c, x, d, e, f, y, g, h, i, z, *last_row = pose.ravel().tolist()
    size = math.hypot(a, b, c, d, e, f, g, h, i)
    if not (math.hypot(x, y, z, size) < 1e9 and math.dist(last_row, (0, 0, 0, 1)) <= 1e-3):
        return False
    # Only a rotation has both a determinant of 1 and these squares summing to 3.
    det = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return abs(det - 1) < 1e-3 and abs(size**2 - 3) < 2e-3


def squared_up(pose: np.ndarray) -> np.ndarray:
    """The pose with its rotation re-orthonormalized, so that rounding errors do not compound."""
    return _squared_up(np.array(pose, float, order="C"))


@compiled
def _squared_up(pose: np.ndarray) -> np.ndarray:
    for _ in range(2):
        rough = pose.copy()
        for i in range(3):
            for j in range(3):
                pose[i, j] *= 1.5
                for k in range(3):
                    for m in range(3):
                        pose[i, j] -= 0.5 * rough[i, k] * rough[m, k] * rough[m, j]
            pose[3, i] = 0.0
    pose[3, 3] = 1.0
    return pose


def invert(poses: np.ndarray) -> np.ndarray:
    """`T_b_a` from `T_a_b`."""
    return invert_poses(np.array(poses, float, order="C").reshape(-1, 4, 4)).reshape(
        np.shape(poses)
    )


@compiled
def invert_poses(poses: np.ndarray) -> np.ndarray:
    """`invert` for (N, 4, 4) poses, in compiled code."""
    inverses = poses.copy()
    for n in range(len(poses)):
        for i in range(3):
            inverses[n, i, 3] = 0.0
            for j in range(3):
                inverses[n, i, j] = poses[n, j, i]
                inverses[n, i, 3] -= poses[n, j, i] * poses[n, j, 3]
    return inverses


def transform_points(T_a_b: np.ndarray, points_b: np.ndarray) -> np.ndarray:
    """(N, 3) points moved by one pose, or each by its own."""
    return np.einsum("...ij,...j->...i", T_a_b[..., :3, :3], points_b) + T_a_b[..., :3, 3]


@compiled
def _retract(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    moved = np.zeros((max(len(poses), len(steps)), 4, 4))
    for i in range(len(moved)):
        p, s = min(i, len(poses) - 1), min(i, len(steps) - 1)
        x, y, z = steps[s, 3], steps[s, 4], steps[s, 5]
        angle = math.sqrt(x * x + y * y + z * z)
        a = math.sin(angle) / angle if angle > 1e-6 else 1.0
        b = (1.0 - math.cos(angle)) / (angle * angle) if angle > 1e-4 else 0.5
        for column in range(3):
            u, v, w = poses[p, 0, column], poses[p, 1, column], poses[p, 2, column]
            cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
            moved[i, 0, column] = u + a * cx + b * (y * cz - z * cy)
            moved[i, 1, column] = v + a * cy + b * (z * cx - x * cz)
            moved[i, 2, column] = w + a * cz + b * (x * cy - y * cx)
            moved[i, column, 3] = poses[p, column, 3] + steps[s, column]
        moved[i, 3, 3] = 1.0
    return moved


@compiled
def local_step(origin: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """`local` for one pose, in compiled code."""
    turn, step = np.empty((3, 3)), np.empty(6)
    for i in range(3):
        step[i] = pose[i, 3] - origin[i, 3]
        for j in range(3):
            turn[i, j] = pose[i, 0] * origin[j, 0] + pose[i, 1] * origin[j, 1]
            turn[i, j] += pose[i, 2] * origin[j, 2]
    # The turn's quaternion, built round its largest component and not normalized.
    trace = turn[0, 0] + turn[1, 1] + turn[2, 2]
    i = 0 if turn[0, 0] >= turn[1, 1] else 1
    i = i if turn[i, i] >= turn[2, 2] else 2
    j, k = (i + 1) % 3, (i + 2) % 3
    if trace >= turn[i, i]:
        x, y, z = turn[k, j] - turn[j, k], turn[i, k] - turn[k, i], turn[j, i] - turn[i, j]
        w = 1.0 + trace
    else:
        x, y, z = 1.0 - trace + 2.0 * turn[i, i], turn[j, i] + turn[i, j], turn[k, i] + turn[i, k]
        w = turn[k, j] - turn[j, k]
    norm = math.sqrt(x * x + y * y + z * z) + 1e-100
    scale = math.copysign(2.0, w) * math.atan2(norm, abs(w)) / norm
    step[3 + i], step[3 + j], step[3 + k] = scale * x, scale * y, scale * z
    return step


@compiled
def _local(origin: np.ndarray, poses: np.ndarray) -> np.ndarray:
    steps = np.empty((len(poses), 6))
    for n in range(len(poses)):
        step = local_step(origin, poses[n])
        for i in range(6):
            steps[n, i] = step[i]
    return steps


def _batch(poses: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(poses, dtype=float).reshape(-1, 4, 4)


def retract(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Poses moved by tangent vectors. Either argument may be a single one."""
    moved = _retract(_batch(poses), np.ascontiguousarray(steps, dtype=float).reshape(-1, 6))
    return moved[0] if poses.ndim == 2 and steps.ndim == 1 else moved


def local(origin: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """The tangent vectors that lead from one pose to others: the inverse of `retract`."""
    steps = _local(np.ascontiguousarray(origin, float).reshape(4, 4), _batch(poses))
    return steps[0] if poses.ndim == 2 else steps


def interpolate(T_first: np.ndarray, T_second: np.ndarray, fraction: ArrayLike) -> np.ndarray:
    """Poses a fraction of the way between two; a fraction outside 0..1 extrapolates."""
    return retract(T_first, np.multiply.outer(fraction, local(T_first, T_second)))


def rotation_angle_rad(poses: np.ndarray) -> np.ndarray:
    """The angle of each pose's rotation."""
    return np.linalg.norm(local(np.eye(4), poses)[..., 3:], axis=-1)
