import threading
from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import Played, drive, feed, play, walk, warehouse_map, wedge, yard_map

from spf_localization import Config, Localizer, PointMap, Scan, State
from spf_localization.geometry import local, pose_from_xyz_rpy, retract, xyz_rpy_from_pose
from spf_localization.localization.belief.hypotheses import Hypotheses
from spf_localization.localization.registration import swarm
from spf_localization.localization.search import job
from spf_localization.localization.search.uniform import uniform_poses
from spf_localization.localization.update.cloud import ParticleCloud
from spf_localization.localization.update.nearness import same_place
from spf_localization.simulation import scenarios
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.random_sites import random_run


@pytest.fixture(scope="module")
def warehouse():
    return replace(scenarios.warehouse(), lidar=Lidar(32, 512)), warehouse_map()


def assert_found(played, within=5):
    assert played.tracking[within - 1 :].all() and played.error_m[played.tracking].max() < 0.15


def turned(run, rpy):
    """The same scans with the sensor as the base, so that no mount says which way is up."""
    tilt = run.T_base_sensor @ pose_from_xyz_rpy([0, 0, 0, *rpy])
    return replace(run, route=lambda times_s: run.route(times_s) @ tilt, T_base_sensor=np.eye(4))


@pytest.mark.parametrize("start_s", [0, 13, 27])
@pytest.mark.parametrize(
    "vary",
    [
        lambda run: run,
        lambda run: turned(run, [0.3, 0.43, 0]),
        lambda run: turned(run, [np.pi, 0, 1]),
        lambda run: replace(run, lidar=Lidar(8, 128, vertical_fov_deg=30)),
    ],
    ids=["level", "tilted", "upside down", "sparse"],
)
def test_a_global_start(vary, start_s):
    assert_found(play(vary(walk(0.8, route_start_s=start_s)), start=None))


@pytest.mark.parametrize("start_s", [6, 17, 30])
def test_a_global_start_with_a_70_degree_view(start_s):
    lidar = Lidar(64, 200, vertical_fov_deg=70, horizontal_fov_deg=70)
    played = play(drive(3, lidar=lidar, route_start_s=start_s), start=None)
    assert played.tracking[-1] and played.error_m[-1] < 0.05
    # `tracking` may begin at a spread of 0.3 m, so its first scans answer to their 95 % region.
    off = np.flatnonzero(played.tracking & (played.error_m > 0.15))
    assert (off < played.tracking.argmax() + 3).all() and (played.nees[off] < 7.8).all()


def test_a_global_start_in_a_tilted_map():
    run = walk(0.8, route_start_s=20, T_map_site=pose_from_xyz_rpy([5, 5, -11, 0.35, -0.35, 2]))
    assert_found(play(run, PointMap.from_points(run.map_points), start=None))


def test_a_rough_pose_takes_its_floor_and_height_from_the_map(warehouse):
    run = walk(0.8, route_start_s=9, T_map_site=pose_from_xyz_rpy([0, 0, 158, 0, 0, 0]))
    lower_floor = warehouse[0].map_points + np.array([-20, -14, 150])
    point_map = PointMap.from_points([run.map_points, lower_floor])
    x, y, _, _, _, yaw = xyz_rpy_from_pose(run.T_map_base(run.stamps_s[0]))
    guess = pose_from_xyz_rpy([x + 1.4, y - 1.4, 0, 0, 0, yaw + np.radians(30)])
    assert_found(play(run, point_map, start=guess), within=1)
    assert_found(play(run, point_map, start=None))


def test_a_wrong_initial_pose_is_not_believed(warehouse):
    run = replace(warehouse[0], seconds=1, route_start_s=10)
    next_aisle = pose_from_xyz_rpy([0, 11.2, 0, 0, 0, 0]) @ run.T_map_base(run.stamps_s[0])
    assert_found(play(run, warehouse[1], start=next_aisle))


@pytest.mark.parametrize("start_s", [12, 45, 78])
def test_identical_aisles_are_told_apart_by_their_stock(warehouse, start_s):
    run = replace(warehouse[0], seconds=1, route_start_s=start_s)
    assert_found(play(run, warehouse[1], start=None), within=10)


