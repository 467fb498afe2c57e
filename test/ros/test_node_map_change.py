"""Changing maps while the node runs."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import ros_messages as messages
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.duration import Duration
from ros_peer import LATCHED, Drive, Peer
from ros_process import PATIENCE_S, YARD_MAP, start
from sensor_msgs.msg import PointCloud2

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.maps.loading import load_map
from spf_localization.io.maps.map_file import write_map
from spf_localization.localization.config import Config

TWIN_M = np.array([240, 0, 0])


@pytest.fixture(scope="module")
def moved_run(yard_run):
    """The same drive in another map's frame."""
    return replace(yard_run, T_map_site=pose_from_xyz_rpy([500, 70, 4, 0, 0, 0]))


@pytest.fixture(scope="module")
def twins(tmp_path_factory, moved_run):
    """That map. It has two yards, so that only a given pose leads to the robot."""
    path = tmp_path_factory.mktemp("maps") / "two yards.ply"
    write_map(path, np.vstack([moved_run.map_points, moved_run.map_points + TWIN_M]))
    return path


@pytest.fixture
def load_map_type():
    return pytest.importorskip("nav2_msgs.srv").LoadMap


class SlowDisk:
    """A map whose cache entry is a pipe, so that loading it waits until the test lets it go."""

    def __init__(self, path, cache_dir):
        self.path, self.settings = str(path), {"map_cache_dir": str(cache_dir)}
        load_map(path, Config(**self.settings))
        (self._pipe,) = cache_dir.glob("*.map")
        self._pipe.unlink()
        os.mkfifo(self._pipe)

    def release(self):
        """Whether a load was waiting. It finds the entry damaged, and prepares the map."""
        with suppress(OSError):
            os.close(os.open(self._pipe, os.O_WRONLY | os.O_NONBLOCK))
            return True
        return False


@pytest.fixture
def slow(tmp_path, twins):
    disk = SlowDisk(twins, tmp_path / "cache")
    yield disk
    disk.release()


@pytest.fixture
def small_maps(tmp_path):
    """Floors at x = 100, 200 and 300 m, which load quickly."""
    paths = [tmp_path / f"floor{number}.ply" for number in (1, 2, 3)]
    for number, path in enumerate(paths, 1):
        floor = np.mgrid[0:9:0.21, 0:9:0.21, 0:1].reshape(3, -1).T
        write_map(path, floor + np.array([100 * number + 0.1, 0.1, 0]))
    return list(map(str, paths))


def latched(peer, kind, topic):
    """What a late subscriber gets."""
    received = peer.listen(kind, topic, LATCHED)
    return peer.wait_for(lambda: received)[0]


def shown_from_x_m(peer):
    return messages.points(latched(peer, PointCloud2, "map_cloud"))[:, 0].min()


def change(peer, path):
    seen = len(peer.reports)
    assert peer.set_parameters({"map_path": str(path)}).successful
    peer.wait_for(lambda: str(path) in [report["map_loading"] for report in peer.reports[seen:]])
    return peer.report(map_loading="")


def test_the_old_map_serves_until_the_new_one_takes_over(peer, yard_run, moved_run, slow, tmp_path):
    stored = tmp_path / "pose.json"
    beats = peer.listen(pytest.importorskip("bond.msg").Status, "bond")
    carried = peer.listen(Odometry, "map_odometry")
    grids = peer.listen(OccupancyGrid, "map", LATCHED)
    peer.activate(slow.settings | {"publish_grid": True, "last_pose_path": str(stored)})
    drive = Drive(peer, yard_run).track()
    old_identity = json.loads(peer.wait_for(lambda: stored.exists() and stored.read_text()))

    assert peer.set_parameters({"map_path": slow.path}).successful
    peer.set_pose(messages.clicked(moved_run.T_map_base(drive.stamp_s), 0.2, 0.2, 0.02))
    beats.clear()
    # Farther than the search round a given pose reaches.
    drive.scans(range(12, 72, 2))
    assert drive.error_m() < 0.1
    peer.report(map=YARD_MAP, map_loading=slow.path, state="tracking")
    peer.wait_for(lambda: beats and messages.seconds(carried[-1]) > drive.stamp_s - 0.2)
    peer.wait_for(lambda: messages.seconds(peer.transforms[-1]) >= drive.stamp_s)

    peer.wait_for(slow.release)
    peer.report(map=slow.path, map_loading="", state="searching")
    assert peer.parameter("map_path") == slow.path
    assert shown_from_x_m(peer) > 400
    assert peer.wait_for(lambda: grids[1:])[0].info.origin.position.x > 400
    late_poses = peer.listen(PoseWithCovarianceStamped, "pose", LATCHED)
    peer.transforms.clear()
    carried.clear()
    drive.send_odometry(drive.stamp_s + 0.9)
    peer.pause(0.5)
    assert not (late_poses or peer.transforms or carried)
    assert json.loads(stored.read_text())["identity"] == old_identity["identity"]

    drive.run = moved_run
    assert drive.until_tracking(71) < 80
    assert drive.error_m() < 0.15 and drive.error_m(peer.wait_for(lambda: late_poses)[0]) < 0.3
    assert peer.transition("deactivate")
    content = json.loads(stored.read_text())
    assert content["identity"] != old_identity["identity"] and content["T_map_base"][0][3] > 400


