"""`fix` and `map_fix` over DDS. The test does its own projecting."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
import ros_messages as messages
from bag_writers import cloud, fix, pose, static, write_ros1
from diagnostic_msgs.msg import DiagnosticStatus
from ros_peer import BEST_EFFORT, Drive
from ros_process import start
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2

from spf_localization.io.maps.georeference_file import write_georeference
from spf_localization.mapping.georeference import Georeference

# On the zone's central meridian, where grid north is true north. The map's x points north.
EAST_M, NORTH_M, UP_M = 500_000.0, 5_400_000.0, 300.0
SITE = {
    "map_crs": "EPSG:32632",
    "map_in_crs.x": EAST_M,
    "map_in_crs.y": NORTH_M,
    "map_in_crs.z": UP_M,
    "map_in_crs.yaw": np.pi / 2,
}
TO_UTM = pyproj.Transformer.from_crs(4326, 32632)
TWIN_M = np.array([0.0, 60.0, 0.0])


def fix_at(stamp_s, position_map_m, status=NavSatStatus.STATUS_FIX):
    x, y, z = map(float, position_map_m)
    latitude, longitude = TO_UTM.transform(EAST_M - y, NORTH_M + x, direction="INVERSE")
    return NavSatFix(
        header=messages.header(stamp_s, "antenna"),
        status=NavSatStatus(status=status),
        latitude=latitude,
        longitude=longitude,
        altitude=UP_M + z,
    )


def test_fixes_settle_twins_and_the_pose_is_published_on_the_globe(peer, yard_run, map_file):
    peer.activate(SITE, map_file(np.vstack([yard_run.map_points, yard_run.map_points + TWIN_M])))
    on_globe = peer.listen(NavSatFix, "map_fix")
    drive = Drive(peer, yard_run)
    drive.send_mount()
    # So long a boom that the fixes lie in the twin.
    boom = pose(*(TWIN_M @ yard_run.T_map_base(drive.stamp_s)[:3, :3]))
    peer.publish("/tf_static", messages.transform(0.0, "base_link", "antenna", boom))
    receiver = peer.publisher(NavSatFix, "fix", BEST_EFFORT)
    for index, stamp_s in enumerate(yard_run.stamps_s):
        # At first the receiver has no fix, and its message holds a place that would mislead.
        antenna_m = (yard_run.T_map_base(stamp_s) @ boom)[:3, 3] + TWIN_M * (index < 5)
        receiver.publish(fix_at(stamp_s, antenna_m, status=0 if index >= 5 else -1))
        drive.scans([index])
        if on_globe:
            break
    assert index >= 5 and drive.error_m() < 0.1
    assert "gnss: in use" in peer.report(state="tracking")["sensors"]

    published, tracked = peer.answer_to(on_globe, drive.stamp_s), drive.pose().pose
    assert published.header.frame_id == "base_link" and published.status.status == 0
    east_m, north_m = TO_UTM.transform(published.latitude, published.longitude)
    position_m = [north_m - NORTH_M, EAST_M - east_m, published.altitude - UP_M]
    assert position_m == pytest.approx(messages.matrix(tracked.pose)[:3, 3], abs=1e-4)
    R_enu_map = pose(yaw=np.pi / 2)[:3, :3]
    expected = R_enu_map @ np.reshape(tracked.covariance, (6, 6))[:3, :3] @ R_enu_map.T
    assert published.position_covariance == pytest.approx(expected.ravel(), abs=1e-8)


def test_the_file_beside_a_tilted_map_puts_the_pose_on_the_globe(peer, yard_run, map_file):
    path, T_crs_map = map_file(yard_run.map_points), pose(EAST_M, NORTH_M, UP_M, roll=0.3, yaw=1.0)
    write_georeference(path, Georeference.from_pose("EPSG:32632", T_crs_map))
    peer.activate({}, path)
    on_globe = peer.listen(NavSatFix, "map_fix")
    drive = Drive(peer, yard_run)
    drive.send_mount()
    for index in range(len(yard_run.stamps_s)):
        drive.scans([index])
        if on_globe:
            break
    published, tracked = peer.answer_to(on_globe, drive.stamp_s), drive.pose().pose
    position_m = [*TO_UTM.transform(published.latitude, published.longitude), published.altitude]
    assert position_m == pytest.approx((T_crs_map @ messages.matrix(tracked.pose))[:3, 3], abs=1e-4)
    R_enu_map = T_crs_map[:3, :3]
    expected = R_enu_map @ np.reshape(tracked.covariance, (6, 6))[:3, :3] @ R_enu_map.T
    assert published.position_covariance == pytest.approx(expected.ravel(), abs=1e-8)


def test_fixes_need_a_georeference_which_can_be_set_while_running(peer, yard_run):
    peer.activate()
    on_globe, log = peer.listen(NavSatFix, "map_fix"), peer.new_output()
    drive = Drive(peer, replace(yard_run, seconds=12)).track(3)

    def drive_until(first, status):
        for index, stamp_s in list(enumerate(drive.run.stamps_s))[first:]:
            peer.publish("fix", fix_at(stamp_s, yard_run.T_map_base(stamp_s)[:3, 3]))
            drive.scans([index])
            peer.pause(0.1)
            report = peer.reports[-1]
            if report["state"] == "tracking" and f"gnss: {status}" in report["sensors"]:
                return index + 1, report["level"]
        pytest.fail(f"the receiver was never {status}")

    index, level = drive_until(3, "set aside: the map has no georeference")
    assert level == DiagnosticStatus.OK and not on_globe and log().count("no georeference") == 1
    assert peer.set_parameters(SITE | {"map_in_crs.y": NORTH_M - 40}).successful
    index, level = drive_until(index, "set aside: its fixes disagree")
    assert level == DiagnosticStatus.WARN and "+40.0 m along the map's x" in log()
    assert peer.set_parameters(SITE).successful
    assert drive_until(index, "in use")[1] == DiagnosticStatus.OK and on_globe


def test_a_bad_crs_fails_the_configure_with_its_cause(peer):
    with pytest.raises(AssertionError):
        peer.activate({"map_crs": "EPSG:4326"})
    peer.report(configure_error=lambda text: "not projected" in text)


def test_the_player_plays_the_lone_receiver(peer, tmp_path):
    entries = [static("base_link", "lidar", pose()), cloud(0), fix(0.15, topic="/gps"), cloud(0.1)]
    received = peer.listen(NavSatFix, "fix")
    peer.listen(PointCloud2, "points")
    with start("player", "/robot", write_ros1(tmp_path / "a.bag", entries), "--loop"):
        peer.wait_for(lambda: received)
    assert (received[0].latitude, received[0].position_covariance[8]) == (48.15, 16)
