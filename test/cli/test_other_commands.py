import importlib.util
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from spf_localization.cli.main import COMMANDS
from spf_localization.io.maps.map_file import write_map
from spf_localization.io.settings.parameter_file import read_parameters
from spf_localization.io.settings.presets import preset
from spf_localization.localization.config import Config
from spf_localization.simulation.bag import write_bag

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "command", [*sorted(set(COMMANDS) - {"experiment"}), "map info", "map build"]
)
def test_every_command_has_help_and_is_in_the_manual(spfloc, command):
    usage = spfloc(*command.split(), "--help").out
    assert usage.startswith(f"usage: spfloc {command}")
    manual = (ROOT / "docs/command-line.md").read_text()
    flags = {word.strip("[],;") for word in usage.split() if word.lstrip("[").startswith("--")}
    assert [flag for flag in flags - {"--help"} if flag not in manual] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "name a command"),
        ("replai", "invalid choice"),
        ("replay --output x --map y", "RECORDING"),
        ("replay a.bag --output x", "--map"),
        ("replay a.bag", "--output"),
        ("map", "required"),
        ("map info missing.ply", "missing.ply"),
        ("evaluate a.tum missing.tum", "missing.tum"),
        ("view missing", "missing"),
        ("demo --seconds nan", "--seconds"),
        ("demo --seconds 100", "--seconds"),
        ("demo --particles -5", "particles"),
    ],
)
def test_a_wrong_command_gets_one_line(refusal, words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal(*words.split())
    assert not list(tmp_path.iterdir())


def test_a_misspelt_flag_gets_the_nearest_one_and_its_commands_help(refusal):
    line = refusal("map", "info", "site.pcd", "--jsn")
    assert line.endswith("--jsn (did you mean --json?); see `spfloc map info --help`")


def test_the_demo_localizes_and_a_second_one_keeps_the_first(
    spfloc, results, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert "RMSE" in spfloc("demo", "--seconds", 2).out
    spfloc("demo", "--seconds", 0.2, "--keep-bag", "--particles", 12)
    first, second = tmp_path / "demo/run-1", tmp_path / "demo/run-2"
    summary, rows = results(first)
    assert (len(rows), summary["start"]) == (20, "global search")
    assert summary["errors"]["rmse_m"] < 0.1
    assert read_parameters(second / "config.yaml")["particles"] == 12
    assert (second / "demo.bag").is_file()
    assert not (first / "demo.bag").exists()


def test_map_info_gives_count_and_bounds(spfloc, tmp_path):
    write_map(tmp_path / "map.ply", np.array([[5e5, 5e6, -1.25], [5e5 + 2, 5e6 - 3, 4.0]]))
    info = json.loads(spfloc("map", "info", tmp_path / "map.ply", "--json").out)
    assert info == {"points": 2, "min": [5e5, 5e6 - 3, -1.25], "max": [5e5 + 2, 5e6, 4.0]}
    assert "2.000 3.000 5.250" in spfloc("map", "info", tmp_path / "map.ply").out


def test_map_info_says_which_files_it_left_out(spfloc, tmp_path):
    for name in ("tile.pcd", "other.xyz"):
        write_map(tmp_path / name, np.eye(3))
    printed = spfloc("map", "info", tmp_path, "--json")
    assert json.loads(printed.out)["points"] == 3
    assert "not read as tiles: other.xyz" in printed.err


def test_a_built_map_localizes_its_recording(walk, spfloc, refusal, results, tmp_path):
    built = tmp_path / "built.pcd"
    build = ["map", "build", walk.bag, "--poses", walk.reference, "--output", built]
    assert "end its name" in refusal(*build[:-1], tmp_path / "built.bin")
    spfloc(*build, "--voxel", 1)
    coarse = built.read_bytes()
    assert "--overwrite" in refusal(*build)
    assert built.read_bytes() == coarse
    spfloc(*build, "--overwrite")
    assert built.stat().st_size > 3 * len(coarse)
    spfloc(*walk.replay(tmp_path / "run", "--map", built, "--reference", walk.reference))
    assert results(tmp_path / "run")[0]["errors"]["rmse_m"] < 0.1


def test_the_printed_parameter_file_is_complete(spfloc, tmp_path):
    (tmp_path / "p.yaml").write_text(spfloc("parameters", "--preset", "newer-college-2020").out)
    expected = Config().updated(preset("newer-college-2020")).as_parameters()
    assert read_parameters(tmp_path / "p.yaml") == expected


def test_the_manual_of_parameters_is_current(spfloc):
    page = (ROOT / "docs/parameters.md").read_text()
    remedy = "run: spfloc parameters --markdown > docs/parameters.md"
    assert page == spfloc("parameters", "--markdown").out, remedy


def test_view_names_what_it_lacks(walk, spfloc, refusal, tmp_path, monkeypatch):
    spfloc(*walk.replay(tmp_path, "--max-scans", 2))
    assert "--cut" in refusal("view", tmp_path, "--cut", -50)
    monkeypatch.setenv("DISPLAY", ":0")
    monkeypatch.setitem(sys.modules, "open3d", None)
    assert "pip install open3d" in refusal("view", tmp_path)
    if sys.platform == "linux":
        monkeypatch.delenv("DISPLAY")
        monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
        assert "no display" in refusal("view", tmp_path)
    (tmp_path / "view.npz").write_bytes((tmp_path / "view.npz").read_bytes()[:500])
    assert "damaged" in refusal("view", tmp_path)


@pytest.mark.skipif(
    not (importlib.util.find_spec("open3d") and shutil.which("xvfb-run")),
    reason="needs the open3d extra and xvfb-run",
)
def test_view_draws_the_map_the_path_and_the_particles(walk, spfloc, tmp_path):
    spfloc(*walk.replay(tmp_path))
    picture = tmp_path / "view.png"
    view = [sys.executable, "-m", "spf_localization", "view", tmp_path, "--screenshot", picture]
    environment = {name: value for name, value in os.environ.items() if "WAYLAND" not in name}
    subprocess.run(["xvfb-run", "-a", *view], cwd=ROOT, env=environment, check=True)
    red, green, blue = np.asarray(Image.open(picture).convert("RGB"), dtype=int).T
    assert np.sum((red == blue) & (red < 230)) > 10_000
    assert np.sum((blue > 150) & (red < 30)) > 20
    assert np.sum((red > 180) & (green < 50)) > 20


def test_after_compile_a_replay_compiles_nothing(walk, tmp_path):
    cache = tmp_path / "numba"

    def compiled_by(*words):
        command = [sys.executable, "-m", "spf_localization", *map(str, words)]
        subprocess.run(command, check=True, env={**os.environ, "NUMBA_CACHE_DIR": str(cache)})
        return {path.name for path in cache.rglob("*.nbc")}

    ahead = compiled_by("compile")
    assert len(ahead) > 30
    assert compiled_by(*walk.replay(tmp_path / "run", start=False)) == ahead
    write_bag(replace(walk.run, odometry_error=0.02), tmp_path / "wheeled")
    assert compiled_by(*replace(walk, bag=tmp_path / "wheeled").replay(tmp_path / "next")) == ahead
