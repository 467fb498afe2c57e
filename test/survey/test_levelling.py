from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spf_localization.simulation import sites
from spf_localization.simulation.site import box, trunk
from spf_localization.survey.levelling import ground_up, levelled
from spf_localization.survey.samples import districts

UP = np.array([0.0, 0, 1])


@cache
def yard():
    return sites.yard().survey(0.25)


def error_deg(found, true):
    return np.degrees(np.arccos(min(found @ true, 1)))


def turn(*angles_deg):
    return Rotation.from_euler("xyz", angles_deg, degrees=True)


@pytest.mark.parametrize("angles_deg", [(7, -10, 0), (180, 0, 0), (90, 0, 0), (50, 110, 20)])
def test_up_is_found_in_any_orientation(angles_deg):
    rotation = turn(*angles_deg)
    found = ground_up(rotation.apply(yard()) + np.array([5e5, 5e6, 300]))
    assert error_deg(found, rotation.apply(UP)) < 0.3


@pytest.mark.parametrize("things", ["houses", "trunks"])
def test_a_slope_with_plumb_things_is_not_a_tilt(things):
    site = sites.terrain((-25, -25), (25, 25))
    site.heights_m += np.tan(np.radians(10)) * np.arange(-25, 26)[:, None]
    rng = np.random.default_rng(0)
    for x, y in rng.uniform(-20, 20, (6 if things == "houses" else 40, 2)):
        house = box((x - 3, y - 3, -6), (x + 3, y + 3, 9), rng.uniform(0, 3))
        site.solids.append(house if things == "houses" else trunk((x, y, -6), 0.2, 16))
    assert error_deg(ground_up(site.survey(0.25)), UP) < 0.5


def test_furniture_shows_that_a_room_is_upside_down():
    site = sites.terrain((-10, -8), (10, 8))
    site.solids += sites.room((-10, -8), (10, 8), 3)
    spots_m = np.random.default_rng(0).uniform(-7, 7, (25, 2))
    site.solids += [box((x, y, -1), (x + 1, y + 0.6, 1.1)) for x, y in spots_m]
    points = site.survey(0.2)
    inside = points[(np.abs(points) < (10.1, 8.1, 3.1)).all(axis=1)]
    assert error_deg(ground_up(inside), UP) < 0.3
    assert error_deg(ground_up(turn(180, 0, 0).apply(inside)), -UP) < 0.3


def test_a_hint_settles_what_a_bare_corridor_leaves_open():
    rotation = turn(100, 0, 0)
    points = rotation.apply(sites.corridor(30).survey(0.25))
    for sign in (1, -1):
        hint = sign * turn(70, 10, 0).apply(UP)
        assert error_deg(ground_up(points, hint), sign * rotation.apply(UP)) < 0.3


@pytest.mark.parametrize("count", [0, 10, 20_000])
def test_a_shapeless_cloud_shows_no_up(count):
    assert ground_up(np.random.default_rng(0).uniform(0, 10, (count, 3))) is None


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (0, 2, 0), (0.1, -0.2, 0.9)])
def test_levelling_turns_no_farther_than_it_must(up):
    unit = np.divide(up, np.linalg.norm(up))
    rotation = Rotation.from_matrix(levelled(np.array(up, float))[:3, :3])
    assert rotation.apply(unit) == pytest.approx(UP, abs=1e-9)
    assert rotation.magnitude() == pytest.approx(np.arccos(unit[2]), abs=1e-9)


def test_a_large_map_is_sampled_in_whole_districts_from_all_over():
    rows = [np.mgrid[x : x + 20, 0:400, 0:1].reshape(3, -1).T + 0.5 for x in range(0, 400, 20)]
    kept = districts(rows, 1.0, 40_000)
    assert 15_000 < len(kept) <= 40_000
    assert (np.ptp(kept[:, :2], axis=0) > 300).all()
    cells = {(x, y) for x, y, _ in kept}
    assert np.mean([(x + 1, y) in cells for x, y in cells]) > 0.95
