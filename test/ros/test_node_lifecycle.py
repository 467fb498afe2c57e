"""Starting, stopping, parameters, and what the node says while it waits."""

import re
import sys

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.srv import DescribeParameters
from ros_peer import Drive, Peer
from ros_process import PATIENCE_S, ROOT, YARD_MAP, Process, ros_arguments, start
from sensor_msgs.msg import PointCloud2

from spf_localization.localization.config import SETTINGS


def test_starts_itself_says_what_it_waits_for_and_ends_on_ctrl_c(yard_run):
    options = {"map_path": YARD_MAP, "max_range_m": 60, "python_flags": ["-X", "importtime"]}
    with Peer("/alone") as peer, start("node", "/alone", **options) as peer.process:
        peer.node.create_publisher(PointCloud2, "/ouster/points", 1)
        peer.report(PATIENCE_S, waiting_for=lambda text: "remap points to /ouster/points" in text)
        assert peer.lifecycle_state() == "active"
        peer.process.wait_for_output("Waiting for point clouds on /alone/points")
        Drive(peer, yard_run).track()
        assert peer.process.interrupt() == 0
        output = peer.process.output
    assert "Traceback" not in output
    steps = ["Loading the map", "Compiling", "Ready for point clouds", "State: tracking"]
    assert sorted(steps, key=output.index) == steps
    imported = set(re.findall(r"^import time:.*\| +(\w+)", output, re.MULTILINE))
    assert "numba" in imported
    assert not imported & {"rosbags", "mcap", "laspy", "open3d", "matplotlib"}


def test_ctrl_c_while_compiling_is_clean(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with start("node", "/early", map_path=YARD_MAP) as process:
        process.wait_for_output("Loading the map")
        assert process.interrupt() == 0
        assert "Traceback" not in process.output and "Ready" not in process.output


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({}, "map_path is not set"),
        ({"map_path": "/nowhere/site.pcd"}, "/nowhere/site.pcd does not exist"),
        ({"particles": 0}, "particles is 0: choose a value from 1"),
        ({"partciles": 9}, "did you mean 'particles'"),
    ],
)
def test_unusable_start_is_one_line_and_status_2(parameters, reason):
    with start("node", "/refused", **parameters) as process:
        assert process.status() == 2
        assert reason in process.output.splitlines()[-1]
        assert "Traceback" not in process.output


def test_exit_is_clean_in_whichever_order_python_finalizes():
    # The collector only sometimes takes rclpy's guard before its executor. Here it always does.
    script = """
import gc
from rclpy.signals import SignalHandlerGuardCondition
from spf_localization.ros.main import node

gc.disable()
status = node()
for guard in gc.get_objects():
    if type(guard) is SignalHandlerGuardCondition:
        guard.__del__()
gc.collect()
raise SystemExit(status)
"""
    with Process(sys.executable, "-c", script, *ros_arguments("/ending", {}), cwd=ROOT) as process:
        assert process.status() == 2
        assert "Traceback" not in process.output


def test_every_setting_is_a_parameter_with_description_and_range(peer):
    name = "spf_localization/describe_parameters"
    descriptors = peer.call(DescribeParameters, name, names=list(SETTINGS)).descriptors
    for setting, descriptor in zip(SETTINGS.values(), descriptors, strict=True):
        assert descriptor.description.startswith(setting.description)
        ranges = [*descriptor.integer_range, *descriptor.floating_point_range]
        bounds = [(allowed.from_value, allowed.to_value) for allowed in ranges]
        assert bounds == ([setting.bounds] if setting.bounds else [])


def test_tuning_changes_at_run_time_and_bad_values_are_refused(peer, yard_run):
    scans = peer.listen(PointCloud2, "aligned_points")
    peer.activate()
    drive = Drive(peer, yard_run).track()
    for values, reason in [
        ({"max_range_m": -1.0}, "max_range_m"),
        ({"residual": "cube"}, "choose one of plane, point"),
        ({"min_range_m": 50.0, "max_range_m": 20.0}, "min_range_m is not below max_range_m"),
        ({"particles": 20}, "cannot change while the node is configured"),
        ({"map_path": ""}, "map_path is empty"),
    ]:
        result = peer.set_parameters(values)
        assert not result.successful and reason in result.reason

    assert peer.answer_to(scans, drive.stamp_s).width > 300
    assert peer.set_parameters({"scan_points": 200}).successful
    drive.scans(range(12, 15))
    assert peer.answer_to(scans, drive.stamp_s).width <= 200


def test_a_manager_can_retry_pause_and_resume(peer, yard_run):
    assert peer.set_parameters({"map_path": "/nowhere/site.pcd"}).successful
    assert not peer.transition("configure")
    assert peer.lifecycle_state() == "unconfigured"
    report = peer.report(configure_error=lambda text: "/nowhere/site.pcd does not exist" in text)
    assert report["level"] == DiagnosticStatus.ERROR and "does not exist" in report["message"]
    peer.activate()
    drive = Drive(peer, yard_run).track()
    peer.report(configure_error="", map=YARD_MAP, map_loading="", state="tracking")

    assert peer.transition("deactivate")
    peer.report(waiting_for="a lifecycle manager to activate this node")
    peer.wait_for(lambda: not peer.node.count_subscribers("/robot/points"))
    assert peer.transition("activate")
    for topic in ("points", "odom", "/tf"):
        peer.stop_publishing(topic)
    drive.scans(range(12, 16))
    assert drive.error_m() < 0.1
