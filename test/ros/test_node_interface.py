"""The node's topics, transforms and services, over DDS."""

import numpy as np
import pytest
import ros_messages as messages
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message
from ros_peer import LATCHED, NO_SEARCH, Drive
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore
from scipy.spatial import cKDTree
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from spf_localization.geometry import pose_from_xyz_quat, xyz_rpy_from_pose
from spf_localization.localization.config import POSE_AXES
from spf_localization.localization.types import Scan


def pose_parameters(name, T):
    values = zip(POSE_AXES, xyz_rpy_from_pose(T).tolist(), strict=True)
    return {f"set_{name}": True} | {f"{name}.{axis}": value for axis, value in values}


def test_real_kitti_drive_from_a_rough_initial_pose(peer, shared_data):
    folder = shared_data / "kitti-drive"
    reference = np.loadtxt(folder / "reference.tum")
    peer.activate({"base_frame_id": "velodyne"}, map_path=folder / "map.pcd")
    peer.set_pose(messages.clicked(pose_from_xyz_quat(reference[0, 1:])))
    kinds = {"Odometry": Odometry, "PointCloud2": PointCloud2, "TFMessage": TFMessage}
    clouds = []
    store = get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([folder / "drive"], default_typestore=store) as bag:
        for connection, _, data in bag.messages():
            message = deserialize_message(bytes(data), kinds[connection.msgtype.split("/")[-1]])
            if isinstance(message, PointCloud2):
                clouds.append(message)
                continue
            peer.publish("odom" if isinstance(message, Odometry) else connection.topic, message)
            # A cloud is sent once the odometry has reached it.
            while clouds and isinstance(message, Odometry):
                peer.scan(clouds.pop(0))
                # Searches go by wall time, and a busy machine must not cost scans.
                for _ in range(0 if peer.poses else 10):
                    peer.particles.clear()
                    peer.call(Empty, "request_nomotion_update")
                    peer.wait_for(lambda: peer.particles)
    for cloud in clouds:
        peer.scan(cloud)
    peer.answer_to(peer.poses, reference[-1, 0])

    rows = [np.abs(reference[:, 0] - messages.seconds(pose)).argmin() for pose in peer.poses]
    found = np.array([messages.matrix(pose.pose.pose)[:3, 3] for pose in peer.poses])
    rmse_m = np.sqrt(np.mean(np.sum((found - reference[rows, 1:4]) ** 2, axis=1)))
    print(f"{len(set(rows))} of {len(reference)} scans tracked, RMSE {rmse_m:.3f} m")
    assert len(set(rows)) >= 0.95 * len(reference)
    assert rmse_m <= 0.12


@pytest.mark.parametrize("odometry_on", [("odom", "/tf"), ("/tf",), ("odom",)], ids="+".join)
def test_map_to_odom_composed_with_odometry_is_the_pose(peer, yard_run, odometry_on):
    peer.activate({"transform_tolerance": 0.7})
    drive = Drive(peer, yard_run, odometry_on).track()
    # With no odometry past the scan, the transform carries the scan's own stamp.
    cloud = drive.cloud(13)
    drive.send_odometry(drive.stamp_s)
    peer.scan(cloud)
    peer.report(scans=13, odometry="/robot/odom" if "odom" in odometry_on else "/tf")

    sent = peer.answer_to(peer.transforms, drive.stamp_s + 0.7)
    T_odom_base = min(yard_run.odometry, key=lambda item: abs(item[0] - drive.stamp_s))[1]
    assert sent.child_frame_id == "odom"
    composed = messages.matrix(sent.transform) @ T_odom_base
    np.testing.assert_allclose(composed, messages.matrix(drive.pose().pose.pose), atol=1e-4)


def test_without_odometry_the_base_hangs_under_the_map_until_tf_broadcast_is_off(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run, odometry_on=()).track()
    sent = peer.answer_to(peer.transforms, drive.stamp_s)
    assert {item.child_frame_id for item in peer.transforms} == {"base_link"}
    pose = messages.matrix(drive.pose().pose.pose)
    np.testing.assert_allclose(messages.matrix(sent.transform), pose, atol=1e-9)

    assert peer.set_parameters({"tf_broadcast": False}).successful
    drive.scans(range(12, 16))
    peer.report(scans=16)
    assert drive.error_m() < 0.1
    assert peer.transforms[-1] is sent