def test_a_symmetric_hall_keeps_both_modes_until_they_differ():
    run = scenarios.twin_hall(seconds=10)
    played = play(run, PointMap.from_points(run.map_points), start=None)
    # The block at x = 27 is out of the sensor's 15 m until then.
    alike = played.truth[:, 0, 3] < 11.5
    assert (
        not played.tracking[alike].any() and not played.wrong.any() and played.tracking[-10:].all()
    )
    for index in np.flatnonzero(alike)[3:]:
        estimate, x_m = played.estimates[index], played.truth[index, 0, 3]
        first, second = estimate.hypotheses[:2]
        assert sorted(h.T_map_base[0, 3] for h in (first, second)) == pytest.approx(
            [-x_m, x_m], abs=0.1
        )
        assert second.probability > 0.2
        assert sum(h.particles for h in estimate.hypotheses) == len(estimate.particles) == 50


def narrow_start(seed, start_s, scans):
    run = replace(random_run(seed), seconds=0.1 * scans, route_start_s=start_s)
    return play(run, PointMap.from_points(run.site.survey(0.15)), None, spoil=wedge(70))


def test_a_pillar_is_not_matched_to_its_far_face():
    """Matched so, the true place would be 0.8 m off and lose to its twin."""
    (estimate,) = (played := narrow_start(504, 10.4, 1)).estimates
    errors_m = [
        np.linalg.norm((h.T_map_base - played.truth[0])[:3, 3]) for h in estimate.hypotheses
    ]
    assert min(errors_m) < 0.2 and not played.wrong.any()


def test_a_ceiling_with_no_floor_in_view_is_not_taken_for_the_ground():
    played = narrow_start(502, 0, 6)
    assert played.estimates[-1].T_map_base[2, 2] > 0.9 and not played.wrong.any()


def test_a_bare_corridor_is_never_claimed():
    run = replace(scenarios.corridor(seconds=3, length_m=100), route_start_s=25)
    assert not play(run, PointMap.from_points(run.map_points), start=None).tracking.any()


@pytest.mark.parametrize("jump_s", [3, 18])
def test_a_kidnapped_robot_says_so_and_comes_back(jump_s):
    played = play(walk(3, kidnap_s=(1.5, jump_s)))
    assert (
        played.wrong.sum() <= 1 and played.tracking[20:].all() and played.error_m[20:].max() < 0.05
    )


def test_kidnapping_to_the_same_spot_in_another_aisle(warehouse):
    run, point_map = warehouse

    def route(times_s):
        poses = run.route(times_s + 10)
        poses[:, 1, 3] += 11.2 * (times_s > 2.99999)
        return poses

    played = play(replace(run, seconds=4.5, route=route), point_map, odometry=[])
    assert played.wrong.sum() <= 3 and played.tracking[-5:].all() and played.error_m[-1] < 0.05


@pytest.mark.parametrize(("std_m", "state"), [(0.1, State.TRACKING), (0.6, State.LOST)])
def test_a_spot_picked_from_a_wide_prediction_must_earn_tracking_anew(std_m, state, monkeypatch):
    run = walk(2)
    localizer = play(replace(run, seconds=1)).localizer
    places = localizer._supervisor.hypotheses.places
    track = places[0].track
    covariance = np.diag(np.repeat([std_m, 0.01], 3) ** 2)
    cloud = ParticleCloud.drawn(track.T_local_base, covariance, 50, np.random.default_rng(0))
    places[0] = replace(places[0], track=replace(track, cloud=cloud))
    # Enough to stay `tracking`, and too little to become so.
    monkeypatch.setattr(Hypotheses, "probabilities", lambda _: np.array([0.95, 0.05]))
    assert localizer.update(run.scan(10), run.T_base_sensor).state is state


def test_without_recovery_a_lost_robot_stays_lost():
    played = play(walk(3, kidnap_s=(1, 18)), recovery=False)
    assert {e.state for e in played.estimates[11:]} == {State.LOST}


