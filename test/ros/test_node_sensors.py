"""Several LiDARs, an IMU, sensors' own clocks and Livox's message, over DDS."""

import time
from dataclasses import replace

import numpy as np
import pytest
import ros_messages as messages
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, ReliabilityPolicy
from ros_peer import Drive
from scipy.spatial import cKDTree
from sensor_msgs.msg import Imu, LaserScan, PointCloud2

from spf_localization.geometry import invert, local, pose_from_xyz_rpy, transform_points
from spf_localization.localization.types import Scan
from spf_localization.simulation import imu
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import FIRST_STAMP_S

UPSIDE_DOWN = pose_from_xyz_rpy([0.1, 0.0, 0.3, np.pi, 0, 0.5])
REAR = pose_from_xyz_rpy([-0.6, 0.2, 1.3, 0, 0, 2.8])


@pytest.fixture(scope="module")
def imu_run(yard_run):
    return replace(yard_run, seconds=8, imu=imu.Imu(T_base_imu=UPSIDE_DOWN))


@pytest.mark.parametrize("rear_topic", ["points", "rear"])
def test_two_lidars_and_an_imu_and_then_one_is_covered_and_stops(peer, imu_run, rear_topic):
    scans = peer.listen(PointCloud2, "aligned_points")
    peer.activate({"extra_points_topics": rear_topic})
    drive = Drive(peer, imu_run, odometry_on=())
    rear = replace(imu_run, T_base_sensor=REAR, seed=1)
    drive.send_mount()
    peer.publish("/tf_static", messages.transform(0.0, "base_link", "rear", REAR))
    drive.track()

    def step(index, front_scan):
        drive.stamp_s = imu_run.stamps_s[index]
        drive.send_imu(drive.stamp_s + 0.1)
        if front_scan:
            peer.publish("points", messages.cloud(front_scan))
        peer.publish(rear_topic, messages.cloud(rear.scan(index), "rear"))

    for index in range(12, 24):
        covered = Scan(imu_run.stamps_s[index], np.full((100, 3), np.nan))
        step(index, imu_run.scan(index) if index < 18 else covered)
        assert drive.error_m() < 0.1
        if index in (17, 23):
            aligned = messages.points(peer.answer_to(scans, drive.stamp_s))
            assert len(aligned) > 300
            assert np.quantile(cKDTree(imu_run.map_points).query(aligned)[0], 0.8) < 0.2
    report = peer.report(imu="in use", lidars=lambda text: "frame rear" in text)
    assert report["unusable_scans"] == "0"

    for index in range(24, 30):
        step(index, None)
        peer.pause(0.1)
    assert drive.error_m() < 0.1


