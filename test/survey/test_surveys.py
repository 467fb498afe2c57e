"""Loops, joins and anchors, on simulated scans whose odometry has made-up errors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyproj
import pytest
from made_up_chain import chain_of, rmse_m, true_scans

from spf_localization import Config
from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.simulation import routes, sites, surveys
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.survey.building.trajectory import surveyed

SURE = (0.003, 0.0002)


@cache
def block():
    return true_scans(surveys.block(0), 0.5)


@cache
def storeys():
    return true_scans(surveys.storeys(), 0.5)


def truth_of(*recordings):
    return np.array([pose for scans in recordings for _, pose, _ in scans])


def step(scan, error=(0,) * 6, **fields):
    """A `change` of one link and its error."""

    def change(number, link, its_error):
        if number != scan:
            return link
        its_error += error
        return link._replace(**fields)

    return change


def test_a_loop_is_found_metres_from_where_the_odometry_has_it():
    # One unsure turn, half way round, leaves the end 6 m from the start.
    drift = np.diag([1e-4] * 5 + [0.03**2])
    chain = chain_of(block(), std=SURE, change=step(100, (0, 0, 0, 0, 0, 0.05), drift=drift))
    survey, truth = surveyed(chain, Config()), truth_of(block())
    assert survey.loops == 1 and rmse_m(survey.T_map_base, truth) < 0.1
    np.testing.assert_allclose(survey.T_map_base[0], np.eye(4), atol=1e-9)
    unclosed = surveyed(chain, Config(), closes_loops=False)
    np.testing.assert_allclose(unclosed.T_map_base, chain.T_odom_base, atol=1e-6)
    assert unclosed.loops == 0 and rmse_m(unclosed.T_map_base, truth) > 1


def test_an_unsure_climb_does_not_put_one_storey_on_its_twin():
    # Unseen in the well, the odometry makes 2 m of the 3.5, and knows that it may be a metre off.
    scans, drift = storeys()[:45] + storeys()[85:115], np.diag([0.1, 0.1, 1.0, 1e-7, 1e-7, 1e-7])
    chain = chain_of(scans, std=SURE, change=step(45, (0, 0, -1.5, 0, 0, 0), drift=drift))
    poses = truth_of(scans)[0] @ surveyed(chain, Config()).T_map_base
    assert poses[-1, 2, 3] - poses[0, 2, 3] > 1.8


def test_an_unsure_step_does_not_put_one_tree_on_the_next():
    # Far from the rows' ends. The trees stand 3 m apart.
    run = surveys.rows(count=2, length_m=150)
    scans = true_scans(run, 0.5, 30, 45) + true_scans(run, 0.5, 114, 124)
    drift = np.diag([2.0**2, 2.0**2, 1e-4, 1e-7, 1e-7, 1e-7])
    chain = chain_of(scans, std=SURE, change=step(30, (2.0, 0, 0, 0, 0, 0), drift=drift))
    survey, truth = surveyed(chain, Config()), truth_of(scans)
    assert rmse_m(survey.T_map_base, truth) <= rmse_m(chain.T_odom_base, truth) + 0.01


def test_a_break_is_mended_by_the_search_even_with_no_loops():
    scans, anywhere = block()[:40], np.diag([20.0**2] * 3 + [1.0] * 3)
    broken = step(25, (4, -3, 1, 1.5, 0.3, 0.5), drift=anywhere, is_break=True)
    survey = surveyed(chain_of(scans, std=SURE, change=broken), Config(), closes_loops=False)
    assert len(survey.scans) == 40 and rmse_m(survey.T_map_base, truth_of(scans)) < 0.05


def test_a_slide_of_unknown_length_is_cut_and_a_short_one_is_named():
    def slid(std_m):
        # Nothing is seen from before the slide after it.
        scans, drift = block()[:30] + block()[70:90], np.diag([std_m**2] + [1e-7] * 5)
        return surveyed(chain_of(scans, std=SURE, change=step(30, drift=drift)), Config())

    (weak,) = slid(2.0).weak_stretches
    assert weak[:2] == (29, 30) and weak.std_m == pytest.approx(2.0, abs=0.1)
    assert slid(20.0).scans.tolist() == list(range(30))


def test_a_corridor_is_not_folded_onto_itself():
    site = sites.corridor(120)
    route = routes.wheeled(site, np.array([(3, 0.0), (117, 0.0)]), 2.0)
    run = Run(
        site, route, 57, Lidar(16, 256, range_m=20.0), 0, pose_from_xyz_rpy([0, 0, 1, 0, 0, 0])
    )
    scans = true_scans(run, 0.3, 0, 6) + true_scans(run, 0.3, 52)
    chain = chain_of(scans, std=SURE, change=step(20, drift=np.diag([50.0**2] + [1e-6] * 5)))
    assert surveyed(chain, Config()).scans.tolist() == list(range(20))


@pytest.mark.parametrize("up_base", [None, (0.0, 0.0, 1.0)])
def test_a_sensor_on_its_side_is_levelled_by_the_ground_if_no_imu_or_a_wrong_one(up_base, caplog):
    tilt = pose_from_xyz_rpy([0, 0, 0, np.pi / 2, 0, 0])
    scans = [(at_s, pose @ tilt, fan.moved(invert(tilt))) for at_s, pose, fan in block()[:25]]
    chain = chain_of(scans, std=SURE, change=lambda _, link, error: link._replace(up_base=up_base))
    survey = surveyed(chain, Config(), level=True)
    np.testing.assert_allclose(survey.T_map_base[:, 2, :3], truth_of(scans)[:, 2, :3], atol=0.009)
    assert ("The ground is believed" in caplog.text) == bool(up_base)


def test_a_corner_is_not_joined_to_another_that_looks_like_it():
    scans = true_scans(surveys.block(3), 0.2, until_s=70)
    first, second = scans[:125], scans[175:]
    survey = surveyed(chain_of(first, second, std=SURE), Config())
    assert survey.scans.tolist() == list(range(125, 300))


def test_an_aisle_is_joined_to_itself_and_not_to_one_with_other_stock():
    site = sites.warehouse()

    def aisle(number, seed):
        route = routes.wheeled(site, np.array([(8, 5.6 * number), (32, 5.6 * number)]), 2.0)
        mount = pose_from_xyz_rpy([0, 0, 1.8, 0, 0, 0])
        return true_scans(Run(site, route, 12, surveys.SPARSE, seed, mount), 0.4)

    assert len(surveyed(chain_of(aisle(1, 0), aisle(1, 1), std=SURE), Config()).scans) == 60
    assert len(surveyed(chain_of(aisle(1, 0), aisle(3, 1), std=SURE), Config()).scans) == 30


def test_a_floor_is_not_joined_to_one_of_its_twins():
    ground, upper = storeys()[:48], storeys()[76:]
    survey = surveyed(chain_of(ground, upper, std=SURE), Config())
    assert survey.scans.min() == len(ground)


def test_another_day_is_joined_though_the_parked_cars_have_changed():
    run = surveys.streets([(1.7, 1), (1.3, 1)], 4.0, Lidar(16, 400, range_m=30.0), seed=5)
    run = replace(run, site=replace(run.site, added=run.site.removed))
    days = block()[:35], true_scans(run, 0.4)
    survey = surveyed(chain_of(*days, std=SURE), Config())
    assert rmse_m(survey.T_map_base, truth_of(*days)) < 0.05


def test_gravity_levels_the_map_and_straightens_it():
    scans, tilt = block()[:120], pose_from_xyz_rpy([0, 0, 0, 0.2, -0.1, 0])
    scans = [(10 * at_s, pose @ tilt, fan.moved(invert(tilt))) for at_s, pose, fan in scans]
    truth = truth_of(scans)

    def sagging(number, link, error):
        error[3:] += truth[number, 1, :3] * 0.001
        return link._replace(up_base=truth[number, 2, :3], up_std_rad=0.001)

    chain = chain_of(scans, std=(0.003, 0.002), change=sagging)
    survey = surveyed(chain, Config(), closes_loops=False, level=True)
    tilts_deg = np.degrees(np.linalg.norm((survey.T_map_base - truth)[:, 2, :3], axis=1))
    assert survey.up_source == "the IMU" and np.median(tilts_deg) < 0.3
    assert np.degrees(np.linalg.norm((truth[0] @ chain.T_odom_base - truth)[-1, 2, :3])) > 2


@pytest.mark.parametrize("altitude_m", [300.0, np.nan])
def test_fixes_take_out_drift_and_place_the_map(altitude_m, caplog):
    scans, antenna_m = block()[:150], np.array([-1.0, 0.3, 2.0])
    truth = truth_of(scans)
    T_utm_site = pose_from_xyz_rpy([333_000, 6_250_000, altitude_m, 0, 0, 2.0])
    x, y, z = ((truth[:, :3] @ (*antenna_m, 1)) @ T_utm_site[:3, :3].T + T_utm_site[:3, 3]).T
    to_globe = pyproj.Transformer.from_crs("EPSG:32756", "EPSG:4326")
    # A tenth of the fixes have come by way of a wall.
    fixes = np.column_stack([*to_globe.transform(x + 20 * (np.arange(150) // 15 == 4), y), z])

    def fixed(number, link, error):
        error[5] += 0.0004
        return link._replace(
            fix=Fix(scans[number][0], *fixes[number], 0.02**2 * np.eye(3), antenna_m)
        )

    chain = chain_of(scans, std=(0.003, 0.001), change=fixed)
    survey = surveyed(chain, Config(), closes_loops=False)
    assert rmse_m(survey.T_map_base, truth) < 0.25 < 0.6 < rmse_m(chain.T_odom_base, truth)
    assert survey.georeference.crs == "EPSG:32756"
    assert set(survey.placed.scans[survey.placed.are_off] // 15) == {4}
    for scan in (0, 149):
        *position, height_m = survey.georeference.to_wgs84(
            survey.T_map_base[scan, :3] @ (*antenna_m, 1)
        )
        assert pyproj.Geod(ellps="WGS84").inv(*position[::-1], *fixes[scan, 1::-1])[2] < 0.6
        assert height_m == pytest.approx(z[scan], abs=0.3, nan_ok=True)

    fixes[:] = fixes[0]
    assert (
        surveyed(chain_of(scans, change=fixed), Config(), closes_loops=False).georeference is None
    )
    assert "do not show its heading" in caplog.text
