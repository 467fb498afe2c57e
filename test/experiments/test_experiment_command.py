import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

from spf_localization.cli.main import main
from spf_localization.experiments import datasets, trials, wide_updates
from spf_localization.io.recordings.events import OdometryEvent
from spf_localization.io.trajectories.trajectory import Trajectory, tum_line
from spf_localization.localization.config import Config
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.demo_walk import demo_map_path, demo_run


def experiment(*words):
    return main(["experiment", *map(str, words)])


def rows_of(path, **wanted):
    rows = csv.DictReader(path.read_text().splitlines())
    return [row for row in rows if wanted.items() <= row.items()]


@pytest.fixture(scope="module")
def short_walk(tmp_path_factory):
    bag, run = tmp_path_factory.mktemp("walk") / "walk.bag", demo_run(0.8)
    write_bag(run, bag, ros1=True)
    return bag, run.stamps_s, run.T_map_base(run.stamps_s)


def test_occlusion_writes_tables_and_a_figure_into_a_new_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results/occlusion-1").mkdir(parents=True)
    assert experiment("occlusion", "--quick") == 0
    folder = tmp_path / "results/occlusion-2"
    svgd, spf = (
        rows_of(folder / "occlusion-convergence.csv", step="1", method=method)[0]
        for method in ("SVGDPF", "SPF")
    )
    assert float(spf["after 0 (m)"]) > 5 > 0.6 > float(spf["after 90 (m)"])
    assert int(spf["iterations to settle"]) < int(svgd["iterations to settle"])
    assert len(rows_of(folder / "occlusion-iterations.csv")) == 91
    assert imread(folder / "occlusion-overview.png").std() > 0.05
    assert "loses the robot" in (folder / "occlusion.md").read_text()
    assert "loses the robot" in capsys.readouterr().out


def test_a_seed_repeats_and_results_are_replaced_only_when_asked(tmp_path, capsys):
    words, table = ("sines", "--quick", "--output", tmp_path), tmp_path / "sines-errors.csv"
    assert experiment(*words) == 0
    first = table.read_text()
    assert rows_of(table, dimensions="4", method="SPF")[0]["paper RMSE"] == "0.82"
    table.write_text("mine")
    assert experiment(*words) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert table.read_text() == "mine"
    assert experiment(*words, "--overwrite") == 0
    assert table.read_text() == first


def test_tracking_measures_a_recording_against_the_given_reference(short_walk, tmp_path):
    bag, stamps_s, poses = short_walk
    reference = tmp_path / "reference.tum"
    # Only the first pose, which the filters start from, is left true.
    wrong = poses.copy()
    wrong[1:, 2, 3] += 0.5
    reference.write_text("".join(map(tum_line, stamps_s, wrong)))
    data = (bag, "--map", demo_map_path(), "--reference", reference, "--max-scans", 3)
    assert experiment("tracking", *data, "--runs", 1, "--output", tmp_path) == 0
    (spf,) = rows_of(tmp_path / "tracking-errors.csv", method="SPF", particles="50")
    assert float(spf["RMSE (m)"]) == pytest.approx(0.5 * np.sqrt(2 / 3), abs=0.05)
    assert len(rows_of(tmp_path / "tracking-times.csv")) == 12
    wide = rows_of(tmp_path / "tracking-wide.csv", particles="50")
    assert [row["variant"] for row in wide] == [*wide_updates.VARIANTS, "one ICP"]


def test_a_reference_without_stamps_pairs_by_row_and_starts_spread_out(short_walk):
    bag, stamps_s, poses = short_walk
    config = Config(map_path=str(demo_map_path()))
    data = datasets.recorded([bag], config, None, Trajectory(None, poses))
    played = [event.scan.stamp_s for event in data.play(*data.stamps_s[[3, 5]])]
    assert played == pytest.approx(stamps_s[3:6], rel=0, abs=1e-5)
    for trial in trials.short_trials(data, range(2)):
        assert len(trial.correct) == 4
        assert trial.correct[-1]


def test_a_sparse_data_set_has_scans_far_apart_and_no_odometry():
    data = datasets.simulated(Config(), quick=True)
    wheels = OdometryEvent(data.stamps_s[0], np.eye(4))
    sparse = datasets.sparse(replace(data, play=lambda *span_s: [wheels, *data.play(*span_s)]))
    played = list(sparse.play(-np.inf, np.inf))
    assert [event.scan.stamp_s for event in played] == list(data.stamps_s[[0, 8]])


def test_global_counts_the_runs_that_find_the_robot(tmp_path):
    assert experiment("global", "--quick", "--max-scans", 6, "--output", tmp_path) == 0
    search, *uniform = rows_of(tmp_path / "global-successes.csv")
    assert (search["start"], search["runs"], search["found"]) == ("search", "1", "1")
    assert [row["paper"] for row in uniform] == ["9 of 10", "0 of 20", "6 of 10"]
    assert [row["found"] for row in rows_of(tmp_path / "global-wide.csv", start="search")] == [
        "1"
    ] * 4


def test_ablation_switches_parts_off(tmp_path):
    small = ("--quick", "--max-scans", 3, "--set", "particles=3")
    assert experiment("ablation", *small, "--output", tmp_path) == 0
    assert len({row["sines RMSE"] for row in rows_of(tmp_path / "ablation-toys.csv")}) == 3
    whole, *others = rows_of(tmp_path / "ablation-tracking.csv")
    assert float(whole["RMSE (m)"]) < 0.15
    assert others[2]["variant"] == "no ICP prediction"
    assert others[2]["RMSE (m)"] != whole["RMSE (m)"]
    wide = rows_of(tmp_path / "ablation-wide.csv")
    assert len(wide) == 12 and wide[0]["right"] == wide[0]["updates"]
    assert wide[-1]["variant"] == "one ICP" and int(wide[-1]["sure and wrong"]) > 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "NAME"),
        (["waves"], "sines"),
        (["sines", "--runs", 0], "--runs"),
        (["sines", "--seed", -1], "seed"),
        (["sines", "--output", __file__], "not a folder"),
        (["sines", "--map", "map.pcd"], "--map"),
        (["tracking", "walk.bag"], "--map MAP"),
        (["global", "walk.bag", "--map", "map.pcd"], "--reference"),
        (["global", "--map", "map.pcd"], "RECORDING"),
        (["tracking", "--start", 500], "--start"),
    ],
)
def test_unusable_input_is_refused_in_one_line(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert experiment(*words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
