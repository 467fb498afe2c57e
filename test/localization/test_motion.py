import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from localizer_runs import drive, feed, play, walk, yard_map

from spf_localization import Config, Localizer, PointMap, Reason, State
from spf_localization.geometry import invert, local, pose_from_xyz_rpy
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.lidar_odometry import LidarOdometry
from spf_localization.localization.motion import state as entries
from spf_localization.localization.motion.inertial import ImuModel, by_imu
from spf_localization.localization.motion.state import MotionState
from spf_localization.simulation import routes, scenarios
from spf_localization.simulation.imu import GRAVITY_M_S2, Imu
from spf_localization.simulation.lidar import Lidar

MOUNT = pose_from_xyz_rpy([0.1, -0.05, 0.04, np.pi, 0, 0.3])
CHI2_95 = 7.815


def shaken(seconds, mount=MOUNT, **imu):
    run = walk(seconds, route_start_s=5, imu=Imu(T_base_imu=mount, **imu))
    return replace(run, route=routes.shaken(run.route))


def true_start(run):
    """The state at the first stamp, and the readings of the step that follows."""
    before, now, after = run.T_map_base(run.stamps_s[0] + np.array([-1, 0, 1]) / 1024)
    values = np.zeros(entries.SIZE)
    values[entries.VELOCITY] = 512 * (after - before)[:3, 3] @ now[:3, :3]
    values[entries.GRAVITY] = (0, 0, -GRAVITY_M_S2)
    samples = np.array([[s - run.stamps_s[1], *w, *a] for s, w, a in run.imu_samples])
    return MotionState(now, values, np.eye(entries.SIZE)), Readings(0.1, imu=samples)


def exact_run(mount=MOUNT):
    silent = dict.fromkeys(["gyro_bias_rad_s", "gyro_noise_rad_s", "accel_bias_m_s2"], 0)
    return shaken(1, mount, accel_noise_m_s2=0, **silent)


def test_integration_follows_the_true_path_through_step_and_sweep():
    run = exact_run()
    prediction = by_imu(*true_start(run), (0, 0.1), ImuModel(MOUNT))
    truth, at_end = run.T_map_base(run.stamps_s[1:3])
    assert np.abs(local(truth, prediction.state.T_odom_base)).max() < 1e-3
    moved = prediction.deskew(np.array([[10], [2], [1], [0.1]], np.float32))[:3, 0]
    assert moved == pytest.approx((invert(truth) @ at_end @ [10, 2, 1, 1])[:3], abs=0.01)


@pytest.mark.parametrize("entry", [*range(9), *range(13, 23)])
def test_the_inertial_transition_matches_finite_differences(entry):
    # The transition leaves out how a gyro's bias acts through the lever arm, which is tiny.
    mount = pose_from_xyz_rpy([0, 0, 0, np.pi, 0, 0.3])
    state, readings = true_start(exact_run(mount))
    error = 1e-3 * np.eye(entries.SIZE)[entry]
    nominal, nudged = (
        by_imu(s, readings, (0, 0.1), ImuModel(mount))
        for s in (state, state.corrected(error, state.covariance))
    )
    step = invert(nominal.state.T_odom_base) @ nudged.state.T_odom_base
    velocity = step[:3, :3] @ nudged.state.values[6:9] - nominal.state.values[6:9]
    numeric = 1e3 * np.append(local(np.eye(4), step), velocity)
    assert nominal.transition[:9, entry] == pytest.approx(numeric, abs=0.25 * np.abs(numeric).max())


def test_an_imu_carries_a_shaken_sensor_that_is_lost_without_it():
    with_imu, without = play(shaken(4)), play(shaken(2), use_imu=False)
    assert with_imu.tracking.all() and with_imu.rmse_m < 0.015
    assert with_imu.localizer.imu_status == "in use" and without.localizer.imu_status == "none"
    assert not without.tracking.all() or without.rmse_m > 0.03


@pytest.mark.parametrize("delay_s", [-0.04, 0.015])
def test_late_stamps_and_biases_are_estimated(delay_s):
    run = shaken(4, delay_s=delay_s)
    played = play(run)
    values = played.localizer._odometry.state.values
    exact = replace(run, imu=replace(run.imu, gyro_bias_rad_s=0)).imu_samples
    bias = MOUNT[:3, :3] @ (run.imu_samples[0][1] - exact[0][1])
    assert played.tracking[5:].all() and played.error_m[10:].max() < 0.03
    assert values[entries.TIME_OFFSET] == pytest.approx(delay_s, abs=0.001)
    assert values[entries.GYRO_BIAS] == pytest.approx(bias, abs=0.004)


@cache
def without_imu():
    return play(walk(4))


def with_imu(spoil):
    run = walk(4, imu=Imu())
    return play(run, imu=[spoil(index, *sample) for index, sample in enumerate(run.imu_samples)])


TURNED = np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]])
HABITS = {
    "in g": lambda _, s, w, a: (s, w, a / GRAVITY_M_S2),
    "in deg/s": lambda _, s, w, a: (s, np.degrees(w), a / GRAVITY_M_S2),
    "axes are not": lambda _, s, w, a: (s, TURNED @ w, TURNED @ a),
}


