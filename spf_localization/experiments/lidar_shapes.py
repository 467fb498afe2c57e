"""The ring and the arc for the whole localizer, on sites whose symmetry gives the posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from spf_localization.experiments.plots import FilterSpec
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate
from spf_localization.mapping.point_map import PointMap
from spf_localization.simulation import routes, scenarios, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import Run

_YAW_SD_RAD = 0.5


@dataclass(frozen=True, eq=False)
class Scene:
    """A run that would give the same readings if it were turned about a point."""

    run: Run
    pivot_m: np.ndarray
    # The quantile function of that turn, in radians.
    turns_rad: Callable[[np.ndarray], np.ndarray]
    # Of the first pose; None if no pose is given.
    given_covariance: np.ndarray | None = None

    def posterior(self, count: int) -> np.ndarray:
        """Equally likely positions at the last scan, along the true curve."""
        x, y = self.run.T_map_base(self.run.stamps_s[-1])[:2, 3] - self.pivot_m
        angles_rad = np.arctan2(y, x) + self.turns_rad((np.arange(count) + 0.5) / count)
        return self.pivot_m + np.hypot(x, y) * np.c_[np.cos(angles_rad), np.sin(angles_rad)]

    def localize(self, spec: FilterSpec, seed: int) -> Estimate:
        """The localizer's estimate at the last scan."""
        # The arc grows wider than the default limit.
        config = Config(**spec._asdict(), seed=seed, max_position_std_m=10.0)
        localizer = Localizer(self._point_map, config)
        if self.given_covariance is not None:
            localizer.set_pose(self.run.T_map_base(self.run.stamps_s[0]), self.given_covariance)
        for stamp_s, T_odom_base in self.run.odometry:
            localizer.add_odometry(stamp_s, T_odom_base)
        for index in range(len(self.run.stamps_s)):
            estimate = localizer.update(self.run.scan(index), self.run.T_base_sensor)
        assert estimate
        # Any other spot of a plain fits as well, and keeps a few particles as a rival.
        best = estimate.hypotheses[0].particles if self.given_covariance is not None else None
        return replace(estimate, particles=estimate.particles[:best])

    @cached_property
    def _point_map(self) -> PointMap:
        return PointMap.from_points(self.run.map_points)


def round_hall(seconds: float) -> Scene:
    """A bare round hall and no first pose: the robot may be anywhere on a ring."""
    return Scene(scenarios.round_hall(seconds), np.zeros(2), lambda shares: 2 * np.pi * shares)


def open_ground(seconds: float) -> Scene:
    """Flat ground, odometry and a first pose with a poor heading: the robot is on an arc."""
    site = sites.terrain((-25, -25), (25, 25))
    route = routes.wheeled(site, np.array([(0.0, 0), (15, 0)]), speed_m_s=2.0)
    T_base_sensor = np.eye(4)
    T_base_sensor[2, 3] = 1.0
    lidar = Lidar(16, 512, vertical_fov_deg=30, range_m=15)
    run = Run(site, route, seconds, lidar, T_base_sensor=T_base_sensor, odometry_error=0.0)
    start_m = run.T_map_base(run.stamps_s[0])[:2, 3]
    covariance = np.diag([0.05, 0.05, 0.05, 0.01, 0.01, _YAW_SD_RAD]) ** 2
    return Scene(run, start_m, lambda shares: _YAW_SD_RAD * ndtri(shares), covariance)


SCENES = {"round hall": round_hall, "open ground": open_ground}