def test_a_map_that_fails_leaves_the_old_one_and_true_parameters(peer, yard_run, tmp_path):
    peer.activate()
    drive = Drive(peer, yard_run).track()
    (tmp_path / "damaged.pcd").write_text("VERSION 0.7\n")
    for index, name in enumerate(("missing.pcd", "damaged.pcd"), 12):
        wanted = {"map_path": str(tmp_path / name), "map_voxel_m": 0.4, "scan_points": 900}
        assert peer.set_parameters(wanted).successful
        report = peer.report(map_error=lambda text, name=name: name in text)
        assert (report["map"], report["map_loading"]) == (str(YARD_MAP), "")
        assert report["level"] == DiagnosticStatus.WARN and name in report["message"]
        assert list(map(peer.parameter, wanted)) == [str(YARD_MAP), 0.2, 900]
        drive.scans([index])
        assert drive.error_m() < 0.1
    assert change(peer, YARD_MAP)["map_error"] == ""


def test_the_same_path_is_read_again_and_another_grid_costs_no_scan(peer, moved_run, map_file):
    yards = np.vstack([moved_run.map_points, moved_run.map_points + TWIN_M])
    path = map_file(yards)
    grids = peer.listen(OccupancyGrid, "map", LATCHED)
    peer.activate({"publish_grid": True}, path)
    drive = Drive(peer, moved_run)
    drive.send_mount()
    drive.send_click()
    index = drive.until_tracking(0)

    deck = np.mgrid[380:400:0.2, 0:20:0.2, 40:41].reshape(3, -1).T
    map_file(np.vstack([yards, deck]))
    assert change(peer, path)["state"] == "searching"
    assert shown_from_x_m(peer) < 381
    index = drive.until_tracking(index)
    assert drive.error_m() < 0.15

    peer.report(state="tracking")
    peer.reports.clear()
    assert peer.set_parameters({"set_grid_height": True, "grid_height_m": 40.5}).successful
    assert peer.wait_for(lambda: grids[2:])[0].info.width < 150 < grids[1].info.width
    drive.scans([index])
    assert drive.error_m() < 0.15
    assert {report["state"] for report in peer.reports} == {"tracking"}


def test_a_setting_of_the_map_loads_it_again_but_only_if_it_changes(peer, small_maps):
    clouds = peer.listen(PointCloud2, "map_cloud", LATCHED)
    peer.activate(map_path=small_maps[0])
    for voxel_m in (0.2, 0.6):
        peer.report(map=small_maps[0], map_loading="")
        assert peer.set_parameters({"map_voxel_m": voxel_m}).successful
        peer.pause(0.3)
    assert peer.wait_for(lambda: clouds[1:])[0].width < clouds[0].width / 4


def test_the_newest_request_wins(peer, slow, small_maps, load_map_type):
    clouds = peer.listen(PointCloud2, "map_cloud", LATCHED)
    peer.activate(slow.settings, small_maps[0])
    log = peer.new_output()
    first = peer.request(load_map_type, "load_map", map_url=slow.path)
    peer.wait_for(lambda: f"Loading the map {slow.path}" in log())
    others = [peer.request(load_map_type, "load_map", map_url=small_maps[1]) for _ in range(2)]
    peer.wait_for(first.done)
    assert first.result().result == load_map_type.Response.RESULT_UNDEFINED_FAILURE
    peer.report(map=small_maps[0], map_loading=small_maps[1])
    peer.wait_for(slow.release)
    peer.wait_for(lambda: all(other.done() for other in others))
    assert [other.result().result for other in others] == [0, 0]
    assert peer.parameter("map_path") == small_maps[1]
    assert 199 < messages.points(peer.wait_for(lambda: clouds[1:])[0])[:, 0].min() < 201


