"""The runs that the tests and benchmarks share."""

import numpy as np

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import routes, sites
from spf_localization.simulation.imu import Imu
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run

_MAST = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])


def campus_handheld(
    seconds: float = 120, seed: int = 0, beams: int = 64, columns: int = 1024
) -> Run:
    """A walk with no odometry from a courtyard, through an archway, into parkland."""
    site = sites.campus()
    route = routes.handheld(site, sites.CAMPUS_PATH_M, seed)
    return Run(site, route, seconds, Lidar(beams, columns), seed)


def campus_runner(seconds: float = 30, seed: int = 0, columns: int = 1024) -> Run:
    """A run through the campus that shakes the sensor, with a consumer IMU upside down."""
    site = sites.campus()
    route = routes.shaken(routes.handheld(site, sites.CAMPUS_PATH_M, seed, 3.0), seed=seed)
    imu = Imu(T_base_imu=pose_from_xyz_rpy([0.02, -0.03, 0.04, np.pi, 0, 0]))
    return Run(site, route, seconds, Lidar(64, columns), seed, imu=imu)


def wheeled_utm(seconds: float = 120, seed: int = 0) -> Run:
    """The campus by wheel: 16 beams upside down, 2 % odometry error, the map in UTM."""
    site = sites.campus()
    return Run(
        site,
        routes.wheeled(site, sites.CAMPUS_PATH_M),
        seconds,
        Lidar(16, 1800, vertical_fov_deg=30),
        seed,
        T_base_sensor=pose_from_xyz_rpy([0.3, -0.1, 0.8, np.pi, 0, 0.5]),
        T_map_site=pose_from_xyz_rpy([512_345.6, 5_403_210.9, 150, 0, 0, 0.7]),
        odometry_error=0.02,
    )


def warehouse(seconds: float = 120, seed: int = 0) -> Run:
    """A robot that drives up and down identical aisles."""
    site = sites.warehouse()
    waypoints = []
    for aisle in range(6):
        y = aisle * sites.AISLE_PITCH_M
        leg = [(x, y) for x in range(0, 41, 4)][:: -1 if aisle % 2 else 1]
        waypoints += [*leg, (-3 if aisle % 2 else 43, y + sites.AISLE_PITCH_M / 2)]
    route = routes.wheeled(site, np.array(waypoints[:-1]), speed_m_s=1.5)
    return Run(site, route, seconds, Lidar(32, 1024), seed, _MAST, odometry_error=0.02)


def corridor(seconds: float = 100, seed: int = 0, length_m: int = 160) -> Run:
    """A featureless corridor seen by a 25 m sensor, with odometry 2 % long."""
    site = sites.corridor(length_m)
    route = routes.wheeled(site, np.array([(3, 0.2), (length_m, -0.2)]), speed_m_s=1.5)
    lidar = Lidar(16, 1024, vertical_fov_deg=30, range_m=25)
    return Run(site, route, seconds, lidar, seed, _MAST, odometry_error=0.02)


def round_hall(seconds: float = 3, seed: int = 0) -> Run:
    """A sensor that stands 6 m off the centre of a bare round hall."""
    pose = pose_from_xyz_rpy([6, 0, 0, 0, 0, 0.4])
    return Run(
        sites.round_hall(),
        lambda times_s: np.tile(pose, (len(times_s), 1, 1)),
        seconds,
        Lidar(32, 256),
        seed,
        _MAST,
    )


def twin_hall(seconds: float = 14, seed: int = 0) -> Run:
    """A start in a symmetric hall, then a drive to the one block that breaks the symmetry."""
    site = sites.twin_hall()
    route = routes.wheeled(site, np.array([(2, 0.5), (35, -0.5)]), speed_m_s=1.5)
    lidar = Lidar(16, 512, vertical_fov_deg=30, range_m=15)
    return Run(site, route, seconds, lidar, seed, _MAST, odometry_error=0.02)
