"""The odometry against known answers: the simulator's truth, scipy, and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import MOUNT, drive, feed, play, shaken, steps_of, walk, wedge, yard_map
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from spf_localization import Config, Localizer, PointMap, Reason, Scan, State
from spf_localization.geometry import invert, local, pose_from_xyz_rpy
from spf_localization.localization import se3
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.thinning import thin
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.lidar_odometry import LidarOdometry
from spf_localization.localization.motion import kinematic
from spf_localization.localization.motion import state as entries
from spf_localization.localization.motion.axes import AxesFit, Fit
from spf_localization.localization.motion.imu_check import ImuModel
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.motion.matching import match
from spf_localization.localization.motion.prediction import predict
from spf_localization.localization.motion.sliding import loosened
from spf_localization.localization.motion.state import SIZE, STEP, SWEEP, MotionState
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.simulation import routes, scenarios
from spf_localization.simulation.imu import GRAVITY_M_S2, Imu
from spf_localization.simulation.lidar import Lidar

CHI2_95, CHI2_95_6D = 7.815, 12.592
ACCELERATION_STD = np.array([2.0, 3.0])


def true_start(mount=MOUNT):
    """A run with a perfect IMU, the state at its first stamp, and the next step's samples."""
    silent = dict.fromkeys(["gyro_bias_rad_s", "gyro_noise_rad_s", "accel_bias_m_s2"], 0)
    run = shaken(1, mount, accel_noise_m_s2=0, **silent)
    before, now, after = run.T_map_base(run.stamps_s[0] + np.array([-1, 0, 1]) / 1024)
    values = np.zeros(SIZE)
    values[entries.VELOCITY] = 512 * (after - before)[:3, 3] @ now[:3, :3]
    values[entries.GRAVITY] = (0, 0, -GRAVITY_M_S2) @ now[:3, :3]
    samples = np.array([[s - run.stamps_s[1], *w, *a] for s, w, a in run.imu_samples])
    model = ImuModel(mount[:3, 3].copy(), Fit(mount[:3, :3], 1.0, None))
    imu = model.read(Readings(run.stamps_s[1], 0.1, (0, 0.1), imu=samples))
    return run, MotionState(now, np.eye(4), values, np.zeros((SIZE, SIZE))), imu


def test_integration_follows_the_true_path_through_step_and_sweep():
    run, state, imu = true_start()
    predicted, sweep = predict(state, 0.1, (0, 0.1), ACCELERATION_STD, imu)
    truth, at_end = run.T_map_base(run.stamps_s[1:3])
    assert np.abs(local(truth, predicted.stepped().T_odom_base)).max() < 1e-3
    point = np.array([[10], [2], [1], [0.1]], np.float32)
    moved = sweep.deskew(point, predicted.values[SWEEP])[:3, 0]
    assert moved == pytest.approx((invert(truth) @ at_end @ [10, 2, 1, 1])[:3], abs=0.01)


@pytest.mark.parametrize("gap_s", [0.1, 1, 3, 10])
def test_a_corrected_turn_leaves_the_velocity_pointing_the_same_way(gap_s):
    start = MotionState.unknown(np.eye(4)).reset(entries.TWIST, [4, 0, 0, 0, 0, 0.2], 0.0)
    predicted = predict(start, gap_s, (0, 0), ACCELERATION_STD, None)[0]
    turned = predicted.measured(np.eye(SIZE)[STEP][3:], np.array([0, 0, 0.02]), np.zeros(3))[0]
    before, after = (
        s.T_last_base[:3, :3] @ s.values[entries.VELOCITY] for s in (predicted, turned)
    )
    assert after == pytest.approx(before, abs=0.002)


