"""Whole commands on simulated bags with an IMU, two LiDARs, a boot clock, or no poses."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
from bag_writers import T0, cloud, fix, imu, odometry, pose, static, tf, write_ros1
from scipy.spatial import cKDTree

from spf_localization.geometry import invert, transform_points, xyz_quat_from_pose
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.simulation import routes, scenarios, sites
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


def drive(seconds):
    run = replace(demo_run(seconds), lidar=Lidar(16, 256), T_base_sensor=pose(0.2, z=1.2))
    return replace(run, route=routes.wheeled(run.site, sites.YARD_PATH_M, 3.0))


@pytest.mark.parametrize("has_lidar_frame", [True, False])
def test_clouds_in_a_fixed_frame_are_seen_from_where_tf_has_the_sensor(
    replay, tmp_path, has_lidar_frame
):
    run, T_odom_map = drive(2), pose(300, -200, 4, yaw=1)
    entries = [static("base_link", "velodyne", run.T_base_sensor)] * has_lidar_frame
    for at_s in np.arange(0, 2.3, 0.05):
        entries.append(
            tf("odom", "base_link", T_odom_map @ run.T_map_base(FIRST_STAMP_S + at_s), at_s)
        )
    for index, scan in enumerate(map(run.scan, range(20))):
        poses = run.T_map_base(scan.stamp_s + scan.offsets_s.astype(float)) @ run.T_base_sensor
        points = transform_points(T_odom_map @ poses, scan.points_sensor)
        entries.append(cloud(index / 10, frame="odom", points=points, times_s=scan.offsets_s))
    summary, errors_m = replay(run, bag := write_ros1(tmp_path / "a.bag", entries), first_s=T0)
    assert len(errors_m) == 20 and errors_m.max() < 0.03 and not summary["notices"]
    with Playback(bag) as playback:
        event = next(event for event in playback if isinstance(event, CloudEvent))
    assert event.T_base_sensor == pytest.approx(run.T_base_sensor if has_lidar_frame else np.eye(4))


def test_a_lidar_on_a_motor_has_its_mount_at_each_points_time(replay, tmp_path):
    run = drive(2)

    def joint(times_s):
        return np.array(
            [run.T_base_sensor @ pose(pitch=0.3 * np.sin(6 * t), yaw=3 * t) for t in times_s]
        )

    lidar = replace(run, route=lambda t: run.route(t) @ joint(t), T_base_sensor=np.eye(4))
    times_s = np.arange(0, 2.3, 0.01)
    entries = [tf("base_link", "lidar", T, t) for T, t in zip(joint(times_s), times_s, strict=True)]
    entries += [entry(lidar, index, index / 10, index / 10 + 0.1) for index in range(20)]
    summary, errors_m = replay(run, write_ros1(tmp_path / "a.bag", entries), first_s=T0)
    assert len(errors_m) == 20 and errors_m[2:].max() < 0.03 and not summary["notices"]


@pytest.mark.parametrize("later_s", [0, 0.004, 0.045])
def test_livox_units_that_share_a_frame_are_all_used_and_their_imus_are_not(
    replay, tmp_path, later_s
):
    front = replace(drive(2), lidar=Lidar(32, 128, 50, horizontal_fov_deg=120), imu=Imu())
    T_front_rear = pose(-0.6, roll=0.3, yaw=np.pi)
    T_base_rear = front.T_base_sensor @ T_front_rear
    rear = replace(
        front, T_base_sensor=T_base_rear, route_start_s=later_s, imu=Imu(T_base_imu=T_base_rear)
    )
    entries = [static("base_link", "lidar", front.T_base_sensor)]
    for index, scan in enumerate(map(rear.scan, range(20))):
        at_s = index / 10
        covered = cloud(at_s, points=np.zeros((9, 3)) + at_s / 9, times_s=np.linspace(0, 0.1, 9))
        entries.append(entry(front, index, at_s, at_s + 0.1) if index < 12 else covered)
        points = transform_points(T_front_rear, scan.points_sensor)
        entries.append(cloud(at_s + later_s, at_s + 0.15, points=points, times_s=scan.offsets_s))
    for run, delay_s in ((front, 0), (rear, 0.002)):
        entries += [
            imu(s - FIRST_STAMP_S + delay_s, frame="lidar", sample=(w, a))
            for s, w, a in run.imu_samples
        ]
    summary, errors_m = replay(front, write_ros1(tmp_path / "a.bag", entries), first_s=T0)
    assert (summary["skipped_scans"], summary["unusable_scans"]) == (0, 0)
    assert 20 <= summary["scans"] <= 23 and len(errors_m) >= 19 and errors_m[-15:].max() < 0.05
    assert list(summary["sensors"]["lidar /points in frame lidar, unit 2"]) == ["in use"]
    assert summary["imu_scans"] == 0 and any("multi_topic" in text for text in summary["notices"])


def test_a_gyro_alone_is_used_and_a_second_imu_is_named(replay, tmp_path):
    run = replace(demo_run(2), lidar=Lidar(32, 256), imu=Imu())
    run = replace(run, route=routes.shaken(run.route))
    entries = [static("base_link", "lidar", run.T_base_sensor)]
    entries += [static("base_link", name, np.eye(4)) for name in ("imu", "<b>imu_2")]
    entries += [entry(run, index, index / 10, index / 10 + 0.1) for index in range(20)]
    for stamp_s, rate, _ in run.imu_samples:
        entries.append(imu(stamp_s - FIRST_STAMP_S, sample=(rate, None)))
        entries.append(imu(stamp_s - FIRST_STAMP_S + 0.001, frame="<b>imu_2", sample=(-rate, None)))
    summary, errors_m = replay(run, write_ros1(tmp_path / "a.bag", entries), first_s=T0)
    assert len(errors_m) >= 19 and np.median(errors_m) < 0.02
    assert summary["sensors"]["gyro"] == {"in use": 20} and summary["sensors"]["wheels"] == {
        "absent": 20
    }
    assert summary["sensors"]["accelerometer"]["set aside: it sends no usable accelerations"] >= 18
    assert "'<b>imu_2' is not" in summary["notices"][0]
    page = (tmp_path / "run/report.html").read_text()
    assert "set aside: it sends no usable accelerations" in page and "<b>imu_2" not in page


def test_a_map_is_built_from_a_bare_recording(walk, spfloc, refusal, tmp_path):
    words = ["map", "build", walk.bag, "--output", tmp_path / "site.pcd"]
    assert "0 closed" in spfloc(*words).out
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


def test_a_lone_receiver_settles_twins_on_an_autoware_map(spfloc, results, tmp_path):
    run = replace(demo_run(0.4), lidar=Lidar(16, 256))
    site = tmp_path / "site"
    site.mkdir()
    twins = np.vstack([run.map_points, run.map_points + np.array([0, 70, 0])])
    write_map(site / "pointcloud_map.pcd", twins)
    (site / "map_projector_info.yaml").write_text(
        "projector_type: LocalCartesian\nmap_origin: {latitude: 48.0, longitude: 9.0}"
    )
    x, y, z = true_m = run.T_map_base(FIRST_STAMP_S)[:3, 3]
    way = np.degrees(np.arctan2(x, y)), np.hypot(x, y)
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(9, 48, *way)
    entries = [static("base_link", "lidar", run.T_base_sensor)]
    entries += [entry(run, index, index / 10, index / 10 + 0.1) for index in range(4)]
    bag = write_ros1(tmp_path / "a.bag", [*entries, fix(0, position=(latitude, longitude, z))])
    words = ("replay", bag, "--map", site, "--output", tmp_path / "run", "--overwrite")
    assert "/fix" in spfloc(*words).out
    summary, rows = results(tmp_path / "run")
    assert (summary["gnss"], summary["notices"], summary["tracked_share"]) == ("/fix", [], 1)
    assert summary["sensors"]["gnss"] == {"in use": 4}
    assert [float(rows[0][axis]) for axis in "xyz"] == pytest.approx(true_m, abs=0.1)
    spfloc(*words, "--no-gnss")
    summary, _ = results(tmp_path / "run")
    assert (summary["gnss"], summary["localized"]) == (None, False)
