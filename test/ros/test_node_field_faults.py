"""What goes wrong on real robots: transport, timing and initial poses."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import ros_messages as messages
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from ros_peer import BEST_EFFORT, DEEP, NO_SEARCH, Drive
from sensor_msgs.msg import PointCloud2

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.types import Scan
from spf_localization.simulation.lidar import Lidar


def test_3_mb_clouds_all_arrive_from_best_effort_and_then_reliable_drivers(peer, yard_run):
    peer.activate()
    drive = Drive(peer, replace(yard_run, lidar=Lidar(64, 1024)), odometry_on=())
    drive.send_mount()
    drive.send_click()
    assert len(drive.cloud(0).data) > 3e6

    def subscribed_as():
        found = peer.node.get_subscriptions_info_by_topic("/robot/points")
        return [info.qos_profile.reliability for info in found]

    for first, qos in ((0, BEST_EFFORT), (10, DEEP)):
        peer.publisher(PointCloud2, "points", qos)
        peer.wait_for(lambda qos=qos: subscribed_as() == [qos.reliability])
        drive.scans(range(first, first + 10))
        peer.stop_publishing("points")
    peer.report(scans=20, dropped_scans=0, skipped_scans=0)
    assert drive.error_m() < 0.1


def test_best_effort_odometry_is_heard(peer, yard_run):
    peer.activate()
    peer.publisher(Odometry, "odom", BEST_EFFORT)
    Drive(peer, yard_run, odometry_on=("odom",)).track()
    peer.report(odometry="/robot/odom")


def test_rviz_pose_takes_its_height_from_the_map(peer, yard_run, map_file):
    run = replace(yard_run, T_map_site=pose_from_xyz_rpy([40, -20, 150, 0, 0, 1.0]))
    peer.activate(map_path=map_file(run.map_points))
    drive = Drive(peer, run).track()
    assert drive.pose().pose.pose.position.z == pytest.approx(150, abs=0.2)


def test_repeated_pose_with_zero_covariance_converges(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run)
    drive.send_mount()
    message = messages.clicked(yard_run.T_map_base(drive.stamp_s))
    message.pose.covariance = [0.0] * 36
    starts = peer.process.output.count("Starting from")
    peer.set_pose(message)
    # By the end the robot is five metres from the pose that keeps coming.
    for index in range(40):
        peer.publish("initialpose", message)
        drive.scans([index])
    assert drive.error_m() < 0.1
    assert peer.process.output.count("Starting from") == starts + 1


def test_unusable_initial_poses_are_refused_with_a_reason(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run).track()
    foreign = messages.initial_pose(np.eye(4), frame="odom")
    nan, no_rotation, nan_covariance = (messages.initial_pose(np.eye(4)) for _ in range(3))
    nan.pose.pose.position.x = math.nan
    no_rotation.pose.pose.orientation.w = 0.0
    nan_covariance.pose.covariance[0] = math.nan
    for message, reason in [
        (nan, "holds NaN"),
        (foreign, "in the frame 'odom'"),
        (no_rotation, "zero quaternion"),
        (nan_covariance, "its covariance"),
    ]:
        log = peer.new_output()
        peer.publish("initialpose", message)
        peer.wait_for(lambda log=log, reason=reason: reason in log())
    peer.report(last_refusal=lambda text: "its covariance" in text)
    drive.scans([12])
    assert drive.error_m() < 0.1


# The cyclic orders, forwards and backwards: each input is first, last, and next to each neighbour.
INPUTS = ("scan", "odometry", "mount", "pose")
ORDERS = [(INPUTS[i:] + INPUTS[:i])[::step] for i, step in itertools.product(range(4), (1, -1))]


@pytest.mark.parametrize("order", ORDERS, ids="-".join)
def test_inputs_in_any_order(peer, yard_run, order):
    peer.activate()
    drive = Drive(peer, yard_run)
    send = {
        "scan": lambda: peer.publish("points", drive.cloud(0)),
        "odometry": lambda: drive.send_odometry(drive.stamp_s + 0.1),
        "mount": drive.send_mount,
        "pose": drive.send_click,
    }
    for name in order:
        send[name]()
        peer.pause(0.03)
    peer.answer_to(peer.particles, drive.stamp_s)
    drive.until_tracking(1)
    assert drive.error_m() < 0.1


def test_pose_sent_before_the_map_is_loaded_is_kept(peer, yard_run):
    drive = Drive(peer, yard_run)
    drive.send_click()
    peer.activate(NO_SEARCH)
    drive.send_mount()
    drive.scans([0])
    drive.first_fix()
    drive.scans(range(1, 10))
    assert drive.error_m() < 0.15


def test_scan_waits_for_tf_that_is_50_ms_behind(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run, odometry_on=("/tf",)).track()
    for index in range(13, 18):
        peer.publish("points", drive.cloud(index))
        peer.pause(0.05)
        assert messages.seconds(peer.particles[-1]) < drive.stamp_s - 0.05
        drive.send_odometry(drive.stamp_s)
        assert drive.error_m() < 0.1
        assert peer.answer_to(peer.transforms, drive.stamp_s + 1.0).child_frame_id == "odom"
    peer.report(scans=17, dropped_scans=0)


def test_missing_mount_is_named_and_never_taken_as_identity(peer, yard_run):
    peer.activate({"transform_wait_s": 0.05})
    drive = Drive(peer, yard_run)
    drive.send_click()
    peer.publish("points", drive.cloud(0))
    peer.report(waiting_for=lambda text: "base_link -> lidar" in text, scans=0)
    assert not peer.particles
    drive.send_mount()
    peer.answer_to(peer.particles, drive.stamp_s)


@pytest.mark.parametrize("mounted", ["lidar", "lidar_imu"])
def test_a_driver_that_gives_its_frame_a_second_parent_is_named(peer, yard_run, mounted):
    peer.activate({"transform_wait_s": 0.05})
    log = peer.new_output()
    drive = Drive(peer, yard_run)
    peer.publish("/tf_static", messages.transform(0, "base_link", mounted, np.eye(4)))

    def is_named():
        # As Unitree's driver does with each IMU sample.
        for link in (("lidar_imu_initial", "lidar_imu"), ("lidar_imu", "lidar")):
            peer.publish("/tf", messages.transform(drive.stamp_s, *link, np.eye(4)))
        peer.pause(0.05)
        return f"TF gives '{mounted}' two parents, 'base_link' and 'lidar_imu" in log()

    peer.wait_for(is_named)
    is_named()
    peer.publish("points", drive.cloud(0))
    report = peer.report(waiting_for=lambda text: f"'{mounted}' two parents" in text)
    assert "-r /tf:=/tf_unused" in report["waiting_for"]


def test_map_to_odom_stays_ahead_of_now_between_scans(peer, yard_run):
    peer.activate({"transform_tolerance": 0.3})
    drive = Drive(peer, yard_run).track()
    for now_s in drive.stamp_s + np.arange(0.2, 3.0, 0.1):
        drive.send_odometry(now_s)
        peer.wait_for(lambda now_s=now_s: messages.seconds(peer.transforms[-1]) > now_s + 0.1)
        assert messages.seconds(peer.transforms[-1]) < now_s + 0.301
    stamps_s = [messages.seconds(item) for item in peer.transforms if item.child_frame_id == "odom"]
    assert min(np.diff(stamps_s)) > 0, "tf2 drops a repeated stamp"


def test_a_cloud_that_comes_out_of_order_does_not_displace_a_newer_one(peer, yard_run):
    peer.activate({"transform_wait_s": 5.0})
    drive = Drive(peer, yard_run, odometry_on=("/tf",)).track()
    # The filter holds the first until its odometry comes, and the others queue.
    for index in (13, 14, 16, 15):
        peer.publish("points", drive.cloud(index))
        peer.pause(0.1)
    peer.report(dropped_scans=lambda count: int(count) >= 2)
    drive.stamp_s = yard_run.stamps_s[16]
    drive.send_odometry(drive.stamp_s + 0.1)
    assert drive.error_m() < 0.1


def test_slow_update_drops_old_scans_and_blocks_nothing(peer, yard_run):
    # SVGD takes all the iterations that it is given, so that an update lasts about a second.
    heavy = {"particles": 1500, "nearest_search": "kdtree", "method": "svgd"}
    peer.activate(heavy | {"scan_points": 100, "iterations": 1, "transform_tolerance": 0.1})
    drive = Drive(peer, yard_run).track(8)
    assert peer.set_parameters({"scan_points": 16000, "iterations": 20}).successful
    burst = [drive.cloud(index) for index in range(8, 12)]
    drive.send_odometry(drive.stamp_s + 0.1)
    peer.particles.clear()
    for cloud in burst:
        peer.publish("points", cloud)
    drive.send_odometry(drive.stamp_s + 0.5)

    peer.wait_for(lambda: messages.seconds(peer.transforms[-1]) > drive.stamp_s + 0.5)
    peer.call(GetParameters, "spf_localization/get_parameters", names=["particles"])
    assert not peer.particles, "TF and a service must both answer during the update"
    assert drive.error_m() < 0.1
    answered = len(peer.answer_to(peer.particles, drive.stamp_s) and peer.particles)
    assert answered <= 2
    peer.report(scans=8 + answered, dropped_scans=4 - answered)


def test_broken_odometry_never_reaches_the_pose(peer, yard_run):
    peer.activate({"transform_wait_s": 0.3})
    drive = Drive(peer, yard_run, odometry_on=("odom",)).track()
    for index, x_m in zip(range(12, 16), (math.nan, 1e256, math.inf, math.nan), strict=True):
        message = messages.odometry(yard_run.stamps_s[index] + 0.1, np.eye(4))
        message.pose.pose.position.x = x_m
        peer.publish("odom", message)
        peer.scan(drive.cloud(index))
        assert drive.error_m() < 0.1
    assert all(np.isfinite(messages.matrix(item.transform)).all() for item in peer.transforms)


def test_odometry_that_stops_on_tf_is_named_and_tracking_goes_on(peer, yard_run):
    peer.activate({"transform_wait_s": 0.3})
    drive = Drive(peer, yard_run, odometry_on=("/tf",)).track()
    drive.odometry_on, before = (), len(peer.transforms)
    for index in range(12, 200):
        drive.scans([index])
        if "raise transform_wait_s" in peer.reports[-1]["waiting_for"]:
            break
        peer.pause(0.05)
    assert index < 199 and drive.error_m() < 0.1
    # base_link has a parent already, and a second one would tear the tree.
    assert {item.child_frame_id for item in peer.transforms[before:]} <= {"odom"}


def test_empty_malformed_and_stale_clouds_are_counted(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run).track()
    drive.send_odometry(yard_run.stamps_s[15])
    peer.scan(messages.cloud(Scan(yard_run.stamps_s[12], np.full((500, 3), np.nan))))
    cut = drive.cloud(13)
    cut.data = cut.data[:1000]
    peer.publish("points", cut)
    peer.report(unusable_scans=2, last_refusal=lambda text: "Refused a cloud" in text)
    peer.publish("points", drive.cloud(10))
    peer.report(skipped_scans=1)
    slashed = drive.cloud(14)
    slashed.header.frame_id = "/lidar"
    peer.scan(slashed)
    assert drive.error_m() < 0.1