@pytest.mark.parametrize(
    ("has_imu", "entry"),
    [(True, entry) for entry in np.r_[0:9, 43:SIZE]] + [(False, entry) for entry in range(18)],
)
def test_the_transition_matches_finite_differences(has_imu, entry):
    # The transition leaves out how a gyro's bias acts through the lever arm, which is tiny.
    _, state, imu = true_start(pose_from_xyz_rpy([0, 0, 0, np.pi, 0, 0.3]))
    error = 1e-3 * np.eye(SIZE)[entry]
    # The wheels' scale takes no part, so its covariance with the error gives the signed column.
    tagged = error + np.eye(SIZE)[entries.WHEEL_SCALE]
    nominal, nudged, unsure = (
        predict(start, 0.1, (0, 0.1), ACCELERATION_STD, imu if has_imu else None)[0].stepped()
        for start in (state, state.corrected(error, state.covariance), state.widened(tagged))
    )
    numeric = np.append(
        se3.between(nominal.T_odom_base, nudged.T_odom_base), (nudged.values - nominal.values)[6:9]
    )
    column = (unsure.covariance - nominal.covariance)[:9, entries.WHEEL_SCALE.start]
    assert column == pytest.approx(numeric, abs=0.25 * np.abs(numeric).max())


@pytest.mark.parametrize("elapsed_s", [0.05, 0.4, 3.0])
@pytest.mark.parametrize("part", [0, 1])
def test_coasting_matches_van_loans_matrix_exponential(part, elapsed_s):
    fading_s = kinematic._ACCELERATION_S[part]
    system = np.array([[0, 1, 0], [0, -1 / kinematic._TWIST_S[part], 1], [0, 0, -1 / fading_s]])
    density = np.diag([0, kinematic._JOLT_S[part], 2 / fading_s]) * ACCELERATION_STD[part] ** 2
    both = expm(np.block([[-system, density], [np.zeros((3, 3)), system.T]]) * elapsed_s)
    transition, noise, chains = np.zeros((18, 18)), np.zeros((18, 18)), np.arange(18).reshape(6, 3)
    kinematic.coast(transition, noise, chains, elapsed_s, ACCELERATION_STD)
    block = np.ix_(chains[3 * part], chains[3 * part])
    assert transition[block][:, 1:] == pytest.approx(both[3:, 3:].T[:, 1:], abs=1e-6)
    assert noise[block] == pytest.approx(both[3:, 3:].T @ both[:3, 3:], rel=0.02)


def test_a_measurement_matches_the_information_form():
    rng = np.random.default_rng(0)
    root, jacobian, residual = rng.normal(size=(SIZE, SIZE)), rng.normal(size=(6, SIZE)), np.ones(6)
    state = MotionState(np.eye(4), np.eye(4), np.zeros(SIZE), root @ root.T + np.eye(SIZE))
    after, length2 = state.measured(jacobian, residual, np.full(6, 0.5))
    covariance = np.linalg.inv(np.linalg.inv(state.covariance) + 2 * jacobian.T @ jacobian)
    error = 2 * covariance @ jacobian.T @ residual
    spread = jacobian @ state.covariance @ jacobian.T + 0.5 * np.eye(6)
    assert after.covariance == pytest.approx(covariance, abs=1e-8)
    assert after.values[SWEEP] == pytest.approx(error[SWEEP])
    assert se3.tangent(after.T_last_base) == pytest.approx(error[STEP], abs=1e-6)
    assert length2 == pytest.approx(residual @ np.linalg.solve(spread, residual))


def test_a_match_recovers_a_known_pose_twist_and_angular_acceleration():
    start = walk(1).T_map_base(walk(1).stamps_s[0])
    shift, rate, swing = np.array([0.2, -0.1, 0.05]), np.array([0.1, 0, -0.4]), np.array([0, 3, 5])

    def route(times_s):
        poses, t = np.tile(np.eye(4), (len(times_s), 1, 1)), times_s[:, None]
        poses[:, :3, :3] = Rotation.from_rotvec(rate * t + swing * t**2 / 2).as_matrix()
        poses[:, :3, 3] = shift + (1.5, 0, 0) * t
        return start @ poses

    local_map, still = LocalMap(), walk(1, route=lambda t: np.tile(start, (len(t), 1, 1)))
    for index in range(5):
        local_map.insert(np.eye(4), thin([(still.scan(index), np.eye(4))], Config()).dense, 0.0)
    points = thin([(walk(1, route=route).scan(0), np.eye(4))], Config()).points
    prior = np.diag(np.repeat([0.2, 0.02, 2, 0.5, 1, 10], 3) ** 2)
    found = match(local_map, points, np.eye(4), prior, NoiseModel(0.02)).correction
    assert found[:6] == pytest.approx([*shift, 0, 0, 0], abs=0.015)
    assert found[6:12] == pytest.approx([1.5, 0, 0, *rate], abs=0.15)
    assert found[15:] == pytest.approx(swing, abs=1.5)