@pytest.mark.parametrize("start", [None, pose_from_xyz_rpy([10, 5.6, 0, 0, 0, 0])])
def test_the_wrong_map_is_never_tracked(warehouse, start):
    assert not play(walk(3), warehouse[1], start=start).tracking.any()


@pytest.mark.parametrize("start", [None, pose_from_xyz_rpy([-10, -6, 0, 0, 0, 0])])
def test_one_corner_that_fits_another_is_not_believed(warehouse, start):
    assert not play(replace(warehouse[0], seconds=4), start=start).tracking.any()


def test_leaving_the_map_is_lost_for_good(warehouse):
    played = play(
        drive(5), spoil=lambda index, scan: warehouse[0].scan(index) if index > 9 else scan
    )
    assert played.tracking[:10].all() and not played.tracking[10:].any()


def crowded(index, scan):
    """People at 1.5 to 3 m block four fifths of the view, for three seconds."""
    if not 10 <= index < 40:
        return scan
    points = scan.points_sensor
    ranges_m = np.linalg.norm(points, axis=1)
    person = (np.arctan2(points[:, 1], points[:, 0]) + 0.03 * index) // 0.25
    distance_m = 1.5 + (person * 0.618 % 1) * 1.5
    hidden = (person % 5 != 0) & (ranges_m > distance_m)
    return replace(scan, points_sensor=points * np.where(hidden, distance_m / ranges_m, 1)[:, None])


@pytest.mark.parametrize("make", [walk, drive])
def test_a_crowd_does_not_cost_the_track(make):
    played = play(make(5), spoil=crowded)
    assert played.tracking.all() and played.error_m.max() < 0.15


def test_a_covered_handheld_sensor_is_lost_and_then_found_at_once():
    def covered(index, scan):
        return Scan(scan.stamp_s, scan.points_sensor * 0.001) if 10 <= index < 40 else scan

    played = play(walk(5), spoil=covered)
    assert not played.wrong.any() and not played.tracking[30:40].any()
    assert played.tracking[41:].all() and played.error_m[41:].max() < 0.1


def test_a_search_in_slices_catches_up_with_the_robot():
    run, estimates = walk(4), []
    localizer = Localizer(yard_map(), search_slice_s=0)
    for index in range(40):
        # Nothing may be finished in no time; then everything is, however slow this machine.
        localizer.search_slice_s = 0 if index < 25 else 60
        estimates.append(localizer.update(run.scan(index), run.T_base_sensor))
    assert all(e.state is State.SEARCHING and e.T_map_base is None for e in estimates[:25])
    played = Played(estimates[25:], run.T_map_base(run.stamps_s[25:]))
    assert played.error_m.max() < 0.05 and played.tracking[2:].all()


def test_a_search_goes_on_between_scans_and_counts_from_the_next():
    run, localizer = walk(1), Localizer(yard_map(), search_slice_s=0)
    assert not localizer.continue_search()
    assert not localizer.update(run.scan(0), run.T_base_sensor).hypotheses
    assert localizer.continue_search() and not localizer.continue_search(60)
    estimate = localizer.update(run.scan(1), run.T_base_sensor)
    assert estimate.T_map_base == pytest.approx(run.T_map_base(estimate.stamp_s), abs=0.05)
    assert not localizer.continue_search()


@pytest.mark.parametrize(("seconds", "wants_more"), [(np.inf, False), (np.nan, True), (-1, True)])
def test_a_search_ends_in_endless_time_and_gets_one_slice_in_none(seconds, wants_more):
    run, localizer = walk(1), Localizer(yard_map(), search_slice_s=0)
    localizer.update(run.scan(0), run.T_base_sensor)
    assert localizer.continue_search(seconds) == wants_more


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_share_a_search_and_a_wide_update_and_change_no_result(threads, monkeypatch):
    run, names, descend = walk(1), {}, swarm._descend

    def noting(*arguments):
        is_wide = arguments[-1].precision.any()
        names.setdefault(is_wide, set()).add(threading.current_thread().name)
        return descend(*arguments)

    def particles(threads):
        localizer = Localizer(yard_map(), Config(threads=threads))
        scans = (run.scan(0), run.scan(1), Scan(run.stamps_s[9], np.empty((0, 3))))
        for scan in (*scans, replace(run.scan(3), stamp_s=run.stamps_s[9] + 1)):
            estimate = localizer.update(scan, run.T_base_sensor)
        return estimate.particles

    alone = particles(1)
    monkeypatch.setattr(swarm, "_descend", noting)
    assert len(alone) == 50 and np.array_equal(particles(threads), alone)
    assert len(names[False]) > 1 and len(names[True]) > 1


