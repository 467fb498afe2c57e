"""The odometry's steps and drift, handheld and shaken runs, gaps in the map, and memory.

python benchmarks/motion.py [SECTION...]      exits 1 if a target is missed

`drift` needs `pip install kiss-icp rko-lio`. The peers run with their default settings,
on the same decoded points as ours. Only KISS-ICP's 500 iterations are cut to 50, for time.
"""

import resource
from dataclasses import replace

import cases
import numpy as np
from cases import CHI2_95, available, case_of, load, localize, report

from spf_localization import Config, Localizer, PointMap, Scan
from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.io.maps.map_file import open_map
from spf_localization.localization import se3
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.lidar_odometry import LidarOdometry
from spf_localization.simulation import routes, scenarios, sites
from spf_localization.simulation.imu import GRAVITY_M_S2, Imu
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.random_sites import random_run

CHI2_95_6D = 12.592


def shaken():
    """A runner who shakes the sensor at 350 deg/s, from the true pose, starting in motion."""
    run, point_map = scenarios.campus_runner(), cases.campus_map()
    narrow = replace(
        run, lidar=Lidar(64, 341, horizontal_fov_deg=120), imu=replace(run.imu, delay_s=0.015)
    )
    whole, narrow = case_of(run, point_map), case_of(narrow, point_map)
    narrow = replace(narrow, imu=[(s, w, a / GRAVITY_M_S2, T) for s, w, a, T in narrow.imu])
    for name, case, share, target_m in (
        ("full view", whole, 1.0, 0.015),
        ("120 degrees, in g, 15 ms late", narrow, 0.95, 0.03),
    ):
        played = localize(case, case.truth[0])
        text = f"tracking {played.tracking.mean():.1%}, RMSE {played.rmse_m:.3f} m"
        report(name, text, played.tracking.mean() >= share and played.rmse_m <= target_m)
    # With no IMU the odometry slips now and then, so one run would show only its luck.
    parts = (replace(whole.part(first, 100), imu=[]) for first in range(0, 200, 7))
    runs = [localize(part, part.truth[0]) for part in parts]
    text = f"tracking {np.mean([run.tracking for run in runs]):.0%}, "
    text += f"median RMSE {np.median([run.rmse_m for run in runs]):.2f} m, "
    text += f"{sum(run.wrong.any() for run in runs)} of {len(runs)} starts ever wrong"
    report("full view, no IMU", text)


def _with_hole(case, points, middle, radius_m):
    apart_m = np.linalg.norm(points[:, :2] - case.truth[middle, :2, 3], axis=1)
    return replace(case, point_map=PointMap.from_points(points[apart_m > radius_m]))


def _through_many_holes(case, points, radius_m):
    middles = np.linspace(50, len(case.scans) - 50, 8).astype(int)
    runs = [localize(_with_hole(case, points, m, radius_m), case.truth[0]) for m in middles]
    held = sum(run.tracking.mean() >= 0.98 for run in runs)
    worst_m = max(run.error_m[run.tracking].max() for run in runs)
    back = sum(run.tracking[-1] and not run.wrong[-1] for run in runs)
    report("  8 such holes in turn", f"{held} tracked, worst {worst_m:.2f} m, {back} end right")


def _through_hole(name, case, points, middle, radius_m, target_m):
    played = localize(_with_hole(case, points, middle, radius_m), case.truth[0])
    inside = np.linalg.norm(case.truth[:, :2, 3] - case.truth[middle, :2, 3], axis=1) < radius_m
    after = np.arange(len(inside)) > np.flatnonzero(inside)[-1] + 10
    worst_m, after_m = played.error_m[played.tracking].max(), played.error_m[after].max()
    honest = np.mean(played.nees[inside & played.tracking] < CHI2_95)
    text = (
        f"tracking {played.tracking.mean():.1%}, worst {worst_m:.2f} m, afterwards {after_m:.2f} m"
    )
    text += f", in the 95 % region {honest:.0%}, spread up to {played.spread_m.max():.2f} m"
    met = played.tracking.mean() >= 0.98 and worst_m <= target_m and after_m <= 0.2
    report(name, text, met and (honest >= 0.85 or "real" in name))