@pytest.mark.parametrize("spread", [(1, 1, 1), (0, 0, 1)])
def test_the_axes_fit_finds_what_the_motion_shows(spread):
    rng, fit = np.random.default_rng(0), AxesFit()
    rotation = Rotation.from_euler("xyz", [2.0, 0.3, -1]).as_matrix()
    for turn in rng.normal(size=(30, 1, 3)) * spread:
        fit.add(np.degrees(turn @ rotation), turn + rng.normal(0, 0.01, 3))
    found = fit.better_than(Fit(np.eye(3), 1.0, None), (1.0, np.radians(1)))
    assert found.scale == np.radians(1) and fit.better_than(found) is None
    if all(spread):
        assert found.only_axis is None and found.rotation == pytest.approx(rotation, abs=0.01)
    else:
        assert abs(found.only_axis @ rotation[2]) > 0.999
        assert found.rotation[2] == pytest.approx(rotation[2], abs=0.01)


def test_the_steps_do_not_depend_on_the_map_or_the_belief():
    run = drive(2, imu=Imu())
    alone = [step.T_last_base for step in steps_of(run).steps]
    for start in (None, run.T_map_base(run.stamps_s[0])):
        localizer = Localizer(yard_map())
        feed(localizer, run)
        if start is not None:
            localizer.set_pose(start)
        for index, T_last_base in enumerate(alone):
            localizer.update(run.scan(index), run.T_base_sensor)
            assert np.array_equal(localizer._last.motion.step.T_last_base, T_last_base)


def covered(index, scan):
    return Scan(scan.stamp_s, np.empty((0, 3))) if 15 <= index < 25 else scan


def test_the_true_step_lies_in_its_95_percent_region_90_to_99_percent_of_the_time():
    runs = [
        make(5, seed=seed, route_start_s=7 * seed, imu=imu)
        for seed, (make, imu) in enumerate(
            [(walk, None), (drive, None), (walk, Imu()), (walk, None)]
        )
    ]
    for spoil in (None, covered):
        nees = np.concatenate([steps_of(run, spoil).nees[1:] for run in runs])
        assert 0.9 <= np.mean(nees < CHI2_95_6D) <= 0.99


def test_with_no_witness_the_covariance_grows_with_what_the_robot_could_do():
    followed = steps_of(walk(3), covered)
    blind = followed.steps[15:25]
    assert not any(step.witnesses for step in blind) and followed.nees[15:25].max() < CHI2_95_6D
    # A second at the assumed 2 m/s² is a metre.
    assert 0.5 < np.sqrt(sum(step.drift[0, 0] for step in blind)) < 2
    assert followed.steps[14].witnesses == followed.steps[-1].witnesses == {"lidar"}


@pytest.mark.parametrize("period_s", [0.1, 0.5])
def test_leaves_do_not_pin_the_step_along_a_lane_between_hedges(period_s):
    rng, front_end, steps = np.random.default_rng(0), FrontEnd(Config()), []
    for index in range(20):
        # No leaf is hit twice, so these scans could have been taken anywhere along the lane.
        leaves = rng.uniform((-10, 2.5, -1), (10, 4, 2), (3000, 3))
        leaves[::2, 1] *= -1
        ground = rng.uniform((-10, -3, -1.01), (10, 3, -0.99), (1000, 3))
        scan = Scan(index * period_s, np.vstack([leaves, ground]))
        steps.append(front_end._advance([(scan, np.eye(4))]).step)
    along_m, _, up_m = np.sqrt([step.covariance.diagonal()[:3] for step in steps[1:]]).T
    assert along_m.min() > 0.15 and np.median(up_m) < 0.05
    assert all(step.witnesses == {"lidar"} for step in steps[1:])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_stretch_of_corridor_that_fits_as_well_does_not_overrule_the_wheels(seed):
    lidar = Lidar(16, 512, 30, range_m=6)
    steps = steps_of(replace(scenarios.corridor(4, length_m=60), lidar=lidar, seed=seed)).steps
    assert [step.T_last_base[0, 3] for step in steps[1:]] == pytest.approx([0.15] * 39, abs=0.03)


