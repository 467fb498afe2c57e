import numpy as np
import pytest
from bag_writers import T0, cloud, imu, pose, static, write_ros1
from scipy.spatial import cKDTree

from spf_localization.errors import InputError
from spf_localization.io.maps.building import build_map
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.recordings.sessions import separate_recordings
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory
from spf_localization.localization.config import Config

MOUNT = pose(0.3, 0.1, 1.0, roll=np.pi)
MOUNT_AT_50_S = static("base_link", "lidar", MOUNT, log_s=50)
WALL_X = 500_010.1
SCANS_S = np.arange(10) / 10


def T_map_base(at_s):
    return pose(500_000 + 3 * at_s, 5_000_000, 150, yaw=1.5 * at_s)


def trajectory(times_s):
    return Trajectory(T0 + times_s, np.array([T_map_base(t) for t in times_s]))


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """A wall in UTM coordinates, swept from a robot that drives and turns."""
    rng, entries = np.random.default_rng(0), [static("base_link", "lidar", MOUNT)]
    offsets_s = np.linspace(0, 0.1, 100)
    for at_s in SCANS_S:
        wall = [WALL_X, 5_000_000, 150, 1] + rng.uniform(-3, 3, (100, 4)) * [0, 1, 1, 0]
        poses = np.array([T_map_base(at_s + offset_s) @ MOUNT for offset_s in offsets_s])
        points = np.linalg.solve(poses, wall[..., None])[:, :3, 0]
        points[50] = 0.1  # The robot itself.
        entries.append(cloud(at_s, points=points, times_s=offsets_s))
    return write_ros1(tmp_path_factory.mktemp("wall") / "a.bag", entries)


def test_the_wall_is_flat_only_when_deskewed(bag):
    poses, calls = trajectory(SCANS_S), []
    points = build_map(bag, poses, progress=lambda *counts: calls.append(counts))
    assert abs(points[:, 0] - WALL_X).max() < 0.005
    assert len(np.unique(np.floor(points / 0.2), axis=0)) == len(points) > 500
    assert calls == [(done, 10) for done in range(1, 11)]
    assert abs(build_map(bag, poses, Config(deskew=False))[:, 0] - WALL_X).max() > 0.3


def test_scans_without_a_pose_are_left_out_and_counted(bag, caplog):
    points = build_map(bag, trajectory(SCANS_S[3:]))
    assert abs(points[:, 0] - WALL_X).max() < 0.005
    assert "3 of 10 scans have no pose" in caplog.text
    with pytest.raises(InputError, match="no scan has a pose"):
        build_map(bag, trajectory(SCANS_S + 100))


def test_poses_without_stamps_pair_by_row(bag):
    stamped = trajectory(SCANS_S)
    by_row = build_map(bag, Trajectory(None, stamped.poses))
    np.testing.assert_allclose(
        by_row, build_map(bag, stamped, Config(deskew=False)), rtol=0, atol=1e-6
    )
    with pytest.raises(InputError, match="9 poses without stamps cannot be paired with 10"):
        build_map(bag, Trajectory(None, stamped.poses[1:]))


def test_real_scans_land_on_the_map_of_another_lap(shared_data):
    quad = shared_data / "newer-college-quad"
    points = build_map(quad, read_trajectory(quad / "reference.tum"), Config(max_scans=6))
    known = cKDTree(np.concatenate(list(open_map(quad / "map.pcd").chunks())), balanced_tree=False)
    assert np.median(known.query(points[::20])[0]) < 0.12


def test_lio_sams_keyframes_are_poses_of_the_lidar(bag):
    keyframes = trajectory(SCANS_S)
    points = build_map(bag, Trajectory(keyframes.stamps_s, keyframes.poses @ MOUNT, "lio-sam"))
    assert abs(points[:, 0] - WALL_X).max() < 0.01


def test_bags_are_one_recording_only_if_they_follow_on_or_hold_other_topics(tmp_path):
    def bag(name, from_s, make=cloud, **options):
        return write_ros1(tmp_path / name, [make(from_s + s, **options) for s in SCANS_S])

    first, second, later = bag("a.bag", 0), bag("b.bag", 1), bag("later.bag", 100)
    rear, same_clock = bag("rear.bag", 0.05, topic="/rear"), bag("again.bag", 0.5)
    late_imu, mounts = bag("imu.bag", 100, imu), write_ros1(tmp_path / "tf.bag", [MOUNT_AT_50_S])
    (empty := tmp_path / "crashed.bag").touch()
    assert separate_recordings([second, first, rear, empty, first]) == [
        [second, first, rear, empty]
    ]
    assert separate_recordings([first, same_clock]) == [[first], [same_clock]]
    assert separate_recordings([later, mounts, late_imu, second, first]) == [
        [first, second, mounts],
        [later, mounts, late_imu],
    ]
