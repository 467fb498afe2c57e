"""LiDAR odometry: a motion model predicts, and the local map corrects. It needs no prior map."""

import math
from dataclasses import replace

import numpy as np

from spf_localization.geometry import invert, local
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import MIN_POINTS, subsample
from spf_localization.localization.inputs.timeline import PreparedScan, Readings
from spf_localization.localization.motion.attempts import RETRY_MISS_RATIO, Attempt, Judge
from spf_localization.localization.motion.imu_monitor import ImuMonitor
from spf_localization.localization.motion.inertial import with_fresh_imu
from spf_localization.localization.motion.kinematic import (
    MAX_COAST_S,
)
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.motion.matching import Match, match
from spf_localization.localization.motion.models import MotionModel, motion_models
from spf_localization.localization.motion.state import (
    GRAVITY,
    POSE,
    REGISTERED,
    TWIST,
    UNKNOWN_TWIST,
    MotionState,
    Prediction,
)
from spf_localization.localization.motion.types import Motion, Step, TwistFix
from spf_localization.localization.registration.noise import NoiseModel

# The local map is given up when a scan misses it this many times more than usual.
_RESTART_MISS_RATIO = 2.2
# A registration's error becomes drift over this distance, as the local map takes it in.
_DRIFT_LENGTH_M = 2.0
_FIRST_PAIR_ROUNDS = 5
_AIDED_POINTS = 500
_YOUNG_SCANS = 5
_MAX_ACCELERATION = 15.0
_MAX_UNANCHORED_M = 3.0
_NUMERIC_SLACK = np.diag(np.repeat([1e-4, 1e-5, 1e-3, 1e-4], 3) ** 2)


def _share_taken_over(T_last_base: np.ndarray) -> float:
    return min(math.hypot(*T_last_base[:3, 3]) / _DRIFT_LENGTH_M, 1.0)


