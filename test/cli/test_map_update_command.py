"""`spfloc map update` on the demo's yard."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from spf_localization.cli.main import main
from spf_localization.geometry import pose_from_xyz_rpy, transform_points, xyz_quat_from_pose
from spf_localization.io.maps.georeference_file import write_georeference
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.mapping.georeference import Georeference
from spf_localization.simulation import sites
from spf_localization.simulation.site import box


def read(path):
    return np.vstack(list(open_map(path).chunks()))


def rows(points):
    return set(map(tuple, points.tolist()))


@pytest.fixture
def yard(walk, tmp_path):
    return shutil.copy(walk.map, tmp_path / "yard.pcd")


def test_the_new_map_is_the_old_with_the_reported_changes_in_any_frame(walk, tmp_path, spfloc):
    T_map_site = pose_from_xyz_rpy([500_000, 30, 5_400_000, -np.pi / 2, 0, 0])
    old = tmp_path / "old.ply"
    crate = replace(
        walk.run.site, solids=[box((-10, -11, 0), (-7, -9.5, 1.5))], removed=[]
    ).survey()
    crate = crate[(crate[:, 2] > 0.1) & (crate[:, 0] < 0)]
    write_map(old, transform_points(T_map_site, np.vstack([read(walk.map), crate])))
    globe = Georeference.from_pose("EPSG:32632", pose_from_xyz_rpy([0, 0, 0, np.pi / 2, 0, 0]))
    write_georeference(old, globe)
    before, new = old.read_bytes(), tmp_path / "new.ply"
    run = replace(walk.run, T_map_site=T_map_site)
    start = xyz_quat_from_pose(run.T_map_base(run.stamps_s[0]))
    printed = spfloc("map", "update", old, walk.bag, "--initial-pose", *start, "--output", new)
    appeared, vanished = (read(tmp_path / f"new_{name}.ply") for name in ("appeared", "vanished"))
    assert old.read_bytes() == before
    assert rows(read(new)) == rows(read(old)) - rows(vanished) | rows(appeared)
    of_crate = rows(vanished) & rows(transform_points(T_map_site, crate))
    assert len(of_crate) > 0.5 * len(crate) and len(of_crate) > 0.9 * len(vanished)
    page = (tmp_path / "new_report.html").read_text()
    for points in (appeared, vanished):
        assert f"{len(points):,} points" in printed.out and f"{len(points):,} points" in page
    assert np.allclose(open_map(new).georeference().T_crs_map, globe.T_crs_map)


def test_a_georeference_beside_the_output_is_not_replaced_unasked(walk, yard, tmp_path, refusal):
    (tmp_path / "new_georeference.yaml").write_text("mine")
    line = refusal("map", "update", yard, walk.bag, "--output", tmp_path / "new.pcd")
    assert "new_georeference.yaml exists" in line


def test_overwriting_leaves_no_stale_file(walk, yard, tmp_path, spfloc, refusal):
    new, stale = tmp_path / "new.pcd", tmp_path / "new_georeference.yaml"
    new.write_text("old")
    stale.write_text("old")
    words = ["map", "update", yard, walk.bag, "--output", new, "--max-scans", 10]
    words += ["--initial-pose", "reference", "--reference", walk.reference]
    assert "--overwrite" in refusal(*words) and new.read_text() == "old"
    assert "10 of 10" in spfloc(*words, "--overwrite").out
    assert len(read(new)) > 10_000 and not stale.exists()


def test_a_recording_of_another_site_changes_nothing(walk, tmp_path, capsys):
    hall = tmp_path / "hall.pcd"
    write_map(hall, sites.round_hall(12).survey(0.25))
    words = ["map", "update", hall, walk.bag, "--output", tmp_path / "new.pcd", "--max-scans", 12]
    assert main([str(word) for word in (*words, "--initial-pose", 0, 0, 0)]) == 2
    assert "nothing is changed" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [hall]


@pytest.mark.parametrize("name", ["yard.pcd", "link.pcd", "hard.pcd", "other.pcd"])
def test_the_map_is_never_written_over(walk, yard, tmp_path, refusal, name):
    (tmp_path / "link.pcd").symlink_to(yard)
    (tmp_path / "hard.pcd").hardlink_to(yard)
    (tmp_path / "other_vanished.pcd").symlink_to(yard)
    words = ["map", "update", yard, walk.bag, "--output", tmp_path / name, "--overwrite"]
    assert "never written over" in refusal(*words)
    assert yard.read_bytes() == walk.map.read_bytes()


@pytest.mark.parametrize("name", ["tiles/new.pcd", "linked/new.pcd", "dangling.pcd"])
def test_nothing_is_written_among_the_tiles(walk, tmp_path, refusal, name):
    tiles = tmp_path / "tiles"
    tiles.mkdir()
    shutil.copy(walk.map, tiles)
    (tmp_path / "linked").symlink_to(tiles)
    (tmp_path / "dangling.pcd").symlink_to(tiles / "new.pcd")
    assert "as a tile" in refusal("map", "update", tiles, walk.bag, "--output", tmp_path / name)
