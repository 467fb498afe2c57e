from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import Played, drive, feed, play, walk, warehouse_map, wedge, yard_map

from spf_localization import Localizer, PointMap, Reason, Scan
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes, scenarios, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run
from spf_localization.simulation.site import box
from spf_localization.stein.baselines import UPDATES


@pytest.fixture(scope="module")
def twin_hall():
    run = scenarios.twin_hall()
    return run, PointMap.from_points(run.map_points)


@pytest.mark.parametrize(("make", "start_s"), [(walk, 12), (drive, 18), (drive, 27)])
def test_a_given_pose_with_a_sliver_of_a_view_is_never_wrong(make, start_s):
    played = play(make(1, route_start_s=start_s), spoil=wedge(30, scans=3))
    assert not played.wrong.any() and played.tracking[-3:].all() and played.error_m[-1] < 0.1
    # The sliver leaves a direction open, so it may only carry the given pose, with its spread.
    assert all(estimate.reason is not Reason.ON_MAP for estimate in played.estimates[:3])
    assert (played.spread_m[:3] > 0.5).all() and (played.error_m < played.spread_m)[:3].all()


@pytest.mark.parametrize("start_s", [60, 94.7])
def test_a_narrow_view_of_like_aisles_waits_for_what_tells_them_apart(start_s):
    """At 94.7 s stock has moved at the aisle's mouth, so at first its twin fits better."""
    run = replace(scenarios.warehouse(), lidar=Lidar(32, 512), seconds=6, route_start_s=start_s)
    played = play(run, warehouse_map(), start=None, spoil=wedge(70))
    assert not played.tracking[0] and not played.wrong.any() and played.tracking[-1]


def test_a_refuted_track_does_not_hop_to_the_next_aisle():
    run = replace(scenarios.warehouse(), lidar=Lidar(32, 512), seconds=2, route_start_s=94)
    played = play(run, warehouse_map(), spoil=wedge(30))
    assert played.tracking[0] and not played.wrong.any()


def test_standing_still_adds_no_evidence(twin_hall):
    moving, point_map = twin_hall
    run = replace(moving, seconds=4, route=lambda times_s: moving.route(0 * times_s))
    played = play(run, point_map, start=None)
    assert all(0.25 < estimate.hypotheses[0].probability < 0.75 for estimate in played.estimates)
    assert played.estimates[-1].reason is Reason.AMBIGUOUS


def test_a_true_place_that_was_lost_among_look_alikes_is_found_again():
    site = sites.terrain((-11, -11), (11, 11))
    site.solids += sites.room((-10, -10), (10, 10), 4)
    pose, mast = pose_from_xyz_rpy([5, 2, 0, 0, 0, 0]), pose_from_xyz_rpy([0, 0, 1.5, 0, 0, 0])
    route = routes.wheeled(site, np.array([(5, 2), (8, 2)]), speed_m_s=1)
    run = Run(site, lambda times_s: route(0 * times_s), 4, Lidar(16, 256), T_base_sensor=mast)
    localizer, found = Localizer(PointMap.from_points(run.map_points)), []
    for index in range(40):
        estimate = localizer.update(run.scan(index), mast)
        are_true = [np.allclose(place.T_map_base, pose, atol=0.1) for place in estimate.hypotheses]
        found.append(any(are_true))
        if index == 2:
            del localizer._supervisor.hypotheses.places[are_true.index(True)]
    assert not found[3] and found[-1]


def test_a_landmark_outweighs_a_given_pose(twin_hall):
    run = replace(twin_hall[0], seconds=6, route_start_s=5.5)
    twin = pose_from_xyz_rpy([0, 0, 0, 0, 0, np.pi]) @ run.T_map_base(run.stamps_s[0])
    played = play(run, twin_hall[1], start=twin)
    assert played.wrong[0] and played.tracking[-10:].all() and not played.wrong[-20:].any()


