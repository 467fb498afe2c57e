"""The launch files under `ros2 launch`. It is not on PyPI, so these need a ROS install."""

import os
import shutil
import signal
import sys
from contextlib import contextmanager, suppress

import pytest
import yaml
from rcl_interfaces.srv import GetParameters
from ros_peer import Peer
from ros_process import PATIENCE_S, ROOT, YARD_MAP, Process

pytest.importorskip("launch_ros")


def install(prefix, package, **scripts):
    """Enter a package in the ament index, with executables that run these lines of Python."""
    index = prefix / "share/ament_index/resource_index/packages"
    for folder in (index, prefix / "lib" / package):
        folder.mkdir(parents=True, exist_ok=True)
    (index / package).touch()
    for name, text in scripts.items():
        script = prefix / "lib" / package / name
        script.write_text(f"#!{sys.executable}\n{text}\n")
        script.chmod(0o755)


@pytest.fixture
def launched(tmp_path):
    """Launches from the checkout, in a workspace that has no other package."""
    entry = "from spf_localization.ros.main import {} as run; raise SystemExit(run())".format
    install(tmp_path, "spf_localization", spf_node=entry("node"), spf_player=entry("player"))
    share = tmp_path / "share/spf_localization"
    for name in ("launch", "config", "maps"):
        shutil.copytree(ROOT / name, share / name)

    @contextmanager
    def launch(name, *words):
        script = "from ros2cli.cli import main; raise SystemExit(main())"
        command = (sys.executable, "-u", "-c", script, "launch", "spf_localization")
        env = os.environ | {"AMENT_PREFIX_PATH": str(tmp_path), "ROS_LOG_DIR": str(tmp_path)}
        options = {"env": env, "cwd": tmp_path, "start_new_session": True}
        with Process(*command, f"{name}.launch.py", *words, **options) as process:
            try:
                yield process
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    return launch


def test_the_demo_runs_without_rviz_says_so_and_ends_with_the_walk(launched):
    with launched("demo", "namespace:=demo", "loop:=false", "rate:=4") as process:
        assert process.status() == 0, process.output
        assert process.output.count("rviz2 is not installed") == 1
        assert "State: tracking" in process.output


def test_the_demo_opens_an_installed_rviz(launched, tmp_path):
    arguments = tmp_path / "arguments"
    install(tmp_path, "rviz2", rviz2=f"import sys; open('{arguments}', 'w').write(str(sys.argv))")
    with launched("demo", "namespace:=watched") as process:
        process.wait_for_output("[rviz2-1]: process has finished cleanly")
        assert "localization.rviz" in arguments.read_text()
        assert "not installed" not in process.output


@pytest.mark.parametrize(
    ("name", "words", "is_planar"),
    [("localization", [], False), ("nav2", [], True), ("nav2", ["planar_tf:=false"], False)],
)
def test_only_nav2_gets_a_planar_transform(launched, tmp_path, name, words, is_planar):
    install(tmp_path, "nav2_lifecycle_manager", lifecycle_manager="")
    params_file = tmp_path / "nav2_params.yaml"
    params_file.write_text(yaml.safe_dump({"amcl": {"ros__parameters": {"planar_tf": False}}}))
    # DDS remembers a killed node for a while.
    namespace = f"/{name}_{len(words)}"
    words = [*words, f"map:={YARD_MAP}", f"namespace:={namespace}", f"params_file:={params_file}"]
    with Peer(namespace) as peer, launched(name, *words, "node_name:=amcl") as peer.process:
        peer.report(PATIENCE_S, state="searching")
        (value,) = peer.call(GetParameters, "amcl/get_parameters", names=["planar_tf"]).values
        assert value.bool_value == is_planar