def test_map_odometry_follows_the_imu_and_then_the_scans(peer, imu_run):
    moved = peer.listen(Odometry, "map_odometry")
    # So long that waiting for the stopped IMU would show.
    peer.activate({"transform_wait_s": 5.0})
    peer.publisher(Imu, "imu", QoSProfile(depth=400, reliability=ReliabilityPolicy.BEST_EFFORT))
    drive = Drive(peer, imu_run, odometry_on=()).track(20)
    report = peer.report(imu="in use", scans=20, reason="on_map")
    assert float(report["map_support"]) > 0.8

    # No scan comes, as during a slow update.
    for now_s in drive.stamp_s + np.arange(0.105, 0.501, 0.005):
        drive.send_imu(now_s)
        peer.pause(0.005)
        peer.wait_for(lambda now_s=now_s: moved and messages.seconds(moved[-1]) > now_s - 0.012)
    between = [m for m in moved if messages.seconds(m) > drive.stamp_s + 0.1]
    assert 26 <= len(between) <= 42
    last = between[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("map", "base_link")
    assert drive.error_m(last) < 0.1
    assert last.pose.covariance[0] > drive.pose().pose.covariance[0]
    T_now, T_next = imu_run.T_map_base(messages.seconds(last) + np.array([0, 0.01]))
    velocity = local(np.eye(4), invert(T_now) @ T_next)[:3] / 0.01
    linear = last.twist.twist.linear
    np.testing.assert_allclose([linear.x, linear.y, linear.z], velocity, atol=0.2)
    assert last.twist.covariance[0] > 0

    for index in range(20, 30):
        peer.scan(drive.cloud(index))
    assert drive.error_m(peer.answer_to(moved, drive.stamp_s)) < 0.1
    assert min(np.diff([messages.seconds(m) for m in moved])) > 0
    assert float(peer.report(scans=30)["latency_ms"]) < 2500


def test_a_scan_waits_for_a_running_imu_to_reach_the_end_of_its_sweep(peer, imu_run):
    peer.activate()
    drive = Drive(peer, imu_run, odometry_on=()).track()
    last_s = drive.stamp_s
    sample = imu_run.imu_samples[0]
    for _ in range(3):
        cloud = drive.cloud(round((drive.stamp_s - FIRST_STAMP_S) * 10) + 1)
        drive.send_imu(drive.stamp_s + 0.05)
        peer.publish("points", cloud)
        # A repeated sample shows that the IMU is running, and takes it no further.
        for _ in range(30):
            peer.publish("imu", messages.imu(last_s, *sample[1:]))
            peer.pause(0.01)
        waited = messages.seconds(peer.particles[-1]) < drive.stamp_s - 0.05
        drive.send_imu(drive.stamp_s + 0.1)
        assert drive.error_m() < 0.1
        # A stall of the machine looks like a stopped IMU, so one wait in three is proof enough.
        if waited:
            return
    pytest.fail("no scan waited")


@pytest.mark.parametrize("with_odometry", [True, False])
def test_clouds_stamped_since_boot_give_tf_in_ros_time(peer, yard_run, with_odometry):
    # Slow, so that the error does not depend on how quickly this machine delivers a cloud.
    run = replace(yard_run, route=lambda times_s: yard_run.route(times_s / 10), seconds=60)
    peer.activate({"transform_wait_s": 0.15})
    log = peer.new_output()
    drive = Drive(peer, run)
    drive.send_mount()
    drive.send_click()
    to_ros_s = time.time() - FIRST_STAMP_S
    odometry = list(run.odometry) if with_odometry else []
    while len(peer.transforms) < 8:
        index = int((time.time() - to_ros_s - FIRST_STAMP_S) * 10)
        scan = run.scan(index)
        cloud = messages.cloud(replace(scan, stamp_s=412.0 + index / 10))
        peer.pause(scan.stamp_s + 0.1 + to_ros_s - time.time())
        while odometry and odometry[0][0] + to_ros_s < time.time():
            stamp_s, T_odom_base = odometry.pop(0)
            peer.publish(
                "/tf", messages.transform(stamp_s + to_ros_s, "odom", "base_link", T_odom_base)
            )
        peer.publish("points", cloud)
    peer.wait_for(lambda: peer.poses)

    sent = peer.transforms[-1]
    assert sent.child_frame_id == ("odom" if with_odometry else "base_link")
    assert abs(messages.seconds(sent) - with_odometry - time.time()) < 5
    pose = peer.poses[-1]
    truth = run.T_map_base(messages.seconds(pose) - to_ros_s)
    assert np.linalg.norm(messages.matrix(pose.pose.pose)[:3, 3] - truth[:3, 3]) < 0.15
    assert "stamped on clocks" in log()


def test_livox_messages_are_read_and_another_type_is_named(peer, yard_run):
    pytest.importorskip("livox_ros_driver2.msg")
    peer.activate()
    wrong = peer.node.create_publisher(LaserScan, "points", 1)
    peer.report(waiting_for=lambda text: "it carries sensor_msgs/msg/LaserScan" in text)
    peer.node.destroy_publisher(wrong)

    drive = Drive(peer, replace(yard_run, lidar=Lidar(16, 256)))
    cloud = drive.cloud
    drive.cloud = lambda index: cloud(index) and messages.livox(drive.run.scan(index))
    log = peer.new_output()
    drive.track()
    assert "point time `time` in seconds from the header stamp" in log()
    peer.stop_publishing("points")
    drive.cloud = cloud
    drive.scans(range(12, 14))
    assert drive.error_m() < 0.1


def test_a_gyro_alone_is_used_a_second_imu_is_named_and_a_wild_sample_is_dropped(peer, imu_run):
    peer.activate()
    log, drive = peer.new_output(), Drive(peer, imu_run, odometry_on=())
    samples = list(enumerate(imu_run.imu_samples))

    def send_imu(until_s):
        while samples[0][1][0] < until_s + 1e-3:
            index, (stamp_s, rate, force) = samples.pop(0)
            gyro = messages.imu(stamp_s, rate + 1000 * (index == 150), 0 * force)
            gyro.linear_acceleration_covariance[0] = -1
            peer.publish("imu", gyro)
            # Samples may be lost while DDS connects, and either IMU could then come first.
            if index >= 100:
                peer.publish("imu", messages.imu(stamp_s + 0.001, -rate, force, "imu_2"))

    drive.send_imu = send_imu
    drive.track(20)
    report = peer.report(scans=20, imu="in use")
    assert "gyro: in use; accelerometer: set aside: it sends no usable" in report["sensors"]
    assert report["level"] == DiagnosticStatus.WARN and "'imu_2' is not" in log()


def test_clouds_in_the_odometrys_frame(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run)

    def cloud(index):
        scan = yard_run.scan(index)
        drive.stamp_s, T_odom_base = yard_run.odometry[5 * index]
        T_base_map = invert(yard_run.T_map_base(scan.stamp_s))
        poses = yard_run.T_map_base(scan.stamp_s + scan.offsets_s.astype(float))
        poses = T_odom_base @ T_base_map @ poses @ yard_run.T_base_sensor
        points = transform_points(poses, scan.points_sensor)
        return messages.cloud(replace(scan, points_sensor=points), "odom")

    drive.cloud = cloud
    drive.track()
    assert drive.error_m() < 0.03 and peer.transforms[-1].child_frame_id == "odom"


def test_a_lidar_on_a_motor(peer, yard_run):
    def joint(times_s):
        return yard_run.T_base_sensor @ pose_from_xyz_rpy(np.outer(times_s, [0, 0, 0, 0, 0, 4]))

    peer.activate()
    lidar = replace(yard_run, route=lambda t: yard_run.route(t) @ joint(t), T_base_sensor=np.eye(4))
    drive = Drive(peer, yard_run, odometry_on=())

    def cloud(index):
        drive.stamp_s, times_s = yard_run.stamps_s[index], index / 10 + np.arange(10) / 100
        times_s = np.append(times_s, times_s[-1] + 0.0099)
        for time_s, mount in zip(times_s, joint(times_s), strict=True):
            peer.publish(
                "/tf", messages.transform(FIRST_STAMP_S + time_s, "base_link", "lidar", mount)
            )
        return messages.cloud(lidar.scan(index))

    drive.cloud, drive.send_mount = cloud, lambda: None
    drive.track()
    assert drive.error_m() < 0.03 and peer.report(scans=12)["fit"] > "0.9"


def test_lidars_that_share_a_topic_a_frame_and_their_stamps(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run)
    drive.track()
    for index in range(12, 36):
        scan, halves = yard_run.scan(index), []
        for side in (scan.points_sensor[:, 0] > 0, scan.points_sensor[:, 0] <= 0):
            points = np.where(side[:, None], scan.points_sensor, np.nan)
            halves.append(messages.cloud(replace(scan, points_sensor=points)))
        drive.stamp_s = scan.stamp_s
        drive.send_odometry(drive.stamp_s + 0.1)
        peer.publish("points", halves[0])
        peer.scan(halves[1])
    report = peer.report(sensors=lambda text: "unit 2: in use" in text)
    assert drive.error_m() < 0.05 and report["skipped_scans"] == "0"


def test_a_bad_topic_name_is_refused(peer):
    result = peer.set_parameters({"extra_points_topics": "/front /rear"})
    assert not result.successful and "separate names by commas" in result.reason
