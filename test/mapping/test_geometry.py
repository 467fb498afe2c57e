import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from spf_localization import geometry


@pytest.fixture
def poses():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 7)) * [5e5, 5e5, 100, 1, 1, 1, 1]
    # Half turns, the identity, and nearly the identity are where formulas break.
    rows[:5, 3:] = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [1e-9, 0, 0, 1]]
    return geometry.pose_from_xyz_quat(rows)


def test_retract_is_scipys_rotation(poses):
    rng = np.random.default_rng(1)
    steps = rng.normal(size=(300, 6)) * 10.0 ** rng.integers(-9, 1, (300, 1))
    moved = geometry.retract(poses, steps)
    turns = Rotation.from_rotvec(steps[:, 3:]).as_matrix()
    assert moved[:, :3, :3] == pytest.approx(turns @ poses[:, :3, :3], abs=1e-12)
    assert moved[:, :3, 3] == pytest.approx(poses[:, :3, 3] + steps[:, :3], abs=1e-9)


def test_local_undoes_retract(poses):
    for origin in poses[:20]:
        steps = geometry.local(origin, poses)
        assert np.linalg.norm(steps[:, 3:], axis=1).max() <= np.pi + 1e-9
        assert np.allclose(geometry.retract(origin, steps), poses, rtol=0, atol=1e-8)


def test_inverse_and_text_forms_round_trip(poses):
    assert np.allclose(geometry.invert(poses) @ poses, np.eye(4), atol=1e-8)
    assert np.allclose(geometry.pose_from_xyz_quat(geometry.xyz_quat_from_pose(poses)), poses)
    for pose in [*poses, geometry.pose_from_xyz_rpy([0, 0, 0, 0.3, np.pi / 2, 1])]:
        assert np.allclose(geometry.pose_from_xyz_rpy(geometry.xyz_rpy_from_pose(pose)), pose)


def test_interpolation_is_slerp(poses):
    fractions = np.linspace(0, 1, 7)
    for pair in poses[10:30].reshape(-1, 2, 4, 4):
        expected = Slerp([0, 1], Rotation.from_matrix(pair[:, :3, :3]))(fractions).as_matrix()
        assert np.allclose(geometry.interpolate(*pair, fractions)[:, :3, :3], expected)


def test_only_rigid_transforms_are_poses(poses):
    assert all(map(geometry.is_pose, poses))
    for spoilt in (2 * poses[9], poses[9] * np.nan, poses[9, :3], np.diag([1, 1, -1, 1])):
        assert not geometry.is_pose(spoilt)
