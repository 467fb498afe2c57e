"""LiDAR odometry alone, for building a map from a bare recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import transform_points
from spf_localization.localization.config import Config
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.localization.inputs.thinning import MIN_POINTS, MountedScan, in_base_frame
from spf_localization.localization.motion.state import GRAVITY
from spf_localization.localization.motion.types import Motion


@dataclass(frozen=True, eq=False)
class PlacedScan:
    """A scan's pose in the frame of the base's first pose, its deskewed points and its motion."""

    T_odom_base: np.ndarray
    # Each LiDAR's position and (N, 3) points, in the base frame.
    clouds: list[tuple[np.ndarray, np.ndarray]]
    motion: Motion
    # Whether the local map holds nothing from before this scan.
    starts_afresh: bool
    # The standard deviation of the motion's `up_base`.
    up_std_rad: float
    fix: Fix | None

    @property
    def stamp_s(self) -> float:
        """The scan's stamp."""
        return self.motion.stamp_s

    @property
    def points_odom(self) -> np.ndarray:
        """All (N, 3) points, placed."""
        return transform_points(self.T_odom_base, np.vstack([p for _, p in self.clouds]))


class LidarOdometry(FrontEnd):
    """Each scan comes out one call late: the next one can improve how it is deskewed."""

    def __init__(self, config: Config | None = None) -> None:
        super().__init__(config or Config())
        self._held: tuple[list[MountedScan], PlacedScan] | None = None

    def update_together(self, clouds: Sequence[MountedScan]) -> list[PlacedScan]:
        """Take in the scans of one step with their mounts. Returns the scans that are finished."""
        clouds = self._gather(clouds)
        if (
            not clouds
            or self._is_better_missing(clouds)
            or (motion := self._advance(clouds)) is None
        ):
            return []
        finished = self.finish(motion.deskew_previous)
        state = self._odometry.state
        up_std_rad = np.sqrt(state.covariance[GRAVITY, GRAVITY].trace() / 2) / 9.81
        fix, is_fresh = self._fixes.take(motion.stamp_s), self._odometry.is_fresh
        placed = PlacedScan(state.T_odom_base, [], motion, is_fresh, up_std_rad, fix)
        self._held = clouds, placed
        return finished

    def _is_better_missing(self, scans: list[MountedScan]) -> bool:
        """Whether a blind spell goes on, with no other sensor to follow the robot through it.

        The odometry keeps its local map across a gap, but gives it up while it coasts.
        """
        if not self._held or self._held[1].motion.thinned.usable:
            return False
        if self.newest_imu_s is not None or self.newest_odometry_s is not None:
            return False
        return sum(c.points.shape[1] for c in in_base_frame(scans, self.config)) < MIN_POINTS

    def finish(self, deskew: Callable[[np.ndarray], np.ndarray] | None = None) -> list[PlacedScan]:
        """The scan that is still held, deskewed by its own motion unless that is given."""
        if self._held is None:
            return []
        (scans, placed), self._held = self._held, None
        deskew = deskew or placed.motion.deskew
        for cloud in in_base_frame(scans, self.config, self._timeline.sweep_s):
            placed.clouds.append((cloud.origin_m, deskew(cloud.points)[:3].T))
        return [placed]
