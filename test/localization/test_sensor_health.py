"""Each kind of sensor fault, on simulated runs: the pose, the status and the notices."""

import logging
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from localizer_runs import MOUNT, Played, drive, feed, play, shaken, walk, yard_map

from spf_localization import Localizer, PointMap, Scan, State
from spf_localization.geometry import pose_from_xyz_rpy, transform_points
from spf_localization.localization.lidar_odometry import LidarOdometry
from spf_localization.simulation import routes, scenarios, sites
from spf_localization.simulation.imu import GRAVITY_M_S2, Imu
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import FIRST_STAMP_S

CHI2_95, CHI2_999 = 7.815, 16.27


def statuses(played, sensor):
    """A sensor's statuses without their causes, each once for as long as it lasts."""
    each = [estimate.sensors[sensor].partition(":")[0] for estimate in played.estimates]
    return [status for n, status in enumerate(each) if not n or status != each[n - 1]]


def assert_right(played, within_m, first=0):
    assert played.tracking[first:].all() and played.error_m[first:].max() < within_m
    assert np.mean(played.nees[first:] < CHI2_95) >= 0.85


def during(first_s, last_s, samples, change):
    """The samples, with `change(sample, the first such)` in place of those of an interval."""
    inside = [first_s <= sample[0] - FIRST_STAMP_S < last_s for sample in samples]
    first = samples[inside.index(True)]
    pairs = zip(samples, inside, strict=True)
    return [(s[0], *change(s[1:], first[1:])) if changes else s for s, changes in pairs]


def covered(first, last):
    return lambda n, scan: Scan(scan.stamp_s, np.empty((0, 3))) if first <= n < last else scan


@pytest.mark.parametrize("run", [drive(6, imu=Imu(T_base_imu=MOUNT)), shaken(4), walk(4)])
def test_a_healthy_run_gives_no_notice(run, caplog):
    played = play(run)
    imu, wheels = ("in use" if there else "absent" for there in (run.imu, run.odometry))
    wanted = {"gyro": imu, "accelerometer": imu, "wheels": wheels, "gnss": "absent"}
    assert all(e.sensors == {"lidar": "in use", **wanted} for e in played.estimates)
    assert not caplog.messages


def test_a_simulator_without_noise_may_repeat_itself_at_rest(caplog):
    moving = drive(5, lidar=Lidar(16, 512, noise_m=0), odometry_error=0.0)
    site = replace(moving.site, solids=moving.site.solids[:5])
    run = replace(moving, site=site, route=lambda t: moving.route(np.clip(t - 1, 0, 2)))
    assert run.scan(45).points_sensor.tobytes() == run.scan(46).points_sensor.tobytes()
    played = play(run)
    assert played.tracking.all() and played.error_m.max() < 0.05 and not caplog.messages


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
    assert played.tracking.all() and played.rmse_m < 1.3 * without_imu().rmse_m


def test_an_imu_that_fails_for_a_while_comes_back(caplog):
    run = walk(6, imu=Imu())
    played = play(run, imu=during(1, 2, run.imu_samples, lambda s, _: (s[0] + 0.5, s[1])))
    assert statuses(played, "gyro") == ["in use", "set aside", "in use"]
    assert len(caplog.messages) == 1 and "gyro is set aside" in caplog.text
    assert_right(played, 0.03)


def test_a_knock_as_the_imu_comes_back_is_not_kept_for_gravity():
    run = drive(4, imu=Imu(), lidar=Lidar(16, 256))
    knocked = during(1.5, 1.65, run.imu_samples, lambda s, _: (s[0], s[1] + (70, 0, 0)))
    played = play(run, imu=[s for s in knocked if not 1 < s[0] - FIRST_STAMP_S < 1.45])
    assert statuses(played, "accelerometer") == ["in use", "set aside", "in use"]
    assert_right(played, 0.03)


def without_gravity(run):
    rotations = (run.T_map_base(np.array([s[0] for s in run.imu_samples])) @ MOUNT)[:, :3, :3]
    pairs = zip(run.imu_samples, rotations, strict=True)
    return [(s, w, a - GRAVITY_M_S2 * rotation[2]) for (s, w, a), rotation in pairs]


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (without_gravity, "lack gravity"),
        (lambda run: [(s, w, None) for s, w, _ in run.imu_samples], "no usable acceleration"),
        (lambda run: [(s, w, 0 * a) for s, w, a in run.imu_samples], "no usable acceleration"),
    ],
)
def test_the_gyro_is_used_without_its_accelerometer(samples, words, caplog):
    played = play(run := shaken(4), imu=samples(run))
    assert statuses(played, "gyro") == ["in use"]
    assert words in played.estimates[-1].sensors["accelerometer"]
    assert len(caplog.messages) == 1 and "accelerometer is set aside" in caplog.text
    assert played.tracking.all() and played.rmse_m < 0.015


