"""Georeferences from parameters, LAS records and Autoware's file, against known points."""

import subprocess
import sys

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from map_writers import write_las

from spf_localization import Config, InputError, Localizer, load_map
from spf_localization.io.maps.autoware import read_projector
from spf_localization.io.maps.map_file import open_map, write_map
from spf_localization.mapping.georeference import Georeference

FLOOR = np.mgrid[0:6:0.25, 0:6:0.25, 0:1].reshape(3, -1).T
GEOD = pyproj.Geod(ellps="WGS84")
MGRS = "projector_type: MGRS\nvertical_datum: WGS84\nmgrs_grid: 54SUE\n"


def projector(tmp_path, text):
    (tmp_path / "map_projector_info.yaml").write_text(text)
    return read_projector(tmp_path / "map_projector_info.yaml")


def with_origin(kind, latitude, longitude, more=""):
    origin = f"  latitude: {latitude} # [deg]\n  longitude: {longitude}\n  altitude: 20\n"
    return f"projector_type: {kind}\nvertical_datum: WGS84\nmap_origin:\n{origin}{more}"


def test_parameters_place_the_map_frame_in_the_crs():
    # On zone 32's central meridian, at the equator, UTM is (500 km, 0) by definition.
    values = {"map_in_crs.x": 499_990, "map_in_crs.z": 30, "map_in_crs.yaw": np.pi / 2}
    georeference = Config(map_crs="EPSG:32632").updated(values).georeference()
    assert georeference.to_map(0, 9, 35) == pytest.approx([0, -10, 5], abs=1e-6)
    assert georeference.to_wgs84(np.array([0, -10, 5])) == pytest.approx((0, 9, 35), abs=1e-9)


@pytest.mark.parametrize(
    ("crs", "latitude", "longitude"),
    [
        ("EPSG:32633", 69.6, 18.9),
        ("EPSG:32756", -33.9, 151.2),
        # In feet; with the northing first; with axes to the west and south.
        ("EPSG:2263", 40.7, -74.0),
        ("EPSG:6677", 35.7, 139.7),
        ("EPSG:2053", -26.2, 28.0),
    ],
)
@given(azimuth=st.floats(0, 360), yaw=st.floats(-3, 3))
def test_a_step_on_the_globe_is_that_step_in_the_map(crs, latitude, longitude, azimuth, yaw):
    georeference = Georeference(crs, (100, 200, 0), yaw)
    there_longitude, there_latitude, _ = GEOD.fwd(longitude, latitude, azimuth, 100)
    here = georeference.to_map(latitude, longitude, 0)
    there = georeference.to_map(there_latitude, there_longitude, 0)
    step_enu = 100 * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth)), 0])
    step_map = georeference.R_map_enu(latitude, longitude) @ step_enu
    assert there - here == pytest.approx(step_map, abs=0.05)
    assert georeference.to_wgs84(here) == pytest.approx((latitude, longitude, 0), abs=1e-7)


@pytest.mark.parametrize(
    ("crs", "cause"),
    [
        ("EPSG:999999", "does not know the CRS 'EPSG:999999': write it like EPSG:32632"),
        ("utm\n32", "does not know"),
        ("EPSG:4326", "is not projected: .* UTM zone"),
        ("EPSG:4978", "is not projected"),
    ],
)
def test_a_bad_crs_is_refused_in_one_line_before_the_map_is_prepared(tmp_path, crs, cause):
    write_map(tmp_path / "map.pcd", FLOOR)
    config = Config(map_crs=crs, map_cache_dir=str(tmp_path / "cache"))
    with pytest.raises(InputError, match=f"^map_crs .*{cause}[^\n]*$"):
        load_map(tmp_path / "map.pcd", config)
    assert not (tmp_path / "cache").exists()