def test_a_given_heading_with_a_wide_variance_is_not_relied_on(twin_hall):
    run = replace(twin_hall[0], seconds=0.3, route_start_s=4)
    turned = run.T_map_base(run.stamps_s[0]) @ pose_from_xyz_rpy([0, 0, 0, 0, 0, 2.6])
    played = play(run, twin_hall[1], start=turned, covariance=np.diag([0.25, 0.25, 0, 0, 0, 10]))
    assert played.tracking.all() and played.error_m.max() < 0.1


@pytest.fixture(scope="module")
def round_hall():
    run = scenarios.round_hall()
    return run, PointMap.from_points(run.map_points)


def ring_of(estimate):
    """How far each particle is from the ring of 6 m radius, and the widest gap in degrees."""
    x, y = estimate.particles[:, :2, 3].T
    bearings = np.sort(np.degrees(np.arctan2(y, x)))
    return np.abs(np.hypot(x, y) - 6), np.diff(bearings, append=bearings[0] + 360).max()


def test_the_particles_fill_the_ring_of_a_round_hall(round_hall):
    played = play(*round_hall, start=None)
    off_m, gap_deg = ring_of(played.estimates[-1])
    assert len(off_m) == 50 and np.mean(off_m < 0.1) >= 0.9 and gap_deg < 30
    assert not played.tracking.any() and played.spread_m[-1] > 4


def test_with_no_icp_only_the_stein_update_keeps_the_particles_on_the_ring(round_hall, monkeypatch):
    def ring():
        run = replace(round_hall[0], seconds=0.6)
        return ring_of(play(run, round_hall[1], None, icp_prediction=False).estimates[-1])

    off_m, gap_deg = ring()
    assert np.mean(off_m < 0.1) > 0.45 and gap_deg < 45
    monkeypatch.setitem(UPDATES, "spf", lambda space, belief, *_: belief)
    assert np.mean(ring()[0] < 0.1) < 0.35


def test_an_uncertain_heading_leaves_an_arc_on_open_ground():
    site = sites.terrain((-30, -30), (50, 30))
    route = routes.wheeled(site, np.array([(0, 0), (40, 0)]), speed_m_s=4)
    mast = pose_from_xyz_rpy([0, 0, 1.5, 0, 0, 0])
    run = Run(site, route, 4, Lidar(16, 256, range_m=20), T_base_sensor=mast, odometry_error=0.0)
    covariance = np.diag([0.01, 0.01, 0, 0, 0, 0.25])
    settings = {"recovery": False, "odometry_drift_rad": 0.002, "covariance": covariance}
    estimate = play(run, PointMap.from_points(site.survey(0.2)), **settings).estimates[-1]
    x, y = estimate.particles[:, :2, 3].T
    # A Gaussian of this width would reach metres beyond the circle.
    assert np.hypot(x, y).std() < 0.7 and np.arctan2(y, x).std() == pytest.approx(0.5, abs=0.1)
    assert estimate.covariance[0, 0] > 4


def test_a_restocked_yard_is_tracked_throughout():
    run, rng = drive(5, speed_m_s=2.4, route_start_s=4), np.random.default_rng(0)
    spots_m = sites.clear_spots(rng, 40, (-17, -11), (20, 11), sites.YARD_PATH_M)
    crates = [box((x - 1, y - 0.7, -1), (x + 1, y + 0.7, 2.2), x) for x, y in spots_m]
    played = play(replace(run, site=replace(run.site, added=crates)))
    assert min(estimate.fit for estimate in played.estimates) < 0.7
    assert played.tracking.all() and played.error_m.max() < 0.05


def test_half_the_scene_changing_at_once_is_verified_and_the_pose_is_kept(searched):
    def changed(index, scan):
        points = scan.points_sensor
        hidden = np.arctan2(points[:, 1], points[:, 0]) // 0.2 % 5 < 3
        hidden &= (np.linalg.norm(points, axis=1) > 5.5) & (index >= 10)
        return replace(scan, points_sensor=points * np.where(hidden, 0.75, 1)[:, None])

    played = play(drive(5, speed_m_s=2.4, route_start_s=10), spoil=changed)
    assert played.tracking.all() and not played.wrong.any()
    assert np.median(played.error_m[10:]) < 0.15 and searched[2] == 1.0


