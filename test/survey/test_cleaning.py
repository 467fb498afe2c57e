"""Removing what moved from simulated surveys, judged by the site's own geometry."""

from dataclasses import replace

import numpy as np
import pytest
from depot_surveys import PASSERS_BY, WALK, distances_m, driven, judged, kinds_of, placed, walked

from spf_localization.geometry import invert, pose_from_xyz_rpy, transform_points
from spf_localization.mapping.occupancy import FREE, OCCUPIED, occupancy_grid
from spf_localization.mapping.point_map import PointMap
from spf_localization.simulation import traffic
from spf_localization.simulation.lidar import Lidar
from spf_localization.survey.scans import Fan, PlacedScans, ScanStore
from spf_localization.survey.upkeep.cleaning import map_points
from spf_localization.survey.upkeep.sight import CONTESTED, THROUGH, UNSEEN, look


@pytest.fixture
def store():
    with ScanStore() as store:
        yield store


@pytest.fixture(scope="module")
def busy():
    run = walked(30, [traffic.carrier(WALK), traffic.van(), *PASSERS_BY])
    with ScanStore() as store:
        yield placed(run, store, error_m=0.02)


def test_a_busy_survey_loses_its_ghosts_keeps_thin_things_and_leaves_its_path_free(busy):
    points = map_points(busy, 0.2)
    before, after, losses = judged(*points)
    assert before > 0.08 and after < 0.02
    assert set(traffic.THIN_KINDS) < set(losses) and max(losses.values()) < 0.02
    beside_path = (np.abs(points.standing[:, :2] - (0, -7)) < (26, 8)).all(axis=1)
    grid = occupancy_grid(PointMap.from_points(points.standing[beside_path]))
    cells = grid.at(busy.T_map_base[:, :3, 3])
    # The ground of the first steps is hidden: under the sensor, then behind its carrier.
    assert OCCUPIED not in cells and (cells[30:] == FREE).all()


def test_any_frame_and_voxel_size_serve_and_progress_runs_to_its_end(busy):
    T_utm_site = pose_from_xyz_rpy([4e5, 5.5e6, 300, 1.1, -0.7, 2.0])
    scans = PlacedScans(busy._store, range(len(busy)), T_utm_site @ busy.T_map_base)
    reports = []
    points = map_points(scans, 0.35, progress=lambda *report: reports.append(report))
    _, after, losses = judged(*(transform_points(invert(T_utm_site), part) for part in points))
    assert after < 0.02 and losses["walls"] < 0.01
    assert len(np.unique(np.floor(points.standing / 0.35), axis=0)) == len(points.standing)
    assert reports == sorted(reports) and reports[-1] == (len(busy), len(busy))


def test_moving_things_can_be_kept(busy):
    standing, moving = map_points(busy, 0.2, keep_moving=True)
    assert (kinds_of(standing) == "ghost").mean() > 0.08 and moving.shape == (0, 3)


def test_nearly_nothing_is_removed_where_nothing_moves(store):
    scans = placed(driven(14, [], Lidar(16, 512, 30), 4.0, 0.5), store, error_m=0.04)
    standing, moving = map_points(scans, 0.2)
    assert len(moving) < 0.0005 * len(standing)
    assert max(judged(standing, moving)[2].values()) < 0.03


def test_a_carrier_with_only_sky_behind_is_removed_and_the_ground_at_the_start_is_not(store):
    mount = pose_from_xyz_rpy([0, 0, -0.7, 0, 0, 0])
    run = walked(6, [traffic.carrier(WALK, 0.5)], Lidar(32, 256, 100), T_base_sensor=mount)
    standing, moving = map_points(placed(run, store), 0.2)
    assert (kinds_of(moving) == "ghost").sum() > 200
    assert (kinds_of(standing) == "ghost").sum() < 5
    assert (np.abs(moving[:, 2]) < 0.02).sum() < 5


def test_a_van_that_parks_for_most_of_the_survey_is_removed(store):
    van = traffic.van(parked_s=(0, 14))
    run = replace(walked(22, [van]), route_start_s=12)
    standing, moving = map_points(placed(run, store), 0.2)
    left, removed = (
        ((distances_m(part, van(0)) < 0.1) & (part[:, 2] > 0.3)).sum()
        for part in (standing, moving)
    )
    assert left < 0.1 * removed


def test_no_scans_and_empty_scans_give_an_empty_map(store):
    store.add(0.0, [Fan(np.zeros(3), np.empty((0, 3)))])
    for count in (0, 1):
        points = map_points(PlacedScans(store, range(count), np.eye(4)[None][:count]), 0.2)
        assert points.standing.shape == points.moving.shape == (0, 3)


@pytest.mark.parametrize("rpy", [(0, 0, 0), (0, 0, np.pi), (0, np.pi / 2, 0), (0.4, -1.4, 2)])
def test_a_point_is_seen_through_only_with_rays_on_every_side(rpy):
    """A wall 10 m ahead, with a low board 5 m ahead that hides its foot."""
    y, z = np.mgrid[-3:3:0.07, -3:3:0.07].reshape(2, -1)
    ends = np.column_stack([np.full(len(y), 10.0), y, z]) * np.where(z < -1, 0.5, 1)[:, None]
    verdicts = {
        (5, 0, 0): THROUGH,
        (5, 0, -0.45): CONTESTED,
        (7, 0, -0.68): UNSEEN,
        (5, 1.48, 0): UNSEEN,
        (7, 0, -1.5): UNSEEN,
        (12, 0, 0): UNSEEN,
    }
    T = pose_from_xyz_rpy([1, 2, 3, *rpy])
    points = transform_points(T, np.array(list(verdicts), float))
    seen = look(transform_points(T, ends), points, T[:3, 3].copy())
    assert seen.tolist() == list(verdicts.values())