def test_one_wild_gyro_sample_is_dropped(caplog):
    run = shaken(3)
    wild = during(1.5, 1.504, run.imu_samples, lambda s, _: (s[0] + (0, 1000, 0), s[1]))
    assert_right(play(run, imu=wild), 0.02)
    assert not caplog.messages


@pytest.mark.parametrize("per_m_s2", [1, 1 / GRAVITY_M_S2])
def test_an_imu_that_starts_with_zeros_gets_its_unit_from_live_samples(per_m_s2):
    run = walk(3, imu=Imu())
    samples = [(s, w, a * per_m_s2) for s, w, a in run.imu_samples]
    played = play(run, imu=during(-1, 1, samples, lambda s, _: (0 * s[0], 0 * s[1])))
    assert played.estimates[-1].sensors["accelerometer"] == "in use"
    assert played.localizer._odometry._sensors.imu.model.m_s2_per_unit == pytest.approx(
        1 / per_m_s2
    )
    assert_right(played, 0.03)


def circling(seconds, **changes):
    """A robot on the yard's flat half, which turns about z alone."""

    def route(times_s):
        turn = 0.5 * times_s + 0.2 * np.sin(2 * times_s)
        x, y, none = -10 + 3 * np.sin(turn), -4 - 3 * np.cos(turn), 0 * turn
        return pose_from_xyz_rpy(np.column_stack([x, y, none, none, none, turn]))

    return drive(seconds, route=route, **changes)


def test_of_turned_axes_only_what_the_motion_showed_is_said(caplog):
    run = circling(4, imu=Imu(), odometry_error=None)
    played = play(run, imu=[(s, TURNED @ w, TURNED @ a) for s, w, a in run.imu_samples])
    (notice,) = (text for text in caplog.messages if "axes are not" in text)
    own, base = (np.array(text.split(","), float) for text in re.findall(r"\((.*?)\)", notice))
    assert [*own, *base] == pytest.approx([0, 0, -1, 0, 0, 1], abs=0.04) and "yaw" not in notice
    assert played.estimates[-1].sensors["gyro"] == "in use"
    assert "only one of its axes" in played.estimates[-1].sensors["accelerometer"]
    assert_right(played, 0.05, first=10)


@pytest.mark.parametrize("have_mounts", [True, False])
def test_two_imus_are_never_mixed(have_mounts, caplog):
    run, other = shaken(3), shaken(3, mount=np.eye(4))
    seconds = [
        (s + 0.002, w, a, np.eye(4) if have_mounts else MOUNT) for s, w, a in other.imu_samples
    ]
    played = play(run, imu=sorted([*run.imu_samples, *seconds], key=lambda sample: sample[0]))
    (notice,) = caplog.messages
    if have_mounts:
        assert "two IMUs" in notice and played.tracking.all() and played.rmse_m < 0.015
    else:
        assert "multi_topic" in notice and statuses(played, "gyro") == ["set aside"]


def test_an_imu_alone_carries_a_robot_that_speeds_up_in_a_tunnel():
    run = scenarios.corridor(13, length_m=80)
    route = run.route
    run = replace(run, route=lambda t: route(2 * t + 0.11 * t**2), odometry_error=None, imu=Imu())
    run = replace(run, lidar=Lidar(16, 512, vertical_fov_deg=30, range_m=20))
    played = play(run, PointMap.from_points(run.map_points))
    blind = played.support < 0.8
    assert blind.sum() > 40 and played.tracking.all() and played.nees[blind].max() < CHI2_999
    assert played.error_m[-5:].max() < 0.05


@cache
def corridor():
    run = replace(scenarios.corridor(7, length_m=60), lidar=Lidar(16, 512, 30, range_m=6))
    return run, PointMap.from_points(run.map_points)


def test_a_jump_of_the_odometry_in_a_corridor_is_left_out(caplog):
    run, point_map = corridor()
    jump = pose_from_xyz_rpy([1.5, 0, 0, 0, 0, 0])
    odometry = during(5, 99, run.odometry, lambda sample, _: [jump @ sample[0]])
    played = play(run, point_map, odometry=odometry)
    assert statuses(played, "wheels") == ["in use", "set aside", "in use"]
    assert len(caplog.messages) == 1 and "jumped" in caplog.text
    assert_right(played, 0.15)


