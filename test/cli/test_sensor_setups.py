"""Whole commands on simulated bags with an IMU, two LiDARs, a boot clock, or no poses."""

from dataclasses import replace

import numpy as np
import pytest
from bag_writers import T0, cloud, odometry, pose, static, write_ros1
from scipy.spatial import cKDTree

from spf_localization.geometry import invert, transform_points, xyz_quat_from_pose
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.simulation import routes, scenarios
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.demo_walk import demo_map_path, demo_run
from spf_localization.simulation.imu import Imu
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import FIRST_STAMP_S


@pytest.fixture
def replay(spfloc, results, tmp_path):
    """Replays from the true pose. Returns the summary and the tracked scans' position errors."""

    def play(run, bag, *words, map_path=None, first_s=FIRST_STAMP_S):
        start = xyz_quat_from_pose(run.T_map_base(FIRST_STAMP_S))
        words += ("--output", tmp_path / "run", "--overwrite", "--initial-pose", *start)
        spfloc("replay", bag, "--map", map_path or demo_map_path(), *words)
        tracked = read_trajectory(tmp_path / "run/trajectory.tum")
        truth = run.T_map_base(tracked.stamps_s - first_s + FIRST_STAMP_S)
        return results(tmp_path / "run")[0], np.linalg.norm(
            (tracked.poses - truth)[:, :3, 3], axis=1
        )

    return play


def entry(run, index, at_s, log_s, **names):
    scan = run.scan(index)
    return cloud(at_s, log_s, points=scan.points_sensor, times_s=scan.offsets_s, **names)


def test_a_lone_imu_is_used_with_its_mount_from_tf(replay, tmp_path):
    run = replace(demo_run(2), lidar=Lidar(32, 256), imu=Imu(T_base_imu=pose(0.1, roll=np.pi)))
    run = replace(run, route=routes.shaken(run.route))
    write_bag(run, tmp_path / "bag")
    summary, errors_m = replay(run, tmp_path / "bag")
    assert (summary["imu"], summary["imu_scans"], summary["notices"]) == ("/imu", 20, [])
    assert len(errors_m) >= 18
    assert np.median(errors_m) < 0.03
    summary, _ = replay(run, tmp_path / "bag", "--no-imu", "--max-scans", 8)
    assert (summary["imu"], summary["imu_scans"]) == (None, 0)


@pytest.mark.parametrize("rear_topic", ["/points", "/rear"])
def test_the_second_lidar_carries_on_when_the_first_is_covered(replay, tmp_path, rear_topic):
    front = replace(demo_run(2.5), lidar=Lidar(16, 256))
    rear = replace(front, T_base_sensor=pose(-0.5, 0.2, 0.3, pitch=0.2, yaw=3))
    entries = [static("base_link", "lidar", front.T_base_sensor)]
    entries += [static("base_link", "rear", rear.T_base_sensor)]
    for index in range(25):
        at_s = index / 10
        covered = cloud(at_s, points=np.zeros((9, 3)))
        entries.append(entry(front, index, at_s, at_s + 0.1) if index < 8 else covered)
        entries.append(entry(rear, index, at_s, at_s + 0.11, frame="rear", topic=rear_topic))
    bag = write_ros1(tmp_path / "a.bag", entries)
    words = ["--points-topic", "/points", "--points-topic", rear_topic]
    summary, errors_m = replay(front, bag, *words, first_s=T0)
    assert (summary["scans"], summary["skipped_scans"], summary["unusable_scans"]) == (25, 0, 0)
    assert summary["lidars"] == ["/points in frame lidar", f"{rear_topic} in frame rear"]
    assert len(errors_m) >= 22
    assert errors_m[-15:].max() < 0.1


def test_odometry_in_ros_time_carries_a_boot_clock_lidar_down_a_corridor(replay, tmp_path):
    run = scenarios.corridor(4, length_m=40)
    run = replace(run, lidar=Lidar(16, 256, vertical_fov_deg=30, range_m=8), route_start_s=8)
    entries = [static("base_link", "lidar", run.T_base_sensor)]
    entries += [entry(run, i, 4280 + i / 10 - T0, i / 10 + 0.103) for i in range(40)]
    entries += [odometry(stamp_s - FIRST_STAMP_S, T) for stamp_s, T in run.odometry]
    write_map(tmp_path / "map.pcd", run.map_points)
    bag = write_ros1(tmp_path / "a.bag", entries)
    summary, errors_m = replay(run, bag, map_path=tmp_path / "map.pcd", first_s=4280)
    assert "from arrival times" in summary["notices"][0]
    assert len(errors_m) >= 36
    assert errors_m.max() < 0.6


def test_a_map_is_built_from_a_bare_recording(walk, spfloc, refusal, tmp_path):
    words = ["map", "build", walk.bag, "--output", tmp_path / "site.pcd"]
    assert "No loops are closed" in spfloc(*words).out
    built = read_trajectory(tmp_path / "site_trajectory.tum")
    truth = walk.run.T_map_base(walk.run.stamps_s)
    np.testing.assert_allclose(built.stamps_s, walk.run.stamps_s, rtol=0, atol=1e-6)
    np.testing.assert_allclose(built.poses[0], np.eye(4), atol=1e-6)
    np.testing.assert_allclose(built.poses, invert(truth[0]) @ truth, atol=0.15)
    points = transform_points(truth[0], np.vstack(list(open_map(tmp_path / "site.pcd").chunks())))
    survey = cKDTree(np.vstack(list(open_map(walk.map).chunks())))
    assert np.median(survey.query(points[::10])[0]) < 0.15

    (tmp_path / "site.pcd").unlink()
    assert "site_trajectory.tum exists" in refusal(*words)
    assert "lower --start" in refusal(*words, "--overwrite", "--start", 99)
