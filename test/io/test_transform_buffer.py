from contextlib import suppress

import numpy as np
import pytest
from bag_writers import cloud, odometry, pose, static, tf, write_ros1

from spf_localization.errors import InputError
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.io.transforms import TransformBuffer
from spf_localization.localization.config import Config

LIDAR, CAMERA = pose(1, 0, 2, roll=np.pi), pose(0, 1, 0, pitch=0.4)


@pytest.fixture
def robot():
    buffer = TransformBuffer()
    buffer.add("/base", "/lidar", 0.0, LIDAR, static=True)
    buffer.add("base", "camera", 0.0, CAMERA, static=True)
    for at_s in (10.0, 11.0, 10.5):
        buffer.add("odom", "base", at_s, pose(at_s, yaw=at_s / 10))
    return buffer


def test_lookups_cross_branches_and_interpolate(robot):
    np.testing.assert_allclose(CAMERA @ robot.lookup("/camera", "lidar", 5.0), LIDAR, atol=1e-12)
    expected = pose(10.2, yaw=1.02) @ LIDAR
    np.testing.assert_allclose(robot.lookup("odom", "lidar", 10.2), expected, atol=1e-9)
    np.testing.assert_allclose(robot.lookup("lidar", "odom", 10.2) @ expected, np.eye(4), atol=1e-9)


def test_what_is_unknown_is_never_the_identity(robot):
    assert robot.lookup("base", "gps") is None
    assert robot.lookup("odom", "base", 9.9) is None
    assert robot.lookup("odom", "base", 11.1) is None
    assert robot.lookup("odom", "base", 11.1, nearest=True)[0, 3] == 11


def test_a_jump_back_forgets_the_future_but_not_the_mount(robot):
    robot.add("odom", "base", 2.0, pose(7))
    assert robot.lookup("odom", "base", 10.5) is None
    np.testing.assert_allclose(robot.lookup("odom", "lidar"), pose(7) @ LIDAR)


def test_history_and_frames_are_bounded(robot):
    for at_s in np.arange(12.0, 100.0):
        robot.add("odom", "base", at_s, pose(at_s))
    assert robot.lookup("odom", "base", 50.0) is None
    assert robot.lookup("odom", "base", 80.5)[0, 3] == pytest.approx(80.5)
    for number in range(2100):
        robot.add("odom", f"person{number}", 100.0, LIDAR)
    assert len(robot.frames()) < 2010
    np.testing.assert_allclose(robot.lookup("base", "lidar"), LIDAR)


def test_a_tree_that_loops_does_not_hang(robot):
    robot.add("lidar", "odom", 10.0, pose())
    assert robot.ancestry("camera") == ["camera", "base", "odom", "lidar"]
    assert robot.lookup("base", "gps") is None


@pytest.mark.parametrize(
    ("links", "is_conflict"),
    [
        ([("base", True), ("driver", False), ("driver", False)], True),
        ([("driver", True), ("base", True)], True),
        ([("base", False), ("driver", False), ("base", False), ("driver", False)], True),
        ([("base", False), ("driver", False), ("driver", False)], False),
        ([("base", True), ("base", False), ("base", True)], False),
    ],
    ids=["static and moving", "both static", "taking turns", "handed over", "one parent"],
)
def test_a_second_parent_is_named_once(links, is_conflict, caplog):
    buffer = TransformBuffer()
    buffer.add("housing", "lidar", 0.0, LIDAR, static=True)
    for at_s, (parent, is_static) in enumerate(links):
        buffer.add(parent, "housing", at_s, CAMERA, is_static)
    conflict = buffer.conflict_above("lidar")
    assert ("'housing' two parents, 'base' and 'driver'" in conflict) == is_conflict
    assert caplog.messages == [conflict] * is_conflict
    assert not buffer.conflict_above("base")


@pytest.mark.parametrize("has_odometry", [False, True])
def test_a_replay_names_the_second_parent_too(tmp_path, has_odometry, caplog):
    entries = [static("base_link", "lidar", LIDAR)]
    for at_s in np.arange(20) / 10:
        entries += [tf("imu_initial", "imu", pose(), at_s), tf("imu", "lidar", pose(), at_s)]
        entries += [cloud(at_s)] + [odometry(at_s)] * has_odometry
    write_ros1(tmp_path / "unitree.bag", entries)
    # Whether it is refused depends on how far TF was read ahead.
    with suppress(InputError), Playback(tmp_path / "unitree.bag", Config()) as playback:
        list(playback)
    assert "TF gives 'lidar' two parents, 'base_link' and 'imu'" in caplog.text
    assert "set set_sensor_pose" in caplog.text
    with Playback(tmp_path / "unitree.bag", Config(set_sensor_pose=True)) as playback:
        assert sum(isinstance(event, CloudEvent) for event in playback) == 20
