from dataclasses import replace

import numpy as np
import pytest

from spf_localization import Config, Localizer, PointMap, State, load_map
from spf_localization.geometry import local, pose_from_xyz_rpy
from spf_localization.io.maps.map_file import write_map
from spf_localization.localization.search import lattice
from spf_localization.localization.search.levelling import levellings
from spf_localization.mapping import places
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.up import axis_name
from spf_localization.simulation import city, sites
from spf_localization.simulation.demo_walk import demo_run

TILTED = pose_from_xyz_rpy([40, -70, 9, 0.2, -0.15, 1.0])
UPSTAIRS = pose_from_xyz_rpy([0, 0, 25, 0, 0, 0])


@pytest.fixture(scope="module")
def storeys():
    """A crossing of streets, with its twin above it, in a tilted frame."""
    points = np.vstack(list(city.survey(2, spacing_m=0.5)))
    points = points[np.abs(points[:, :2] - 100).max(axis=1) < 85]
    points = np.vstack([points, points + UPSTAIRS[:3, 3]])
    point_map = PointMap.from_points(points @ TILTED[:3, :3].T + TILTED[:3, 3], voxel_m=0.5)
    assert len(point_map.stands) > places.MIN_INDEXED_STANDS
    return point_map


def placings(point_map, points_base, sensor_m):
    levelling = levellings(points_base, sensor_m)[0][0]
    work = lattice.best_placings(point_map, point_map.stands, points_base, levelling, 100)
    while True:
        try:
            next(work)
        except StopIteration as finished:
            return finished.value


def holds(poses, T_local_base):
    errors = local(T_local_base, poses)
    near = np.linalg.norm(errors[:, :3], axis=1) < 1.5
    return bool((near & (np.linalg.norm(errors[:, 3:], axis=1) < 0.15)).any())


@pytest.mark.parametrize(("seed", "view_deg"), [(0, 360), (1, 70), (4, 70)])
def test_the_index_finds_a_place_and_its_twin_as_the_whole_lattice_does(
    storeys, seed, view_deg, monkeypatch
):
    # As small a share of this map as the usual shortlist is of a district.
    monkeypatch.setattr(lattice, "SHORTLISTED", 1500)
    run = city.drive(2, seed)
    run = replace(run, lidar=replace(run.lidar, columns=256, horizontal_fov_deg=view_deg))
    sensor_m = run.T_base_sensor[:3, 3]
    points = run.scan(0).points_sensor.astype(float) + sensor_m
    points = points[np.isfinite(points).all(axis=1)]
    points = points[one_per_cell(points, 0.8)]
    truths = TILTED @ np.array([np.eye(4), UPSTAIRS]) @ run.T_map_base(run.stamps_s[0])
    truths[:, :3, 3] -= storeys.origin_m
    for point_map in (storeys, replace(storeys, index=None)):
        poses = placings(point_map, points, sensor_m)
        assert [holds(poses, truth) for truth in truths] == [True, True]


@pytest.mark.parametrize(("axis", "roll", "pitch"), [("y", -90, 0), ("y", 90, 0), ("x", 0, 90)])
def test_a_map_with_another_up_axis_is_found_with_a_notice(tmp_path, caplog, axis, roll, pitch):
    T_map_site = pose_from_xyz_rpy([0, 0, 0, *np.radians([roll, pitch, 0])])
    run = replace(demo_run(), T_map_site=T_map_site)
    write_map(tmp_path / "site.pcd", run.site.survey(0.2) @ T_map_site[:3, :3].T)
    localizer = Localizer(load_map(tmp_path / "site.pcd", Config(map_cache=False)))
    assert f"{axis} up, not +z" in caplog.text
    for index in range(20):
        estimate = localizer.update(run.scan(index), run.T_base_sensor)
        if estimate.state is State.TRACKING:
            break
    assert estimate.state is State.TRACKING
    assert np.abs(local(run.T_map_base(estimate.stamp_s), estimate.T_map_base)).max() < 0.2


def test_open_ground_shows_that_its_map_is_upside_down():
    points = sites.campus().survey(0.4)
    points = points[points[:, 0] > 100]
    assert axis_name(PointMap.from_points(points * (1, -1, -1), voxel_m=0.4).up) == "-z"


def test_a_corridor_keeps_z_up_unless_told_otherwise():
    points = sites.corridor(30).survey(0.25) * (1, 0.5, 1)
    assert axis_name(PointMap.from_points(points).up) == "+z"
    told = PointMap.from_points(points, up="-y")
    assert axis_name(told.up) == "-y"
    assert told.stands[:, 4].max() < -0.6
