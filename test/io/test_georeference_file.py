"""Tilted georeferences, and the file that holds one beside a map."""

import numpy as np
import pyproj
import pytest
from map_writers import write_las
from scipy.spatial.transform import Rotation

from spf_localization import Config, InputError, load_map
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.atomic import all_or_none
from spf_localization.io.maps.georeference_file import georeference_path, write_georeference
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.mapping.georeference import Georeference

FLOOR = np.mgrid[0:6:0.25, 0:6:0.25, 0:1].reshape(3, -1).T
ORIGIN_M = (451_200.0, 5_412_300.0, 310.0)
TILTED = Georeference("EPSG:32632", ORIGIN_M, 0.6, roll_rad=0.2, pitch_rad=-0.1)
POINT_M = np.array([120.0, -45.0, 7.0])
VERSION_1 = """\
format_version: 1
crs: EPSG:32632
map_in_crs:
  x: 451200.0
  y: 5412300.0
  z: 310.0
  roll: 0.2
  pitch: -0.1
  yaw: 0.6
ellipsoidal_heights: true
"""


@pytest.fixture
def site(tmp_path):
    write_map(tmp_path / "site.pcd", FLOOR)
    return tmp_path / "site.pcd"


def test_a_tilted_map_lies_where_its_angles_say():
    x, y, z = Rotation.from_euler("ZYX", [0.6, -0.1, 0.2]).apply(POINT_M) + ORIGIN_M
    latitude, longitude = pyproj.Transformer.from_crs(32632, 4326).transform(x, y)
    assert TILTED.to_wgs84(POINT_M) == pytest.approx((latitude, longitude, z), abs=1e-9)
    assert TILTED.to_map(latitude, longitude, z) == pytest.approx(POINT_M, abs=1e-6)
    # The axes that turn the covariance of map_fix.
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(longitude, latitude, 90, 10)
    step_m = TILTED.to_map(latitude, longitude, z + 3) - POINT_M
    assert step_m @ TILTED.R_map_enu(latitude, longitude) == pytest.approx([10, 0, 3], abs=0.01)


def test_without_a_height_a_point_has_a_place_only_on_a_level_map():
    latitude, longitude, _ = TILTED.to_wgs84(POINT_M)
    assert np.isnan(TILTED.to_map(latitude, longitude)).all()
    T_level_map = pose_from_xyz_rpy([0, 0, 0, 0.2, -0.1, 0])
    x, y, z = TILTED.moved(T_level_map).to_map(latitude, longitude)
    assert [x, y] == pytest.approx(T_level_map[:2, :3] @ POINT_M, abs=1e-6) and np.isnan(z)


@pytest.mark.parametrize("rpy", [(0.3, 0.2, -2), (np.pi, 0, 0), (0, np.pi / 2, 0)])
@pytest.mark.parametrize("is_ellipsoidal", [True, False])
@pytest.mark.parametrize(
    "crs", ["EPSG:2263", "EPSG:26918+5703", "+proj=tmerc +lat_0=49.0112 +lon_0=8.4229 +datum=WGS84"]
)
def test_moved_points_stay_put_on_the_globe_also_through_the_file(site, crs, is_ellipsoidal, rpy):
    old = Georeference(pyproj.CRS(crs), (3e5, 6e4, 20), is_ellipsoidal=is_ellipsoidal)
    T_new_old = pose_from_xyz_rpy([5, -700, 30, *rpy])
    write_georeference(site, old.moved(T_new_old))
    found = open_map(site).georeference().to_wgs84((T_new_old @ [*POINT_M, 1])[:3])
    assert found == pytest.approx(old.to_wgs84(POINT_M), abs=1e-8, nan_ok=True)


def test_a_cached_map_follows_its_file_and_parameters_win(site):
    assert load_map(site).georeference is None
    (site.parent / "site_georeference.yaml").write_text(VERSION_1)
    assert load_map(site).georeference.T_crs_map == pytest.approx(TILTED.T_crs_map, abs=1e-9)
    assert "33N" in load_map(site, Config(map_crs="EPSG:32633")).georeference.name
    write_georeference(site, None)
    assert load_map(site).georeference is None


def test_the_file_wins_over_las_records_and_autowares(tmp_path):
    write_las(tmp_path / "a.las", dict(zip("xyz", FLOOR.T, strict=True)), "1.4", "EPSG:32618")
    write_map(tmp_path / "b.pcd", FLOOR)
    (tmp_path / "map_projector_info.yaml").write_text("projector_type: MGRS\nmgrs_grid: 54SUE\n")
    for name, zone in (("a.las", "18N"), ("b.pcd", "54N")):
        assert zone in open_map(tmp_path / name).georeference().name
        write_georeference(tmp_path / name, TILTED)
        assert "32N" in open_map(tmp_path / name).georeference().name


@pytest.mark.parametrize("owner", ["tiles.v2", "tiles.v2/a.pcd"])
def test_a_folder_has_its_own_file_or_its_first_tiles(tmp_path, monkeypatch, owner):
    (tmp_path / "tiles.v2").mkdir()
    for name in ("a.pcd", "b.pcd"):
        write_map(tmp_path / "tiles.v2" / name, FLOOR)
    write_georeference(tmp_path / owner, TILTED)
    assert (tmp_path / f"{owner.removesuffix('.pcd')}_georeference.yaml").exists()
    monkeypatch.chdir(tmp_path / "tiles.v2")
    assert "32N" in open_map(".").georeference().name and not open_map(".").notices


def test_a_link_to_a_map_shares_its_file(site):
    write_georeference(site, TILTED)
    (link := site.with_name("current.pcd")).symlink_to(site.name)
    assert "32N" in open_map(link).georeference().name
    write_georeference(link, Georeference("EPSG:32633"))
    assert "33N" in open_map(site).georeference().name


def test_a_stale_file_goes_only_when_the_new_map_is_there(site):
    write_georeference(site, TILTED)
    with pytest.raises(KeyboardInterrupt), all_or_none():
        write_georeference(site, None)
        raise KeyboardInterrupt
    assert georeference_path(site).exists()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format_version: 2\npose: []\n", "format_version is '2'.*upgrade"),
        (VERSION_1.replace("0.6", "34.4"), "yaw is '34.4'"),
        (VERSION_1.replace("310.0", "310,5"), "z is '310,5'"),
        (VERSION_1.replace("pitch", "pich"), "pitch is ''"),
        (VERSION_1.replace("32632", "4326"), "not projected"),
        ("\0\0\0", "not valid YAML"),
    ],
)
def test_an_unusable_file_costs_one_line_and_not_the_map(site, text, said, caplog):
    georeference_path(site).write_text(text)
    with pytest.raises(InputError, match=f"site_georeference.yaml.*{said}"):
        open_map(site).georeference()
    assert load_map(site).georeference is None
    (notice,) = [r.getMessage() for r in caplog.records if r.levelname == "WARNING"]
    assert "site_georeference.yaml" in notice and "\n" not in notice


def test_a_file_cut_off_anywhere_is_refused(site):
    write_georeference(site, TILTED)
    text = georeference_path(site).read_text().rstrip()
    for length in range(len(text)):
        georeference_path(site).write_text(text[:length])
        with pytest.raises(InputError):
            open_map(site).georeference()
