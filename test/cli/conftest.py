import csv
import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from spf_localization.cli.main import main
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.trajectories.trajectory import tum_line
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.demo_walk import demo_map_path, demo_run
from spf_localization.simulation.run import Run


@dataclass
class Walk:
    run: Run
    bag: Path
    map: Path
    reference: Path

    def replay(self, output, *more, start=True):
        """The words of a replay, from the true first pose unless `start` is false."""
        pose = xyz_quat_from_pose(self.run.T_map_base(self.run.stamps_s[0]))
        words = ["replay", self.bag, "--map", self.map, "--output", output]
        return [str(w) for w in (*words, *(("--initial-pose", *pose) if start else ()), *more)]


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    """Three simulated seconds in the demo's yard, as a ROS 2 bag."""
    folder, run = tmp_path_factory.mktemp("walk"), demo_run(3)
    write_bag(run, folder / "bag")
    reference = folder / "truth.tum"
    reference.write_text("".join(map(tum_line, run.stamps_s, run.T_map_base(run.stamps_s))))
    return Walk(run, folder / "bag", demo_map_path(), reference)


@pytest.fixture
def spfloc(capsys):
    """Runs a command that must succeed, and returns what it printed."""

    def run(*words):
        status, printed = main([str(word) for word in words]), capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return run


@pytest.fixture
def refusal(capsys):
    """Runs a command that must be refused in one line, and returns that line."""

    def run(*words):
        status, printed = main([str(word) for word in words]), capsys.readouterr()
        assert status == 2
        (line,) = printed.err.splitlines()
        assert line.startswith("spfloc: error: ")
        assert "Preparing the map" not in printed.out
        return line

    return run


@pytest.fixture
def results():
    """Reads a run's summary, and its scans.csv as dictionaries."""

    def read(folder):
        rows = csv.DictReader((folder / "scans.csv").read_text().splitlines())
        return json.loads((folder / "summary.json").read_text()), list(rows)

    return read