def test_without_pyproj_only_what_needs_it_is_refused(tmp_path):
    for name in ("map.pcd", "map.las"):
        write_map(tmp_path / name, FLOOR)
    (tmp_path / "map_projector_info.yaml").write_text(MGRS)
    script = """if True:
        import sys
        sys.modules["pyproj"] = None
        from spf_localization import *
        print(load_map("map.pcd").georeference)
        for arguments in (("map.pcd", Config(map_crs="EPSG:32632")), ("map.las",)):
            try:
                load_map(*arguments)
            except InputError as error:
                print(error)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    first, *refusals = done.stdout.decode().splitlines()
    assert first == "None" and len(refusals) == 2
    assert all("pip install pyproj" in line for line in (*refusals, done.stderr.decode()))


@pytest.mark.parametrize("version", ["1.2", "1.4"], ids=["GeoTIFF keys", "WKT"])
@pytest.mark.parametrize(("crs", "unit_m"), [("EPSG:32618", 1.0), ("EPSG:2263", 1200 / 3937)])
def test_a_las_map_lies_where_its_records_say(tmp_path, version, crs, unit_m):
    corner = np.round(pyproj.Transformer.from_crs(4326, crs).transform(40.7, -74.0))
    points = FLOOR / unit_m + [*corner, 0]
    write_las(tmp_path / "map.las", dict(zip("xyz", points.T, strict=True)), version, crs)
    for _ in ("prepared", "cached"):
        point_map = load_map(tmp_path / "map.las")
        least_m = point_map.overview(1000).min(axis=0)
        assert point_map.georeference.to_map(40.7, -74.0, 0) == pytest.approx(least_m, abs=0.6)
    # Parameters win.
    config = Config(map_crs="EPSG:32632")
    assert "32N" in Localizer(point_map, config).georeference.name
    assert "32N" in Localizer(load_map(tmp_path / "map.las", config)).georeference.name


def test_heights_above_a_geoid_are_not_passed_off_as_ellipsoidal(tmp_path):
    write_las(
        tmp_path / "map.las", dict(zip("xyz", FLOOR.T, strict=True)), "1.4", "EPSG:26918+5703"
    )
    on_geoid = projector(tmp_path, MGRS.replace("WGS84", "EGM2008"))
    for georeference in (open_map(tmp_path / "map.las").georeference(), on_geoid):
        latitude, _, altitude = georeference.to_wgs84(np.array([50_000, 40_000, 10]))
        assert np.isfinite(latitude) and np.isnan(altitude)


def test_an_mgrs_square_matches_autowares_own_figures(tmp_path):
    position_m = projector(tmp_path, MGRS).to_map(35.62426, 139.74252, 10)
    assert position_m == pytest.approx([86_128, 43_002, 10], abs=1)


@pytest.mark.parametrize(
    ("square", "latitude", "longitude"),
    [
        # Honolulu, Washington, Paris, Sydney, Rio de Janeiro and Longyearbyen.
        ("4QFJ", 21.31, -157.86),
        ("18SUJ", 38.89, -77.04),
        ("31UDQ", 48.86, 2.29),
        ("56HLH", -33.86, 151.21),
        ("23KPQ", -22.95, -43.21),
        ("33XWG", 78.22, 15.65),
    ],
)
def test_cities_lie_in_their_mgrs_squares(tmp_path, square, latitude, longitude):
    x, y, _ = projector(tmp_path, MGRS.replace("54SUE", square)).to_map(latitude, longitude)
    assert 0 < x < 1e5 and 0 < y < 1e5


@pytest.mark.parametrize(
    ("kind", "more", "scale"),
    [
        ("LocalCartesian", "", 1),
        ("TransverseMercator", "", 0.9996),
        ("TransverseMercator", "scale_factor: 0.9999", 0.9999),
    ],
)
def test_a_local_projection_points_north_from_its_origin(tmp_path, kind, more, scale):
    georeference = projector(tmp_path, with_origin(kind, 35.6, 139.7, more))
    longitude, latitude, _ = GEOD.fwd(139.7, 35.6, 0, 1000)
    assert georeference.to_map(latitude, longitude, 25) == pytest.approx(
        [0, 1000 * scale, 5], abs=1e-3
    )


@pytest.mark.parametrize(
    ("latitude", "longitude", "epsg"),
    [(35.6, 139.7, 32654), (-33.9, 18.4, 32734), (60.4, 5.3, 32632), (78.9, 11.9, 32633)],
)
def test_local_utm_is_the_origins_zone_shifted(tmp_path, latitude, longitude, epsg):
    georeference = projector(tmp_path, with_origin("LocalCartesianUTM", latitude, longitude))
    utm = pyproj.Transformer.from_crs(4326, epsg).transform
    there = (latitude + 0.01, longitude + 0.01)
    expected_m = np.subtract(utm(*there), utm(latitude, longitude))
    assert georeference.to_map(*there)[:2] == pytest.approx(expected_m, abs=1e-3)


@pytest.mark.parametrize("named", [".", "pointcloud_map.pcd", "pointcloud_map.pcd/../lone.pcd"])
def test_autowares_file_is_found_however_its_map_is_named(tmp_path, named):
    (tmp_path / "pointcloud_map.pcd").mkdir()
    for path in ("pointcloud_map.pcd/0_0.pcd", "lone.pcd"):
        write_map(tmp_path / path, FLOOR)
    assert open_map(tmp_path / named).georeference() is None
    projector(tmp_path, MGRS)
    assert "54N" in open_map(tmp_path / named).georeference().name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("projector_type: Local", ""),
        ("projector_type: local", ""),
        ("", "is empty"),
        ("projector_type: [", "not valid YAML"),
        ("projector_type: Mercator", "'Mercator': choose Local, MGRS"),
        (MGRS.replace("54SUE", "54SAE"), "name a 100 km square"),
        ("projector_type: MGRS", "name a 100 km square"),
        ("projector_type: LocalCartesian\nmap_origin: 3", "latitude is ''"),
        (with_origin("LocalCartesianUTM", 139.7, 35.6), "latitude is '139.7'"),
    ],
)
def test_a_map_loads_even_if_autowares_file_gives_nothing(tmp_path, caplog, text, cause):
    write_map(tmp_path / "map.pcd", FLOOR)
    (tmp_path / "map_projector_info.yaml").write_text(text)
    assert load_map(tmp_path / "map.pcd").georeference is None
    notices = [m for m in caplog.messages if "map_projector_info.yaml" in m]
    assert len(notices) == bool(cause) and cause in "".join(notices)


def test_map_in_crs_alone_gets_a_notice(tmp_path, caplog):
    write_map(tmp_path / "map.pcd", FLOOR)
    assert load_map(tmp_path / "map.pcd", Config(map_in_crs_x=5.0)).georeference is None
    assert "no effect without map_crs" in caplog.text