@pytest.mark.parametrize("words", HABITS)
def test_a_drivers_habit_is_worked_out_and_named(words, caplog):
    with caplog.at_level(logging.INFO, "spf_localization"):
        played = with_imu(HABITS[words])
    assert sum(words in message for message in caplog.messages) == 1
    assert played.tracking.all() and played.localizer.imu_status == "in use"
    assert played.error_deg[20:].mean() < 0.6 * without_imu().error_deg[20:].mean()


FAULTS = {
    "saturated": lambda _, s, w, a: (s, w.clip(-0.1, 0.1), a),
    "nan": lambda index, s, w, a: (s, w * (np.nan if index > 200 else 1), a),
    "frozen": lambda index, s, w, a: (s, w if index < 200 else np.array([0.1, 0, 0.5]), a),
    "late": lambda _, s, w, a: (s + 0.4, w, a),
    "another clock": lambda _, s, w, a: (s - 1.6e9, w, a),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_imu_is_set_aside_and_does_no_harm(fault, caplog):
    played = with_imu(FAULTS[fault])
    assert sum("set aside" in message for message in caplog.messages) == 1
    assert played.localizer.imu_status == "set aside"
    assert played.tracking.all() and played.rmse_m < without_imu().rmse_m + 0.004


def test_wheels_and_imu_may_each_stop_and_start():
    run = drive(5, imu=Imu(T_base_imu=MOUNT))
    first_s = run.stamps_s[0]
    odometry = [s for s in run.odometry if not 1 < s[0] - first_s < 3]
    played = play(run, odometry=odometry, imu=[s for s in run.imu_samples if s[0] - first_s > 2])
    assert played.tracking.all() and played.error_m.max() < 0.04
    assert played.localizer.imu_status == "in use"


def test_the_pose_is_carried_between_scans():
    run = shaken(2)
    played = play(run)
    later_s = run.stamps_s[-1] + 0.17
    carried, truth = played.localizer.extrapolate(later_s), run.T_map_base(later_s)
    rate = local(np.eye(4), invert(truth) @ run.T_map_base(later_s + 1 / 1024)) * 1024
    assert np.abs(local(truth, carried.T_map_base)).max() < 0.02
    assert carried.twist == pytest.approx(rate, abs=0.15)
    assert carried.covariance.trace() > played.estimates[-1].covariance.trace()
    played.localizer.start_global_search()
    assert played.localizer.extrapolate(later_s) is None


@pytest.fixture(scope="module")
def gap():
    """A brisk walk through parkland, by a 20 m sensor, across 50 m that the map lacks."""
    run = scenarios.campus_handheld()
    route = routes.handheld(run.site, scenarios.sites.CAMPUS_PATH_M, speed_m_s=4)
    run = replace(run, route=route, seconds=21, route_start_s=12, lidar=Lidar(32, 256, range_m=20))
    points = run.site.survey(0.17)
    return run, PointMap.from_points(points[(points[:, 0] > 20) & (np.abs(points[:, 0] - 70) > 25)])


def test_unmapped_ground_is_crossed_and_the_map_is_picked_up_again(gap):
    played = play(*gap, recovery=False)
    off_map = played.support < 0.2
    assert played.tracking.all() and off_map.sum() > 30 and played.error_m.max() < 1
    assert np.mean(played.nees[off_map] < CHI2_95) >= 0.85
    assert played.spread_m[off_map][-1] > 2 * played.spread_m[off_map][0]
    assert {played.estimates[i].reason for i in np.flatnonzero(off_map)} == {Reason.DEAD_RECKONING}
    assert played.error_m[-10:].max() < 0.1 and played.support[-1] > 0.9


def test_dead_reckoning_ends_at_the_allowed_spread(gap):
    played = play(replace(gap[0], seconds=12), gap[1], max_position_std_m=0.15, recovery=False)
    first_lost = played.estimates[played.tracking.argmin()]
    assert (first_lost.state, first_lost.reason) == (State.LOST, Reason.DRIFTED)
    assert played.spread_m[played.tracking].max() < 0.16


def test_a_kidnap_off_the_map_is_noticed_at_once(gap):
    played = play(replace(gap[0], seconds=10.3, kidnap_s=(10, -21)), gap[1], recovery=False)
    assert played.support[99] < 0.2 and played.tracking[99] and not played.tracking[100:].any()


def test_odometry_alone_places_scans_where_the_map_has_them():
    run, odometry, placed = walk(8, imu=Imu()), LidarOdometry(Config()), []
    feed(odometry, run)
    for scan in map(run.scan, range(80)):
        placed += odometry.update_together([(scan, run.T_base_sensor)])
    placed += odometry.finish()
    truth = run.T_map_base(run.stamps_s)
    poses = truth[0] @ np.array([scan.T_odom_base for scan in placed])
    assert np.linalg.norm((poses - truth)[:, :3, 3], axis=1).max() < 0.05
    for scan in (placed[0], placed[-1]):
        points = scan.points_odom @ truth[0, :3, :3].T + truth[0, :3, 3] - yard_map().origin_m
        surfels = yard_map().surfels[yard_map().nearest(points.T.astype(np.float32), exact=True)]
        across_m = np.einsum("ij,ij->i", points - surfels[:, :3], surfels[:, 3:6])
        assert np.median(np.abs(across_m)) < 0.025


def test_warming_up_leaves_no_trace():
    localizer = Localizer(yard_map())
    localizer.warm_up()
    assert localizer.imu_status == "none" and localizer.refine() is None
