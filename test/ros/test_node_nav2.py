"""What Nav2 expects of a localizer, and resuming after a reboot. Nav2 itself is not run."""

import json
import os
import re
import signal
from dataclasses import replace

import numpy as np
import pytest
import rclpy
import ros_messages as messages
import yaml
from nav_msgs.msg import OccupancyGrid
from ros_peer import BEST_EFFORT, LATCHED, Drive, Peer
from ros_process import PATIENCE_S, ROOT, YARD_MAP, start
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.maps.map_file import write_map


@pytest.fixture(scope="module")
def twin_yards(tmp_path_factory, yard_run):
    """A map in which only a given pose can say which of two yards the robot is in."""
    path = tmp_path_factory.mktemp("twins") / "map.ply"
    write_map(path, np.vstack([yard_run.map_points, yard_run.map_points + np.array([240, 0, 0])]))
    return path


def test_the_bond_beats_while_active_and_says_when_it_ends(peer):
    statuses = peer.listen(pytest.importorskip("bond.msg").Status, "bond")
    peer.wait_for(lambda: peer.node.count_publishers("/robot/bond"))
    peer.activate()
    peer.wait_for(lambda: len(statuses) >= 8)
    assert {(s.id, s.active, s.heartbeat_timeout) for s in statuses} == {
        ("spf_localization", True, 4.0)
    }
    assert np.median(np.diff([messages.seconds(s) for s in statuses])) < 0.5
    assert peer.transition("deactivate")
    ended = peer.wait_for(lambda: not statuses[-1].active and statuses[-1])
    assert ended.instance_id == statuses[0].instance_id
    peer.pause(0.3)
    assert statuses[-1] is ended
    assert peer.transition("activate")
    peer.wait_for(lambda: statuses[-1].active)
    assert statuses[-1].instance_id != ended.instance_id


def test_amcls_service_and_particle_cloud(peer, yard_run, twin_yards):
    service = pytest.importorskip("nav2_msgs.srv").SetInitialPose
    kind = pytest.importorskip("nav2_msgs.msg").ParticleCloud
    clouds = peer.listen(kind, "particle_cloud", BEST_EFFORT)
    peer.activate(map_path=twin_yards)
    drive = Drive(peer, yard_run)
    drive.send_mount()
    peer.call(
        service, "set_initial_pose", pose=messages.clicked(yard_run.T_map_base(drive.stamp_s))
    )
    drive.until_tracking(0)
    assert drive.error_m() < 0.15
    particles = peer.answer_to(clouds, drive.stamp_s).particles
    assert [particle.pose for particle in particles] == peer.particles[-1].poses
    assert sum(particle.weight for particle in particles) == pytest.approx(1)