def test_a_frozen_encoder_is_set_aside_and_comes_back(caplog):
    run = drive(4, speed_m_s=6)
    played = play(run, odometry=during(1.03, 2.5, run.odometry, lambda _, first: first))
    assert statuses(played, "wheels") == ["in use", "set aside", "in use"]
    assert len(caplog.messages) == 1 and "stopped changing" in caplog.text
    assert_right(played, 0.04)


def test_slipping_wheels_are_set_aside_and_come_back(caplog):
    moving = drive(8, speed_m_s=1.5)
    run = replace(moving, route=lambda t: moving.route(t - np.clip(t - 1, 0, 2)))
    gripping = replace(moving, route_start_s=-2).odometry
    slipped = moving.odometry[150][1] @ np.linalg.inv(gripping[150][1])
    odometry = moving.odometry[:150] + [(s, slipped @ T) for s, T in gripping[150:]]
    played = play(run, odometry=odometry)
    assert statuses(played, "wheels") == ["in use", "set aside", "in use"]
    assert len(caplog.messages) == 1 and "slipping" in caplog.text
    assert_right(played, 0.04)


def test_planar_odometry_says_nothing_of_a_ramp(caplog):
    site = sites.yard()
    x_m = site.corner_m[0] + np.arange(len(site.heights_m)) * sites.TERRAIN_CELL_M
    site = replace(site, heights_m=0 * site.heights_m + 0.15 * np.clip(x_m + 9, 0, 8)[:, None])
    run = drive(5, site=site, route=routes.wheeled(site, sites.YARD_PATH_M, 3))
    flat = replace(
        run, route=routes.wheeled(sites.terrain((-30, -30), (30, 30)), sites.YARD_PATH_M, 3)
    )
    poses = np.linalg.inv(flat.T_map_base(FIRST_STAMP_S)) @ flat.T_map_base(
        np.array([s for s, _ in run.odometry])
    )
    odometry = [(s, pose) for (s, _), pose in zip(run.odometry, poses, strict=True)]
    played = play(run, PointMap.from_points(run.map_points), odometry=odometry)
    assert played.truth[-1, 2, 3] > 1 and not caplog.messages
    assert_right(played, 0.04)


@pytest.mark.parametrize("wrong_deg", [180, 90, -12])
def test_a_wrong_mount_is_named_and_the_lidars_pose_stays_right(wrong_deg, caplog):
    run = drive(5, speed_m_s=3, T_base_sensor=pose_from_xyz_rpy([0.6, 0.2, 0.9, 0, 0, 0.4]))
    stated = run.T_base_sensor @ pose_from_xyz_rpy([0, 0, 0, 0, 0, np.radians(wrong_deg)])
    truth = run.T_map_base(run.stamps_s) @ run.T_base_sensor @ np.linalg.inv(stated)
    localizer = Localizer(yard_map())
    localizer.set_pose(truth[0])
    feed(localizer, run)
    played = Played([localizer.update(run.scan(n), stated) for n in range(50)], truth)
    (notice,) = (text for text in caplog.messages if "mount is wrong" in text)
    angle_deg, roll, pitch, yaw = map(float, re.findall(r"-?\d+\.?\d*", notice))
    assert angle_deg == pytest.approx(abs(wrong_deg), abs=2)
    assert (roll, pitch, yaw) == pytest.approx((0, 0, 0.4), abs=0.035)
    assert played.estimates[-1].sensors["wheels"] == "in use"
    assert_right(played, 0.04, first=5)


@pytest.mark.parametrize("sensor", ["wheels", "gyro"])
def test_a_sensor_that_freezes_while_the_lidar_is_covered_is_not_trusted(sensor):
    run = drive(5, speed_m_s=2) if sensor == "wheels" else walk(5, imu=Imu())
    name, samples = ("odometry", run.odometry) if run.odometry else ("imu", run.imu_samples)
    played = play(run, spoil=covered(15, 35), **{name: during(1.6, 3.5, samples, lambda _, f: f)})
    assert played.estimates[30].sensors[sensor].startswith("set aside")
    assert played.spread_m[34] > 1 and not played.tracking[34] and not played.wrong.any()
    assert played.tracking[-5:].all() and played.error_m[-1] < 0.05


def noise(scan, first, rng):
    return Scan(scan.stamp_s, rng.uniform(-15, 15, (5000, 3)))


CLOUD_FAULTS = {
    "noise": noise,
    "flat": lambda scan, first, rng: Scan(scan.stamp_s, scan.points_sensor * (1, 1, 0)),
    "repeated": lambda scan, first, rng: replace(first, stamp_s=scan.stamp_s),
}


