"""Installs by wheel, git URL and colcon, and runs the result away from the checkout."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from ros_process import PATIENCE_S, ROOT, Process, require, require_ros, ros_arguments

NAME = "spf_localization"
SHARED = ("launch", "config", "maps")
# Nothing is downloaded: the dependencies are those of the environment that runs the tests.
OFFLINE = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation")


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def files_under(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}


def assert_complete(prefix, source):
    (package,) = (path.parent for path in prefix.glob(f"**/{NAME}/errors.py"))
    assert files_under(package) == files_under(source / NAME)
    for folder in SHARED:
        assert files_under(prefix / "share" / NAME / folder) == files_under(source / folder)
    assert (prefix / "share/ament_index/resource_index/packages" / NAME).is_file()


class Sandbox:
    """A virtual environment that sees the tests' libraries, but not the checkout."""

    def __init__(self, folder):
        self.folder, self.python = folder, folder / "bin/python"
        run(sys.executable, "-m", "venv", "--without-pip", folder)
        (site,) = folder.glob("lib/python*/site-packages")
        # A folder named in a .pth file does not get its own .pth files read.
        (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
        self.env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def install(self, requirement):
        pip = (self.python, "-m", "pip", "install", "--ignore-installed", *OFFLINE)
        run(*pip, requirement, env=self.env, cwd=self.folder)
        return self


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with the checkout's files, so that builds leave nothing in the checkout."""
    require(importlib.util.find_spec("wheel"), "wheel is not installed: `make test` installs it")
    copy = tmp_path_factory.mktemp("source")
    for name in (NAME, "resource", "tools", *SHARED):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in ROOT.iterdir():
        if path.is_file() and path.name != ".git":
            shutil.copy(path, copy)
    git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.com")
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "-m", "Test")
    return copy


@pytest.fixture(scope="module")
def demo_from_wheel(source, tmp_path_factory):
    """Left running, so that it compiles while the node from colcon does."""
    folder = tmp_path_factory.mktemp("wheel")
    run("git", "clone", source, folder / "clone")
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "-w", folder, folder / "clone")
    shutil.rmtree(folder / "clone")
    sandbox = Sandbox(folder / "venv").install(*folder.glob("*.whl"))
    command = (sandbox.folder / "bin/spfloc", "demo", "--seconds=3", "--output=run")
    with Process(*command, env=sandbox.env, cwd=folder) as process:
        yield sandbox, process


@pytest.mark.ros
@pytest.mark.usefixtures("demo_from_wheel")
def test_colcon_builds_a_node_that_runs_on_the_shipped_parameter_file(source, tmp_path):
    require_ros()
    require(importlib.util.find_spec("colcon_ros"), "colcon is missing: `make test` installs it")
    from ros_peer import Drive, Peer

    from spf_localization.simulation.demo_walk import demo_run

    run("git", "clone", source, tmp_path / "src" / NAME)
    run(Path(sys.executable).with_name("colcon"), "build", cwd=tmp_path)
    shutil.rmtree(tmp_path / "src")
    prefix = tmp_path / "install" / NAME
    assert_complete(prefix, source)
    (requirements,) = prefix.glob("**/requires.txt")
    assert "rosbags" not in requirements.read_text(), "the node must start without pip's packages"
    assert os.access(prefix / "lib" / NAME / "spf_player", os.X_OK)

    share = prefix / "share" / NAME
    words = [*ros_arguments("/installed", {}), "--params-file", share / "config/localization.yaml"]
    (tmp_path / "map.yaml").write_text(
        f"/**:\n  ros__parameters:\n    map_path: {share / 'maps/yard.pcd'}\n"
    )
    sourced = ("bash", "-c", 'source install/setup.bash && exec "$@"', "bash")
    where = run(*sourced, sys.executable, "-c", f"import {NAME}; print({NAME})", cwd=tmp_path)
    assert str(prefix) in where
    command = (*sourced, prefix / "lib" / NAME / "spf_node", *words, "--params-file", "map.yaml")
    with Peer("/installed") as peer, Process(*command, cwd=tmp_path) as peer.process:
        peer.report(PATIENCE_S, waiting_for=lambda text: "point clouds" in text)
        Drive(peer, demo_run()).track()
        assert peer.process.interrupt() == 0


def test_git_url_installs_everything(source, tmp_path):
    sandbox = Sandbox(tmp_path / "venv").install(f"git+{source.as_uri()}")
    assert_complete(sandbox.folder, source)
    (metadata,) = sandbox.folder.glob(f"**/{NAME}-*.dist-info/METADATA")
    assert "Requires-Dist: rosbags" in metadata.read_text()
    version = run(sandbox.folder / "bin/spfloc", "--version", env=sandbox.env, cwd=tmp_path)
    assert f"<version>{version.split()[-1]}</version>" in (source / "package.xml").read_text()


def test_wheel_runs_the_demo_outside_the_checkout(source, demo_from_wheel):
    sandbox, process = demo_from_wheel
    assert_complete(sandbox.folder, source)
    assert process.status() == 0, process.output
    results = sandbox.folder.parent / "run"
    assert json.loads((results / "summary.json").read_text())["map"].startswith(str(sandbox.folder))
    assert len((results / "trajectory.tum").read_text().splitlines()) > 15
    assert (results / "report.html").stat().st_size > 10_000
