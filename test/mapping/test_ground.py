import numpy as np
import pytest

from spf_localization import PointMap
from spf_localization.mapping import tiles
from spf_localization.mapping.surfaces import find_stands, fit_surfels
from spf_localization.mapping.up import Z_UP, axis_name, likely_ups
from spf_localization.simulation import sites
from spf_localization.simulation.random_sites import random_run


def names_of_ups(points):
    points = points.astype(np.float32)
    return [axis_name(up) for up in likely_ups(fit_surfels(points, points))]


def shell(size_m):
    """The inner faces of a closed box."""
    rng = np.random.default_rng(0)
    unit = rng.random((30_000, 3))
    areas_m2 = np.prod(size_m) / np.array(size_m)
    faces = rng.choice(3, len(unit), p=areas_m2 / areas_m2.sum())
    unit[np.arange(len(unit)), faces] = rng.integers(2, size=len(unit))
    return unit * size_m


@pytest.mark.parametrize("size_m", [(6, 2.5, 16), (3, 9, 40), (2, 2, 30), (60, 1.5, 10)], ids=str)
def test_a_shaft_or_a_high_passage_keeps_z_up(size_m):
    assert axis_name(PointMap.from_points(shell(size_m)).up) == "+z"


def test_a_room_that_may_lie_on_its_side_is_searched_both_ways():
    assert names_of_ups(shell((10, 3, 9))) == ["+z", "+y"]


@pytest.mark.parametrize("seed", range(620, 625))
def test_the_up_axis_does_not_depend_on_the_ground(seed):
    site = random_run(seed).site
    whole = site.survey(0.4)
    for points in (whole, whole[whole[:, 2] > site.ground_z_m(whole[:, :2]) + 0.3]):
        assert names_of_ups(points) == ["+z"]
        assert "+y" in names_of_ups(points[:, [1, 2, 0]])


def test_a_map_that_has_its_ground_gets_no_other():
    point_map = PointMap.from_points(sites.yard().survey(0.2))
    mapped = find_stands(point_map.surfels, np.ones(len(point_map), bool), Z_UP)
    assert len(point_map.stands) == len(mapped)


def test_a_map_of_one_line_still_has_stands():
    points = np.outer(np.arange(0, 10, 0.1), [0, 0, 1])
    stands = PointMap.from_points(points).stands
    assert len(stands) and np.isfinite(stands).all()


def test_a_tile_of_nothing_but_ground_is_prepared(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_TILE_VOXELS", 2000)
    ground = np.mgrid[0:60:0.25, 0:5:0.25, 0:1].reshape(3, -1).T
    assert len(PointMap.from_points([ground, shell((2, 2, 3))]).stands) >= 60 * 5
