import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from input_strategies import poses, rotation_vectors, vectors
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from spf_localization import geometry


@given(poses())
def test_a_quaternion_round_trip(pose):
    values = geometry.xyz_quat_from_pose(pose)
    assert values[6] >= 0
    assert_allclose(geometry.pose_from_xyz_quat(values), pose, atol=1e-9)


@given(poses(), st.sampled_from([-np.pi / 2, np.pi / 2]), vectors(2, np.pi))
def test_a_roll_pitch_yaw_round_trip_even_in_gimbal_lock(pose, pitch, angles):
    locked = geometry.pose_from_xyz_rpy([1, 2, 3, angles[0], pitch, angles[1]])
    for T in (pose, locked):
        assert_allclose(geometry.pose_from_xyz_rpy(geometry.xyz_rpy_from_pose(T)), T, atol=1e-9)


@given(poses(), vectors((2, 3), 100))
def test_inverting_and_moving_points_agree_with_matrix_algebra(pose, points):
    assert_allclose(geometry.invert(pose) @ pose, np.eye(4), atol=1e-9)
    expected = np.column_stack([points, np.ones(2)]) @ pose.T
    assert_allclose(geometry.transform_points(pose, points), expected[:, :3], atol=1e-9)


@given(poses(), vectors(3, 100), rotation_vectors(np.pi - 1e-6))
def test_a_step_turns_about_the_outer_axes_and_local_recovers_it(pose, shift, turn):
    step = np.concatenate([shift, turn])
    moved = geometry.retract(pose, step)
    assert_allclose(moved[:3, :3], Rotation.from_rotvec(turn).as_matrix() @ pose[:3, :3], atol=1e-9)
    assert_allclose(moved[:3, 3], pose[:3, 3] + shift, atol=1e-9)
    assert_allclose(geometry.local(pose, moved), step, atol=1e-9)


@given(poses(), poses(), st.floats(0, 1))
def test_interpolation_takes_the_short_way_at_a_steady_rate(first, second, fraction):
    start, between, end = geometry.interpolate(first, second, np.array([0, fraction, 1]))
    assert_allclose([start, end], [first, second], atol=1e-9)
    whole_rad = Rotation.from_matrix(second[:3, :3] @ first[:3, :3].T).magnitude()
    turned_rad = geometry.rotation_angle_rad(between @ np.linalg.inv(first))
    assert_allclose(turned_rad, fraction * whole_rad, atol=1e-8)


@given(poses(), st.floats(1.05, 10))
def test_a_mirrored_or_stretched_matrix_is_no_pose(pose, scale):
    assert geometry.is_pose(pose)
    assert not geometry.is_pose(pose @ np.diag([1, 1, -1, 1]))
    assert not geometry.is_pose(pose @ np.diag([scale, 1 / scale, 1, 1]))


def test_local_refuses_several_origins():
    several = np.tile(np.eye(4), (3, 1, 1))
    with pytest.raises(ValueError, match="reshape"):
        geometry.local(several, several)