@pytest.mark.parametrize("fault", CLOUD_FAULTS)
def test_the_other_sensors_carry_the_pose_through_false_clouds(fault, caplog):
    run, rng = drive(4, speed_m_s=4), np.random.default_rng(0)

    def spoil(index, scan):
        return CLOUD_FAULTS[fault](scan, run.scan(9), rng) if 10 <= index < 25 else scan

    played = play(run, spoil=spoil)
    assert statuses(played, "lidar") == ["in use", "set aside", "in use"]
    assert not any(estimate.usable for estimate in played.estimates[10:25])
    assert len(caplog.messages) == 1 and played.error_m[26:].max() < 0.03
    assert_right(played, 0.3)


def test_one_of_two_lidars_fails_alone():
    front, rng = walk(3), np.random.default_rng(0)
    rear = replace(front, T_base_sensor=pose_from_xyz_rpy([-0.5, 0, 0.2, 0, 0, 3]), seed=1)
    localizer, estimates = Localizer(yard_map()), []
    localizer.set_pose(front.T_map_base(FIRST_STAMP_S))
    for n in range(30):
        ahead = noise(front.scan(n), None, rng) if 10 <= n < 20 else front.scan(n)
        clouds = [
            (replace(ahead, sensor="front"), front.T_base_sensor),
            (rear.scan(n), rear.T_base_sensor),
        ]
        estimates.append(localizer.update_together(clouds))
    played = Played(estimates, front.T_map_base(front.stamps_s))
    assert statuses(played, "lidar front") == ["in use", "set aside", "in use"]
    assert statuses(played, "lidar") == statuses(played, "lidar at (-0.5, 0.0, 0.2)") == ["in use"]
    assert_right(played, 0.04)


def test_a_gap_in_the_clouds_is_named(caplog):
    run, localizer = walk(5), Localizer(yard_map())
    estimates = [localizer.update(run.scan(n)) for n in (*range(10), *range(35, 45))]
    assert caplog.messages == [
        "There was a gap of 2.6 s with no cloud: check the LiDAR and its driver"
    ]
    assert estimates[-1].state is State.TRACKING


def test_a_given_pose_is_carried_through_empty_scans():
    run = replace(scenarios.corridor(4, length_m=100), route_start_s=25)
    played = play(run, PointMap.from_points(run.map_points), spoil=covered(0, 30))
    assert played.tracking[-5:].all() and played.error_m[-5:].max() < 0.3


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("is_skewed", [True, False])
def test_the_odometry_alone_finds_whether_clouds_are_skewed(is_skewed, is_timed):
    run, odometry, placed = drive(2, speed_m_s=8), LidarOdometry(), []
    feed(odometry, run)
    for index, truth in enumerate(run.T_map_base(run.stamps_s)):
        scan = run.scan(index)
        if not is_skewed:
            instant = replace(run, route=lambda t, pose=truth: np.tile(pose, (len(t), 1, 1)))
            scan = instant.scan(index)
        scan = scan if is_timed else replace(scan, offsets_s=None)
        placed += odometry.update_together([(scan, run.T_base_sensor)])
    (last,) = odometry.finish()
    points = transform_points(truth @ np.linalg.inv(last.T_odom_base), last.points_odom)
    points = (points - yard_map().origin_m).astype(np.float32)
    surfels = yard_map().surfels[yard_map().nearest(points.T.copy(), exact=True)]
    across_m = np.abs(np.einsum("ij,ij->i", points - surfels[:, :3], surfels[:, 3:6]))
    assert np.median(across_m[np.abs(surfels[:, 5]) < 0.3]) < 0.03


def test_a_straight_aisle_does_not_overrule_the_drivers_point_times(caplog):
    """At a steady speed every scan is skewed alike, so the local map says little."""
    run, odometry = replace(scenarios.warehouse(12), lidar=Lidar(32, 256)), LidarOdometry()
    feed(odometry, run)
    with caplog.at_level("INFO"):
        for index in range(len(run.stamps_s)):
            odometry.update_together([(run.scan(index), run.T_base_sensor)])
    assert "as they come" not in caplog.text


def test_wheels_that_stand_still_are_read_between_their_samples():
    run, localizer = drive(0.1), Localizer(yard_map())
    for stamp_s in np.arange(-0.01, 1, 0.02):
        localizer.add_odometry(stamp_s, np.eye(4))
    for index in range(5):
        estimate = localizer.update(replace(run.scan(0), stamp_s=index / 10), run.T_base_sensor)
    assert estimate.sensors["wheels"] == "in use"
    assert estimate.T_odom_base == pytest.approx(np.eye(4))
