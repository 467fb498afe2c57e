"""The localizer that the replay and the node both run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.errors import InputError
from spf_localization.geometry import invert, is_pose, squared_up
from spf_localization.localization import se3
from spf_localization.localization.belief.supervisor import Supervisor
from spf_localization.localization.config import Config
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.firing_order import with_inferred_times
from spf_localization.localization.inputs.odometry_buffer import OdometryReading
from spf_localization.localization.inputs.thinning import thin
from spf_localization.localization.motion.state import POSE, TWIST, MotionState
from spf_localization.localization.motion.types import Motion, Step
from spf_localization.localization.registration.pairs import deskew
from spf_localization.localization.search.given_pose import GivenPose
from spf_localization.localization.search.lattice import warm_up_index
from spf_localization.localization.types import (
    Estimate,
    Extrapolation,
    Hypothesis,
    Reason,
    Scan,
    State,
)
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.skew_check import SkewCheck
from spf_localization.mapping.point_map import PointMap

# A place is right if the robot is within this distance of it.
_RIGHT_M = 1.0
_AIDING_FIT = 0.7
_MAX_EXTRAPOLATION_S = 1.0


class _Last(NamedTuple):
    """What the last step left, in one piece so that another thread can read it."""

    estimate: Estimate
    motion: Motion
    state: MotionState
    reading: OdometryReading | None


class Localizer(FrontEnd):
    """Takes scans, odometry and IMU samples, and gives an estimate for each scan.

    A search runs to its end inside `update`, so that results repeat. With `search_slice_s` it
    takes about that long per scan instead, and catches up with the scans it missed.
    `add_odometry`, `add_imu` and `extrapolate` may be called from another thread.
    """

    def __init__(
        self,
        point_map: PointMap,
        config: Config | None = None,
        *,
        search_slice_s: float | None = None,
    ) -> None:
        super().__init__(config or Config())
        self.search_slice_s = search_slice_s
        self._map = point_map
        self._supervisor = Supervisor(np.random.default_rng(self.config.seed))
        self._skew: SkewCheck | None = None
        self._last: _Last | None = None
        if (T_map_start := self.config.T_map_start) is not None:
            self.set_pose(T_map_start)

    def set_pose(self, T_map_base: ArrayLike, covariance: ArrayLike | None = None) -> None:
        """Start from a pose as a prior, which may be rough or wrong, above all in height."""
        if not is_pose(T_map_base):
            raise InputError("the initial pose is not a finite rigid transform: pass a 4 x 4 pose")
        covariance = np.zeros((6, 6)) if covariance is None else np.asarray(covariance, float)
        if covariance.shape != (6, 6) or not np.isfinite(covariance).all():
            raise InputError("the initial pose's covariance is unusable: pass a finite 6 x 6")
        T_local_base = squared_up(np.asarray(T_map_base, float))
        T_local_base[:3, 3] -= self._map.origin_m
        self._supervisor.restart(GivenPose.of(T_local_base, covariance))

    def start_global_search(self) -> None:
        """Forget the pose, and look for the robot in the whole map."""
        self._supervisor.restart(None)

    def update(self, scan: Scan, T_base_sensor: np.ndarray | None = None) -> Estimate | None:
        """The estimate at the scan's stamp, or None for a duplicate or out-of-order scan.

        Without `T_base_sensor`, the mount is the configuration's, or else the sensor is the base.
        """
        return self.update_together([(scan, T_base_sensor)])

    def update_together(self, clouds: Sequence[tuple[Scan, np.ndarray | None]]) -> Estimate | None:
        """`update` with the scans of several LiDARs and their mounts, at the first one's stamp."""
        if not (gathered := self._gather(clouds)):
            return self._between_steps(clouds[0][0].stamp_s)
        timing = (self._timeline.sweep_s, self.config.sweep_stamp)
        timed = [(with_inferred_times(scan, *timing), mount) for scan, mount in gathered]
        thinned = thin(timed, self.config)
        if self._skew is None and thinned.usable:
            # Times that were only inferred must first prove themselves.
            self._skew = SkewCheck(any(scan.offsets_s is not None for scan, _ in gathered))
        deskews = self._skew is None or self._skew.deskews
        motion = self._advance(gathered, thinned if deskews else thinned.untimed())
        if motion is None:
            return None
        step = motion.step

        def other_way() -> Step:
            points = thinned.untimed().points if deskews else deskew(thinned.points, step.twist)
            return replace(step, points=points)

        if self._odometry.is_starting and thinned.span_s[0] < thinned.span_s[1]:
            motion.candidates.append(other_way())
        estimate = self._step(motion)
        best = self._supervisor.hypotheses.best
        if estimate.reason is Reason.ON_MAP and best and self._skew:
            surfaces = MapSurfaces(self._map, self.config)
            if self._skew.check(surfaces, best.track.T_local_base, thinned.points, step):
                estimate = self._step_again(motion, other_way())
                self._odometry.clear_map()
        return estimate

    def refine(self) -> Estimate | None:
        """Update with the last scan again, as if standing still. None before the first scan."""
        return self._last and self._step_again(self._last.motion, self._last.motion.step)

    def extrapolate(self, stamp_s: float) -> Extrapolation | None:
        """The last estimate carried to a later stamp. None unless it is tracking and recent."""
        last = self._last
        if last is None or not last.estimate.state is self._supervisor.state is State.TRACKING:
            return None
        return self._extrapolated(last, stamp_s)

    def warm_up(self) -> None:
        """Compile everything now, on a scan made of the map itself, so that no real scan waits."""
        points = self._map.surfels[len(self._map) // 2 :][:300, :3]
        guess = np.eye(4)
        guess[:3, 3] = points[0] + self._map.origin_m
        # One stand is enough, and keeps the searches short.
        small = replace(self._map, stands=np.array([[*points[0], 0, 0, 1]], np.float32))
        scratch = Localizer(small, Config(min_range_m=0.0, particles=14))
        scratch.set_pose(guess)
        scratch._odometry.imu.notice = lambda *_: None  # type: ignore[method-assign, assignment]
        for stamp_s in np.arange(-0.1, 0.3, 0.02):
            scratch.add_imu(stamp_s, (0, 0, 0), (0, 0, 9.8))
        floor = np.mgrid[-5:5:0.4, -5:5:0.4, -1:0].reshape(3, -1).T
        for stamp_s in (0.0, 0.1):
            scratch.update(Scan(stamp_s, np.vstack([points - points[0], floor])))
        MapSurfaces(self._map, self.config).nearest(np.zeros((3, 1), np.float32))
        warm_up_index(self._map)

    def _step(self, motion: Motion) -> Estimate:
        self._supervisor.step(MapSurfaces(self._map, self.config), motion, self.search_slice_s)
        self._guide_odometry()
        estimate = self._estimate(motion)
        if estimate.T_map_base is not None:
            self._map.prefetch(estimate.T_map_base[:3, 3] - self._map.origin_m)
        reading = self._timeline.wheels.at(motion.stamp_s)
        self._last = _Last(estimate, motion, self._odometry.state, reading)
        return estimate

    def _step_again(self, motion: Motion, step: Step) -> Estimate:
        still = replace(step, T_last_base=np.eye(4), drift=np.zeros((6, 6)))
        return self._step(replace(motion, candidates=[still], is_first=False, surprise=0.0))

    def _guide_odometry(self) -> None:
        """A tracked pose gives the odometry its first twist, and a new one if it has gone wrong."""
        place = self._supervisor.hypotheses.best
        tracking = self._supervisor.state is State.TRACKING
        self._odometry.is_aided = tracking and self._supervisor.fit > _AIDING_FIT
        if self._supervisor.was_moved and self._scan:
            self._odometry.restart_after_move(self._scan, self.config)
        elif place and self._scan and (tracking or place.is_given):
            astray = not place.track.followed_odometry
            if place.track.twist_fix and (astray or self._odometry.is_starting):
                self._odometry.restart_with_twist(self._scan, place.track.twist_fix)
                place.track.twist_fix = None

    def _between_steps(self, stamp_s: float) -> Estimate | None:
        """The estimate for a cloud that is held until its view is complete."""
        if self._last is None:
            return None
        supervisor = self._supervisor
        estimate = replace(self._last.estimate, state=supervisor.state, reason=supervisor.reason)
        reading = self._timeline.wheels.at(stamp_s) if self.config.use_odometry else None
        estimate = replace(estimate, stamp_s=stamp_s, T_odom_base=reading and reading.T_odom_base)
        if carried := self._extrapolated(self._last, stamp_s):
            return replace(estimate, T_map_base=carried.T_map_base, covariance=carried.covariance)
        return estimate

    def _extrapolated(self, last: _Last, stamp_s: float) -> Extrapolation | None:
        estimate = last.estimate
        elapsed_s = stamp_s - estimate.stamp_s
        if estimate.T_map_base is None or not 0 <= elapsed_s <= _MAX_EXTRAPOLATION_S:
            return None
        readings = self._timeline.readings(stamp_s, elapsed_s, (0, 0), last.reading, self.config)
        state = self._odometry.predict(last.state.reset(POSE, 0.0, 0.0), readings, self.config)
        T_last_base = invert(last.state.T_odom_base) @ state.T_odom_base
        T_map_base = estimate.T_map_base @ T_last_base
        assert estimate.covariance is not None
        lever = np.eye(6)
        lever[:3, 3:] = -se3.cross_matrix((T_map_base - estimate.T_map_base)[:3, 3])
        to_map = se3.rotate_both(T_map_base[:3, :3])
        covariance = lever @ estimate.covariance @ lever.T
        covariance += to_map @ state.covariance[POSE, POSE] @ to_map.T
        twist = state.values[TWIST]
        return Extrapolation(stamp_s, T_map_base, covariance, twist, state.covariance[TWIST, TWIST])

    def _estimate(self, motion: Motion) -> Estimate:
        assert self._scan
        supervisor = self._supervisor
        tracks = [place.track for place in supervisor.hypotheses.places]
        hypotheses = []
        for track, probability in zip(tracks, supervisor.hypotheses.probabilities(), strict=False):
            if supervisor.state is not State.TRACKING:
                # A place that is spread along a wall is right only at one spot of it.
                probability *= math.erf(_RIGHT_M / (math.sqrt(2) * track.position_std_m))
            pose = self._in_map(track.T_local_base)
            hypotheses.append(Hypothesis(pose, float(probability), len(track)))
        best = tracks[0] if tracks else None
        unsteady = np.diag([0, 0, 0, *[motion.unsteady_rad**2] * 3])
        particles = [track.cloud.poses() for track in tracks] or [np.empty((0, 4, 4))]
        return Estimate(
            stamp_s=motion.stamp_s,
            state=supervisor.state,
            T_map_base=hypotheses[0].T_map_base if best else None,
            covariance=best.cloud.pose_covariance() + unsteady if best else None,
            particles=self._in_map(np.concatenate(particles)),
            hypotheses=tuple(hypotheses),
            fit=supervisor.fit,
            usable=motion.thinned.usable,
            points_base=(best or motion.step).points[:3].T,
            T_odom_base=self._scan.readings.T_odom_base,
            iterations=best.iterations if best else 0,
            twist=(best or motion.step).twist.copy(),
            map_support=float(best.support.mean()) if best else 0.0,
            reason=supervisor.reason,
        )

    def _in_map(self, T_local_base: np.ndarray) -> np.ndarray:
        T_map_base = T_local_base.copy()
        T_map_base[..., :3, 3] += self._map.origin_m
        return T_map_base
