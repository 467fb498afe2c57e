"""What worked with a release still works. See README.md."""

import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import public_interface as interface
import pytest
import yaml
from public_interface import CHECKOUT, RELEASES, broken
from ros_process import require_ros

from spf_localization.cli.main import main

PARAMETER_FILES = ["parameters.yaml", "run/config.yaml"]


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    """The stored files name their map as maps/yard.pcd."""
    monkeypatch.chdir(CHECKOUT)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def stored(request):
    """The folder of one release."""
    return request.param


@pytest.fixture
def spfloc(capsys):
    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


def settings(text):
    """A parameter file's values by dotted name."""

    def flat(values, prefix=""):
        for key, value in values.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{key}.")
            else:
                yield prefix + key, value

    return dict(flat(yaml.safe_load(text)["/**"]["ros__parameters"]))


@pytest.mark.parametrize("section", ["library", "commands", "parameters", "launch_arguments"])
def test_no_name_is_gone(stored, section):
    assert broken(stored, section, getattr(interface, section)()) == []


@pytest.mark.parametrize("index", [0, 1])
def test_its_library_examples_run(stored, index):
    examples = re.findall(r"```python\n(.*?)```", (stored / "examples.md").read_text(), re.DOTALL)
    exec(examples[index], {})


@pytest.mark.parametrize("name", PARAMETER_FILES)
def test_its_parameter_files_keep_their_values(stored, spfloc, name):
    values = settings((stored / name).read_text())
    read = settings(spfloc("parameters", "--config", stored / name))
    assert values["particles"] == 20
    assert {key: read.get(key) for key in values} == values


def test_a_replay_on_its_parameter_file_writes_all_files_columns_and_keys(stored, spfloc, tmp_path):
    demo, run = tmp_path / "demo", tmp_path / "run"
    spfloc("demo", "--seconds", 0.8, "--keep-bag", "--output", demo)
    words = ["--config", stored / "parameters.yaml", "--reference", demo / "demo_truth.tum"]
    spfloc("replay", demo / "demo.bag", *words, "--output", run)

    assert broken(stored, "run_folder", interface.run_folder(run)) == []
    assert set(os.listdir(stored / "run")) <= set(os.listdir(run))
    assert settings((run / "config.yaml").read_text())["particles"] == 20
    # Scripts also read columns by their number.
    old, new = ((folder / "scans.csv").read_text().split()[0] for folder in (stored / "run", run))
    assert new.startswith(old)


@pytest.mark.parametrize("estimate", ["run", "run/scans.csv", "run/trajectory.tum"])
def test_evaluate_gives_its_figures_for_its_run(stored, spfloc, estimate):
    figures = json.loads(spfloc("evaluate", stored / estimate, stored / "truth.tum", "--json"))
    values = json.loads((stored / "evaluation.json").read_text())
    assert set(interface.dotted_keys(values)) <= set(interface.dotted_keys(figures))
    numbers = {key: value for key, value in values["errors"].items() if isinstance(value, float)}
    assert len(numbers) > 2
    assert {key: figures["errors"][key] for key in numbers} == pytest.approx(numbers, abs=1e-5)


def test_view_reads_its_run_and_gets_as_far_as_the_window(stored, capsys, monkeypatch):
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setitem(sys.modules, "open3d", None)
    assert main(["view", str(stored / "run"), "--cut", "2"]) == 2
    assert "pip install open3d" in capsys.readouterr().err


@pytest.mark.skipif(
    not (importlib.util.find_spec("open3d") and shutil.which("xvfb-run")),
    reason="needs Open3D and xvfb-run",
)
def test_view_draws_its_run(stored, tmp_path):
    picture = tmp_path / "view.png"
    view = ["-m", "spf_localization", "view", stored / "run", "--screenshot", picture]
    environment = {name: value for name, value in os.environ.items() if "WAYLAND" not in name}
    subprocess.run(["xvfb-run", "-a", sys.executable, *view], env=environment, check=True)
    assert picture.stat().st_size > 10_000


@pytest.mark.ros
@pytest.mark.parametrize("name", PARAMETER_FILES)
def test_the_node_runs_on_its_parameter_files_with_all_topics_and_services(stored, name):
    require_ros()
    from rcl_interfaces.srv import GetParameters
    from rclpy.parameter import parameter_value_to_python

    values = settings((stored / name).read_text())
    with interface.running_node(stored / name) as peer:
        answer = peer.call(GetParameters, "spf_localization/get_parameters", names=list(values))
        assert list(map(parameter_value_to_python, answer.values)) == list(values.values())
        deadline_s = time.monotonic() + 30
        peer.wait_for(
            lambda: (
                not broken(stored, "node", interface.node(peer)) or time.monotonic() > deadline_s
            )
        )
        assert broken(stored, "node", interface.node(peer)) == []


@pytest.mark.ros
def test_no_flag_of_the_player_is_gone(stored):
    require_ros()
    assert broken(stored, "player", interface.player()) == []


@pytest.mark.ros
@pytest.mark.parametrize("stored", RELEASES[1:], ids=lambda folder: folder.name)
def test_the_node_resumes_from_its_last_pose(stored, tmp_path):
    require_ros()
    path = shutil.copy(stored / "last_pose.json", tmp_path)
    x_m, y_m = (row[3] for row in json.loads(Path(path).read_text())["T_map_base"][:2])
    with interface.running_node(stored / "parameters.yaml", last_pose_path=path) as peer:
        assert f"Resuming from x = {x_m:.2f} m, y = {y_m:.2f} m" in peer.process.output
        drive = interface.yard_drive(peer)
        drive.send_mount()
        drive.until_tracking(0)
        assert drive.error_m(peer.poses[-1]) < 0.3
