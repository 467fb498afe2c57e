import fcntl
import os
import pty
import signal
import struct
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file

from spf_localization.cli.main import main
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import RESULT_FILES
from spf_localization.geometry import xyz_rpy_from_pose
from spf_localization.io.settings.parameter_file import read_parameters
from spf_localization.localization.localizer import Localizer

COLUMNS = "stamp,state,x,y,z,qx,qy,qz,qw,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz,hypotheses,ms"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def at_scan(monkeypatch):
    """Makes something happen in the middle of a replay."""

    def arrange(number, event):
        update, calls = Localizer.update_together, iter(range(1, 10**6))

        def update_with_event(self, clouds):
            if clouds[0][0].stamp_s > 1e9 and next(calls) == number:
                event()
            return update(self, clouds)

        monkeypatch.setattr(Localizer, "update_together", update_with_event)

    return arrange


def damaged_cloud():
    raise InputError("a damaged cloud")


def test_a_replay_writes_the_documented_files(walk, spfloc, results, tmp_path):
    printed = spfloc(*walk.replay(tmp_path, "--reference", walk.reference))
    summary, rows = results(tmp_path)
    assert set(contents(tmp_path)) == set(RESULT_FILES)
    assert list(rows[0])[:17] == COLUMNS.split(",")
    assert list(rows[0])[-4:] == ["usable", "map_support", "reason", "sensors"]
    assert rows[-1]["reason"] == "on_map"
    assert summary["reasons"]["on_map"] == sum(row["reason"] == "on_map" for row in rows)
    assert f"Map support       median {summary['map_support']['median']:.2f}" in printed.out
    assert [float(row["stamp"]) for row in rows] == pytest.approx(walk.run.stamps_s, abs=1e-6)
    assert all(float(row["ms"]) > 0 and float(row["cov_xx"]) > 0 for row in rows)

    trajectory = read_tum_trajectory_file(tmp_path / "trajectory.tum")
    tracked = [float(row["stamp"]) for row in rows if row["state"] == "tracking"]
    assert trajectory.timestamps.tolist() == tracked
    assert summary["states"]["tracking"] == len(tracked) >= 25
    errors_m = trajectory.positions_xyz - walk.run.T_map_base(trajectory.timestamps)[:, :3, 3]
    rmse_m = np.sqrt(np.mean(np.sum(errors_m**2, axis=1)))
    assert rmse_m < 0.1
    assert summary["errors"]["rmse_m"] == pytest.approx(rmse_m, abs=1e-5)
    assert f"RMSE {rmse_m:.3f} m" in printed.out
    assert summary["base_frame"] == "base_link"
    assert "base_link" in printed.out


@pytest.mark.parametrize(
    ("site", "recording", "map_name", "reference", "most_m"),
    [
        ("newer-college-quad", ".", "new_college.bt", "reference_in_octomap.tum", 0.30),
        ("kitti-drive", "drive", "map.pcd", "reference.tum", 0.12),
    ],
)
def test_real_recordings_are_tracked(
    shared_data, spfloc, results, tmp_path, site, recording, map_name, reference, most_m
):
    folder = shared_data / site
    flags = ["--reference", folder / reference, "--initial-pose", "reference", "--output", tmp_path]
    spfloc("replay", folder / recording, "--map", folder / map_name, *flags)
    summary = results(tmp_path)[0]
    assert summary["tracked_share"] >= 0.95
    assert summary["errors"]["rmse_m"] < most_m


def test_the_seed_and_the_saved_configuration_repeat_a_run(walk, spfloc, tmp_path):
    flags = ["--particles", 20, "--start", 0.45, "--max-scans", 12]
    spfloc(*walk.replay(tmp_path / "a", "--seed", 3, *flags))
    spfloc(*walk.replay(tmp_path / "other", "--seed", 4, *flags))
    spfloc("replay", walk.bag, "--config", tmp_path / "a/config.yaml", "--output", tmp_path / "b")
    a, b, other = (contents(tmp_path / name) for name in ("a", "b", "other"))
    assert a["trajectory.tum"] == b["trajectory.tum"] != other["trajectory.tum"]
    assert a["config.yaml"] == b["config.yaml"]
    assert a["scans.csv"].count(b"\n") == 13
    assert a["scans.csv"].splitlines()[1].startswith(b"1700000000.500000,")


