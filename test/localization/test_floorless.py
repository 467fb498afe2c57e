from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import play, walk

from spf_localization import PointMap
from spf_localization.geometry import local, pose_from_xyz_rpy
from spf_localization.localization.search.lattice import best_placings
from spf_localization.localization.search.levelling import ways_to_level
from spf_localization.mapping import places, tiles
from spf_localization.mapping.hashing import one_per_cell
from spf_localization.mapping.up import axis_name
from spf_localization.simulation.random_sites import random_run

TILTED = pose_from_xyz_rpy([5, 5, -11, 0.1, -0.1, 2])
Y_UP = pose_from_xyz_rpy([0, 0, 0, -np.pi / 2, 0, 0])


def map_without_ground(run, is_cut=lambda points: True, top_m=np.inf):
    points = run.site.survey(0.15)
    heights_m = points[:, 2] - run.site.ground_z_m(points[:, :2])
    points = points[~((heights_m < 0.3) & is_cut(points)) & (heights_m < top_m)]
    return PointMap.from_points(points @ run.T_map_site[:3, :3].T + run.T_map_site[:3, 3])


def assert_placed(run, point_map):
    """One of the lattice's best few poses is near enough to the truth for ICP."""
    assert axis_name(point_map.up) == axis_name(run.T_map_site[:3, 2])
    points = run.scan(0).points_sensor.astype(float)
    sensor_m = run.T_base_sensor[:3, 3]
    points = points[np.isfinite(points).all(axis=1)] + sensor_m
    points = points[one_per_cell(points, 0.5)]
    way = ways_to_level(point_map, points, sensor_m, None, 0)[0]
    work = best_placings(point_map, point_map.stands, points, way, 20)
    with pytest.raises(StopIteration) as finished:
        while True:
            next(work)
    poses = finished.value.value
    poses[:, :3, 3] += point_map.origin_m
    errors = local(run.T_map_base(run.stamps_s[0]), poses)
    near = np.linalg.norm(errors[:, :3], axis=1) < 1.5
    assert (np.linalg.norm(errors[near, 3:], axis=1) < 0.15).any()


def test_a_global_start_in_a_map_with_no_ground():
    run = replace(random_run(600), seconds=0.5)
    played = play(run, map_without_ground(run), start=None)
    assert played.error_m.max() < 0.5 and played.error_m[-1] < 0.3


@pytest.mark.parametrize("seed", [600, 601, 602, 603], ids=["streets", "park", "offices", "depot"])
def test_the_first_search_places_the_scan_in_a_map_with_no_ground(seed):
    run = replace(random_run(seed), seconds=0.5)
    assert_placed(run, map_without_ground(run))


def test_a_map_of_walls_alone():
    run = replace(random_run(607), seconds=0.5)
    assert_placed(run, map_without_ground(run, top_m=2.7))


def test_a_map_that_lacks_the_ground_of_the_robots_half():
    run = replace(random_run(605), seconds=0.5)
    x_m = run.T_map_base(run.stamps_s[0])[0, 3]
    assert_placed(run, map_without_ground(run, lambda points: points[:, 0] * x_m > 0))


@pytest.mark.parametrize("T_map_site", [TILTED, Y_UP], ids=["tilted", "y up"])
def test_a_map_with_no_ground_need_not_be_level(T_map_site):
    run = walk(0.5, route_start_s=20, T_map_site=T_map_site)
    assert_placed(run, map_without_ground(run))


def test_inferred_ground_is_indexed_across_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_TILE_VOXELS", 20_000)
    run = replace(random_run(610), seconds=0.5)
    point_map = map_without_ground(run)
    assert len(point_map.stands) > places.MIN_INDEXED_STANDS and point_map.index
    assert_placed(run, point_map)
