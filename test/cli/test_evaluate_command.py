import json

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface

from spf_localization.evaluation.scan_log import HEADER
from spf_localization.geometry import pose_from_xyz_rpy, retract, xyz_quat_from_pose
from spf_localization.io.trajectories.trajectory import tum_line

STAMPS_S = 1.6e9 + 0.1 * np.arange(200)
ANGLE = np.linspace(0, 5, 200)
TRUTH = pose_from_xyz_rpy(
    np.column_stack([20 * np.cos(ANGLE), 9 * np.sin(ANGLE), ANGLE, 0 * ANGLE, ANGLE / 9, ANGLE])
)
NOISY = retract(TRUTH, np.random.default_rng(0).normal(0, [0.1] * 3 + [0.02] * 3, (200, 6)))


@pytest.fixture
def tum(tmp_path):
    def write(name, poses, stamps_s=STAMPS_S):
        (tmp_path / name).write_text("".join(map(tum_line, stamps_s, poses)))
        return tmp_path / name

    return write


@pytest.fixture
def evaluate(spfloc):
    return lambda *words: json.loads(spfloc("evaluate", *words, "--json").out)


@pytest.mark.parametrize("align", [False, True])
def test_errors_agree_with_evo(tum, evaluate, align):
    moved = pose_from_xyz_rpy([5e5, 5e6, 100, 0.1, 0, 2]) @ NOISY if align else NOISY
    paths = tum("estimate.tum", moved[20::2], STAMPS_S[20::2]), tum("reference.tum", TRUTH)
    ours = evaluate(*paths, *["--align"] * align)["errors"]

    pair = sync.associate_trajectories(*map(file_interface.read_tum_trajectory_file, paths))
    if align:
        pair[0].align(pair[1])
    position = metrics.APE(metrics.PoseRelation.translation_part)
    rotation = metrics.APE(metrics.PoseRelation.rotation_angle_deg)
    for metric in (position, rotation):
        metric.process_data(pair[::-1])
    theirs = {f"{k}_m": position.get_all_statistics()[k] for k in ("rmse", "mean", "median", "max")}
    theirs |= {f"rotation_{k}_deg": rotation.get_all_statistics()[k] for k in ("rmse", "max")}
    theirs |= {"q10_m": np.quantile(position.error, 0.1), "q90_m": np.quantile(position.error, 0.9)}
    assert {name: ours[name] for name in theirs} == pytest.approx(theirs, rel=1e-5)
    assert (ours["poses"], ours["aligned"]) == (90, align)


def test_nothing_is_aligned_unless_asked(tum, evaluate, spfloc):
    paths = tum("a.tum", pose_from_xyz_rpy([3, 4, 0, 0, 0, 0]) @ TRUTH), tum("b.tum", TRUTH)
    assert evaluate(*paths)["errors"]["rmse_m"] == pytest.approx(5, abs=1e-5)
    assert "add --align" in spfloc("evaluate", *paths).out
    assert "add --align" not in spfloc("evaluate", paths[1], paths[1]).out


def test_a_straight_path_cannot_be_aligned(tum, refusal):
    straight = tum("a.tum", pose_from_xyz_rpy(np.outer(ANGLE, [1, 0, 0, 0, 0, 0])))
    assert "line" in refusal("evaluate", straight, straight, "--align")


def test_stamps_that_do_not_overlap_get_a_message(tum, refusal, evaluate):
    paths = tum("a.tum", TRUTH), tum("b.tum", TRUTH, STAMPS_S + 1000)
    assert "do not overlap" in refusal("evaluate", *paths)
    assert evaluate(*paths, "--reference-offset", "-1e3")["errors"]["max_m"] < 1e-4


def test_kitti_poses_pair_by_row(tum, evaluate, refusal, tmp_path):
    np.savetxt(tmp_path / "kitti.txt", TRUTH[:, :3].reshape(-1, 12))
    expected = evaluate(tum("a.tum", NOISY), tum("b.tum", TRUTH))["errors"]
    assert evaluate(tmp_path / "a.tum", tmp_path / "kitti.txt")["errors"] == pytest.approx(
        expected, abs=1e-4
    )
    assert "by row" in refusal("evaluate", tum("short.tum", NOISY[1:]), tmp_path / "kitti.txt")


def test_a_run_is_scored_on_its_tracked_scans(tum, evaluate, tmp_path):
    states = np.array(["searching"] * 30 + ["tracking"] * 100 + ["lost"] * 20 + ["tracking"] * 50)
    tracked, poses = states == "tracking", NOISY.copy()
    poses[~tracked, 0, 3] += 50
    lines = [
        f"{stamp_s:.6f},{state},{','.join(tum_line(0, pose).split()[1:])},"
        "0.01,0,0,0.01,0,0.01,1,2.0,0.9,1,3,1,"
        f"{'0.8,on_map' if state == 'tracking' else '0,poor_fit'}\n"
        for stamp_s, state, pose in zip(STAMPS_S, states, poses, strict=True)
    ]
    (tmp_path / "scans.csv").write_text(HEADER + "\n" + "".join(lines))
    trajectory = tum("trajectory.tum", poses[tracked], STAMPS_S[tracked])
    reference = tum("reference.tum", TRUTH)

    figures = evaluate(tmp_path, reference)
    assert figures == evaluate(tmp_path / "scans.csv", reference) == evaluate(trajectory, reference)
    as_a_spreadsheet = (tmp_path / "scans.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "saved.csv").write_text(as_a_spreadsheet, encoding="utf-16")
    assert figures == evaluate(tmp_path / "saved.csv", reference)
    assert (figures["tracked_share"], figures["scans_to_localize"]) == (0.75, 31)
    assert figures["reasons"] == {"on_map": 150, "poor_fit": 50}
    assert figures["map_support"] == {"median": 0.8, "min": 0.8}
    assert figures["time_to_localize_s"] == pytest.approx(3.0)
    errors_m = np.linalg.norm(xyz_quat_from_pose(poses)[:, :3] - TRUTH[:, :3, 3], axis=1)[tracked]
    assert figures["errors"]["max_m"] == pytest.approx(errors_m.max(), abs=1e-5)
    assert figures["errors"]["inside_95_share"] == pytest.approx(np.mean(errors_m < 0.27955))
