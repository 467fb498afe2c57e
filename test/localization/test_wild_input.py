"""No reading ends the process: wild values, wrong types, failing arithmetic, and other threads."""

import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import Played, drive, feed, yard_map

from spf_localization import InputError, Localizer, Scan, State
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.localization.motion import scan_matcher
from spf_localization.localization.update import track
from spf_localization.simulation.imu import Imu
from spf_localization.simulation.lidar import Lidar

WILD = [np.nan, np.inf, -np.inf, 0, 1e-300, 30, -150, 1e3, 9e4, -1e8, 1e30, 1e300]


def started(run):
    localizer = Localizer(yard_map())
    localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    return localizer


@pytest.mark.filterwarnings("error::RuntimeWarning")
# On 166 and 208 a wild force is taken for gravity.
@pytest.mark.parametrize("seed", [*range(12), 32, 166, 208])
def test_wild_samples_raise_nothing_and_tracking_comes_back(seed, caplog):
    run, rng = drive(5, imu=Imu(), lidar=Lidar(16, 256)), np.random.default_rng(seed)
    localizer, share = started(run), rng.choice([0.01, 0.1, 0.6])

    def wild(values, elapsed_s, share=share):
        is_hit = (rng.random(np.shape(values)) < share) & (0.5 < elapsed_s < 2)
        return np.where(is_hit, rng.choice(WILD, np.shape(values)), values)

    events = [(s + 0.15, "scan", n) for n, s in enumerate(run.stamps_s)]
    events += [(sample[0], "imu", n) for n, sample in enumerate(run.imu_samples)]
    events += [(sample[0], "wheels", n) for n, sample in enumerate(run.odometry)]
    for at_s, kind, n in sorted(events):
        t = at_s - run.stamps_s[0]
        if kind == "imu":
            stamp_s, rate, force = run.imu_samples[n]
            localizer.add_imu(
                wild(stamp_s, t, share / 30), wild(rate, t), wild(force, t), np.eye(4)
            )
        elif kind == "wheels":
            stamp_s, pose = run.odometry[n]
            pose = pose.copy()
            pose[:3, 3] = wild(pose[:3, 3], t)
            localizer.add_odometry(wild(stamp_s, t, share / 30), pose)
        else:
            scan = run.scan(n)
            parts = (wild(scan.stamp_s, t, share / 3), wild(scan.points_sensor, t))
            estimate = localizer.update(Scan(*parts, wild(scan.offsets_s, t)), run.T_base_sensor)
            carried = localizer.extrapolate(wild(at_s, t))
            for result in (estimate, carried):
                if result and result.T_map_base is not None:
                    assert np.isfinite(result.T_map_base).all()
                    assert np.isfinite(result.covariance).all() and np.isfinite(result.twist).all()
    assert estimate.state is State.TRACKING
    assert estimate.T_map_base == pytest.approx(run.T_map_base(estimate.stamp_s), abs=0.05)


def test_odometry_goes_on_after_a_stamp_whose_square_overflows():
    run = drive(1)
    localizer = started(run)
    feed(localizer, run, [(0.0, np.eye(4)), (1e300, pose_from_xyz_rpy([1, 0, 0, 0, 0, 0]))])
    feed(localizer, run)
    estimates = [localizer.update(run.scan(index), run.T_base_sensor) for index in range(10)]
    assert estimates[-1].state is State.TRACKING and estimates[-1].sensors["wheels"] == "in use"


@pytest.mark.parametrize(("module", "name"), [(scan_matcher, "match"), (track, "register")])
def test_a_numerical_failure_costs_at_most_its_step(module, name, monkeypatch, caplog):
    def fail(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    run, estimates = drive(2, imu=Imu()), []
    feed(localizer := started(run), run)
    for index in range(20):
        with monkeypatch.context() as patch:
            if index == 10:
                patch.setattr(module, name, fail)
            estimates.append(localizer.update(run.scan(index), run.T_base_sensor))
    played = Played(estimates, run.T_map_base(run.stamps_s))
    others = np.arange(20) != 10
    assert played.tracking[others].all() and played.error_m[others].max() < 0.05
    assert not played.wrong.any() and caplog.text.count("numerical failure") == 1


POINTS = np.ones((9, 3))


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("update", [POINTS], "scan is a ndarray"),
        ("update", [Scan("now", POINTS)], "stamp is malformed"),
        ("update", [Scan(None, POINTS)], "stamp is malformed"),
        ("update", [Scan(0.0, [["a", "b", "c"]])], "scan is malformed"),
        ("update", [Scan(0.0, [[1, 2, 3], [1]])], "scan is malformed"),
        ("update", [Scan(0.0, POINTS, ["a"] * 9)], "offsets_s is malformed"),
        ("update", [Scan(0.0, POINTS), "lidar"], "mount is not a finite rigid"),
        ("update_together", [Scan(0.0, POINTS)], "clouds are malformed"),
        ("update_together", [[Scan(0.0, POINTS)]], "clouds are malformed"),
        ("add_odometry", [0.0, np.eye(3)], "odometry pose is malformed"),
        ("add_odometry", [0.0, None], "odometry pose is malformed"),
        ("add_odometry", [[0.0, 1.0], np.eye(4)], "stamp is malformed"),
        ("add_imu", [0.0, "abc", (0, 0, 9.8)], "IMU sample is malformed"),
        ("add_imu", [0.0, (0, 0, 0), (0, 9.8)], "IMU sample is malformed"),
        ("add_imu", [0.0, (0, 0, 0), (0, 0, 9.8), {}], "IMU's mount is not"),
        ("extrapolate", ["soon"], "stamp is malformed"),
        ("set_pose", ["here"], "initial pose is not"),
        ("set_pose", [np.eye(4), "wide"], "covariance is malformed"),
    ],
)
def test_a_wrong_type_or_shape_is_named(method, arguments, words):
    with pytest.raises(InputError, match=words):
        getattr(Localizer(yard_map()), method)(*arguments)


def test_a_wrong_map_or_configuration_is_named():
    with pytest.raises(InputError, match="no PointMap"):
        Localizer("site.pcd")
    with pytest.raises(InputError, match="no Config"):
        Localizer(yard_map(), {"particles": 20})


def test_an_extrapolation_rests_on_its_scan_alone_while_the_next_is_worked_on():
    """The next scan's mount turns the IMU's axes, which must not reach an earlier estimate."""
    run = drive(1, imu=Imu(), odometry_error=None)
    localizer = started(run)
    for sample in run.imu_samples:
        localizer.add_imu(*sample)
    for index in range(9):
        localizer.update(run.scan(index), run.T_base_sensor)
    later_s = run.stamps_s[8] + 0.05
    before, seen, done = localizer.extrapolate(later_s).T_map_base, [], threading.Event()

    def extrapolate():
        while not done.is_set():
            seen.append(localizer.extrapolate(later_s))

    interval_s, thread = sys.getswitchinterval(), threading.Thread(target=extrapolate)
    sys.setswitchinterval(1e-5)
    thread.start()
    try:
        turn = pose_from_xyz_rpy([0, 0, 0, np.pi, 0, 0])
        scan = run.scan(9)
        localizer.update(
            replace(scan, points_sensor=scan.points_sensor @ turn[:3, :3]), run.T_base_sensor @ turn
        )
    finally:
        done.set()
        thread.join()
        sys.setswitchinterval(interval_s)
    poses = [carried.T_map_base for carried in seen if carried]
    assert poses and all(np.array_equal(pose, before) for pose in poses)