def test_a_load_goes_on_through_deactivation(peer, yard_run, moved_run, slow):
    peer.activate(slow.settings)
    Drive(peer, yard_run).track()
    assert peer.set_parameters({"map_path": slow.path}).successful
    assert peer.transition("deactivate")
    drive = Drive(peer, moved_run)
    drive.stamp_s = moved_run.stamps_s[12]
    drive.send_click()
    peer.wait_for(slow.release)
    peer.report(map=slow.path, map_loading="")
    assert shown_from_x_m(peer) > 400
    assert peer.transition("activate")
    for topic in ("points", "odom", "/tf"):
        peer.stop_publishing(topic)
    drive.until_tracking(12)
    assert drive.error_m() < 0.15


def test_cleaning_up_drops_a_load(peer, slow, small_maps, load_map_type):
    peer.activate(slow.settings, small_maps[0])
    log = peer.new_output()
    answer = peer.request(load_map_type, "load_map", map_url=slow.path)
    peer.wait_for(lambda: f"Loading the map {slow.path}" in log())
    peer.clean_up()
    peer.wait_for(answer.done)
    refused = peer.call(load_map_type, "load_map", map_url=small_maps[1])
    assert answer.result().result == refused.result == refused.RESULT_UNDEFINED_FAILURE
    peer.report(map="", map_loading="", last_refusal=lambda text: "not configured" in text)

    peer.activate(slow.settings, small_maps[1])
    peer.wait_for(slow.release)
    change(peer, small_maps[2])
    assert slow.path not in {report["map"] for report in peer.reports}


def test_ctrl_c_during_a_load_is_clean_and_answers_the_caller(
    slow, small_maps, load_map_type, tmp_path, monkeypatch
):
    packages = tmp_path / "share/ament_index/resource_index/packages"
    packages.mkdir(parents=True)
    (packages / "site").touch()
    (tmp_path / "share/site").symlink_to(tmp_path)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path), prepend=os.pathsep)
    settings = slow.settings | {"map_path": small_maps[0]}
    with Peer("/ending") as peer, start("node", "/ending", **settings) as peer.process:
        peer.report(PATIENCE_S, map=small_maps[0])
        assert peer.call(load_map_type, "load_map", map_url="package://site/floor2.ply").result == 0
        answer = peer.request(load_map_type, "load_map", map_url=slow.path)
        peer.process.wait_for_output(f"Loading the map {slow.path}")
        assert peer.process.interrupt() == 0
        assert "Traceback" not in peer.process.output
        peer.wait_for(answer.done, outlives_node=True)
    assert answer.result().result == load_map_type.Response.RESULT_UNDEFINED_FAILURE


def test_a_request_while_the_first_map_loads_is_served_next(small_maps, tmp_path):
    slow = SlowDisk(small_maps[0], tmp_path / "cache")
    settings = slow.settings | {"map_path": slow.path}
    with Peer("/hasty") as peer, start("node", "/hasty", **settings) as peer.process:
        peer.report(map_loading=slow.path)
        assert peer.set_parameters({"map_path": small_maps[1]}).successful
        peer.wait_for(slow.release)
        peer.report(PATIENCE_S, map=small_maps[1], map_loading="")
        assert peer.lifecycle_state() == "active" and shown_from_x_m(peer) > 199
        assert peer.process.interrupt() == 0


def test_the_cause_of_a_failed_start_is_in_the_last_diagnostics(small_maps, tmp_path):
    slow = SlowDisk(small_maps[0], tmp_path / "cache")
    settings = slow.settings | {"map_path": slow.path}
    with Peer("/failing") as peer, start("node", "/failing", **settings) as peer.process:
        peer.report(map_loading=slow.path)
        Path(slow.path).write_text("ply\n")
        peer.wait_for(lambda: slow.release() or not peer.process.running)
        assert peer.process.status() == 2
        cause = peer.wait_for(lambda: peer.reports[-1]["configure_error"], outlives_node=True)
        assert cause in peer.process.output.splitlines()[-1]


