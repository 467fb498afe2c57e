"""The folders that mapping tools leave, and trajectories that are given as maps."""

import numpy as np
import pytest
from bag_writers import pose

from spf_localization.errors import InputError
from spf_localization.io.maps.map_file import map_info, open_map, write_map
from spf_localization.io.trajectories.trajectory import tum_line

POINTS = np.random.default_rng(0).uniform(-9, 9, (60, 3))
POSES = [pose(t, yaw=t / 9) for t in range(60)]
TUM = "".join(tum_line(t / 10, T) for t, T in enumerate(POSES))
LIO_SAM = ["GlobalMap", "CornerMap", "SurfMap", "trajectory", "transformations"]


def test_an_autoware_map(tmp_path):
    (tmp_path / "pointcloud_map.pcd").mkdir()
    (tmp_path / "pointcloud_map_metadata.yaml").write_text("x_resolution: 20\n")
    for index in range(2):
        write_map(tmp_path / f"pointcloud_map.pcd/{index}_0.pcd", POINTS)
    assert (
        map_info(tmp_path)["points"] == map_info(tmp_path / "pointcloud_map.pcd")["points"] == 120
    )


@pytest.mark.parametrize(
    ("saved", "read"),
    [
        (LIO_SAM, ["GlobalMap"]),
        (LIO_SAM[1:], ["CornerMap", "SurfMap"]),
        (["cloudGlobal", "cloudSurf", "trajectory"], ["cloudGlobal"]),
        (["a", "b", "trajectory"], ["a", "b"]),
    ],
)
def test_a_slams_save_folder(tmp_path, saved, read):
    for name in saved:
        write_map(tmp_path / f"{name}.pcd", POINTS)
    map_file = open_map(tmp_path)
    assert [file.stem for file in map_file.files] == read
    (notice,) = map_file.notices
    assert "trajectory.pcd" in notice.partition("and not")[2]


def test_a_glim_dump_is_refused_until_it_holds_an_export(tmp_path):
    for name in ("traj_lidar.txt", "odom_imu.txt", "graph.txt"):
        (tmp_path / name).write_text("num_submaps: 3\n" if name == "graph.txt" else TUM)
        with pytest.raises(InputError, match=r"GLIM dump.*export the points as a PLY"):
            open_map(tmp_path)
    write_map(tmp_path / "site.ply", POINTS)
    assert map_info(tmp_path)["points"] == 60


@pytest.mark.parametrize(
    "text",
    [
        TUM,
        TUM.replace("\n", " 7 ok\n").replace(".", ","),
        "t,x,y,z,qx,qy,qz,qw\n" + TUM.replace(" ", ","),
        "".join(" ".join(map(str, T[:3].ravel())) + "\n" for T in POSES),
    ],
    ids=["tum", "more-columns", "named", "kitti"],
)
def test_a_trajectory_is_never_a_map(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    for path in (tmp_path, tmp_path / "a.txt"):
        with pytest.raises(InputError, match="is a trajectory, not a map"):
            map_info(path)


def test_sorted_points_with_normals_and_a_curvature_are_a_map(tmp_path):
    normals = POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True)
    rows = np.column_stack([np.sort(POINTS, axis=0), np.ones(60), normals, np.zeros(60)])
    np.savetxt(tmp_path / "a.txt", rows)
    assert map_info(tmp_path)["points"] == 60
