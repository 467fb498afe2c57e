"""Localizes a later recording on a map, and keeps the scans whose poses can change it."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import Cloud, MountedScan, in_base_frame
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.types import Estimate, Reason, State
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey.scans import Fan, PlacedScans, ScanStore
from spf_localization.survey.upkeep.evidence import CELL_M, REACH_M

_STORED_POINTS = 16_000
# A pose is good while it misplaces a point half-way out to the rays' reach by under a cell.
_LEVER_M = REACH_M / 2
_MAX_STD_M = CELL_M
# A pose may be wrong for this long before the state says so.
_DOUBT_S = 1.0
# A stretch of tracking counts if the map held the pose on this many of its scans, while at least
# this share of their points off the ground lay on it.
_MIN_HELD_SCANS = 5
_MIN_FIT = 0.3


class _Step(NamedTuple):
    stamp_s: float
    # NaN unless it is tracking.
    T_map_base: np.ndarray
    is_tracking: bool
    # Whether its pose is good; and whether the map held that, with a fair fit.
    is_good: bool
    is_held: bool
    # Its number in the store, if it is good.
    number: int


class Revisit(Localizer):
    """A localizer that stores each well-placed scan, deskewed."""

    def __init__(self, point_map: PointMap, config: Config, store: ScanStore) -> None:
        super().__init__(point_map, config)
        self._store = store
        self._steps: list[_Step] = []
        self._clouds: list[Cloud] = []
        # The last scan waits for the next, which can improve how it is deskewed.
        self._waiting: tuple[Motion, list[Cloud]] | None = None
        self._rng = np.random.default_rng(config.seed)

    @property
    def scan_count(self) -> int:
        """How many scans were localized, well or not."""
        return len(self._steps)

    def counted_scans(self) -> PlacedScans:
        """The scans with good poses, of the stretches of tracking that the map bore out."""
        self._store_waiting(None)
        steps = [step for step, counts in zip(self._steps, self._counted(), strict=True) if counts]
        poses = np.reshape([step.T_map_base for step in steps], (-1, 4, 4))
        return PlacedScans(self._store, [step.number for step in steps], poses)

    def paths_m(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the scans that count, and of those only tracked. NaN for the others."""
        positions_m = np.array([step.T_map_base[:3, 3] for step in self._steps])
        counted = np.array(self._counted())[:, None]
        return np.where(counted, positions_m, np.nan), np.where(counted, np.nan, positions_m)

    def _counted(self) -> list[bool]:
        counted: list[bool] = []
        for is_tracking, group in groupby(self._steps, lambda step: step.is_tracking):
            stretch = list(group)
            is_borne_out = is_tracking and sum(s.is_held for s in stretch) >= _MIN_HELD_SCANS
            ends_lost = stretch[-1] is not self._steps[-1]
            for step in stretch:
                in_doubt = ends_lost and 0 <= stretch[-1].stamp_s - step.stamp_s < _DOUBT_S
                counted.append(is_borne_out and step.is_good and not in_doubt)
        return counted

    def _advance(self, scans: list[MountedScan]) -> Motion | None:
        motion = super()._advance(scans)
        if motion is not None:
            self._store_waiting(motion)
            # Those that the odometry took. A LiDAR's status says only later that it is set aside.
            origins_m = motion.thinned.origins.T
            self._clouds = [
                cloud
                for cloud in in_base_frame(scans, self.config, self._timeline.sweep_s)
                if (origins_m == cloud.origin_m.astype(np.float32)).all(axis=1).any()
            ]
        return motion

    def _step(self, motion: Motion) -> Estimate:
        estimate = super()._step(motion)
        is_tracking = estimate.state is State.TRACKING
        fits = estimate.fit >= _MIN_FIT
        # Other sensors can carry a good pose past a cloud that shows nothing real.
        is_sound = estimate.usable and (fits or "lidar" in motion.step.witnesses)
        is_good = is_tracking and is_sound and _std_m(estimate) <= _MAX_STD_M
        is_held = is_good and fits and estimate.reason is Reason.ON_MAP
        pose = np.asarray(estimate.T_map_base) if is_tracking else np.full((4, 4), np.nan)
        step = _Step(motion.stamp_s, pose, is_tracking, is_good, is_held, len(self._store))
        self._steps.append(step)
        self._waiting = (motion, self._clouds) if is_good else None
        return estimate

    def _store_waiting(self, following: Motion | None) -> None:
        if self._waiting is None:
            return
        (motion, clouds), self._waiting = self._waiting, None
        deskew = (following and following.deskew_previous) or motion.deskew
        fans = []
        for cloud in clouds:
            share = _STORED_POINTS / max(cloud.points.shape[1], 1)
            points = cloud.points.compress(self._rng.random(cloud.points.shape[1]) < share, axis=1)
            fans.append(Fan(cloud.origin_m, deskew(points)[:3].T))
        self._store.add(motion.stamp_s, fans)


def _std_m(estimate: Estimate) -> float:
    """How far the pose's error moves a point at the lever's distance."""
    assert estimate.covariance is not None
    variances = estimate.covariance.diagonal()
    return float(np.sqrt(variances[:3].sum() + 2 / 3 * _LEVER_M**2 * variances[3:].sum()))
