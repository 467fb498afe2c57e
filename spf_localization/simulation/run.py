"""A simulated recording: scans made on demand, odometry, and ground truth."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spf_localization.geometry import invert, local, retract
from spf_localization.localization.types import Scan
from spf_localization.simulation.imu import Imu
from spf_localization.simulation.lidar import SWEEP_S, Lidar
from spf_localization.simulation.routes import Route
from spf_localization.simulation.site import Site

FIRST_STAMP_S = 1_700_000_000.0
_ODOMETRY_PERIOD_S = 0.02


@dataclass(frozen=True, eq=False)
class Run:
    """A site, a route through it and a sensor. Make variants with `dataclasses.replace`."""

    site: Site
    route: Route
    seconds: float
    lidar: Lidar = field(default_factory=Lidar)
    seed: int = 0
    T_base_sensor: np.ndarray = field(default_factory=lambda: np.eye(4))
    T_map_site: np.ndarray = field(default_factory=lambda: np.eye(4))
    # Share by which odometry overstates distances and turns; None for no odometry.
    odometry_error: float | None = None
    route_start_s: float = 0.0
    # (When, by how much) the robot jumps along its route with no sign in stamps or odometry.
    kidnap_s: tuple[float, float] = (np.inf, 0.0)
    imu: Imu | None = None

    @property
    def stamps_s(self) -> np.ndarray:
        """Each scan's stamp: the start of its sweep."""
        return FIRST_STAMP_S + SWEEP_S * np.arange(round(self.seconds / SWEEP_S))

    @property
    def map_points(self) -> np.ndarray:
        """The survey of the site, in the map frame."""
        return self.site.survey() @ self.T_map_site[:3, :3].T + self.T_map_site[:3, 3]

    def T_map_base(self, stamp_s: float | np.ndarray) -> np.ndarray:
        """The true pose at one stamp or at many."""
        times_s = self._route_time_s(np.atleast_1d(stamp_s) - FIRST_STAMP_S)
        poses = self.T_map_site @ self.route(times_s)
        return poses if np.ndim(stamp_s) else poses[0]

    def scan(self, index: int) -> Scan:
        """One organized sweep, column by column, with NaN for no return."""
        offsets_s = self.lidar.offsets_s()
        T_site_base = self.route(self._route_time_s(np.array(index * SWEEP_S)) + offsets_s)
        rng = np.random.default_rng([self.seed, index])
        points = self.lidar.sweep(self.site, T_site_base @ self.T_base_sensor, rng)
        return Scan(
            FIRST_STAMP_S + index * SWEEP_S,
            points.reshape(-1, 3).astype(np.float32),
            np.repeat(offsets_s, self.lidar.beams).astype(np.float32),
        )

    @cached_property
    def odometry(self) -> list[tuple[float, np.ndarray]]:
        """(stamp, T_odom_base) at 50 Hz, with a scale error and random drift."""
        if self.odometry_error is None:
            return []
        elapsed_s = np.arange(0, self.seconds + 2 * SWEEP_S, _ODOMETRY_PERIOD_S)
        times_s = self._route_time_s(elapsed_s)
        moves = invert(self.route(times_s)) @ self.route(times_s + _ODOMETRY_PERIOD_S)
        steps = local(np.eye(4), moves) * (1 + self.odometry_error)
        drift = np.sqrt(np.linalg.norm(steps[:, :3], axis=1, keepdims=True)) * 0.005
        steps += drift * np.random.default_rng(self.seed).normal(size=steps.shape)
        poses = [np.eye(4)]
        for move in retract(np.eye(4), steps[:-1]):
            poses.append(poses[-1] @ move)
        return list(zip((FIRST_STAMP_S + elapsed_s).tolist(), poses, strict=True))

    @cached_property
    def imu_samples(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """(stamp, angular velocity, specific force) in the IMU's frame."""
        if self.imu is None:
            return []
        elapsed_s = np.arange(-SWEEP_S, self.seconds + 2 * SWEEP_S, 1 / self.imu.rate_hz)
        rng = np.random.default_rng([self.seed, 2**31])
        rows = self.imu.measure(self.route, self._route_time_s(elapsed_s), rng)
        stamps_s = (FIRST_STAMP_S + elapsed_s + self.imu.delay_s).tolist()
        return list(zip(stamps_s, rows[:, :3], rows[:, 3:], strict=True))

    def _route_time_s(self, elapsed_s: np.ndarray) -> np.ndarray:
        when_s, jump_s = self.kidnap_s
        return self.route_start_s + elapsed_s + jump_s * (elapsed_s > when_s - 1e-3)