def holes():
    """Through a round hole in the map. The 95 % region counts the scans inside it."""
    for name in available("KITTI drive"):
        points = np.concatenate(list(open_map(cases.REAL[name][1]).chunks()))
        _through_hole("KITTI, 70 m (real)", load(name), points, len(load(name).scans) // 4, 70, 1.5)
        _through_many_holes(load(name), points, 70)
    run = replace(scenarios.campus_handheld(columns=512), seconds=85, route_start_s=33)
    for range_m in (80, 25):
        case = case_of(replace(run, lidar=replace(run.lidar, range_m=range_m)), cases.campus_map())
        name = f"parkland, 35 m, {range_m} m sensor (simulated)"
        _through_hole(name, case, run.map_points, 420, 35, 1.0)


def _spoilt(case, fault, rng):
    """The case with a fault from its 30th scan to its 45th."""
    first_s, last_s = case.scans[30].stamp_s, case.scans[45].stamp_s

    def changed(samples, change):
        inside = [sample for sample in samples if first_s <= sample[0] < last_s]
        return [(s[0], *change(s, inside[0])) if first_s <= s[0] < last_s else s for s in samples]

    scans = [(scan.stamp_s, scan.points_sensor, scan.offsets_s) for scan in case.scans]
    if fault in ("covered", "covered, the others frozen"):
        scans = changed(scans, lambda *_: (np.empty((0, 3)), None))
    elif fault == "noise":
        scans = changed(scans, lambda *_: (rng.uniform(-15, 15, (3000, 3)), None))
    elif fault == "one cloud repeated":
        scans = changed(scans, lambda _, first: first[1:])
    elif fault == "a gap":
        scans = scans[:30] + scans[45:]
    odometry, imu = case.odometry, case.imu
    if "frozen" in fault:
        odometry, imu = (
            changed(samples, lambda _, first: first[1:]) for samples in (odometry, imu)
        )
    truth = case.truth[np.isin([scan.stamp_s for scan in case.scans], [s[0] for s in scans])]
    return replace(case, scans=[Scan(*s) for s in scans], odometry=odometry, imu=imu, truth=truth)


def _steps_inside(case):
    """For each step, whether the true one lies in its 95 % region."""
    front_end = FrontEnd(Config())
    for sample in case.odometry:
        front_end.add_odometry(*sample)
    for sample in case.imu:
        front_end.add_imu(*sample)
    steps = [front_end._advance([(scan, case.T_base_sensor)]).step for scan in case.scans][1:]
    errors = map(
        se3.between, (s.T_last_base for s in steps), invert(case.truth[:-1]) @ case.truth[1:]
    )
    return [
        e @ np.linalg.solve(s.covariance, e) < CHI2_95_6D
        for s, e in zip(steps, errors, strict=True)
    ]


def steps():
    """The share of true steps inside the odometry's 95 % region, on 20 drawn sites (simulated)."""
    rng = np.random.default_rng(0)
    runs = [
        replace(random_run(700 + n), seconds=6, imu=Imu() if n % 4 == 3 else None)
        for n in range(20)
    ]
    drawn = [case_of(run, None) for run in runs]
    faults = ("covered", "noise", "one cloud repeated", "a gap", "the others frozen")
    for fault in ("no fault", *faults, "covered, the others frozen"):
        inside = [_steps_inside(_spoilt(case, fault, rng)) for case in drawn]
        share, each = np.concatenate(inside).mean(), [np.mean(run) for run in inside]
        report(
            fault,
            f"{share:.1%}; single runs {min(each):.0%} to {max(each):.0%}",
            0.9 <= share <= 0.99,
        )


def handheld():
    """Two-minute walks with 64 x 1024 beams, no IMU and no wheels, from the true pose."""
    for seed in range(3):
        case = case_of(scenarios.campus_handheld(seed=seed), cases.campus_map())
        played = localize(case, case.truth[0])
        text = f"tracking {played.tracking.mean():.1%}, RMSE {played.rmse_m:.4f} m"
        report(f"seed {seed} (simulated)", text, played.tracking.all() and played.rmse_m <= 0.01)


def _ours(case):
    odometry = LidarOdometry()
    for sample in case.imu:
        odometry.add_imu(*sample)
    placed = [p for s in case.scans for p in odometry.update_together([(s, case.T_base_sensor)])]
    return [scan.T_odom_base for scan in placed + odometry.finish()], 0.0


def _kiss_icp(case):
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.data.deskew = timed = case.scans[0].offsets_s is not None
    config.registration.max_num_threads = 1
    config.registration.max_num_iterations = 50
    odometry, poses = KissICP(config), []
    for scan in case.scans:
        times = scan.offsets_s / scan.offsets_s.max() if timed else np.array([])
        odometry.register_frame(scan.points_sensor.astype(float), times.astype(float))
        poses.append(odometry.last_pose @ invert(case.T_base_sensor))
    return poses, 0.1 * timed


def _rko_lio(case):
    from rko_lio.config import LIOConfig
    from rko_lio.lio import LIO

    odometry, poses, samples = LIO(LIOConfig(max_num_threads=1)), [], list(case.imu)
    for scan in case.scans:
        times_ns = round(scan.stamp_s * 1e9) + np.round(scan.offsets_s * 1e9).astype(np.int64)
        while samples and samples[0][0] * 1e9 < times_ns.max():
            stamp_s, rate, force, T_base_imu = samples.pop(0)
            odometry.add_imu_measurement(force, rate, round(stamp_s * 1e9), T_base_imu)
        odometry.register_scan(scan.points_sensor.astype(float), times_ns, case.T_base_sensor)
        poses.append(odometry.pose().copy())
    return poses, 0.1


def _drift(case, method):
    """The worst position error with the first poses aligned, and the RMSE after a rigid fit."""
    from scipy.spatial.transform import Rotation

    poses, later_s = method(case)
    # The peers give the pose at a sweep's end, which is the next scan's stamp.
    truth = case.truth[1:] if later_s else case.truth
    poses = np.array(poses[: len(truth)])
    positions, wanted = (truth[0] @ invert(poses[0]) @ poses)[:, :3, 3], truth[:, :3, 3]
    centred = (wanted - wanted.mean(axis=0), positions - positions.mean(axis=0))
    fitted_m = Rotation.align_vectors(*centred)[1] / np.sqrt(len(truth))
    return np.linalg.norm(positions - wanted, axis=1).max(), fitted_m


def drift():
    """Odometry alone. Each figure is the worst error from the first pose / the RMSE after a fit."""
    walk = replace(scenarios.campus_handheld(111, columns=512), imu=Imu())
    walk = case_of(walk, None)
    recordings = {
        "150 m walk (simulated)": replace(walk, imu=[]),
        "the same with an IMU": walk,
        "shaken runner (simulated)": case_of(scenarios.campus_runner(columns=512), None),
        **{cases.label(name): load(name) for name in available("KITTI drive")},
    }
    for name, case in recordings.items():
        peers = {"RKO-LIO": _rko_lio} if case.imu else {"KISS-ICP": _kiss_icp}
        errors_m = {who: _drift(case, method) for who, method in {"ours": _ours, **peers}.items()}
        text = ", ".join(f"{who} {a:.2f} / {b:.2f} m" for who, (a, b) in errors_m.items())
        level = errors_m["ours"][1] <= 1.1 * min(fitted_m for _, fitted_m in errors_m.values())
        report(name, text, level and (errors_m["ours"][0] <= 0.5 or "real" in name))


def memory():
    """Peak memory over a drive of 20,000 scans, in laps of the yard."""
    site = sites.yard()
    laps = np.tile(sites.YARD_PATH_M, (42, 1))
    mast = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])
    run = scenarios.Run(site, routes.wheeled(site, laps), 2000, Lidar(16, 256), 0, mast, imu=Imu())
    localizer, peaks_mb = Localizer(PointMap.from_points(run.map_points)), []
    samples = iter(run.imu_samples)
    for index, stamp_s in enumerate(run.stamps_s):
        while (localizer.newest_imu_s or 0) < stamp_s + 0.15:
            localizer.add_imu(*next(samples), run.imu.T_base_imu)
        state = localizer.update(run.scan(index), mast).state
        if index % 2000 == 1999:
            with open("/proc/self/statm") as file:
                peaks_mb.append(int(file.read().split()[1]) * resource.getpagesize() / 1e6)
    text = f"{peaks_mb[0]:.0f} MB after a tenth, {peaks_mb[-1]:.0f} MB at the end, {state}"
    report("resident memory", text, peaks_mb[-1] < 1.03 * peaks_mb[0])


if __name__ == "__main__":
    cases.run_sections(__doc__, memory, steps, handheld, shaken, holes, drift)
