"""The compiled code's cache, in processes of their own."""

import os
import subprocess
import sys

import pytest

FILES = {
    "__init__.py": "",
    "units.py": "SCALE = 2\n",
    "unrelated.py": "",
    "parts/__init__.py": "",
    "parts/helper.py": """
from spf_localization.jit import compiled
from robot.units import (
    SCALE,
)

@compiled
def scaled(x):
    return SCALE * x
""",
    "loop.py": """
from spf_localization.jit import compiled
from robot.parts import helper

@compiled
def loop(x):
    return helper.scaled(x) + 1
""",
}
CALL_LOOP = "from robot.loop import loop; print(loop(10), len(loop.stats.cache_hits))"


def printed_by(program, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


@pytest.fixture
def package(tmp_path):
    (tmp_path / "robot/parts").mkdir(parents=True)
    for name, text in FILES.items():
        (tmp_path / "robot" / name).write_text(text)
    assert printed_by(CALL_LOOP, tmp_path) == ["21", "0"]
    return tmp_path / "robot"


@pytest.mark.parametrize(
    ("name", "old", "new", "result"),
    [("parts/helper.py", "SCALE * x", "SCALE + x", "13"), ("units.py", "2", "3", "31")],
)
def test_a_change_in_an_imported_file_is_compiled_in(package, name, old, new, result):
    path, entries = package / name, len(list(package.parent.rglob("*.nbc")))
    # An upgrade need not change a file's size or its time.
    before = path.stat()
    path.write_text(FILES[name].replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert printed_by(CALL_LOOP, package.parent) == [result, "0"]
    assert len(list(package.parent.rglob("*.nbc"))) == entries == 2


def test_the_cache_outlasts_a_reinstall_and_a_change_in_another_file(package):
    (package / "unrelated.py").write_text("SCALE = 3\n")
    os.utime(package / "loop.py", (0, 0))
    assert printed_by(CALL_LOOP, package.parent) == ["21", "1"]


def test_a_first_start_rounds_as_later_ones_do(tmp_path):
    program = """
import numpy as np
from spf_localization.localization.registration import swarm
from spf_localization.localization import se3
from spf_localization.mapping import grid

rng = np.random.default_rng(0)
surfels = rng.uniform(0, 1, (64, 8)).astype("f")
points = rng.uniform(0, 1, (4, 100)).astype("f")
table = np.asfortranarray([[0, 0, 0], [-1, 0, 0]] * 8)
cells = grid.NearestGrid(table, np.arange(64, dtype="i4"), 0.3)
schedule = swarm.Schedule(np.array([0.5, 0.4]), 0.25, 1.3, np.eye(6), np.eye(6))
moves = se3.exp(rng.normal(0, 0.02, (30, 6)))
for part in swarm._descend(np.eye(4), moves, points, cells, cells, surfels, schedule):
    print(part.tobytes().hex())
"""
    assert printed_by(program, tmp_path) == printed_by(program, tmp_path)