def test_later_sources_of_settings_win(walk, spfloc, tmp_path):
    (tmp_path / "p.yaml").write_text("points_topic: /points\nseed: 5\nparticles: 9\n")
    flags = ["--preset", "newer-college-2021", "--config", tmp_path / "p.yaml", "--max-scans", 1]
    printed = spfloc(*walk.replay(tmp_path, "--particles", 11, "--set", "deskew=false", *flags))
    used = read_parameters(tmp_path / "config.yaml")
    names = ["base_frame_id", "points_topic", "seed", "particles", "deskew"]
    assert [used[name] for name in names] == ["base", "/points", 5, 11, False]
    assert "overrides the preset's points_topic" in printed.err


def test_a_rough_pose_with_negative_numbers_may_precede_the_recording(
    walk, spfloc, results, tmp_path
):
    x, y, _, _, _, yaw = xyz_rpy_from_pose(walk.run.T_map_base(walk.run.stamps_s[0]))
    pose = [f"{value:e}" for value in (x - 0.5, y + 0.5, yaw % (2 * np.pi) - 2 * np.pi)]
    flags = ["--map", walk.map, "--output", tmp_path, "--reference", walk.reference]
    spfloc("replay", "--initial-pose", *pose, walk.bag, *flags)
    assert read_parameters(tmp_path / "config.yaml")["initial_pose.yaw"] == float(pose[2]) < 0
    assert results(tmp_path)[0]["errors"]["median_m"] < 0.1


def test_a_start_from_the_reference_takes_its_pose_at_the_first_scan(walk, spfloc, tmp_path):
    flags = ["--initial-pose", "reference", "--reference", walk.reference, "--start", 1.95]
    spfloc(*walk.replay(tmp_path, *flags, "--max-scans", 1, start=False))
    used = read_parameters(tmp_path / "config.yaml")
    truth_m = walk.run.T_map_base(walk.run.stamps_s[20])[:3, 3]
    assert [used[f"initial_pose.{axis}"] for axis in "xyz"] == pytest.approx(truth_m, abs=1e-5)


def test_a_start_that_the_first_scan_overrules_gets_a_notice(walk, spfloc, tmp_path):
    assert not spfloc(*walk.replay(tmp_path / "right", "--max-scans", 1)).err
    wrong = ["--max-scans", 1, "--initial-pose", 10, 5, 0]
    printed = spfloc(*walk.replay(tmp_path / "wrong", *wrong, start=False))
    assert "m from the initial pose" in printed.err


