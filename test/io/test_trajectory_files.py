import numpy as np
import pytest
from bag_writers import T0, damage, pose
from evo.core.trajectory import PoseTrajectory3D
from evo.tools import file_interface as evo
from scipy.spatial.transform import Rotation

from spf_localization.errors import InputError
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory, tum_line

STAMPS_S = T0 + np.arange(8) * 0.125
POSES = np.array([pose(i, -2.5 * i, 0.25, 0.1, -0.2, 0.7 * i) for i in range(8)])
TUM = "".join(map(tum_line, STAMPS_S, POSES))
CSV = "#sec,nsec,x,y,z,qx,qy,qz,qw\n" + "".join(
    f"{int(t)},{round(t % 1 * 1e9)},{','.join(line.split()[1:])}\n"
    for t, line in zip(STAMPS_S, TUM.splitlines(), strict=True)
)


@pytest.fixture
def read(tmp_path):
    def run(content):
        path = tmp_path / "poses.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trajectory(path)

    return run


def test_files_pass_to_and_from_evo(read, tmp_path):
    written = PoseTrajectory3D(poses_se3=list(POSES), timestamps=STAMPS_S)
    evo.write_tum_trajectory_file(tmp_path / "tum", written)
    evo.write_kitti_poses_file(tmp_path / "kitti", written)
    for name in ("tum", "kitti"):
        trajectory = read_trajectory(tmp_path / name)
        assert trajectory.format == name
        np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-9)
    assert trajectory.stamps_s is None
    ours = read(TUM)
    theirs = evo.read_tum_trajectory_file(tmp_path / "poses.csv")
    np.testing.assert_allclose(theirs.poses_se3, ours.poses, atol=1e-9)


SAVED_AS = {
    "as is": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "german": lambda text: text.replace(",", ";").replace(" ", ";").replace(".", ","),
    "titled": lambda text: f"Données du 10 mars\n\n{text},,,\n\n".encode("cp1252"),
    "sorted backwards": lambda text: "\n".join(
        sorted(text.splitlines(), key=lambda s: (s[0] == "#", s))[::-1]
    ),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("kind", ["tum", "newer-college"])
def test_however_it_was_saved(read, kind, saved_as):
    trajectory = read(SAVED_AS[saved_as](TUM if kind == "tum" else CSV))
    assert trajectory.format == kind
    np.testing.assert_array_equal(trajectory.stamps_s, STAMPS_S)
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-6)


def test_the_comment_sign_may_move_with_its_column(read):
    rows = [",".join(line.split(",")[::-1]) for line in CSV.splitlines()]
    np.testing.assert_array_equal(read("\n".join(rows)).stamps_s, STAMPS_S)


def test_named_columns_in_another_order_with_nanoseconds(read):
    quats = Rotation.from_matrix(POSES[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]] * 0.993
    rows = [
        ",".join(map(str, [int(t * 1000) * 10**6, *q, *T[:3, 3]]))
        for t, q, T in zip(STAMPS_S, quats, POSES, strict=True)
    ]
    trajectory = read("\n".join(["timestamp,qw,qx,qy,qz,x,y,z", *rows]))
    np.testing.assert_allclose(trajectory.stamps_s, STAMPS_S, rtol=0, atol=1e-6)
    np.testing.assert_allclose(trajectory.poses, POSES, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TUM + "1600000009 1 2 3 0 0", "line 9: 6 values where 8"),
        (TUM + "1600000009 1 2 nan 0 0 0 1", "line 9: a value is NaN"),
        (TUM + "1600000009 1 2 3 0 0 0 0", "line 9: .* not a unit quaternion"),
        (TUM + "1600000009 1 2 #N/A 0 0 0 1", "line 9"),
        ("1.60E+09 1 2 3 0 0 0 1\n", "lost its digits"),
        ("".join(f"1600000000 {x} 2 3 0 0 0 1\n" for x in range(5)), "only 1 different stamps"),
        ("1 2 3\n4 5 6\n", "3 columns"),
        ("1 " * 12, "not a KITTI pose"),
        ("#sec,nsec,x,y,z,qx,qy,qz,qw\n", "no rows of numbers"),
        ("PK\x03\x04....", "workbook"),
    ],
)
def test_what_cannot_be_trusted_is_named(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_corruption_gives_finite_poses_or_one_line(read):
    rng, refused = np.random.default_rng(0), 0
    for text in [TUM, CSV] * 100:
        try:
            assert np.isfinite(read(damage(text.encode(), rng)).poses).all()
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert 0 < refused < 200


def test_poses_are_interpolated_but_not_across_gaps_or_ends():
    trajectory = Trajectory(np.array([0, 0.1, 0.2, 0.3, 5, 5.1, 5.2, 5.3]), POSES)
    poses, valid = trajectory.at([-0.1, 0.15, 2.0, 5.0, 5.302, 5.4])
    assert valid.tolist() == [False, True, False, True, True, False]
    np.testing.assert_allclose(poses[1], pose(1.5, -3.75, 0.25, 0.1, -0.2, 1.05), atol=1e-9)


def test_the_published_ground_truth(shared_data):
    quad = shared_data / "newer-college-quad"
    published = read_trajectory(quad / "registered_poses.csv")
    assert (len(published), published.format) == (26_559, "newer-college")
    moved = evo.read_tum_trajectory_file(quad / "reference.tum")
    poses, valid = published.at(moved.timestamps - 0.1)
    assert valid.all()
    np.testing.assert_allclose(poses, moved.poses_se3, atol=1e-3)
