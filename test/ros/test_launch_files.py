"""What the launch, RViz and DDS files name, against the running node and player.

`launch` and RViz are not on PyPI, so the launch files are read here. test_launching.py runs them.
"""

import ast
import re
from xml.etree import ElementTree

import pytest
import yaml
from launch_source import LaunchFile, first_of_each
from rcl_interfaces.srv import ListParameters
from ros_process import ROOT, start

from spf_localization.io.settings.parameter_file import read_parameters
from spf_localization.io.settings.presets import PRESETS
from spf_localization.localization.config import Config
from spf_localization.ros.rviz import missing_rviz

LAUNCH_FILES = ["localization", "replay", "newer_college", "demo", "nav2"]
DISPLAYED = {
    "PointCloud2": "sensor_msgs/msg/PointCloud2",
    "PoseArray": "geometry_msgs/msg/PoseArray",
    "MarkerArray": "visualization_msgs/msg/MarkerArray",
    "PoseWithCovariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "SetInitialPose": "geometry_msgs/msg/PoseWithCovarianceStamped",
}


def endpoints(peer, topic, node_name, publishing):
    kind = "publishers" if publishing else "subscriptions"
    look_up = getattr(peer.node, f"get_{kind}_info_by_topic")
    return peer.wait_for(
        lambda: [e for e in look_up(f"/robot/{topic}") if e.node_name == node_name]
    )


@pytest.mark.parametrize("name", LAUNCH_FILES)
def test_files_executables_and_arguments_exist(name):
    launch = LaunchFile(name)
    assert launch.files and all((ROOT / path).is_file() for path in launch.files)

    scripts = re.findall(r'"(\w+) = \{NAME\}', (ROOT / "setup.py").read_text())
    needs = [tag.text for tag in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")]
    for call in launch.calls("Node"):
        package, executable = call["package"].value, call["executable"].value
        # Nav2 is no dependency: whoever wants nav2.launch.py has it.
        known = package in needs or package.startswith("nav2_")
        assert executable in scripts if package == "spf_localization" else known

    used = set(
        re.findall(r"""(?:given\[|configurations\[|Configuration\()["'](\w+)""", launch.text)
    )
    for call in launch.calls("IncludeLaunchDescription"):
        used |= set(first_of_each(call["launch_arguments"]))
    assert used and used <= launch.arguments()
    manual = (ROOT / "docs/ros.md").read_text()
    assert [argument for argument in launch.arguments() if f"`{argument}`" not in manual] == []


def test_newer_college_offers_the_presets():
    calls = LaunchFile("newer_college").calls("DeclareLaunchArgument")
    (call,) = (call for call in calls if "choices" in call)
    assert ast.literal_eval(call["choices"]) == list(PRESETS)
    assert call["default_value"].value in PRESETS


def test_the_node_has_the_parameters_and_topics_that_are_launched(peer):
    peer.activate()
    launch = LaunchFile("localization")
    overrides = launch.assigned("OVERRIDES")
    assert {key.value for key in overrides.keys} <= launch.arguments()
    named = {row.elts[0].value for row in overrides.values}.union(*PRESETS.values())
    assert named <= set(peer.call(ListParameters, "spf_localization/list_parameters").result.names)
    for topic in launch.remapped("spf_node"):
        assert endpoints(peer, topic, "spf_localization", publishing=False)


def test_the_player_has_the_flags_and_topics_that_are_launched(peer):
    text = LaunchFile("replay").text + LaunchFile("demo").text
    flags = re.findall(r'"(--[\w-]+)(=?)', text)
    assert len(flags) >= 6
    words = [flag + equals + "1" * len(equals) for flag, equals in flags]
    with start("player", "/robot", *words) as player:
        player.wait_for_output("Waiting for a subscriber")
        for topic in LaunchFile("replay").remapped("spf_player"):
            assert endpoints(peer, topic, "spf_player", publishing=True)
        assert player.interrupt() == 0


def test_rviz_layout_matches_the_nodes_topics_types_and_qos(peer):
    peer.activate()
    layout = yaml.safe_load((ROOT / "config/localization.rviz").read_text())
    layout = layout["Visualization Manager"]
    assert layout["Global Options"]["Fixed Frame"] == Config().global_frame_id
    items = [item for item in layout["Displays"] + layout["Tools"] if "Topic" in item]
    topics = {"map_cloud", "aligned_points", "particles", "hypotheses", "pose", "initialpose"}
    assert {item["Topic"]["Value"] for item in items} == topics
    for item in items:
        topic, shown = item["Topic"], item in layout["Displays"]
        found = endpoints(peer, topic["Value"], "spf_localization", publishing=shown)
        assert found[0].topic_type == DISPLAYED[item["Class"].removeprefix("rviz_default_plugins/")]
        wanted = [topic[f"{key} Policy"] for key in ("Reliability", "Durability")]
        offered = [(e.qos_profile.reliability.name, e.qos_profile.durability.name) for e in found]
        assert tuple(word.upper().replace(" ", "_") for word in wanted) in offered


def test_rviz_looks_straight_down_so_that_a_click_lands_under_the_pointer():
    layout = yaml.safe_load((ROOT / "config/localization.rviz").read_text())
    view = layout["Visualization Manager"]["Views"]["Current"]
    # An Orbit view from above would not do: its perspective shifts what is not at z = 0.
    assert view["Class"] == "rviz_default_plugins/TopDownOrtho" and view["Scale"] > 0


def test_a_missing_rviz_is_told_from_an_installed_one(tmp_path, monkeypatch):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert "rviz2 is not installed" in missing_rviz()
    index = tmp_path / "share/ament_index/resource_index/packages"
    index.mkdir(parents=True)
    (index / "rviz2").touch()
    assert not missing_rviz()
    assert LaunchFile("localization").calls("missing_rviz")


def test_nav2_gets_a_planar_transform():
    rows = LaunchFile("nav2").assigned("arguments").elts
    assert {row.elts[0].value: row.elts[1] for row in rows}["planar_tf"].value == "true"
    overrides = LaunchFile("localization").assigned("OVERRIDES")
    assert "'planar_tf': ('planar_tf', bool)" in ast.unparse(overrides)


def test_parameter_file_holds_only_real_settings_at_their_defaults():
    values = read_parameters(ROOT / "config/localization.yaml")
    assert "map_path" in values
    assert Config().updated(values) == Config()


def test_dds_profile_keeps_udp():
    profile = ElementTree.parse(ROOT / "config/fastdds_large_clouds.xml")
    kinds = {
        item.findtext("{*}transport_id"): item.findtext("{*}type")
        for item in profile.findall(".//{*}transport_descriptor")
    }
    used = [kinds[item.text] for item in profile.find(".//{*}userTransports")]
    assert used == ["SHM", "UDPv4"]