def test_the_service_takes_urls_and_answers_as_a_map_server(
    peer, small_maps, tmp_path, load_map_type
):
    codes = load_map_type.Response
    peer.activate({"publish_grid": True}, small_maps[0])
    spaced = Path(small_maps[1]).rename(tmp_path / "floor 2.ply")
    answer = peer.call(load_map_type, "load_map", map_url=spaced.as_uri())
    assert answer.result == codes.RESULT_SUCCESS
    assert peer.parameter("map_path") == str(spaced)
    assert answer.map.header.frame_id == "map" and 195 < answer.map.info.origin.position.x < 200
    assert answer.map.data == latched(peer, OccupancyGrid, "map").data

    (tmp_path / "grid.yaml").write_text("image: grid.pgm\n")
    tiles = tmp_path / "tiles"
    tiles.mkdir()
    (tiles / os.fsdecode(b"not UTF-8 \xff.pcd")).write_text("VERSION 0.7\n")
    for url, code in [
        (small_maps[2], codes.RESULT_SUCCESS),
        (small_maps[2], codes.RESULT_SUCCESS),  # The file that serves is read again.
        (str(tmp_path / "missing.pcd"), codes.RESULT_MAP_DOES_NOT_EXIST),
        ("file:///floor%00.pcd", codes.RESULT_MAP_DOES_NOT_EXIST),
        (str(tiles), codes.RESULT_INVALID_MAP_DATA),
        ("", codes.RESULT_MAP_DOES_NOT_EXIST),
        ("package://no_such_package/map.pcd", codes.RESULT_MAP_DOES_NOT_EXIST),
        (str(tmp_path / "grid.yaml"), codes.RESULT_INVALID_MAP_DATA),
    ]:
        assert peer.call(load_map_type, "map_server/load_map", map_url=url).result == code, url
        assert peer.parameter("map_path") == small_maps[2]

    peer.clean_up()
    peer.activate(map_path=small_maps[0])
    answer = peer.call(load_map_type, "load_map", map_url=small_maps[2])
    assert answer.result == codes.RESULT_SUCCESS and not answer.map.data
    services = partial(peer.node.get_service_names_and_types_by_node, "spf_localization", "/robot")
    peer.wait_for(lambda: "/robot/map_server/load_map" not in dict(services()))


def test_a_pose_that_overtakes_its_request_counts_on_the_new_map(
    peer, moved_run, twins, load_map_type, tmp_path
):
    first = SlowDisk(YARD_MAP, tmp_path / "cache")
    clicks = peer.publisher(PoseWithCovarianceStamped, "initialpose")
    # After this call the client and the service know each other.
    refused = peer.call(load_map_type, "load_map", map_url=str(twins))
    assert refused.result == refused.RESULT_UNDEFINED_FAILURE
    peer.set_defaults(first.settings, first.path)
    # Configuring keeps the node busy, so it finds both waiting. A stopped process would not do:
    # it may hold a lock of the shared memory, and then the two arrive seconds apart.
    configured = peer.request_transition("configure")
    peer.report(map_loading=first.path)
    drive = Drive(peer, moved_run)
    answer = peer.request(load_map_type, "load_map", map_url=str(twins))
    clicks.publish(messages.clicked(moved_run.T_map_base(drive.stamp_s)))
    peer.wait_for(lambda: clicks.wait_for_all_acked(Duration(seconds=0.1)))
    peer.wait_for(first.release)
    assert peer.result(configured).success and peer.transition("activate")
    assert peer.result(answer).result == load_map_type.Response.RESULT_SUCCESS
    drive.send_mount()
    drive.until_tracking(0)
    assert drive.error_m() < 0.15


def test_former_maps_are_freed(peer, yard_run, small_maps, tmp_path):
    cache_dir = tmp_path / "cache"

    def held():
        """The cache files that the node has mapped into memory or open."""
        process = Path(f"/proc/{peer.process.pid}")
        names = [line.split()[-1] for line in (process / "maps").read_text().splitlines()]
        names += map(os.path.realpath, (process / "fd").iterdir())
        return {name for name in names if name.startswith(str(cache_dir))}

    peer.activate({"map_cache_dir": str(cache_dir)})
    drive = Drive(peer, yard_run).track()
    for index, path in enumerate(small_maps, 12):
        (former,) = held()
        change(peer, path)
        peer.wait_for(lambda former=former: len(held()) == 1 and former not in held(), 10)
        # The search that this begins refers to the map.
        drive.scans([index])

    (former,) = held()
    peer.clean_up()
    peer.activate({"map_cache_dir": str(cache_dir)})
    assert len(held()) == 1 and former not in held()
