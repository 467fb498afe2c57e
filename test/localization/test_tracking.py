from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import drive, play, walk, yard_map

from spf_localization import Config, InputError, Localizer, PointMap, Scan, State
from spf_localization.geometry import invert, local, pose_from_xyz_rpy
from spf_localization.simulation import scenarios
from spf_localization.simulation.lidar import Lidar

CHI2_95 = 7.815


def test_a_handheld_walk_is_tracked_with_an_honest_covariance():
    played = play(walk(20))
    assert played.tracking.all() and played.rmse_m < 0.02
    assert np.mean(played.nees < CHI2_95) >= 0.9 and 1.5 < played.nees.mean() < 4.5


def test_the_estimate_is_the_particles_moments():
    estimate = play(walk(1)).estimates[-1]
    offsets = local(estimate.T_map_base, estimate.particles)
    assert len(offsets) == 50 and estimate.iterations >= 1
    assert np.abs(offsets.mean(axis=0)).max() < 1e-5
    assert np.cov(offsets.T, bias=True)[:3] == pytest.approx(estimate.covariance[:3], abs=1e-8)


@pytest.mark.parametrize("particles", [50, 5])
def test_parkland_with_no_odometry(particles, campus):
    run, point_map = campus
    played = play(replace(run, seconds=8, route_start_s=60), point_map, particles=particles)
    assert played.tracking.all() and played.rmse_m < 0.05


@pytest.fixture(scope="module")
def campus():
    run = scenarios.campus_handheld(columns=512)
    points = run.map_points
    return run, PointMap.from_points(points[points[:, 0] > 25])


def test_a_given_pose_holds_on_a_map_with_the_canopies_cut_off(campus):
    run = replace(campus[0], seconds=3, route_start_s=50)
    points = campus[1].overview(10**7)
    low = points[:, 2] < run.site.ground_z_m(points[:, :2]) + 3
    played = play(run, PointMap.from_points(points[low]))
    assert np.mean([estimate.fit for estimate in played.estimates]) < 0.33
    assert played.tracking.mean() > 0.9 and played.rmse_m < 0.05


def test_an_upside_down_sensor_on_a_utm_map():
    run = drive(
        6,
        lidar=Lidar(16, 900, vertical_fov_deg=30),
        T_base_sensor=pose_from_xyz_rpy([0.3, -0.1, 0.8, np.pi, 0, 0.5]),
        T_map_site=pose_from_xyz_rpy([512_345.6, 5_403_210.9, 150, 0, 0, 0.7]),
    )
    played = play(run, PointMap.from_points(run.map_points))
    assert played.tracking.all() and played.rmse_m < 0.02


def test_a_sensor_with_a_70_degree_view():
    played = play(drive(15, lidar=Lidar(64, 200, vertical_fov_deg=70, horizontal_fov_deg=70)))
    assert played.tracking.mean() > 0.95 and played.error_m.max() < 0.15


@pytest.mark.parametrize(
    ("settings", "rmse_m"),
    [
        ({"nearest_search": "kdtree"}, 0.02),
        ({"residual": "point"}, 0.08),
        ({"particles": 1}, 0.02),
        ({"particles": 400, "threads": 2}, 0.02),
        ({"method": "svn"}, 0.03),
        ({"method": "svgd"}, 0.1),
        ({"method": "pf"}, 0.1),
        ({"icp_prediction": False, "particles": 10}, 0.05),
        ({"lbfgs": False, "hessian_kernel": False}, 0.05),
    ],
    ids=str,
)
def test_every_variant_tracks(settings, rmse_m):
    played = play(drive(2), **settings)
    assert played.tracking.all() and played.rmse_m < rmse_m


@pytest.mark.parametrize(
    "setting",
    [
        {"nearest_search": "kdtree"},
        {"residual": "point"},
        {"method": "svn"},
        {"method": "svgd"},
        {"method": "pf"},
        {"icp_prediction": False},
        {"lbfgs": False},
        {"hessian_kernel": False},
        {"min_range_m": 5.0},
        {"max_range_m": 10.0},
        {"scan_points": 600},
        {"effective_points": 100.0},
        {"use_odometry": False},
        {"odometry_drift_m": 0.2},
        {"odometry_drift_rad": 0.3},
    ],
    ids=str,
)
def test_a_setting_reaches_the_filter(setting):
    usual, varied = (play(drive(0.5), **chosen).estimates[-1] for chosen in ({}, setting))
    assert not np.array_equal(usual.particles, varied.particles)


def test_deskewing_pays():
    assert play(walk(4)).rmse_m < 0.3 * play(walk(4), deskew=False).rmse_m


def test_the_seed_decides_the_result_and_threads_do_not():
    def particles(**settings):
        return play(walk(0.5), start=None, particles=400, **settings).estimates[-1].particles

    assert np.array_equal(particles(seed=1), particles(seed=1, threads=2))
    assert not np.allclose(particles(seed=1), particles(seed=2), atol=1e-4)


def test_odometry_carries_a_corridor_until_its_end_is_seen():
    run = scenarios.corridor(seconds=52, length_m=100)
    played = play(run, PointMap.from_points(run.map_points))
    blind = (played.truth[:, 0, 3] > 26) & (played.truth[:, 0, 3] < 74)
    spreads_m = played.spread_m[blind]
    assert played.tracking.all() and np.mean(played.nees < CHI2_95) >= 0.9
    assert (np.diff(spreads_m[::20]) > 0).all() and spreads_m[-1] > 5 * spreads_m[0]
    assert played.error_m[blind].max() > 0.1 and played.error_m[-20:].max() < 0.05


