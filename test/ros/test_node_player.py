"""`spf_player` and the node together, as the replaying launch files run them."""

from dataclasses import replace

import numpy as np
import pytest
import ros_messages as messages
from nav_msgs.msg import Odometry
from ros_peer import LATCHED, Drive
from ros_process import PATIENCE_S, start
from rosbags import rosbag1
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from spf_localization.geometry import pose_from_xyz_quat
from spf_localization.io.settings.presets import preset
from spf_localization.localization.types import Scan
from spf_localization.simulation.bag import BagMessages, write_bag
from spf_localization.simulation.demo_walk import demo_run
from spf_localization.simulation.run import FIRST_STAMP_S


def test_looping_ros1_bag_in_simulated_time(peer, yard_run, tmp_path):
    run = replace(yard_run, seconds=3)
    write_bag(run, tmp_path / "lap.bag", ros1=True)
    peer.activate({"use_sim_time": True, "transform_wait_s": 0.15})
    drive = Drive(peer, run)
    drive.send_click()

    def laps(received):
        stamps_s = [messages.seconds(message) for message in received]
        return np.split(np.arange(len(received)), np.flatnonzero(np.diff(stamps_s) < -0.5) + 1)

    def later_lap(received):
        return next((lap for lap in laps(received)[1:] if len(lap) >= 10), np.empty(0)).tolist()

    with start("player", "/robot", tmp_path / "lap.bag", "--loop") as player:
        peer.wait_for(lambda: later_lap(peer.poses) and later_lap(peer.transforms), PATIENCE_S)
        peer.report(s=lambda stamp_s: 0 <= stamp_s - FIRST_STAMP_S < 4)
        assert player.interrupt() == 0 and "Traceback" not in player.output
    assert drive.error_m(peer.poses[later_lap(peer.poses)[-1]]) < 0.1
    assert peer.transforms[later_lap(peer.transforms)[-1]].child_frame_id == "odom"


def test_demo_is_found_from_nothing(peer):
    peer.activate()
    with start("player", "/robot", "--demo", "--loop"):
        peer.wait_for(lambda: len(peer.poses) >= 10, PATIENCE_S)
    assert Drive(peer, demo_run()).error_m(peer.poses[-1]) < 0.15


def test_real_newer_college_bags_with_the_preset(peer, shared_data):
    folder = shared_data / "newer-college-quad"
    reference = np.loadtxt(folder / "reference.tum")
    settings = preset("newer-college-2020") | {"transform_wait_s": 0.15}
    peer.activate(settings, map_path=folder / "map.pcd")
    peer.set_pose(messages.clicked(pose_from_xyz_quat(reference[0, 1:])))
    with start("player", "/robot", folder / "quad_*.bag", "--rate=25") as player:
        peer.wait_for(lambda: not player.running, PATIENCE_S)
        assert player.status() == 0 and "Played 24 clouds" in player.output
    peer.wait_for(lambda: peer.poses)
    for pose in peer.poses:
        truth = [np.interp(messages.seconds(pose), reference[:, 0], x) for x in reference.T[1:4]]
        assert np.linalg.norm(messages.matrix(pose.pose.pose)[:3, 3] - truth) < 0.4


def test_what_is_published_from_a_bag_with_another_clock_and_localizer(peer, yard_run, tmp_path):
    make = BagMessages(ros1=True)

    def transform(parent, child):
        message = make.mount(np.eye(4))
        message.transforms[0].header.frame_id, message.transforms[0].child_frame_id = parent, child
        return message

    logged = [(0.0, "/tf_static", transform("base_link", "mast"))]
    logged += [(0.0, "/tf_static", transform("mast", "lidar"))]
    for index, stamp_s in enumerate(yard_run.stamps_s[:6]):
        logged += [
            (index / 10, "/velodyne_points", make.cloud(yard_run.scan(index))),
            (index / 10, "/rear_points", make.cloud(Scan(stamp_s, np.ones((7, 3), np.float32)))),
            (index / 10, "/gyro", make.imu(stamp_s, np.array([0.0, 0.0, 0.25]), np.zeros(3))),
            (index / 10, "/wheels", make.odometry(stamp_s, np.eye(4))),
            (index / 10, "/tf", transform("map", "odom")),
            (index / 10, "/tf", transform("odom", "base_link")),
        ]
    with rosbag1.Writer(tmp_path / "a.bag") as bag:
        kinds = {topic: message.__msgtype__ for _, topic, message in logged}
        links = {t: bag.add_connection(t, k, typestore=make.store) for t, k in kinds.items()}
        for log_s, topic, message in logged:
            data = make.store.serialize_ros1(message, kinds[topic])
            bag.write(links[topic], round((500 + log_s) * 1e9), data)

    clock, odometry = peer.listen(Clock, "/clock"), peer.listen(Odometry, "odom")
    moving = peer.listen(TFMessage, "/tf")
    samples = peer.listen(Imu, "imu")
    words = ["--points-topic=/velodyne_points", "--points-topic=/rear_points", "--start=0.25"]
    with start("player", "/robot", tmp_path / "a.bag", *words, "--loop") as player:
        peer.wait_for(lambda: "Waiting for a subscriber" in player.output)
        assert not clock
        clouds = peer.listen(PointCloud2, "points")
        peer.wait_for(lambda: len(clouds) > 6 and samples and odometry and moving and clock)
        static = peer.listen(TFMessage, "/tf_static", LATCHED)
        peer.wait_for(lambda: static)

    assert {round(messages.seconds(c) - FIRST_STAMP_S, 3) for c in clouds} == {0.3, 0.4, 0.5}
    sent = messages.cloud(yard_run.scan(3))
    assert {cloud.width for cloud in clouds} == {7, sent.width}
    received = peer.answer_to([c for c in clouds if c.width > 7], messages.seconds(sent))
    assert samples[0].angular_velocity.z == 0.25
    assert (received.fields, received.data) == (sent.fields, sent.data)
    assert {tick.clock.sec for tick in clock} == {FIRST_STAMP_S}
    assert {t.child_frame_id for t in static[-1].transforms} == {"mast", "lidar"}
    assert {t.header.frame_id for m in moving for t in m.transforms} == {"odom"}


@pytest.mark.parametrize(
    ("words", "reason"),
    [(["/nowhere/a.bag"], "does not exist"), (["--demo", "--rate=0"], "choose a speed above 0")],
)
def test_unusable_input_is_one_line_and_status_2(words, reason):
    with start("player", "/refused", *words) as player:
        assert player.status() == 2
        assert reason in player.output.splitlines()[-1] and "Traceback" not in player.output
