"""The localizer that the replay and the node both run."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.errors import InputError
from spf_localization.geometry import squared_up
from spf_localization.linalg import NUMERICAL_FAILURES
from spf_localization.localization import se3
from spf_localization.localization.belief.gnss import Gnss
from spf_localization.localization.belief.supervisor import Supervisor
from spf_localization.localization.config import Config
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs import arguments
from spf_localization.localization.inputs.odometry_buffer import OdometryReading
from spf_localization.localization.motion.odometry import Extrapolator
from spf_localization.localization.motion.state import STEP, TWIST
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.search.given_pose import GivenPose
from spf_localization.localization.search.lattice import warm_up_index
from spf_localization.localization.types import (
    Estimate,
    Extrapolation,
    Hypothesis,
    Scan,
    State,
)
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.mapping.georeference import Georeference
from spf_localization.mapping.point_map import PointMap

_log = logging.getLogger(__name__)
# A place is right if the robot is within this distance of it.
_RIGHT_M = 1.0
_MAX_EXTRAPOLATION_S = 1.0


class _Last(NamedTuple):
    """What the last step left, in one piece so that another thread can read it."""

    estimate: Estimate
    # Whether it is tracking, and no new pose or search has been asked for since.
    is_tracked: bool
    motion: Motion
    extrapolator: Extrapolator
    reading: OdometryReading | None


class Localizer(FrontEnd):
    """Takes scans, odometry, IMU samples and GNSS fixes, and gives an estimate for each scan.

    A search runs to its end inside `update`, so that results repeat. With `search_slice_s` it
    takes about that long per scan instead, and catches up with the scans it missed.
    `add_odometry`, `add_imu`, `add_gnss` and `extrapolate` may be called from another thread.
    """

    def __init__(
        self,
        point_map: PointMap,
        config: Config | None = None,
        *,
        search_slice_s: float | None = None,
    ) -> None:
        _check_map(point_map)
        if not isinstance(config, Config | None):
            raise InputError("the configuration is no Config: pass Config(**settings)")
        super().__init__(config or Config())
        self.search_slice_s = search_slice_s
        self._map = point_map
        gnss = self._gnss_on(point_map)
        self._supervisor = Supervisor(np.random.default_rng(self.config.seed), gnss)
        self._last: _Last | None = None
        if (T_map_start := self.config.T_map_start) is not None:
            self.set_pose(T_map_start)

    @property
    def georeference(self) -> Georeference | None:
        """Where the map lies on the globe: by the configuration, or else by the map itself."""
        return self._supervisor.gnss.georeference

    def set_pose(self, T_map_base: ArrayLike, covariance: ArrayLike | None = None) -> None:
        """Start from a pose as a prior, which may be rough or wrong, above all in height."""
        T_map_base = arguments.initial_pose(T_map_base)
        what, wanted = "the initial pose's covariance", "a finite 6 x 6"
        covariance = np.zeros((6, 6)) if covariance is None else covariance
        covariance = arguments.array(covariance, (6, 6), what, wanted).astype(float)
        if not np.isfinite(covariance).all():
            raise InputError(f"{what} is unusable: pass {wanted}")
        self._restart(GivenPose.of(self._in_local(T_map_base), covariance, self._map.up))

    def set_map(self, point_map: PointMap, T_map_base: ArrayLike | None = None) -> None:
        """Change to another map, and start from a pose on it or search all of it.

        The odometry and what was learnt of the sensors stay. A refused call changes nothing.
        """
        _check_map(point_map)
        T_map_base = None if T_map_base is None else arguments.initial_pose(T_map_base)
        self._supervisor.gnss = self._gnss_on(point_map)
        self._restart(None)
        self._map = point_map
        if last := self._last:
            self._last = last._replace(estimate=self._estimate(last.motion))
        if T_map_base is not None:
            self.set_pose(T_map_base)

    def start_global_search(self) -> None:
        """Forget the pose, and look for the robot in the whole map."""
        self._restart(None)

    def update(self, scan: Scan, T_base_sensor: np.ndarray | None = None) -> Estimate | None:
        """The estimate at the scan's stamp, or None for a duplicate or out-of-order scan.

        Without `T_base_sensor`, the mount is the configuration's, or else the sensor is the base.
        """
        return self.update_together([(scan, T_base_sensor)])

    def update_together(self, clouds: Sequence[tuple[Scan, np.ndarray | None]]) -> Estimate | None:
        """`update` with the scans of several LiDARs and their mounts, at the first one's stamp."""
        if not (gathered := self._gather(clouds)):
            return self._between_steps(self._gatherer.newest_s)
        motion = self._advance(gathered)
        return None if motion is None else self._step(motion)

    def refine(self) -> Estimate | None:
        """Update with the last scan again, as if standing still. None before the first scan."""
        return self._last and self._step(self._last.motion.again())

    def continue_search(self, seconds: float = 0.0) -> bool:
        """Between scans, give a running search about this long. Returns whether it wants more.

        Its findings count from the next update.
        """
        deadline_s = time.monotonic() + arguments.stamp(seconds)
        try:
            return self._supervisor.searches.look(deadline_s)
        except NUMERICAL_FAILURES as error:
            _log.warning("A search starts afresh after a numerical failure (%s)", error)
            self._supervisor.searches.start_over()
            return False

    def extrapolate(self, stamp_s: float) -> Extrapolation | None:
        """The last estimate carried to a later stamp. None unless it is tracking and recent."""
        stamp_s, last = arguments.stamp(stamp_s), self._last
        if last is None or not last.is_tracked:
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
        for stamp_s in np.arange(-0.1, 0.3, 0.02):
            scratch.add_imu(stamp_s, (0, 0, 0), (0, 0, 9.8))
            scratch.add_odometry(stamp_s + 0.01, np.eye(4))
        floor = np.mgrid[-5:5:0.4, -5:5:0.4, -1:0].reshape(3, -1).T
        for stamp_s in (0.0, 0.1):
            scratch.update(Scan(stamp_s, np.vstack([points - points[0], floor])))
        MapSurfaces(self._map, self.config).nearest(np.zeros((3, 1), np.float32))
        warm_up_index(self._map)

    def _gnss_on(self, point_map: PointMap) -> Gnss:
        return Gnss(self.config.georeference() or point_map.georeference, point_map.origin_m)

    def _restart(self, given: GivenPose | None) -> None:
        self._supervisor.searches.start_over()
        self._supervisor.restart(given)
        self._last = self._last and self._last._replace(is_tracked=False)

    def _step(self, motion: Motion) -> Estimate:
        fix = self._fixes.take(motion.stamp_s) if self.config.use_gnss else None
        try:
            surfaces = MapSurfaces(self._map, self.config)
            self._supervisor.step(surfaces, motion, fix, self.search_slice_s)
            estimate = self._estimate(motion)
        except NUMERICAL_FAILURES as error:
            _log.warning("The filter starts afresh after a numerical failure (%s)", error)
            self._resume(motion)
            estimate = self._estimate(motion)
        if estimate.T_map_base is not None:
            self._map.prefetch(estimate.T_map_base[:3, 3] - self._map.origin_m)
        extrapolator = self._odometry.extrapolator(self.config)
        is_tracked = estimate.state is State.TRACKING
        self._last = _Last(estimate, is_tracked, motion, extrapolator, self._timeline.last_reading)
        return estimate

    def _resume(self, motion: Motion) -> None:
        """Start again from the last tracked pose, if there is one, as from a given pose."""
        given = self._supervisor.searches.given
        if self._last and self._last.is_tracked:
            estimate = self._last.estimate
            assert estimate.T_map_base is not None and estimate.covariance is not None
            given = GivenPose.of(
                self._in_local(estimate.T_map_base), estimate.covariance, self._map.up
            )
            given = given.after(motion.step)
        self._supervisor.restart(given, is_current=False)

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
        try:
            state = last.extrapolator.predict(readings, self.config)
        except NUMERICAL_FAILURES:
            return None
        assert estimate.covariance is not None
        T_map_base, noise = estimate.T_map_base @ state.T_last_base, state.covariance
        covariance = se3.carried(
            estimate.covariance, estimate.T_map_base, T_map_base, noise[STEP, STEP]
        )
        return Extrapolation(
            stamp_s, T_map_base, covariance, state.values[TWIST], noise[TWIST, TWIST]
        )

    def _estimate(self, motion: Motion) -> Estimate:
        supervisor = self._supervisor
        tracks = [place.track for place in supervisor.hypotheses.places]
        hypotheses = []
        probabilities = supervisor.hypotheses.probabilities().tolist()
        for track, probability in zip(tracks, probabilities, strict=False):
            if supervisor.state is not State.TRACKING:
                # A place that is spread along a wall is right only at one spot of it.
                probability *= math.erf(_RIGHT_M / (math.sqrt(2) * track.position_std_m))
            pose = self._in_map(track.T_local_base)
            hypotheses.append(Hypothesis(pose, probability, len(track)))
        best = tracks[0] if tracks else None
        clouds = [track.cloud.widened(motion.unsteady) for track in tracks]
        particles = [cloud.poses() for cloud in clouds] or [np.empty((0, 4, 4))]
        return Estimate(
            stamp_s=motion.stamp_s,
            state=supervisor.state,
            T_map_base=hypotheses[0].T_map_base if best else None,
            covariance=clouds[0].pose_covariance(particles[0]) if best else None,
            particles=self._in_map(np.concatenate(particles)),
            hypotheses=tuple(hypotheses),
            fit=supervisor.fit.share,
            usable=motion.thinned.usable,
            points_base=(best or motion.step).points[:3].T,
            T_odom_base=motion.T_odom_base,
            iterations=best.iterations if best else 0,
            twist=motion.twist.copy(),
            map_support=supervisor.map_support,
            reason=supervisor.reason,
            sensors=motion.sensors | {"gnss": supervisor.gnss.status},
        )

    def _in_local(self, T_map_base: np.ndarray) -> np.ndarray:
        T_local_base = squared_up(T_map_base)
        T_local_base[:3, 3] -= self._map.origin_m
        return T_local_base

    def _in_map(self, T_local_base: np.ndarray) -> np.ndarray:
        T_map_base = T_local_base.copy()
        T_map_base[..., :3, 3] += self._map.origin_m
        return T_map_base


def _check_map(point_map: object) -> None:
    if not isinstance(point_map, PointMap):
        raise InputError("the map is no PointMap: pass load_map(path) or PointMap.from_points")