def test_standing_still_neither_drifts_nor_collapses():
    moving = drive(30)
    run = replace(moving, route=lambda times_s: moving.route(0 * times_s))
    start = run.T_map_base(run.stamps_s[0]) @ pose_from_xyz_rpy([0.8, -0.6, 0, 0, 0, 0.2])
    played = play(run, start=start)
    assert played.tracking.all() and played.error_m[5:].max() < 0.02
    assert played.spread_m[-50:].mean() > 0.7 * played.spread_m[10:20].mean()


FAULTS = {
    "nan": lambda now, at_fault: now * np.nan,
    "absurd": lambda now, at_fault: pose_from_xyz_rpy([1e256, 0, 0, 0, 0, 0]),
    "reset": lambda now, at_fault: invert(at_fault) @ now,
    "frozen": lambda now, at_fault: at_fault,
    "slip": lambda now, at_fault: pose_from_xyz_rpy([0.8, 0.3, 0, 0, 0, 0.15]) @ now,
    "silent": None,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_odometry_falls_back_to_the_scans(fault):
    run, spoil = drive(3, speed_m_s=3), FAULTS[fault]
    good, bad = run.odometry[:62], run.odometry[62:] if spoil else []
    played = play(run, odometry=good + [(s, spoil(T, bad[0][1])) for s, T in bad])
    assert played.tracking.all() and played.error_m.max() < 0.15


def test_rounded_odometry_leaves_the_pose_rigid():
    run = drive(3)
    played = play(run, odometry=[(stamp_s, pose.round(4)) for stamp_s, pose in run.odometry])
    assert np.linalg.det(played.estimates[-1].T_map_base) == pytest.approx(1, abs=1e-9)


def test_unusable_scans_are_predicted_through():
    def blank(index, scan):
        nothing = (np.empty((0, 3)), np.full((500, 3), np.nan), np.zeros((500, 3)))
        return Scan(scan.stamp_s, nothing[index % 3]) if 10 <= index < 40 else scan

    played = play(drive(5), spoil=blank)
    assert [e.usable for e in played.estimates] == [not 10 <= i < 40 for i in range(50)]
    assert played.tracking.all() and played.error_m.max() < 0.2
    assert played.spread_m[39] > 4 * played.spread_m[-1]


def test_a_long_blackout_stays_finite_and_ends_in_recovery():
    run, localizer = walk(1), Localizer(yard_map())
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    localizer.update(run.scan(0), run.T_base_sensor)
    for second in range(1, 600):
        estimate = localizer.update(Scan(run.stamps_s[0] + 0.9 * second, np.empty((0, 3))))
    assert estimate.state is State.LOST and np.isfinite(estimate.particles).all()
    for index in range(4):
        scan = run.scan(index)
        estimate = localizer.update(replace(scan, stamp_s=scan.stamp_s + 600), run.T_base_sensor)
    assert estimate.state is State.TRACKING
    assert estimate.T_map_base == pytest.approx(run.T_map_base(scan.stamp_s), abs=0.05)


def test_stray_stamps_are_skipped_and_a_loop_carries_on():
    run = drive(8, speed_m_s=3)
    localizer = Localizer(yard_map())
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    for _ in range(2):
        for sample in run.odometry:
            localizer.add_odometry(*sample)
        for index in range(40):
            estimate = localizer.update(run.scan(index), run.T_base_sensor)
            error_m = np.linalg.norm(local(run.T_map_base(estimate.stamp_s), estimate.T_map_base))
            assert error_m < 0.1 or (index < 3 and estimate.state is not State.TRACKING)
        assert estimate.state is State.TRACKING and estimate.T_odom_base is not None
        for stray in (run.scan(39), run.scan(37), replace(run.scan(40), stamp_s=np.nan)):
            assert localizer.update(stray, run.T_base_sensor) is None


def test_a_held_slice_does_not_repeat_a_pose_that_was_given_up():
    run, localizer = walk(1), Localizer(yard_map())
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    scan = run.scan(0)
    assert localizer.update(scan, run.T_base_sensor).state is State.TRACKING
    localizer.start_global_search()
    held = localizer.update(replace(scan, stamp_s=scan.stamp_s + 0.01), run.T_base_sensor)
    assert held.state is State.SEARCHING


def test_a_no_motion_update_keeps_the_pose():
    run, localizer = walk(1), Localizer(yard_map())
    assert localizer.refine() is None
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    first = localizer.update(run.scan(0), run.T_base_sensor)
    again = localizer.refine()
    assert again.stamp_s == first.stamp_s and again.state is State.TRACKING
    assert again.T_map_base == pytest.approx(first.T_map_base, abs=0.03)


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("set_pose", [np.full((4, 4), np.nan)], "initial pose is not a finite rigid transform"),
        ("set_pose", [np.zeros((4, 4))], "initial pose is not a finite rigid transform"),
        ("set_pose", [np.eye(4), np.eye(3)], "covariance .*: .*6 x 6"),
        ("update_together", [[]], "there is no scan"),
        ("update", [Scan(0.0, np.ones((9, 4)))], r"scan has shape \(9, 4\): .*\(N, 3\)"),
        ("update", [Scan(0.0, np.ones((9, 3)), np.ones(8))], "offsets_s do not match its points"),
        ("update", [Scan(0.0, np.ones((9, 3))), np.eye(3)], "mount is not a finite rigid"),
    ],
)
def test_misuse_is_named(method, arguments, words):
    localizer = Localizer(yard_map(), Config())
    with pytest.raises(InputError, match=words):
        getattr(localizer, method)(*arguments)
