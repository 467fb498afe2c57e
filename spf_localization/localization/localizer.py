"""The localizer that the replay and the node both run."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.errors import InputError
from spf_localization.geometry import is_pose, squared_up
from spf_localization.localization.belief.supervisor import Supervisor
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import prepare
from spf_localization.localization.inputs.timeline import Frame, Timeline
from spf_localization.localization.search.job import PROPOSAL_SPREADS
from spf_localization.localization.search.neighbourhood import Neighbourhood
from spf_localization.localization.types import Estimate, Hypothesis, Scan
from spf_localization.localization.update.correspondences import place
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import TWIST, poses_of, states_at
from spf_localization.mapping.point_map import PointMap

_GIVEN_RADIUS_M = 3.5
_IDENTITY = np.eye(4)


class Localizer:
    """Takes scans and odometry, and gives an estimate for each scan.

    A search runs to its end inside `update`, so that results repeat. With `search_slice_s` it
    takes about that long per scan instead, and catches up with the scans it missed.
    Only `add_odometry` and `newest_odometry_s` may be used from another thread.
    """

    def __init__(
        self,
        point_map: PointMap,
        config: Config | None = None,
        *,
        search_slice_s: float | None = None,
    ) -> None:
        self.config = config or Config()
        self._map, self.search_slice_s = point_map, search_slice_s
        self._timeline = Timeline()
        self._supervisor = Supervisor(np.random.default_rng(self.config.seed))
        self._frame: Frame | None = None
        if (T_map_start := self.config.T_map_start) is not None:
            self.set_pose(T_map_start)

    @property
    def newest_odometry_s(self) -> float | None:
        """The stamp of the latest usable odometry."""
        return self._timeline.odometry.newest_s

    def add_odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> None:
        """Take in an odometry pose, before the scans that it covers. Unusable ones are ignored."""
        self._timeline.odometry.add(stamp_s, T_odom_base)

    def set_pose(self, T_map_base: ArrayLike, covariance: ArrayLike | None = None) -> None:
        """Look for the robot within a few metres of a pose. Its height need not be right."""
        if not is_pose(T_map_base):
            raise InputError("the initial pose is not a finite rigid transform: pass a 4 x 4 pose")
        spreads, guess = PROPOSAL_SPREADS.copy(), squared_up(np.asarray(T_map_base, float))
        if covariance is not None:
            if np.shape(covariance) != (6, 6) or not np.isfinite(covariance).all():
                raise InputError("the initial pose's covariance is unusable: pass a finite 6 x 6")
            spreads[:2] = np.clip(np.abs(np.diagonal(covariance)[:2]).max() ** 0.5, spreads[0], 10)
        radius_m = max(_GIVEN_RADIUS_M, 3 * spreads[0])
        guess[:3, 3] -= self._map.origin_m
        self._supervisor.restart(Neighbourhood(guess, radius_m, np.minimum(spreads, 2)))

    def start_global_search(self) -> None:
        """Forget the pose, and look for the robot in the whole map."""
        self._supervisor.restart(None)

    def update(self, scan: Scan, T_base_sensor: np.ndarray | None = None) -> Estimate | None:
        """The estimate at the scan's stamp, or None for a duplicate or out-of-order scan.

        Without `T_base_sensor`, the mount is the configuration's, or else the sensor is the base.
        """
        mount = self.config.T_base_sensor if T_base_sensor is None else T_base_sensor
        if mount is not None and not is_pose(mount):
            raise InputError("the sensor's mount is not a finite rigid transform: check the TF")
        sweep = prepare(scan, _IDENTITY if mount is None else np.asarray(mount, float), self.config)
        frame = self._timeline.advance(scan.stamp_s, sweep, self.config.use_odometry)
        if frame is None:
            return None
        self._frame = frame
        self._supervisor.step(Matcher(self._map, self.config), frame, self.search_slice_s)
        return self._estimate(frame)

    def refine(self) -> Estimate | None:
        """Update with the last scan again, as if standing still. None before the first scan."""
        if self._frame is None:
            return None
        frame = replace(self._frame, elapsed_s=0.0, time_jumped=False)
        self._supervisor.step(Matcher(self._map, self.config), frame, self.search_slice_s)
        return self._estimate(frame)

    def warm_up(self) -> None:
        """Compile everything now, on a scan made of the map itself, so that no real scan waits."""
        points = self._map.surfels[len(self._map) // 2 :][:300, :3]
        guess = np.eye(4)
        guess[:3, 3] = points[0] + self._map.origin_m
        # One stand is enough, and keeps the searches short.
        small = replace(self._map, stands=np.array([[*points[0], 0, 0, 1]], np.float32))
        scratch = Localizer(small, Config(min_range_m=0.0, particles=2))
        scratch.set_pose(guess)
        for stamp_s in (0.0, 0.1):
            scratch.update(Scan(stamp_s, np.resize(points - points[0], (300, 3))))
        Matcher(self._map, self.config).nearest(np.zeros((3, 1), np.float32))

    def _estimate(self, frame: Frame) -> Estimate:
        hypotheses = self._supervisor.hypotheses
        tracks, leader = hypotheses.tracks, hypotheses.leader
        states = [track.belief.particles for track in tracks] or [states_at(np.empty((0, 4, 4)))]
        places = [self._in_map(track.T_local_base) for track in tracks]
        twist = leader.mode.mean[TWIST] if leader else 0.0
        return Estimate(
            stamp_s=frame.stamp_s,
            state=self._supervisor.state,
            T_map_base=places[0] if leader else None,
            covariance=leader.pose_covariance if leader else None,
            particles=self._in_map(poses_of(np.concatenate(states))),
            hypotheses=tuple(
                Hypothesis(pose, float(probability), len(track))
                for pose, probability, track in zip(
                    places, hypotheses.probabilities(), tracks, strict=True
                )
            ),
            fit=leader.inspection.fit if leader and leader.inspection else 0.0,
            usable=frame.sweep.usable,
            points_base=place(states_at(_IDENTITY, twist), frame.sweep.points).T,
            T_odom_base=frame.T_odom_base,
            iterations=leader.belief.iterations if leader else 0,
        )

    def _in_map(self, T_local_base: np.ndarray) -> np.ndarray:
        T_map_base = T_local_base.copy()
        T_map_base[..., :3, 3] += self._map.origin_m
        return T_map_base