def test_a_narrow_view_from_far_on_does_not_overrule_the_wheels():
    run, front_end, crop = drive(60), FrontEnd(Config()), wedge(30)
    feed(front_end, run)
    rows = np.arange(0, 600, 40)
    truth = run.T_map_base(run.stamps_s[rows])
    steps = [front_end._advance([(crop(0, run.scan(i)), run.T_base_sensor)]).step for i in rows]
    for step, move in zip(steps[1:], invert(truth[:-1]) @ truth[1:], strict=True):
        assert np.linalg.norm(se3.between(step.T_last_base, move)[:3]) < 0.5
        assert step.covariance[:3, :3].trace() < 0.5**2


# The walk's jump lies outside even a jolt's covariance, so it is matched a second time.
@pytest.mark.parametrize(("outing", "seconds", "skipped"), [(drive, 3, 15), (walk, 8, 20)])
def test_a_jump_that_nothing_predicted_is_no_surer_than_it_is_long(outing, seconds, skipped):
    run = outing(seconds)

    def carried(index, scan):
        return replace(run.scan(index + skipped * (index == 10)), stamp_s=scan.stamp_s)

    step = steps_of(replace(run, seconds=1.1), carried).steps[10]
    way_m = np.linalg.norm(step.T_last_base[:3, 3])
    assert step.witnesses == {"lidar"} and way_m > 1.5
    assert step.covariance[:3, :3].trace() > (0.8 * way_m) ** 2


def test_a_loosened_measurement_matches_a_kalman_filter_with_more_noise():
    rng = np.random.default_rng(0)
    prior, noise = (root @ root.T for root in rng.normal(size=(2, 4, 8)))
    measured, error = rng.normal(size=(2, 4))
    wider = noise + np.outer(error, error)
    offset = prior @ np.linalg.solve(prior + noise, measured)
    information, offset = loosened(np.linalg.inv(noise), np.linalg.inv(prior), offset, error)
    assert information == pytest.approx(np.linalg.inv(wider))
    assert offset == pytest.approx(prior @ np.linalg.solve(prior + wider, measured))


def test_a_scan_with_no_overlap_witnesses_nothing():
    def far_off(index, scan):
        return replace(scan, points_sensor=np.add(scan.points_sensor, (0, 0, 40 * (index == 10))))

    steps = steps_of(drive(1.1), far_off).steps
    assert steps[9].witnesses == {"lidar", "wheels"} and not steps[10].witnesses
    assert steps[10].covariance[0, 0] > 0.5**2


def test_an_unknown_speed_spoils_the_step_and_the_twist_together():
    def blind(index, scan):
        return replace(scan, points_sensor=scan.points_sensor[: None if index == 0 else 0])

    step = steps_of(walk(0.2), blind).steps[1]
    # Coasting, the way is the speed times the 0.1 s between scans.
    way_by_speed_s = np.linalg.solve(step.twist_covariance, step.twist_step_covariance)
    assert way_by_speed_s.diagonal()[:3] == pytest.approx(0.1, rel=0.05)


def test_the_step_and_the_twist_have_a_valid_joint_covariance():
    for step in steps_of(walk(1)).steps + steps_of(shaken(1)).steps:
        cross = step.twist_step_covariance
        explained = cross @ np.linalg.solve(step.covariance, cross.T)
        assert np.linalg.eigvalsh(step.twist_covariance - explained).min() > -1e-9


def test_a_handheld_walk_with_no_imu_is_tracked_to_a_centimetre():
    run = replace(scenarios.campus_handheld(5), route_start_s=60)
    points = run.map_points
    played = play(run, PointMap.from_points(points[points[:, 0] > 25]))
    assert played.tracking.all() and played.rmse_m <= 0.01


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
    assert values[entries.TIME_OFFSET.start] == pytest.approx(delay_s, abs=0.001)
    assert values[entries.GYRO_BIAS] == pytest.approx(bias, abs=0.004)


@pytest.mark.parametrize("delay_s", [-0.04, 0.04])
def test_the_second_scan_finds_a_large_time_offset(delay_s):
    played = play(shaken(1, delay_s=delay_s))
    assert played.tracking.all() and played.error_m[1:].max() < 0.03
    assert played.localizer.imu_status == "in use"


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
    played = play(replace(gap[0], seconds=13.5), gap[1], max_position_std_m=0.15, recovery=False)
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
