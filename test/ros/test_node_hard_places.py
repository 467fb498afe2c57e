"""What goes wrong on real robots: places where the scans say little, or the map is wrong."""

from dataclasses import replace

import numpy as np
import ros_messages as messages
from diagnostic_msgs.msg import DiagnosticStatus
from ros_peer import Drive

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import scenarios
from spf_localization.simulation.lidar import Lidar


def variances(pose):
    return np.diag(np.reshape(pose.pose.covariance, (6, 6)))


def test_three_minutes_of_standing_still_after_a_poor_start(peer, yard_run):
    run = replace(yard_run, route=lambda times_s: yard_run.route(0 * times_s), seconds=180)
    peer.activate()
    drive = Drive(peer, run, odometry_on=("odom",))
    drive.send_mount()
    drive.send_click(dx_m=1.2, dy_m=-1.0, yaw_rad=0.3)
    drive.scans(range(0, 1800, 10), odometry_every=25)
    last, settled = drive.pose(), peer.poses[20:]
    assert len(settled) > 120
    assert max(map(drive.error_m, settled)) < 0.08
    early, late = (
        np.median([variances(p) for p in part], 0) for part in (settled[:30], settled[-30:])
    )
    assert np.all(late > 0.3 * early)
    assert np.sqrt(variances(last)[:3].sum()) > drive.error_m() / 4


def test_corridor_variance_grows_along_the_maps_own_axis(peer, map_file):
    # The corridor runs along the map's y and the robot's x, which tells the two frames apart.
    turned = pose_from_xyz_rpy([0, 0, 0, 0, 0, np.pi / 2])
    run = scenarios.corridor(seconds=24, length_m=70)
    run = replace(run, T_map_site=turned, lidar=Lidar(16, 512, 30, range_m=10))
    peer.activate(map_path=map_file(run.map_points))
    drive = Drive(peer, run, odometry_on=("odom",))
    drive.send_mount()
    drive.send_click(dx_m=0.2, dy_m=0.3, yaw_rad=0.05)
    drive.scans(range(0, 80, 2), odometry_every=5)
    entering = variances(drive.pose())
    drive.scans(range(80, 240, 2), odometry_every=5)
    deep = variances(drive.pose())
    assert deep[1] > 2 * entering[1]
    assert deep[1] > 10 * np.delete(deep, 1).max()
    # 24 m of it were driven blind, on odometry that is 2 % long.
    assert drive.error_m() < 1.0


def test_wrong_map_gives_no_pose_and_no_transform(peer):
    peer.activate()
    drive = Drive(peer, replace(scenarios.warehouse(seconds=4), lidar=Lidar(32, 256)))
    drive.send_mount()
    peer.set_pose(messages.initial_pose(pose_from_xyz_rpy([-10, -6, 0, 0, 0, 0])))
    drive.scans(range(40))
    assert peer.report(scans=40)["state"] != "tracking"
    assert not peer.poses and not peer.transforms


def test_leaving_the_map_says_lost_and_stops_pose_and_tf(peer, yard_run):
    peer.activate()
    drive = Drive(peer, yard_run).track()
    drive.run = replace(
        yard_run, site=scenarios.warehouse().site, route=scenarios.warehouse().route
    )
    drive.scans(range(12, 40))
    peer.report(scans=40)
    lost = [report for report in peer.reports if report["state"] == "lost"]
    assert lost and lost[0]["level"] == DiagnosticStatus.ERROR
    assert peer.reports[-1]["state"] != "tracking"
    assert messages.seconds(peer.poses[-1]) < yard_run.stamps_s[16]
    assert messages.seconds(peer.transforms[-1]) < yard_run.stamps_s[18] + 1.0