def test_poses_are_one_place_within_a_distance_and_an_angle():
    rng = np.random.default_rng(0)
    pose, steps = pose_from_xyz_rpy(rng.normal(size=6)), rng.normal(0, 1, (300, 6))
    steps *= np.repeat([0.4, 0.06], 3)
    expected = (np.linalg.norm(steps.reshape(-1, 2, 3), axis=2) < (0.7, 0.1)).all(axis=1)
    assert 50 < expected.sum() < 250 and (same_place(pose, retract(pose, steps)) == expected).all()


def test_a_search_that_outlasts_its_backlog_loses_none_of_the_way(monkeypatch):
    monkeypatch.setattr(job, "_BACKLOG", 5)
    run, localizer = drive(2.6, speed_m_s=4), Localizer(yard_map(), search_slice_s=0)
    feed(localizer, run)
    for index in range(26):
        localizer.search_slice_s = 0 if index < 25 else 60
        estimate = localizer.update(run.scan(index), run.T_base_sensor)
    assert estimate.T_map_base == pytest.approx(run.T_map_base(estimate.stamp_s), abs=0.05)


def test_a_search_in_the_shortest_slices_still_ends():
    moving, localizer = drive(1), Localizer(yard_map(), search_slice_s=0)
    scan = moving.scan(0)
    for index in range(1500):
        estimate = localizer.update(replace(scan, stamp_s=0.1 * index), moving.T_base_sensor)
        if estimate.hypotheses:
            break
    assert estimate.T_map_base == pytest.approx(moving.T_map_base(scan.stamp_s), abs=0.15)


@pytest.mark.parametrize("start_s", [0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
def test_an_aisle_is_not_placed_inside_a_hollow_building_of_another_map(start_s):
    run = replace(scenarios.warehouse(seconds=0.3), lidar=Lidar(32, 256), route_start_s=start_s)
    assert not play(run, start=pose_from_xyz_rpy([-10, -6, 0, 0, 0, 0])).tracking.any()


def test_one_particle_does_not_settle_a_tie():
    run = scenarios.twin_hall(seconds=1)
    assert not play(run, PointMap.from_points(run.map_points), None, particles=1).tracking.any()


def test_reprojection_moves_particles_that_would_stay_in_a_wrong_mode():
    # The hall's symmetry puts particles in the twin whatever the seed, until the block is seen.
    run = replace(scenarios.twin_hall(seconds=3), route_start_s=5.6)
    point_map = PointMap.from_points(run.map_points)

    def near_truth(reprojection):
        """How many particles are at the true pose after the first scan and after the last."""
        played = play(run, point_map, start=None, reprojection=reprojection)
        assert played.error_m[-1] < 0.05
        offsets = (local(played.truth[i], played.estimates[i].particles) for i in (0, -1))
        return [np.sum(np.linalg.norm(offset, axis=1) < 0.3) for offset in offsets]

    first, last = near_truth(reprojection=True)
    assert first <= 30 and last == 50
    assert near_truth(reprojection=False)[-1] <= 30


def test_the_uniform_start_is_the_papers():
    poses = uniform_poses(yard_map(), 600, np.random.default_rng(0))
    values = np.array([xyz_rpy_from_pose(pose) for pose in poses])
    assert np.ptp(values[:, :2], axis=0) == pytest.approx([44, 30], abs=2)
    assert np.ptp(values[:, 2]) <= 10 and np.abs(values[:, 3:5]).max() <= np.radians(2)
    assert sorted(set(np.round(np.degrees(values[:, 5]), 6) % 360)) == list(range(0, 360, 30))
