"""LiDAR odometry: a motion model predicts, and the local map corrects. It needs no prior map."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.geometry import invert, local
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import MIN_POINTS, subsample
from spf_localization.localization.inputs.timeline import PreparedScan, Readings
from spf_localization.localization.motion.imu_monitor import ImuMonitor
from spf_localization.localization.motion.inertial import by_imu, with_fresh_imu, with_wheels
from spf_localization.localization.motion.kinematic import (
    MAX_COAST_S,
    by_constant_velocity,
    by_wheels,
)
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.motion.matching import Match, beyond_body, match, widened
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
from spf_localization.localization.registration.icp import MAX_INNOVATION
from spf_localization.localization.registration.noise import NoiseModel

# A motion model: from a state and a step's readings to a prediction, if it has what it needs.
Model = Callable[[MotionState, Readings], Prediction | None]

# A scan may miss the local map this many times more than usual before the next model is tried,
# and this many before the local map is given up.
_RETRY_MISS_RATIO = 1.3
_RESTART_MISS_RATIO = 2.2
_MISS_RATE_FLOOR = 0.06
_FIRST_MISS_RATE = 0.3
# The local map takes over a registration's error once in this distance.
_DRIFT_LENGTH_M = 2.0
_DECISIVE_POINTS = 5.0
_FIRST_PAIR_ROUNDS = 5
_AIDED_POINTS = 500
_YOUNG_SCANS = 5
_MAX_ACCELERATION = 15.0
_MAX_UNANCHORED_M = 3.0
# The last resort's doubt about pose and twist.
_ANY_MOTION = np.repeat([1.0, 0.15, 3.0, 1.0], 3) ** 2
_NUMERIC_SLACK = np.diag(np.repeat([1e-4, 1e-5, 1e-3, 1e-4], 3) ** 2)


@dataclass(frozen=True, eq=False)
class _Attempt:
    match: Match
    uses_imu: bool
    # The local map's only scan as this attempt deskews it, if it has just one.
    first: Prediction | None = None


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
        self._usual_miss_rate = _FIRST_MISS_RATE
        # The covariance of the pose against the local map, gained since it was last matched.
        self._unanchored = np.zeros((6, 6))
        # The covariance of the pose and twist with which recent scans went into the local map.
        self._map_error = np.zeros((12, 12))
        self._first: PreparedScan | None = None
        self._seen_twist = np.zeros(6)
        # Recent root mean squares, linear and angular.
        self._accelerations = np.zeros(2)

    def advance(self, scan: PreparedScan, T_base_imu: np.ndarray, config: Config) -> Motion:
        """The motion from the last scan to this one."""
        readings = scan.readings
        if scan.is_first:
            self._forget()
        if readings.imu is not None and self.imu.inspect(readings.imu, T_base_imu):
            self._restart_imu(readings.imu)
        points = beyond_body(scan.thinned.points)
        if self.is_aided and not self.is_starting:
            points = subsample(points, _AIDED_POINTS)
        blind = points.shape[1] < MIN_POINTS
        if blind:
            # How well the last pose sat in the local map is no error of this step.
            self._unanchored = self._unanchored + self.state.covariance[POSE, POSE]
            self.state = self.state.reset(POSE, 0.0, 0.0)
        attempts = self._attempts(scan, None if blind or not self._map.scans else points, config)
        best = self._best(attempts)
        surprise = math.log(self._miss_ratio(best.match))
        steps = [self._step(attempt.match, scan) for attempt in dict.fromkeys([best, *attempts])]
        if surprise > math.log(_RESTART_MISS_RATIO):
            self._forget()
            best = self._attempts(scan, None, config)[0]
            steps[:1] = [self._step(best.match, scan), steps[0]]
        last = self.state
        measured = best.uses_imu or readings.twist is not None
        self._accept(best, scan, blind)
        self._check_imu(attempts, best, last, readings)
        return Motion(
            stamp_s=scan.stamp_s,
            thinned=scan.thinned,
            steps=steps,
            is_first=scan.is_first,
            surprise=surprise,
            enclosed=blind and scan.thinned.usable,
            is_coasting=not (scan.thinned.usable or measured),
            is_unchecked=best.first is not None and not measured,
            up_base=self._up_base() if best.uses_imu else None,
            unsteady_rad=0.0 if best.uses_imu else self._unsteady_rad(scan),
            deskew=best.match.deskew,
            deskew_previous=best.first.deskew if best.first else None,
        )

    @property
    def is_starting(self) -> bool:
        """Whether the local map holds one scan, whose twist nothing has shown yet."""
        return self._first is not None

    def forget_map(self) -> None:
        """Begin the local map again with the next scan."""
        self._map.clear()
        self._first = None
        self._unanchored = np.zeros((6, 6))
        self._usual_miss_rate = _FIRST_MISS_RATE

    def begin_again(self, scan: PreparedScan, config: Config) -> None:
        """Keep only the last scan, with an unknown twist: the robot was moved just before it."""
        if not self.is_starting and not self._unanchored.any():
            self._forget()
            at_rest = replace(scan, readings=replace(scan.readings, elapsed_s=0.0))
            self._accept(self._attempts(at_rest, None, config)[0], scan, blind=False)

    def restart(self, scan: PreparedScan, fix: TwistFix) -> None:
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
        self._first = scan
        self._map.scans = 1

    def predict(self, state: MotionState, readings: Readings, config: Config) -> MotionState:
        """A state carried over a step with no scan. It changes nothing."""
        predictions = (model(state, readings) for model, _ in self._models((0.0, 0.0), config))
        return next(filter(None, predictions)).state

    def _models(self, span_s: tuple[float, float], config: Config) -> Iterator[tuple[Model, bool]]:
        """The motion models, best first, and whether each uses the IMU."""
        imu = None if self.imu.set_aside else self.imu.model
        assumed = (config.acceleration_m_s2, config.acceleration_rad_s2)
        accelerations = np.maximum(self._accelerations, assumed)

        def inertial(state: MotionState, readings: Readings) -> Prediction | None:
            return (
                by_imu(state, readings, span_s, imu) if imu and readings.imu is not None else None
            )

        def both(state: MotionState, readings: Readings) -> Prediction | None:
            alone = readings.T_last_base is not None and inertial(state, readings)
            return with_wheels(state, alone, readings, config) if alone else None

        def steady(state: MotionState, readings: Readings) -> Prediction | None:
            return by_constant_velocity(state, readings, accelerations)

        def any_motion(state: MotionState, readings: Readings) -> Prediction | None:
            prediction = steady(state, readings)
            moved = prediction and readings.elapsed_s
            return widened(prediction, _ANY_MOTION) if prediction and moved else prediction

        yield both, True
        yield inertial, True
        yield (lambda state, readings: by_wheels(state, readings, config)), False
        yield steady, False
        yield any_motion, False

    def _attempts(
        self, scan: PreparedScan, points: np.ndarray | None, config: Config
    ) -> list[_Attempt]:
        """Try the models until one explains the points. With no points to match, they predict."""
        attempts: list[_Attempt] = []
        slack = _NUMERIC_SLACK.copy()
        slack[POSE, POSE] += self._unanchored
        if not self._first:
            timed = scan.thinned.span_s[0] < scan.thinned.span_s[1]
            part = REGISTERED if timed else POSE
            slack[part, part] += self._map_error[part, part]
        for model, uses_imu in self._models(scan.thinned.span_s, config):
            if (prediction := model(self.state, scan.readings)) is None:
                continue
            if points is None:
                attempt = _Attempt(Match(prediction), uses_imu)
            elif self._first:
                attempt = self._match_first_pair(model, uses_imu, scan, points, slack, config)
            else:
                attempt = _Attempt(
                    match(self._map, prediction, points, slack, self._noise), uses_imu
                )
            # An IMU that nothing has borne out yet must beat the models without it.
            unproven = uses_imu and not self.imu.verified
            attempts.append(attempt)
            if not unproven and self._explains(attempt.match):
                break
        return attempts

    def _match_first_pair(
        self,
        model: Model,
        uses_imu: bool,
        scan: PreparedScan,
        points: np.ndarray,
        slack: np.ndarray,
        config: Config,
    ) -> _Attempt:
        """The local map's first scan was deskewed with an unknown twist, which the second shows.

        Both are skewed alike, so they are matched rigidly, deskewed again, and so on.
        """
        assert self._first
        thinned, at_rest = self._first.thinned, replace(self._first.readings, elapsed_s=0.0)
        models = [m for m, imu in self._models(thinned.span_s, config) if uses_imu or not imu]
        state = self.state
        for _ in range(_FIRST_PAIR_ROUNDS):
            if (prediction := model(state, scan.readings)) is None:
                break
            first = next(filter(None, (first_model(state, at_rest) for first_model in models)))
            self._begin_map(first, self._first)
            found = match(self._map, prediction, points, slack, self._noise, rigid=True)
            assert found.registration
            gain = state.covariance @ prediction.transition[REGISTERED].T
            error = gain @ np.linalg.solve(found.registration.prior, found.registration.correction)
            error[POSE] = 0
            state = state.corrected(error, state.covariance)
        return _Attempt(found, uses_imu, first)

    def _begin_map(self, prediction: Prediction, scan: PreparedScan) -> None:
        self._map.clear()
        points = prediction.deskew(beyond_body(scan.thinned.dense))
        self._map.insert(self.state.T_odom_base, points, 0.0)

    def _miss_ratio(self, found: Match) -> float:
        """How many times more than usual the scan misses the local map."""
        if found.registration is None:
            return 1.0
        inliers, paired = found.registration.final.inliers
        usual = (self._usual_miss_rate + _MISS_RATE_FLOOR) * paired + MIN_POINTS
        return (paired - inliers + _MISS_RATE_FLOOR * paired + MIN_POINTS) / usual

    def _explains(self, found: Match) -> bool:
        surprised = found.registration and found.registration.innovation > MAX_INNOVATION
        return not surprised and self._miss_ratio(found) < _RETRY_MISS_RATIO

    def _best(self, attempts: list[_Attempt]) -> _Attempt:
        """The attempt that misses least. A later model must do so clearly, for its view."""

        first = attempts[0].match.registration
        worth = first.point_weight * first.final.points.shape[1] if first else math.inf
        margin = 0.05 + _DECISIVE_POINTS / worth

        def cost(rank: int) -> float:
            found = attempts[rank].match
            if found.registration is None:
                return rank + 10 * (attempts[rank].uses_imu and not self.imu.verified)
            surprised = found.registration.innovation > MAX_INNOVATION
            return self._miss_ratio(found) * (1 + margin * rank + 0.2 * surprised)

        return attempts[min(range(len(attempts)), key=cost)]

    def _step(self, found: Match, scan: PreparedScan) -> Step:
        state = found.state
        T_last_base = invert(self.state.T_odom_base) @ state.T_odom_base
        state, covariance = self._rebased(found)
        return Step(
            T_last_base,
            covariance + _share_taken_over(T_last_base) * state.covariance[POSE, POSE],
            state.covariance[POSE, POSE],
            state.values[TWIST],
            state.covariance[TWIST, TWIST],
            found.deskew(scan.thinned.points),
            state,
        )

    def _rebased(self, found: Match) -> tuple[MotionState, np.ndarray]:
        if found.registration is None:
            return found.state.rebased(np.eye(6))
        if not found.registration.final.degeneracy.duals.size:
            return found.state, np.zeros((6, 6))
        return found.state.rebased(found.registration.unobserved)

    def _accept(self, attempt: _Attempt, scan: PreparedScan, blind: bool) -> None:
        """Take over an attempt's state, and add the scan to the local map."""
        found, elapsed_s = attempt.match, scan.readings.elapsed_s
        if attempt.first and self._first:
            self._begin_map(attempt.first, self._first)
        T_last_base = invert(self.state.T_odom_base) @ found.state.T_odom_base
        self.state, drift = self._rebased(found)
        if (self.state.covariance.diagonal()[TWIST] > 2 * UNKNOWN_TWIST**2).any():
            self.state = self.state.reset(TWIST, 0.0, UNKNOWN_TWIST)
        if blind:
            transport = se3.transport(T_last_base)
            self._unanchored = transport @ self._unanchored @ transport.T + drift
            self._first = None
            if self._unanchored[:3, :3].trace() > _MAX_UNANCHORED_M**2:
                self._forget()
            return
        self._unanchored = np.zeros((6, 6))
        self._first = None if self._map.scans else scan
        young = self._map.scans < _YOUNG_SCANS
        points = scan.thinned.points if self.is_aided and not young else scan.thinned.dense
        points = found.deskew(beyond_body(points))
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
            self._usual_miss_rate += rate * (final.miss_rate - self._usual_miss_rate)
            self._learn_accelerations(local(np.eye(4), T_last_base) / elapsed_s, elapsed_s)
            self.state = self.state.anchored(_share_taken_over(T_last_base))

    def _learn_accelerations(self, twist: np.ndarray, elapsed_s: float) -> None:
        if self._map.scans > 2:
            squares = ((twist - self._seen_twist) ** 2).reshape(2, 3).mean(axis=1) / elapsed_s**2
            squares = np.minimum(squares, _MAX_ACCELERATION**2)
            self._accelerations = np.sqrt(0.9 * self._accelerations**2 + 0.1 * squares)
        self._seen_twist = twist

    def _check_imu(
        self, attempts: list[_Attempt], best: _Attempt, last: MotionState, readings: Readings
    ) -> None:
        found = best.match.registration
        if (
            readings.imu is None
            or found is None
            or self._miss_ratio(best.match) > _RETRY_MISS_RATIO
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

    def _forget(self) -> None:
        """Give up the local map, and the twist that led to it."""
        self.forget_map()
        twist, gravity = self.state.values[TWIST], self.state.values[GRAVITY]
        self.state = self.state.reset(GRAVITY, gravity, 3.0).reset(POSE, 0.0, 0.0)
        self.state = self.state.reset(TWIST, twist, UNKNOWN_TWIST)

    def _up_base(self) -> np.ndarray:
        gravity = self.state.values[GRAVITY] @ self.state.T_odom_base[:3, :3]
        return -gravity / (np.linalg.norm(gravity) + 1e-9)

    def _unsteady_rad(self, scan: PreparedScan) -> float:
        first_s, last_s = scan.thinned.span_s
        return float(self._accelerations[1]) * (last_s - first_s) ** 2 / 12