def with_body(_, scan):
    """The rear half of the view is the robot's own wall, 1.2 m behind the sensor."""
    points = scan.points_sensor.copy()
    behind = points[:, 0] < -1.2
    points[behind] *= -1.2 / points[behind, :1]
    points[behind & (np.abs(points[:, 1]) > 1.4)] = np.nan
    return replace(scan, points_sensor=points)


def test_the_robots_own_body_does_not_vote_for_standing_still():
    run = replace(scenarios.corridor(seconds=4, length_m=100), route_start_s=25)
    played = play(run, PointMap.from_points(run.map_points), spoil=with_body)
    assert played.tracking.all() and played.error_m.max() < 0.3


@pytest.mark.parametrize("closing_scans", [1, 15])
def test_in_a_closed_lift_still_wheels_do_not_vouch_for_the_storey(closing_scans):
    def cabin(index, scan):
        points = scan.points_sensor
        walls = points / np.abs(points).max(axis=1, keepdims=True) * 0.9
        shut = np.clip((index - 20) / closing_scans + 1, 0, 1)
        is_hidden = (
            np.abs(np.arctan2(points[:, 1], points[:, 0])) > np.pi * (1 - shut) - 1e-6 * shut
        )
        return replace(scan, points_sensor=np.where(is_hidden[:, None], walls, points))

    moving = drive(4)
    played = play(replace(moving, route=lambda times_s: moving.route(0 * times_s)), spoil=cabin)
    assert played.tracking[:20].all() and not played.tracking[20:].any() and not played.wrong.any()


def test_wheels_that_spin_while_stuck_do_not_move_the_pose():
    moving = drive(3)
    stuck = replace(moving, route=lambda times_s: moving.route(np.minimum(times_s, 1)))
    played = play(stuck, odometry=moving.odometry)
    assert played.tracking.all() and played.error_m.max() < 0.05


def test_a_hundred_partial_clouds_a_second():
    run, localizer, estimates = drive(2), Localizer(yard_map()), []
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    feed(localizer, run)
    for scan in map(run.scan, range(20)):
        for part in np.split(np.arange(16_380), 10):
            first_s = float(scan.offsets_s[part[0]])
            piece = Scan(
                scan.stamp_s + first_s, scan.points_sensor[part], scan.offsets_s[part] - first_s
            )
            estimates.append(localizer.update(piece, run.T_base_sensor))
    played = Played(estimates, run.T_map_base(np.array([e.stamp_s for e in estimates])))
    assert (
        not played.wrong.any() and played.tracking[40:].all() and played.error_m[40:].max() < 0.05
    )


def fast_drive():
    return drive(2, speed_m_s=8)


@pytest.mark.parametrize("stamp", ["first", "last"])
def test_point_times_are_inferred_from_the_firing_order(stamp):
    run, shift_s = fast_drive(), 0.1 * (stamp == "last")
    localizer = Localizer(yard_map(), replace(Localizer(yard_map()).config, sweep_stamp=stamp))
    truth = run.T_map_base(run.stamps_s + shift_s)
    localizer.set_pose(truth[0])
    feed(localizer, run)
    scans = (Scan(s.stamp_s + shift_s, s.points_sensor) for s in map(run.scan, range(20)))
    played = Played([localizer.update(scan, run.T_base_sensor) for scan in scans], truth)
    assert played.tracking.all() and played.error_m.max() < 0.1


@pytest.mark.parametrize("timed", [True, False])
def test_clouds_that_come_deskewed_are_left_alone(timed):
    run = fast_drive()

    def deskewed(_, scan):
        poses = run.T_map_base(scan.stamp_s + scan.offsets_s.astype(float)) @ run.T_base_sensor
        poses = np.linalg.inv(poses[0]) @ poses
        points = np.einsum("nij,nj->ni", poses[:, :3, :3], scan.points_sensor) + poses[:, :3, 3]
        return Scan(scan.stamp_s, points, scan.offsets_s if timed else None)

    played = play(run, spoil=deskewed)
    assert played.tracking.all()
    assert played.rmse_m < 1.3 * play(run, spoil=deskewed, deskew=False).rmse_m + 0.002
