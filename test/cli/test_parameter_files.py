import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from spf_localization.errors import InputError
from spf_localization.io.settings.parameter_file import read_parameters, write_parameters
from spf_localization.localization.config import SETTINGS, Config

EXPECTED = {"particles": 20, "initial_pose.y": -1000.0, "deskew": False, "map_path": "007"}
BODY = "particles: 20\ninitial_pose:\n  y: -1e3\ndeskew: off\nmap_path: 007\nuse_sim_time: true\n"


def under(*keys, body=BODY):
    lines = [f"{'  ' * depth}{key}:" for depth, key in enumerate(keys)]
    return "\n".join(lines + ["  " * len(keys) + line for line in body.splitlines()]) + "\n"


def read(tmp_path, content):
    path = tmp_path / "params.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_parameters(path)


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        BODY.replace("initial_pose:\n  y", "initial_pose.y"),
        BODY.replace("\n", "\r\n").encode("utf-8-sig"),
        BODY.encode("utf-16"),
        under("/**", "ros__parameters"),
        under("spf_localization", "ros__parameters"),
        under("/robot1/spf_localization", "ros__parameters"),
        under("robot1", "spf_localization", "ros__parameters"),
        under("renamed_node", "ros__parameters"),
        under("amcl", "ros__parameters", body="particles: 7\nalpha1: 0.2")
        + under("spf_localization", "ros__parameters")
        + under("/**", "ros__parameters", body="particles: 9\nrobot_radius: 0.3"),
    ],
)
def test_every_layout_gives_the_same_settings(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (under("/**", "ros__parameters", body="particels: 5"), "line 3: .*mean 'particles'"),
        ("initial_pose:\n  jaw: 1\n", "mean 'initial_pose.yaw'"),
        ("particles: 2.5", "whole number"),
        ("particles: [1, 2]", "single value"),
        ("particles:", "whole number"),
        ("max_range_m: 1,5", "a number"),
        ("max_range_m: nan", "a number"),
        ("method: ekf", "one of spf"),
        ("seed: 1\nseed: 2", "set twice"),
        ("future_key: 1\nconfig_version: 2", "newer release"),
        (under("/**", "ros_parameters"), "two underscores"),
        (under("/**", "ros__parameters") + "seed: 1", "outside"),
        (under("a", "ros__parameters") + under("b", "ros__parameters"), "no section"),
        (
            under("/a/spf_localization", "ros__parameters")
            + under("/b/spf_localization", "ros__parameters"),
            "file of its own",
        ),
        ("a:\n\tb: 1", "line 2 is not valid YAML"),
        ("- 1\n- 2", "no settings"),
        ("", "no settings"),
        ("initial_pose: [1, 2, 0]", "initial_pose.x"),
        ("a: &a\n  b: *a\n  c: *a", "unknown setting"),
        (b"# caf\xe9\nseed: 1", "UTF-8"),
    ],
)
def test_a_bad_file_gets_one_line_naming_it(tmp_path, content, words):
    with pytest.raises(InputError, match=f"params.yaml: .*{words}") as error:
        read(tmp_path, content)
    assert "\n" not in str(error.value)


def awkward_config():
    return Config(
        map_path='/tmp/é "x": #y\\ z.pcd',
        base_frame_id="on",
        odom_frame_id="1e3",
        initial_pose_x=5e6,
        initial_pose_yaw=1e-17,
        max_range_m=80,
    )


def test_written_files_read_back_exactly(tmp_path):
    random = np.random.default_rng(0)
    for _ in range(5):
        config = awkward_config().updated({"initial_pose.y": 10 ** random.uniform(-20, 8)})
        write_parameters(tmp_path / "config.yaml", config)
        assert read_parameters(tmp_path / "config.yaml") == config.as_parameters()


@pytest.mark.skipif(not importlib.util.find_spec("rclpy"), reason="needs rclpy")
@pytest.mark.ros
def test_ros_reads_a_written_file_with_the_same_types_in_a_namespace(tmp_path):
    write_parameters(tmp_path / "config.yaml", awkward_config())
    script = tmp_path / "node.py"
    script.write_text(
        "import rclpy, sys\n"
        "rclpy.init(args=sys.argv)\n"
        "node = rclpy.create_node('any', automatically_declare_parameters_from_overrides=True)\n"
        f"print(ascii({{n: node.get_parameter(n).value for n in {list(SETTINGS)}}}))\n"
    )
    loopback_only = Path(__file__).parents[2] / "tools" / "loopback-only"
    options = ["--ros-args", "-r", "__ns:=/robot1", "--params-file", tmp_path / "config.yaml"]
    printed = subprocess.check_output(
        [loopback_only, sys.executable, script, *options],
        env={**os.environ, "ROS_LOG_DIR": str(tmp_path)},
        text=True,
    )
    assert printed.splitlines()[-1] == ascii(awkward_config().as_parameters())