def test_a_run_that_never_localizes_finishes_and_says_so(walk, spfloc, results, tmp_path):
    flags = ["--set", "min_range_m=99", "--max-scans", 3, "--reference", walk.reference]
    printed = spfloc(*walk.replay(tmp_path, *flags, start=False))
    summary, rows = results(tmp_path)
    assert "Never localized in 3 scans" in printed.out
    assert "--initial-pose" in printed.out
    assert (summary["localized"], summary["errors"], summary["unusable_scans"]) == (False, None, 3)
    assert {(row["state"], row["x"]) for row in rows} == {("searching", "")}
    assert (tmp_path / "trajectory.tum").read_text() == ""
    assert "never localized" in spfloc("evaluate", tmp_path, walk.reference).out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--initial-pose 1 2", "needs 7 or 3 values"),
        ("--initial-pose 1 2 x", "'x' is not a finite number"),
        ("--initial-pose 1 -inf 0", "'-inf' is not a finite number"),
        ("--initial-pose 1 2 90", "radians"),
        ("--initial-pose 1 2 3 0 0 0 0", "quaternion"),
        ("--initial-pose -1e30 0 0", "initial_pose.x"),
        ("--initial-pose reference", "--reference"),
        ("--align", "--reference"),
        ("--particles 0", "particles is 0"),
        ("--particles many", "whole number"),
        ("--start -1e3", "start_s is -1000"),
        ("--start 1e3", "--start"),
        ("--method ekf", "one of spf"),
        ("--preset oxford", "newer-college-2020"),
        ("--set partcles=5", "'particles'"),
        ("--set particles", "NAME=VALUE"),
        ("--config missing.yaml", "missing.yaml"),
        ("--reference missing.tum", "missing.tum"),
        ("--map missing.pcd", "missing.pcd"),
        ("--points-topic /velodyne", "/points"),
        ("--base-frame torso", "torso"),
        ("--frobnicate", "--frobnicate"),
        ("--seed", "expected one argument"),
        ("--reference {reference} --reference-offset -1e5", "do not overlap"),
        ("--output {reference}/run", "not a folder"),
    ],
)
def test_unusable_input_gets_one_line_and_leaves_nothing(walk, refusal, tmp_path, flags, words):
    command = walk.replay(tmp_path / "run", "--set", "map_cache=false", start=False)
    flags = flags.format(reference=walk.reference).split()
    assert words in refusal(*command, *flags)
    assert not contents(tmp_path)


def test_earlier_results_go_only_when_asked_and_only_for_new_ones(
    walk, spfloc, refusal, results, at_scan, tmp_path
):
    (tmp_path / "notes.txt").write_text("mine")
    spfloc(*walk.replay(tmp_path, "--max-scans", 2))
    earlier = contents(tmp_path)
    assert "--overwrite" in refusal(*walk.replay(tmp_path))
    refusal(*walk.replay(tmp_path, "--overwrite", "--points-topic", "/none"))
    at_scan(3, damaged_cloud)
    assert "damaged cloud" in refusal(*walk.replay(tmp_path, "--overwrite"))
    assert contents(tmp_path) == earlier

    spfloc(*walk.replay(tmp_path, "--overwrite", "--max-scans", 4))
    assert len(results(tmp_path)[1]) == 4
    assert contents(tmp_path).keys() == earlier.keys()


def test_a_failure_midway_keeps_its_scans(walk, refusal, results, at_scan, tmp_path):
    at_scan(4, damaged_cloud)
    assert "a damaged cloud" in refusal(*walk.replay(tmp_path))
    summary, rows = results(tmp_path)
    assert (summary["status"], summary["failure"], len(rows)) == ("failed", "a damaged cloud", 3)
    assert "--overwrite" in refusal(*walk.replay(tmp_path))


def test_ctrl_c_keeps_what_was_computed(walk, results, at_scan, tmp_path):
    at_scan(7, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert main(walk.replay(tmp_path, "--reference", walk.reference)) == 130
    summary, rows = results(tmp_path)
    assert (summary["status"], summary["scans"], len(rows)) == ("interrupted", 7, 7)
    assert summary["errors"]["rmse_m"] < 0.2
    assert set(contents(tmp_path)) == set(RESULT_FILES)


def test_ctrl_c_before_the_first_estimate_leaves_nothing(walk, at_scan, tmp_path):
    at_scan(1, lambda: os.kill(os.getpid(), signal.SIGINT))
    assert main(walk.replay(tmp_path / "run")) == 130
    assert not contents(tmp_path)


def test_the_module_shows_a_progress_bar_on_a_terminal(walk, tmp_path):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [sys.executable, "-m", "spf_localization", *walk.replay(tmp_path, "--max-scans", 5)]
    subprocess.run(command, stderr=terminal, cwd=Path(__file__).parents[2], check=True)
    assert "5/5" in os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)