def test_start_and_mount_from_parameters_need_no_tf(peer, yard_run):
    start = pose_parameters("initial_pose", yard_run.T_map_base(yard_run.stamps_s[0]))
    peer.activate(NO_SEARCH | start | pose_parameters("sensor_pose", yard_run.T_base_sensor))
    drive = Drive(peer, yard_run, odometry_on=())
    drive.scans([0])
    drive.first_fix()
    drive.scans(range(1, 8))
    assert drive.error_m() < 0.1


def test_global_start_and_the_service_that_repeats_it(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run)
    drive.send_mount()
    index = drive.until_tracking(0)
    assert max(map(drive.error_m, peer.poses)) < 0.3

    peer.report(state="tracking")
    peer.reports.clear()
    peer.call(Empty, "reinitialize_global_localization")
    # An empty scan cannot end the search, however quick that is.
    drive.send_odometry(yard_run.stamps_s[index] + 0.1)
    peer.scan(messages.cloud(Scan(yard_run.stamps_s[index], np.empty((0, 3)))))
    assert peer.report(state="searching")["level"] == DiagnosticStatus.WARN
    assert messages.seconds(peer.poses[-1]) < yard_run.stamps_s[index] - 0.05
    drive.until_tracking(index + 1)
    assert drive.error_m() < 0.3


def test_nomotion_update_publishes_again_without_a_scan(peer, yard_run):
    peer.activate()
    peer.call(Empty, "request_nomotion_update")  # Harmless before the first scan.
    drive = Drive(peer, yard_run).track()
    peer.poses.clear()
    peer.call(Empty, "request_nomotion_update")
    assert drive.error_m() < 0.1


def test_late_subscribers_get_the_map_and_the_last_pose(peer, yard_run):
    peer.activate()
    last = Drive(peer, yard_run).track().pose()
    poses = peer.listen(PoseWithCovarianceStamped, "pose", LATCHED)
    maps = peer.listen(PointCloud2, "map_cloud", LATCHED)
    peer.wait_for(lambda: poses and maps)
    assert poses[0].header == last.header and poses[0].pose.pose == last.pose.pose
    assert maps[0].header.frame_id == last.header.frame_id == "map"
    shown = messages.points(maps[0])
    assert len(shown) > 10_000
    assert cKDTree(yard_run.map_points).query(shown[::20])[0].max() < 0.3


def test_a_large_map_is_thinned_for_rviz(peer, map_file):
    ground = np.mgrid[0:160:0.2, 0:160:0.2, 0:1].reshape(3, -1).T + 0.1
    peer.activate(map_path=map_file(ground))
    maps = peer.listen(PointCloud2, "map_cloud", LATCHED)
    shown = messages.points(peer.wait_for(lambda: maps)[0])
    assert 10_000 < len(shown) < len(ground) / 2
    assert np.ptp(shown[:, :2], axis=0).min() > 155


def test_pictures_and_diagnostics_show_the_estimate(peer, yard_run):
    scans = peer.listen(PointCloud2, "aligned_points")
    markers = peer.listen(MarkerArray, "hypotheses")
    peer.activate()
    drive = Drive(peer, yard_run).track()
    position = messages.matrix(drive.pose().pose.pose)[:3, 3]

    particles = np.array([messages.matrix(pose)[:3, 3] for pose in peer.particles[-1].poses])
    assert len(particles) == 50
    assert 0 < np.median(np.linalg.norm(particles - position, axis=1)) < 0.3
    aligned = messages.points(peer.answer_to(scans, drive.stamp_s))
    assert np.median(cKDTree(yard_run.map_points).query(aligned)[0]) < 0.15

    peer.wait_for(lambda: markers and markers[-1].markers[0].header == drive.pose().header)
    clear, arrow, label = markers[-1].markers[:3]
    assert clear.action == Marker.DELETEALL
    np.testing.assert_allclose(messages.matrix(arrow.pose)[:3, 3], position)
    assert float(label.text) > 0.9

    report = peer.report(scans=12)
    assert (report["state"], report["dropped_scans"]) == ("tracking", "0")
    assert 0.5 < float(report["fit"]) <= 1
    assert float(report["latency_ms"]) > 0 and float(report["rate_hz"]) > 0


def test_a_second_publisher_of_map_to_odom_is_named(peer, yard_run):
    peer.activate()
    log = peer.new_output()
    drive = Drive(peer, yard_run).track()
    assert "also publishes" not in log()
    peer.publish("/tf", messages.transform(drive.stamp_s + 0.013, "map", "odom", np.eye(4)))
    peer.wait_for(lambda: "also publishes map -> odom" in log())
