"""Small simulated runs, and a loop that plays them into a localizer."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from spf_localization import Config, Localizer, PointMap, Scan, State
from spf_localization.geometry import invert, local, pose_from_xyz_rpy
from spf_localization.localization import se3
from spf_localization.localization.front_end import FrontEnd
from spf_localization.simulation import routes, scenarios, sites
from spf_localization.simulation.demo_walk import demo_run
from spf_localization.simulation.imu import Imu

# An IMU's: upside down, turned and off centre.
MOUNT = pose_from_xyz_rpy([0.1, -0.05, 0.04, np.pi, 0, 0.3])


@cache
def _walk():
    return demo_run()


def walk(seconds, **changes):
    """Handheld round the yard, with no odometry."""
    return replace(_walk(), seconds=seconds, **changes)


def drive(seconds, speed_m_s=1.2, **changes):
    """Wheeled round the yard, with odometry 2 % long."""
    route = routes.wheeled(_walk().site, sites.YARD_PATH_M, speed_m_s)
    mast = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])
    return walk(
        seconds, **{"route": route, "T_base_sensor": mast, "odometry_error": 0.02, **changes}
    )


def shaken(seconds, mount=MOUNT, **imu):
    """The walk, with the sensor swung at 350 deg/s."""
    run = walk(seconds, route_start_s=5, imu=Imu(T_base_imu=mount, **imu))
    return replace(run, route=routes.shaken(run.route))


@cache
def yard_map():
    return PointMap.from_points(_walk().map_points)


@cache
def warehouse_map():
    return PointMap.from_points(scenarios.warehouse().map_points)


@dataclass
class Played:
    estimates: list
    truth: np.ndarray

    def __post_init__(self):
        placed = [e.T_map_base is not None for e in self.estimates]
        errors = np.full((len(placed), 6), np.nan)
        covariances = np.tile(np.eye(3), (len(placed), 1, 1))
        for index in np.flatnonzero(placed):
            errors[index] = local(self.truth[index], self.estimates[index].T_map_base)
            covariances[index] = self.estimates[index].covariance[:3, :3]
        self.support = np.array([e.map_support for e in self.estimates])
        self.error_m = np.linalg.norm(errors[:, :3], axis=1)
        self.error_deg = np.degrees(np.linalg.norm(errors[:, 3:], axis=1))
        self.rmse_m = np.sqrt(np.mean(self.error_m**2))
        self.spread_m = np.sqrt(np.trace(covariances, axis1=1, axis2=2))
        self.nees = np.einsum(
            "ni,nij,nj->n", errors[:, :3], np.linalg.inv(covariances), errors[:, :3]
        )
        self.tracking = np.array([e.state is State.TRACKING for e in self.estimates])
        self.wrong = self.tracking & (self.error_m > 1)


def play(
    run,
    point_map=None,
    start="known",
    spoil=None,
    odometry=None,
    imu=None,
    covariance=None,
    fixes=(),
    **settings,
):
    """`start` is "known", None for a global start, or a pose. `spoil(index, scan)` edits scans.

    `odometry` and `imu` take the place of the run's samples.
    """
    localizer = Localizer(point_map or yard_map(), Config(**settings))
    truth = run.T_map_base(run.stamps_s)
    if start is not None:
        localizer.set_pose(truth[0] if isinstance(start, str) else start, covariance)
    feed(localizer, run, odometry, imu)
    for fix in fixes:
        localizer.add_gnss(*fix)
    scans = map(run.scan, range(len(truth)))
    if spoil:
        scans = (spoil(index, scan) for index, scan in enumerate(scans))
    played = Played([localizer.update(scan, run.T_base_sensor) for scan in scans], truth)
    played.localizer = localizer
    return played


@dataclass
class Followed:
    steps: list
    nees: np.ndarray


def steps_of(run, spoil=None):
    """The odometry's steps, and each one's squared Mahalanobis distance from the true step."""
    front_end, truth = FrontEnd(Config()), run.T_map_base(run.stamps_s)
    feed(front_end, run)
    steps, nees = [], []
    for index, true_step in enumerate(invert(np.vstack([truth[:1], truth[:-1]])) @ truth):
        scan = spoil(index, run.scan(index)) if spoil else run.scan(index)
        steps.append(step := front_end._advance([(scan, run.T_base_sensor)]).step)
        error = se3.between(step.T_last_base, true_step)
        nees.append(error @ np.linalg.solve(step.covariance, error))
    return Followed(steps, np.array(nees))


def feed(localizer, run, odometry=None, imu=None):
    for sample in run.odometry if odometry is None else odometry:
        localizer.add_odometry(*sample)
    for sample in run.imu_samples if imu is None else imu:
        localizer.add_imu(*sample[:3], sample[3] if sample[3:] else run.imu.T_base_imu)


def wedge(width_deg, scans=np.inf):
    """Keeps only what lies straight ahead, in the first so many scans."""

    def crop(index, scan):
        x, y, _ = scan.points_sensor.T
        kept = (np.abs(np.degrees(np.arctan2(y, x))) < width_deg / 2) | (index >= scans)
        return Scan(scan.stamp_s, scan.points_sensor[kept], scan.offsets_s[kept])

    return crop