class Odometry:
    """Follows the robot from scan to scan in a drifting frame of its own."""

    def __init__(self) -> None:
        self.state = MotionState.unknown()
        self.imu = ImuMonitor()
        # While the prior map holds the pose well, fewer points do for the local map.
        self.is_aided = False
        self._map = LocalMap()
        self._noise = NoiseModel(0.05)
        self._judge = Judge()
        # The covariance of the pose against the local map, gained since it was last matched.
        self._unanchored = np.zeros((6, 6))
        # The covariance of the pose and twist with which recent scans went into the local map.
        self._map_error = np.zeros((12, 12))
        self._seed_scan: PreparedScan | None = None
        self._seen_twist = np.zeros(6)
        # Recent root mean squares, linear and angular.
        self._accelerations = np.zeros(2)

    def advance(self, scan: PreparedScan, T_base_imu: np.ndarray, config: Config) -> Motion:
        """The motion from the last scan to this one."""
        readings = scan.readings
        if scan.is_first:
            self._clear_map_and_twist()
        if readings.imu is not None and self.imu.inspect(readings.imu, T_base_imu):
            self._restart_imu(readings.imu)
        points = scan.thinned.beyond_body(scan.thinned.points)
        if self.is_aided and not self.is_starting:
            points = subsample(points, _AIDED_POINTS)
        blind = points.shape[1] < MIN_POINTS
        if blind:
            # How well the last pose sat in the local map is no error of this step.
            self._unanchored = self._unanchored + self.state.covariance[POSE, POSE]
            self.state = self.state.reset(POSE, 0.0, 0.0)
        attempts = self._attempts(scan, None if blind or not self._map.scans else points, config)
        best = self._judge.best(attempts, self.imu.verified)
        surprise = math.log(self._judge.miss_ratio(best.match))
        steps = [self._step(attempt.match, scan) for attempt in dict.fromkeys([best, *attempts])]
        if surprise > math.log(_RESTART_MISS_RATIO):
            self._clear_map_and_twist()
            best = self._attempts(scan, None, config)[0]
            steps[:1] = [self._step(best.match, scan), steps[0]]
        last = self.state
        measured = best.uses_imu or readings.twist is not None
        self._accept(best, scan, blind)
        self._check_imu(attempts, best, last, readings)
        return Motion(
            stamp_s=scan.stamp_s,
            thinned=scan.thinned,
            candidates=steps,
            is_first=scan.is_first,
            surprise=surprise,
            enclosed=blind and scan.thinned.usable,
            is_coasting=not (scan.thinned.usable or measured),
            is_unchecked=best.seed_prediction is not None and not measured,
            up_base=self._up_base() if best.uses_imu else None,
            unsteady_rad=0.0 if best.uses_imu else self._unsteady_rad(scan),
            deskew=best.match.deskew,
            deskew_previous=best.seed_prediction.deskew if best.seed_prediction else None,
        )

    @property
    def is_starting(self) -> bool:
        """Whether the local map holds one scan, whose twist nothing has shown yet."""
        return self._seed_scan is not None

    def clear_map(self) -> None:
        """Begin the local map again with the next scan."""
        self._map.clear()
        self._seed_scan = None
        self._unanchored = np.zeros((6, 6))
        self._judge = Judge()

    def restart_after_move(self, scan: PreparedScan, config: Config) -> None:
        """Keep only the last scan, with an unknown twist: the robot was moved just before it."""
        if not self.is_starting and not self._unanchored.any():
            self._clear_map_and_twist()
            at_rest = replace(scan, readings=replace(scan.readings, elapsed_s=0.0))
            self._accept(self._attempts(at_rest, None, config)[0], scan, blind=False)

    def restart_with_twist(self, scan: PreparedScan, fix: TwistFix) -> None:
        """Begin the local map again from the last scan, with the twist that the prior map gave."""
        if not self._map.scans or self._unanchored.any():
            return
        state = fix.step.state
        noise = fix.covariance + np.diag(fix.correction**2) * (not self.is_starting)
        cross = state.covariance[:, TWIST].copy()
        cross[TWIST] += noise - fix.covariance
        gain = cross @ np.linalg.inv(cross[TWIST] + fix.covariance)
        error = gain @ fix.correction
        error[POSE] = 0
        covariance = state.covariance - gain @ cross.T
        covariance[TWIST, TWIST] += noise - fix.covariance
        self.state = state.corrected(error, covariance).reset(POSE, 0.0, 0.0)
        self._seed_scan = scan
        self._map.scans = 1

    def predict(self, state: MotionState, readings: Readings, config: Config) -> MotionState:
        """A state carried over a step with no scan. It changes nothing."""
        predictions = (model.predict(state, readings) for model in self._models((0.0, 0.0), config))
        return next(filter(None, predictions)).state

    def _models(self, span_s: tuple[float, float], config: Config) -> list[MotionModel]:
        imu = None if self.imu.set_aside else self.imu.model
        return motion_models(imu, self._accelerations, span_s, config)

    def _attempts(
        self, scan: PreparedScan, points: np.ndarray | None, config: Config
    ) -> list[Attempt]:
        """Try the models until one explains the points. With no points to match, they predict."""
        attempts: list[Attempt] = []
        slack = _NUMERIC_SLACK.copy()
        slack[POSE, POSE] += self._unanchored
        if not self._seed_scan:
            timed = scan.thinned.span_s[0] < scan.thinned.span_s[1]
            part = REGISTERED if timed else POSE
            slack[part, part] += self._map_error[part, part]
        for model in self._models(scan.thinned.span_s, config):
            uses_imu = model.uses_imu
            if (prediction := model.predict(self.state, scan.readings)) is None:
                continue
            if points is None:
                attempt = Attempt(Match(prediction), uses_imu)
            elif self._seed_scan:
                attempt = self._match_first_pair(model, scan, points, slack, config)
            else:
                attempt = Attempt(
                    match(self._map, prediction, points, slack, self._noise), uses_imu
                )
            # An IMU that nothing has borne out yet must beat the models without it.
            unproven = uses_imu and not self.imu.verified
            attempts.append(attempt)
            if not unproven and self._judge.explains(attempt.match):
                break
        return attempts

    def _match_first_pair(
        self,
        model: MotionModel,
        scan: PreparedScan,
        points: np.ndarray,
        slack: np.ndarray,
        config: Config,
    ) -> Attempt:
        """The local map's first scan was deskewed with an unknown twist, which the second shows.

        Both are skewed alike, so they are matched rigidly, deskewed again, and so on.
        """
        assert self._seed_scan
        thinned, at_rest = self._seed_scan.thinned, replace(self._seed_scan.readings, elapsed_s=0.0)
        models = [m for m in self._models(thinned.span_s, config) if m.uses_imu <= model.uses_imu]
        state = self.state
        for _ in range(_FIRST_PAIR_ROUNDS):
            if (prediction := model.predict(state, scan.readings)) is None:
                break
            first = next(filter(None, (other.predict(state, at_rest) for other in models)))
            self._begin_map(first, self._seed_scan)
            found = match(self._map, prediction, points, slack, self._noise, rigid=True)
            assert found.registration
            gain = state.covariance @ prediction.transition[REGISTERED].T
            error = gain @ np.linalg.solve(found.registration.prior, found.registration.correction)
            error[POSE] = 0
            state = state.corrected(error, state.covariance)
        return Attempt(found, model.uses_imu, first)

    def _begin_map(self, prediction: Prediction, scan: PreparedScan) -> None:
        self._map.clear()
        points = prediction.deskew(scan.thinned.beyond_body(scan.thinned.dense))
        self._map.insert(self.state.T_odom_base, points, 0.0)

    def _step(self, found: Match, scan: PreparedScan) -> Step:
        state = found.state
        T_last_base = invert(self.state.T_odom_base) @ state.T_odom_base
        state, covariance = self._without_drift(found)
        return Step(
            T_last_base,
            covariance + _share_taken_over(T_last_base) * state.covariance[POSE, POSE],
            state.covariance[POSE, POSE],
            state.values[TWIST],
            state.covariance[TWIST, TWIST],
            found.deskew(scan.thinned.points),
            state,
        )

    def _without_drift(self, found: Match) -> tuple[MotionState, np.ndarray]:
        if found.registration is None:
            return found.state.split_off_drift(np.eye(6))
        if not found.registration.final.degeneracy.duals.size:
            return found.state, np.zeros((6, 6))
        return found.state.split_off_drift(found.registration.unobserved)

    def _accept(self, attempt: Attempt, scan: PreparedScan, blind: bool) -> None:
        """Take over an attempt's state, and add the scan to the local map."""
        found, elapsed_s = attempt.match, scan.readings.elapsed_s
        if attempt.seed_prediction and self._seed_scan:
            self._begin_map(attempt.seed_prediction, self._seed_scan)
        T_last_base = invert(self.state.T_odom_base) @ found.state.T_odom_base
        self.state, drift = self._without_drift(found)
        if (self.state.covariance.diagonal()[TWIST] > 2 * UNKNOWN_TWIST**2).any():
            self.state = self.state.reset(TWIST, 0.0, UNKNOWN_TWIST)
        if blind:
            transport = se3.transport(T_last_base)
            self._unanchored = transport @ self._unanchored @ transport.T + drift
            self._seed_scan = None
            if self._unanchored[:3, :3].trace() > _MAX_UNANCHORED_M**2:
                self._clear_map_and_twist()
            return
        self._unanchored = np.zeros((6, 6))
        self._seed_scan = None if self._map.scans else scan
        young = self._map.scans < _YOUNG_SCANS
        points = scan.thinned.points if self.is_aided and not young else scan.thinned.dense
        points = found.deskew(scan.thinned.beyond_body(points))
        self._map.insert(self.state.T_odom_base, points, math.hypot(*T_last_base[:3, 3]))
        if found.registration:
            final = found.registration.final
            noise = self._noise.updated(final.points, final.pairs, final.hessian)
            # The local map ends where the scans do, so it has no edge that could draw them.
            self._noise = replace(noise, overlap=1.0)
            rate = max(1 / (self._map.scans - 1), 0.2)
            self._map_error += rate * (
                self.state.covariance[REGISTERED, REGISTERED] - self._map_error
            )
            self._judge = self._judge.updated(final.miss_rate, rate)
            self._learn_accelerations(local(np.eye(4), T_last_base) / elapsed_s, elapsed_s)
            self.state = self.state.with_less_pose_variance(_share_taken_over(T_last_base))

    def _learn_accelerations(self, twist: np.ndarray, elapsed_s: float) -> None:
        if self._map.scans > 2:
            squares = ((twist - self._seen_twist) ** 2).reshape(2, 3).mean(axis=1) / elapsed_s**2
            squares = np.minimum(squares, _MAX_ACCELERATION**2)
            self._accelerations = np.sqrt(0.9 * self._accelerations**2 + 0.1 * squares)
        self._seen_twist = twist

    def _check_imu(
        self, attempts: list[Attempt], best: Attempt, last: MotionState, readings: Readings
    ) -> None:
        found = best.match.registration
        if (
            readings.imu is None
            or found is None
            or self._judge.miss_ratio(best.match) > RETRY_MISS_RATIO
        ):
            return
        if inertial := [attempt.match for attempt in attempts if attempt.uses_imu]:
            predicted = (best.match if best.uses_imu else inertial[-1]).prediction.state
            error = local(np.eye(4), invert(predicted.T_odom_base) @ self.state.T_odom_base)
            spread = predicted.covariance[POSE, POSE] + found.covariance[POSE, POSE]
            innovations = (error**2 / spread.diagonal()).reshape(2, 3).sum(axis=1)
            self.imu.learn_noise(*innovations)
        turn = local(np.eye(4), invert(last.T_odom_base) @ self.state.T_odom_base)[3:]
        measured = readings.elapsed_s < MAX_COAST_S and not found.final.degeneracy.duals.size
        if measured and self.imu.compare(
            readings.imu, readings.elapsed_s, turn / readings.elapsed_s
        ):
            self._restart_imu(readings.imu)

    def _restart_imu(self, samples: np.ndarray) -> None:
        assert self.imu.model
        self.state = with_fresh_imu(self.state, samples, self.imu.model)

    def _clear_map_and_twist(self) -> None:
        """Give up the local map, and the twist that led to it."""
        self.clear_map()
        twist, gravity = self.state.values[TWIST], self.state.values[GRAVITY]
        self.state = self.state.reset(GRAVITY, gravity, 3.0).reset(POSE, 0.0, 0.0)
        self.state = self.state.reset(TWIST, twist, UNKNOWN_TWIST)

    def _up_base(self) -> np.ndarray:
        gravity = self.state.values[GRAVITY] @ self.state.T_odom_base[:3, :3]
        return -gravity / (np.linalg.norm(gravity) + 1e-9)

    def _unsteady_rad(self, scan: PreparedScan) -> float:
        first_s, last_s = scan.thinned.span_s
        return float(self._accelerations[1]) * (last_s - first_s) ** 2 / 12
