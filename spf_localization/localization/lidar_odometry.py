"""LiDAR odometry alone, for building a map from a bare recording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import transform_points
from spf_localization.localization.config import Config
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.thinning import MountedScan, in_base_frame


@dataclass(frozen=True, eq=False)
class PlacedScan:
    """A scan's pose and its deskewed (N, 3) points, in the frame of the base's first pose."""

    stamp_s: float
    T_odom_base: np.ndarray
    points_odom: np.ndarray


class LidarOdometry(FrontEnd):
    """Each scan comes out one call late: the next one can improve how it is deskewed."""

    def __init__(self, config: Config | None = None) -> None:
        super().__init__(config or Config())
        self._held: tuple[list[MountedScan], np.ndarray, Callable] | None = None

    def update_together(self, clouds: Sequence[MountedScan]) -> list[PlacedScan]:
        """Take in the scans of one step with their mounts. Returns the scans that are finished."""
        clouds = self._gather(clouds)
        if not clouds or (motion := self._advance(clouds)) is None:
            return []
        if self._held and motion.deskew_previous:
            self._held = (*self._held[:2], motion.deskew_previous)
        finished = self.finish()
        self._held = clouds, self._odometry.state.T_odom_base, motion.deskew
        return finished

    def finish(self) -> list[PlacedScan]:
        """The scan that is still held."""
        if self._held is None:
            return []
        clouds, T_odom_base, deskew = self._held
        self._held = None
        valid = in_base_frame(clouds, self.config, self._timeline.sweep_s)
        points_base = deskew(np.hstack([cloud.points for cloud in valid]))[:3].T.astype(float)
        points_odom = transform_points(T_odom_base, points_base)
        return [PlacedScan(clouds[0][0].stamp_s, T_odom_base, points_odom)]