def test_the_grid_lies_on_the_map_and_is_sent_again_when_the_clock_jumps_back(
    peer, yard_run, map_file
):
    run = replace(yard_run, T_map_site=pose_from_xyz_rpy([140, -20, 3, 0, 0, 0]))
    peer.activate({"publish_grid": True, "use_sim_time": True}, map_file(run.map_points))
    grids = peer.listen(OccupancyGrid, "map", LATCHED)
    clouds = peer.listen(PointCloud2, "map_cloud", LATCHED)
    grid = peer.wait_for(lambda: clouds and grids)[0]
    assert grid.header.frame_id == "map" and grid.info.origin.orientation.w == 1

    def cells_at(points):
        origin = grid.info.origin.position
        columns, rows = (
            ((points[:, :2] - (origin.x, origin.y)) // grid.info.resolution).astype(int).T
        )
        return np.array(grid.data)[rows * grid.info.width + columns]

    assert not cells_at(run.T_map_base(run.stamps_s)[:, :3, 3]).any()
    walls = run.map_points[np.abs(run.map_points[:, 2] - 4) < 0.1]
    assert np.mean(cells_at(walls) == 100) > 0.8

    def tick(clock_s):
        def has_arrived():
            # /clock is best effort, so one message may be lost.
            peer.publish("/clock", Clock(clock=messages.header(clock_s, "").stamp))
            return peer.reports and peer.reports[-1]["s"] == clock_s

        peer.wait_for(has_arrived)

    tick(50.0)
    assert len(grids) == len(clouds) == 1
    tick(20.0)
    peer.answer_to(clouds, 20.0)
    assert peer.answer_to(grids, 20.0).data == grid.data


def x_y_yaw(T):
    return np.append(T[:2, 3], Rotation.from_matrix(T[:3, :3].copy()).as_euler("ZYX")[0])


@pytest.fixture(scope="module")
def upper_slope(tmp_path_factory, yard_run):
    """A run on a floor that is 10 m up and slopes by 3 degrees, and its map."""
    run = replace(yard_run, T_map_site=pose_from_xyz_rpy([5, -3, 10, 0, np.radians(3), 0.7]))
    path = tmp_path_factory.mktemp("slope") / "map.ply"
    write_map(path, run.map_points)
    return run, path


@pytest.mark.parametrize("odometry", ["planar", "6-DoF", "none"])
def test_planar_tf_puts_the_base_at_its_true_x_y_and_yaw(peer, upper_slope, odometry):
    run, path = upper_slope
    run = replace(run)
    # 6-DoF odometry that has climbed to this floor, and is tilted against the map.
    T_odom_start = pose_from_xyz_rpy([30, 8, 9, 0.06, -0.09, 2.0])
    for _, T in run.odometry:
        T[:] = T_odom_start @ T
        if odometry == "planar":
            x, y, yaw = x_y_yaw(T)
            T[:] = pose_from_xyz_rpy([x, y, 0, 0, 0, yaw])
    peer.activate({"planar_tf": True}, path)
    drive = Drive(peer, run, () if odometry == "none" else ("odom", "/tf")).track()

    def sent_and_composed(index):
        cloud = drive.cloud(index)
        drive.send_odometry(drive.stamp_s)
        peer.scan(cloud)
        sent = peer.answer_to(peer.transforms, drive.stamp_s + 1.0 * (odometry != "none"))
        assert sent.child_frame_id == ("base_link" if odometry == "none" else "odom")
        T_odom_base = min(run.odometry, key=lambda item: abs(item[0] - drive.stamp_s))[1]
        T_map_child = messages.matrix(sent.transform)
        return T_map_child, T_map_child if odometry == "none" else T_map_child @ T_odom_base

    sent, composed = sent_and_composed(13)
    np.testing.assert_allclose(sent[2], [0, 0, 1, 0], atol=1e-12)
    truth, pose = run.T_map_base(drive.stamp_s), messages.matrix(drive.pose().pose.pose)
    np.testing.assert_allclose(x_y_yaw(composed), x_y_yaw(pose), atol=1e-4)
    assert (abs(x_y_yaw(composed) - x_y_yaw(truth)) < [0.05, 0.05, 0.01]).all()
    assert truth[2, 3] > 10 and np.hypot(*truth[2, :2]) > 0.04
    np.testing.assert_allclose(pose[2], truth[2], atol=0.02)

    assert peer.set_parameters({"planar_tf": False}).successful
    _, composed = sent_and_composed(14)
    np.testing.assert_allclose(composed, messages.matrix(drive.pose().pose.pose), atol=1e-4)


def test_a_click_on_the_grid_means_the_storey_that_it_shows(peer, yard_run, map_file):
    upper = replace(yard_run, T_map_site=pose_from_xyz_rpy([0, 0, 30, 0, 0, 0]))
    storeys = map_file(np.vstack([yard_run.map_points, upper.map_points]))
    peer.activate({"publish_grid": True, "set_grid_height": True, "grid_height_m": 30.5}, storeys)
    drive = Drive(peer, upper)
    drive.send_mount()
    drive.send_click()
    drive.until_tracking(0)
    assert drive.error_m() < 0.15


def test_the_recipe_sets_the_costmaps_heights_for_the_layer_and_its_source():
    recipes = (ROOT / "docs/recipes.md").read_text()
    (block,) = (b for b in re.findall(r"```yaml\n(.*?)```", recipes, re.DOTALL) if "costmap" in b)
    costmaps = yaml.safe_load(block)
    for name in ("local_costmap", "global_costmap"):
        settings = costmaps[name][name]["ros__parameters"]
        layer = settings["obstacle_layer"]
        source = layer[layer["observation_sources"]]
        assert "obstacle_layer" in settings["plugins"] and source["data_type"] == "PointCloud2"
        # Nav2 filters by both. A source's limits default to 0 and 0, which drops every point.
        for section in (layer, source):
            assert 0 < section["min_obstacle_height"] < section["max_obstacle_height"]


def test_a_waiting_costmap_gets_a_word_and_a_killed_node_resumes(yard_run, twin_yards, tmp_path):
    stored = tmp_path / "new folder/pose.json"
    settings = {"map_path": twin_yards, "last_pose_path": stored, "transform_wait_s": 3}
    run = replace(yard_run, route_start_s=15, seconds=10)
    with Peer("/reboot") as peer:
        costmap = rclpy.create_node("global_costmap", namespace="/reboot/global_costmap")
        with start("node", "/reboot", **settings) as peer.process:
            peer.process.wait_for_output("Nav2 has no pose yet (waiting for ")
            costmap.destroy_node()
            peer.report(PATIENCE_S, waiting_for=lambda text: "point clouds" in text)
            drive = Drive(peer, run)
            drive.send_mount()
            drive.send_click()
            index = drive.until_tracking(0)
            position = run.T_map_base(drive.stamp_s)[:3, 3]

            def is_up_to_date():
                T_map_base = np.array(json.loads(stored.read_text())["T_map_base"])
                return np.linalg.norm(T_map_base[:3, 3] - position) < 0.25

            peer.wait_for(lambda: stored.exists() and is_up_to_date())
            os.kill(peer.process.pid, signal.SIGKILL)
    # In another namespace, since DDS remembers a killed node for a while.
    with Peer("/rebooted") as peer, start("node", "/rebooted", **settings) as peer.process:
        peer.report(PATIENCE_S, waiting_for=lambda text: "point clouds" in text)
        drive = Drive(peer, run, odometry_on=())
        drive.send_mount()
        drive.until_tracking(index)
        assert drive.error_m() < 0.15
        assert peer.process.interrupt() == 0


def test_a_stored_pose_that_is_stale_damaged_or_foreign_costs_no_more_than_a_notice(
    peer, yard_run, tmp_path, map_file
):
    stored = tmp_path / "pose.json"

    def restart(map_path=YARD_MAP):
        peer.clean_up()
        log = peer.new_output()
        peer.activate({"last_pose_path": str(stored)}, map_path)
        peer.wait_for(lambda: "Ready" in log())
        return log()

    restart()
    Drive(peer, yard_run).track()
    assert "Resuming" in restart()
    moved = Drive(peer, replace(yard_run, route_start_s=20))
    moved.send_mount()
    moved.until_tracking(0)
    assert max(map(moved.error_m, peer.poses)) < 0.3

    assert "another map" in restart(map_file(yard_run.map_points[::2]))
    good = json.loads(stored.read_text())
    for content, notice in [
        (json.dumps(good)[:50], "cannot be read"),
        (json.dumps(good | {"T_map_base": [[float("nan")] * 4] * 4}), "is not a pose"),
        (json.dumps(good | {"format_version": 2}), "format_version is not 1"),
    ]:
        stored.write_text(content)
        log = restart()
        assert notice in log and "Resuming" not in log
