import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spf_localization.io.maps.georeference_file import write_georeference
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.mapping.georeference import Georeference
from spf_localization.simulation import sites

POINTS = np.array([(1, 0, 0), (1, 0, 0), (1.02, 0, 0), (0, 2, 0), (0, 0, 3), (4, 5, 6)])
QUARTER = np.pi / 2


def read(path):
    return np.concatenate(list(open_map(path).chunks()))


@pytest.fixture(autouse=True)
def site(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    write_map("site.pcd", POINTS)


@pytest.fixture
def convert(spfloc):
    def run(*flags, output="new.ply"):
        printed = spfloc("map", "convert", "site.pcd", "--output", output, *flags)
        return read(output), printed.out

    return run


def test_without_flags_every_point_is_kept(convert):
    assert convert(output="site.csv")[0] == pytest.approx(POINTS)


@pytest.mark.parametrize(
    "pose",
    [
        (-10, 0, 0, 0, 0, QUARTER),
        (-10, 0, QUARTER),
        (-10, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5),
        (f"[-10, 0, 0, 0, 0, {QUARTER}]",),
    ],
)
def test_the_steps_are_scale_transform_crop_voxel(pose, convert):
    flags = ("--voxel", 0.7, "--crop", -15, -1, -9, 3, "--transform", *pose, "--scale", 2)
    expected = [(-10, 6.04 / 3, 0), (-14, 0, 0), (-10, 0, 6)]
    assert convert(*flags)[0] == pytest.approx(np.array(expected), abs=1e-5)


def test_a_box_of_six_values_cuts_heights_too(convert):
    assert convert("--crop", "-inf", -9, 1, 9, 9, 4)[0].tolist() == [[0, 0, 3]]


@pytest.mark.parametrize("origin_m", [(0, 0, 0), (5e5, 5e6, 0)])
def test_an_inverted_map_is_levelled_in_place_and_waypoints_can_follow(origin_m, convert, spfloc):
    true = sites.yard().survey(0.3)
    old = Rotation.from_euler("xy", (170, 5), degrees=True).apply(true) + origin_m
    write_map("site.pcd", old)
    new, printed = convert("--level")
    assert np.ptp(new[:, 2] - true[:, 2]) < 0.2
    assert np.linalg.norm(new.mean(axis=0) - origin_m) < 20
    matrix = np.array([row.split() for row in re.findall(r"New . +\[(.*?)\]", printed)], float)
    assert np.abs(old @ matrix[:, :3].T + matrix[:, 3] - new).max() < 1e-3
    flags = re.search("Transform +(.*)", printed)[1].split()
    assert np.abs(convert(*flags, output="again.pcd")[0] - new).max() < 1e-3
    spfloc("map", "grid", "new.ply", "--output", "grid.yaml")


def test_points_stay_where_they_are_on_the_globe(convert, refusal):
    georeference = Georeference("EPSG:32632", (5e5, 5.4e6, 100.0), 0.3)
    write_georeference("site.pcd", georeference)
    before = Path("site_georeference.yaml").read_bytes()
    new = convert("--transform", 5, 6, 7, 0.1, 0.2, 0.3)[0]
    moved = open_map("new.ply").georeference()
    assert moved.to_wgs84(new[-1])[:2] == pytest.approx(
        georeference.to_wgs84(POINTS[-1])[:2], 1e-10
    )
    words = ("map", "convert", "site.pcd", "--output", "site.ply", "--overwrite")
    assert "share its georeference" in refusal(*words, "--transform", 1, 2, 3)
    convert(output="site.ply")
    assert Path("site_georeference.yaml").read_bytes() == before


def test_an_earlier_map_s_georeference_does_not_stay(convert):
    write_georeference("new.ply", Georeference("EPSG:32632"))
    convert("--overwrite")
    assert open_map("new.ply").georeference() is None


def test_the_map_is_never_written_over(refusal):
    Path("link.pcd").symlink_to("site.pcd")
    Path("other.pcd").write_text("kept")
    for output in ("site.pcd", "link.pcd"):
        words = ("map", "convert", "site.pcd", "--scale", 2, "--overwrite", "--output", output)
        assert "the map itself" in refusal(*words)
    assert "--overwrite" in refusal("map", "convert", "site.pcd", "--output", "other.pcd")
    Path("other.pcd").unlink()
    assert "a tile" in refusal("map", "convert", ".", "--output", "new.pcd")
    assert read("site.pcd") == pytest.approx(POINTS)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--scale 0", "above zero"),
        ("--scale 1e308", "reach past"),
        ("--voxel nan", "above zero"),
        ("--voxel 1e-9", "too fine"),
        ("--transform 1 2", "ROLL PITCH YAW"),
        ("--transform 0 0 0 90 0 0", "90 degrees would be 1.5707"),
        ("--transform 0 0 0 0 0 0 0", "quaternion"),
        ("--transform inf 0 0", "finite"),
        ("--crop 1 1 0 0", "XMIN"),
        ("--crop 50 50 60 60", "spans 0.0 0.0 0.0 to 4.0 5.0 6.0"),
        ("--level", "no ground or walls"),
    ],
)
def test_bad_steps_are_refused_and_nothing_is_written(flags, cause, refusal):
    assert cause in refusal("map", "convert", "site.pcd", "--output", "new.pcd", *flags.split())
    assert [path.name for path in Path().iterdir()] == ["site.pcd"]
