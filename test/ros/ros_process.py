"""Child processes for the tests. This file needs no ROS."""

import importlib.util
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
YARD_MAP = ROOT / "maps/yard.pcd"
# Only a failing test waits this long: enough for a first compilation on a busy machine.
PATIENCE_S = 300.0


def require(available, remedy):
    """Skip where something is missing, but never in CI."""
    if not available:
        if os.environ.get("CI"):
            pytest.fail(remedy, pytrace=False)
        pytest.skip(remedy, allow_module_level=True)


def require_ros():
    found = all(importlib.util.find_spec(name) for name in ("rclpy", "tf2_msgs"))
    require(found, "ROS 2 is not installed: `make test` installs it")
    confined = os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    require(confined, "test nodes must stay off the network: run through tools/loopback-only")


class Process:
    """A command whose output can be read while it runs."""

    def __init__(self, *command, **options):
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "output")
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=subprocess.STDOUT, **options
            )
        self.pid = self._child.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.kill()
        self._child.wait()
        self._folder.cleanup()

    @property
    def output(self):
        return self._log.read_text(errors="replace")

    @property
    def running(self):
        return self._child.poll() is None

    def wait_for_output(self, text):
        deadline_s = time.monotonic() + PATIENCE_S
        while self.running and text not in self.output and time.monotonic() < deadline_s:
            time.sleep(0.05)
        assert text in self.output, self.output

    def status(self):
        return self._child.wait(PATIENCE_S)

    def interrupt(self):
        """Press Ctrl-C, and return the exit status."""
        self._child.send_signal(signal.SIGINT)
        return self.status()


def ros_arguments(namespace, parameters):
    words = ["--ros-args", "-r", f"__ns:={namespace}"]
    for name, value in parameters.items():
        words += ["-p", f"{name}:={value}"]
    return words


def start(entry_point, namespace, *words, python_flags=(), **parameters):
    """`spf_node` or `spf_player` from the checkout, as its console script would run it."""
    script = f"from spf_localization.ros.main import {entry_point} as run; raise SystemExit(run())"
    arguments = [*words, *ros_arguments(namespace, parameters)]
    return Process(sys.executable, *python_flags, "-c", script, *arguments, cwd=ROOT)
