"""The recordings that the benchmarks share, and how one is run through the localizer."""

import logging
import os
import sys
import time
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from spf_localization import Config, Localizer, PointMap, Scan, State, load_map
from spf_localization.geometry import local
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.recordings.playback import CloudEvent, OdometryEvent, Playback
from spf_localization.io.trajectories.trajectory import read_trajectory
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages

logging.disable(logging.WARNING)

DATA = Path(os.environ.get("SPF_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
QUAD, KITTI = DATA / "newer-college-quad", DATA / "kitti-drive"
QUAD_BAGS = [QUAD / "quad_0.bag", QUAD / "quad_1.bag"]
# Recording, map and reference.
REAL = {
    "Quad, map.pcd": (QUAD_BAGS, QUAD / "map.pcd", QUAD / "reference.tum"),
    "Quad, new_college.bt": (QUAD_BAGS, QUAD / "new_college.bt", QUAD / "reference_in_octomap.tum"),
    "KITTI drive": (KITTI / "drive", KITTI / "map.pcd", KITTI / "reference.tum"),
}
SIMULATED = {
    "handheld campus": scenarios.campus_handheld,
    "wheeled, UTM": scenarios.wheeled_utm,
    "warehouse": scenarios.warehouse,
    "corridor": scenarios.corridor,
}
BUDGET = decode_budget(Config())
CHI2_95 = 7.815
missed = []


@dataclass(frozen=True)
class Case:
    point_map: PointMap
    scans: list
    odometry: list
    T_base_sensor: np.ndarray
    truth: np.ndarray
    imu: list = field(default_factory=list)

    def part(self, start, count):
        cut = slice(start, start + count)
        scans = self.scans[cut]
        first_s, last_s = scans[0].stamp_s - 1, scans[-1].stamp_s + 1
        odometry, imu = (
            [sample for sample in samples if first_s < sample[0] < last_s]
            for samples in (self.odometry, self.imu)
        )
        return replace(self, scans=scans, truth=self.truth[cut], odometry=odometry, imu=imu)


@dataclass(frozen=True)
class Outcome:
    """One row for each scan."""

    tracking: np.ndarray
    error_m: np.ndarray
    error_deg: np.ndarray
    nees: np.ndarray
    spread_m: np.ndarray
    seconds: np.ndarray
    probability: np.ndarray

    @property
    def rmse_m(self):
        return np.sqrt(np.mean(self.error_m[self.tracking] ** 2)) if self.tracking.any() else np.nan

    @property
    def wrong(self):
        return self.tracking & (self.error_m > 1)


def wedge(width_deg):
    """Says which points lie within a horizontal field of view straight ahead."""
    return lambda p: np.abs(np.degrees(np.arctan2(p[:, 1], p[:, 0]))) <= width_deg / 2


def crop(scan, keeps):
    kept = keeps(scan.points_sensor)
    offsets_s = None if scan.offsets_s is None else scan.offsets_s[kept]
    return Scan(scan.stamp_s, scan.points_sensor[kept], offsets_s)


def has_real_data():
    if not DATA.is_dir():
        print(f"No real recordings at {DATA} (set SPF_DATA): only simulated cases run.")
    return DATA.is_dir()


def available(*names):
    return [name for name in names if name in SIMULATED or DATA.is_dir()]


def label(name):
    return f"{name} ({'real' if name in REAL else 'simulated'})"


def report(name, text, met=True):
    print(f"  {name:40} {text}{'' if met else '   MISSED'}", flush=True)
    if not met:
        missed.append(name)


def run_sections(usage, *sections):
    """Run the sections that the command line names, or all, and exit 1 if a target is missed."""
    by_name = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(by_name):
        sys.exit(f"{usage}\nsections: {' '.join(by_name)}")
    has_real_data()
    for name in sys.argv[1:] or by_name:
        print(f"{name}: {by_name[name].__doc__}")
        by_name[name]()
    sys.exit(bool(missed))


@cache
def campus_map():
    return PointMap.from_points(scenarios.campus_handheld().map_points)


def case_of(run, point_map, budget=BUDGET):
    """A simulated run whose scans have been through the decoder."""
    messages, count = BagMessages(), len(run.stamps_s)
    scans = [decode_cloud(messages.cloud(run.scan(i)), budget) for i in range(count)]
    imu = [(*sample, run.imu.T_base_imu) for sample in run.imu_samples]
    truth = run.T_map_base(run.stamps_s)
    return Case(point_map, scans, run.odometry, run.T_base_sensor, truth, imu)


@cache
def load(name):
    if name in SIMULATED:
        run = SIMULATED[name]()
        return case_of(run, PointMap.from_points(run.map_points))
    recording, map_path, reference = REAL[name]
    clouds, odometry = read_events(recording)
    truth, _ = read_trajectory(reference).at([cloud.stamp_s for cloud in clouds])
    scans = [cloud.decode(BUDGET) for cloud in clouds]
    return Case(load_map(map_path), scans, odometry, clouds[0].T_base_sensor, truth)


def read_events(recording):
    with Playback(recording) as playback:
        events = list(playback)
    odometry = [(e.stamp_s, e.T_odom_base) for e in events if isinstance(e, OdometryEvent)]
    return [e for e in events if isinstance(e, CloudEvent)], odometry


def localize(case, start=None, stop_after_tracking=None, **settings):
    """Run a case from the pose `start`, or globally. It may stop after so many tracked scans."""
    localizer = Localizer(case.point_map, Config(**settings))
    for sample in case.odometry:
        localizer.add_odometry(*sample)
    for sample in case.imu:
        localizer.add_imu(*sample)
    if start is not None:
        localizer.set_pose(start)
    rows = []
    for scan, truth in zip(case.scans, case.truth, strict=True):
        began_s = time.perf_counter()
        estimate = localizer.update(scan, case.T_base_sensor)
        seconds = time.perf_counter() - began_s
        if estimate.T_map_base is None:
            rows.append((False, *[np.nan] * 4, seconds, 0.0))
            continue
        error, covariance = local(truth, estimate.T_map_base), estimate.covariance[:3, :3]
        rows.append(
            (
                estimate.state is State.TRACKING,
                np.linalg.norm(error[:3]),
                np.degrees(np.linalg.norm(error[3:])),
                error[:3] @ np.linalg.solve(covariance, error[:3]),
                np.sqrt(covariance.trace()),
                seconds,
                estimate.hypotheses[0].probability,
            )
        )
        if sum(row[0] for row in rows) == stop_after_tracking:
            break
    return Outcome(*map(np.array, zip(*rows, strict=True)))
