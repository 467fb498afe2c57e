"""LIO-SAM's saved poses, laid out as PCL writes its PointXYZIRPYT."""

import numpy as np
import pytest

from spf_localization.errors import InputError
from spf_localization.io.trajectories.trajectory import read_trajectory

FIELDS = [(name, "<f4") for name in ("x", "y", "z", "intensity", "roll", "pitch", "yaw")]
FIELDS += [("time", "<f8")]
STAMPS_S = 1_592_423_496.123456 + np.array([0, 0.2, 1.0, 1.8, 30])


def key_poses(stamps_s=STAMPS_S):
    rows = [(k, -2 * k, 0.5, k, 0.3, -0.2, 1 + k / 8, t) for k, t in enumerate(stamps_s)]
    return np.array(rows, FIELDS)


def save(path, records, storage="binary"):
    names = records.dtype.names
    header = (
        f"# .PCD v0.7 - Point Cloud Data file format\nVERSION 0.7\nFIELDS {' '.join(names)}\n"
        f"SIZE {' '.join(str(records.dtype[name].itemsize) for name in names)}\n"
        f"TYPE{' F' * len(names)}\nCOUNT{' 1' * len(names)}\nWIDTH {len(records)}\nHEIGHT 1\n"
        f"VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(records)}\nDATA {storage}\n"
    )
    text = "".join(" ".join(f"{v:.8g}" for v in row) + "\n" for row in records.tolist())
    path.write_bytes(header.encode() + (text.encode() if storage == "ascii" else records.tobytes()))
    return path


@pytest.mark.parametrize(("storage", "first_s"), [("binary", STAMPS_S[0]), ("ascii", 12.5)])
def test_the_poses_turn_by_yaw_then_pitch_then_roll(tmp_path, storage, first_s):
    stamps_s = STAMPS_S - STAMPS_S[0] + first_s
    trajectory = read_trajectory(save(tmp_path / "a.pcd", key_poses(stamps_s), storage))
    (cr, cp, cy), (sr, sp, sy) = np.cos([0.3, -0.2, 1.25]), np.sin([0.3, -0.2, 1.25])
    expected = [
        [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr, 2],
        [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr, -4],
        [-sp, cp * sr, cp * cr, 0.5],
    ]
    assert trajectory.poses[2, :3] == pytest.approx(np.array(expected), abs=1e-6)
    assert trajectory.stamps_s - stamps_s == pytest.approx(0, abs=1e-6) and trajectory.is_of_lidar


def test_there_is_no_pose_between_keyframes_unless_they_are_close(tmp_path):
    trajectory = read_trajectory(save(tmp_path / "transformations.pcd", key_poses()))
    valid = trajectory.at(STAMPS_S[0] + np.array([0, 0.1, 0.6, 1.0, 1.1, 30]))[1]
    assert valid.tolist() == [True, True, False, True, False, True]


@pytest.mark.parametrize(
    ("records", "storage", "said"),
    [
        (np.zeros(5, FIELDS[:4]), "binary", "no roll, pitch, yaw, time.*give transformations.pcd"),
        (key_poses(), "ascii", "5 poses but only 1 different times.*save_map"),
        (key_poses([1, np.nan]), "binary", "pose 2 is not finite"),
        (key_poses([]), "binary", "holds no pose"),
    ],
    ids=["trajectory.pcd", "rounded times", "NaN", "empty"],
)
def test_what_is_no_trajectory_is_refused_with_the_remedy(tmp_path, records, storage, said):
    with pytest.raises(InputError, match=said):
        read_trajectory(save(tmp_path / "a.pcd", records, storage))
