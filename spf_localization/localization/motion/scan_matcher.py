"""Corrects a prediction with a scan, and says whether the local map has witnessed the step."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import applied, inverse, plus, product, transposed
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import (
    MIN_POINTS,
    ThinnedScan,
    subsample,
    untimed,
)
from spf_localization.localization.motion.attempts import (
    ELSEWHERE_MISS_RATIO,
    JOLT,
    MIN_OVERLAP_POINTS,
    Attempt,
    best_of,
    unwitnessed,
)
from spf_localization.localization.motion.first_scan import FirstScan, redeskewed, warped
from spf_localization.localization.motion.local_map import LARGEST_VOXEL_M, MEAN_SHIFT, LocalMap
from spf_localization.localization.motion.matching import Match, match
from spf_localization.localization.motion.prediction import LINEAR_OFFSET_S, Sweep
from spf_localization.localization.motion.sensors import GYRO, Claims, Prediction
from spf_localization.localization.motion.skew import SkewCheck, beats_rest, deskewed_with_shifts
from spf_localization.localization.motion.state import (
    POSE,
    REGISTERED,
    SIZE,
    SWEEP,
    TIME_OFFSET,
    TWIST,
    WARP,
    MotionState,
    as_error,
)
from spf_localization.localization.registration.noise import NoiseModel, refit

# This share of misses is added to both sides of a ratio, so that a few more do not double it.
_MISS_RATE_FLOOR = 0.06
# Real overlap is at least this share of the usual part.
_MIN_OVERLAP_SHARE = 0.2
# The standard deviations of a jolt's accelerations.
_JOLT_ACCELERATION = np.array([5.0, 20.0])
# A map of the sensor's own scans shares their errors, so more of them are hidden than on a survey.
FIRST_NOISE = NoiseModel(0.05, sharp_factor=8.0)
# The most times that a scan is matched again from what it has shown of a sweep.
_ROUNDS = 4
# The first sweep is settled once it changes by less than this, in m/s and rad/s.
_SETTLED = np.repeat([0.02, 0.003], 3)
_MEMORY_SCANS = 5
# The map is given up when the pose in it is known no better than this: with no scan to place, and
# with one that has too little overlap.
_MAX_BLIND_STD_M, _MAX_PLACING_STD_M = 3.0, 0.3
# It is also given up when rival fits lie so far apart that they share no voxel: a scan added at the
# wrong one would draw the later scans to it.
_MAX_AMBIGUITY_M = LARGEST_VOXEL_M / 2
_COVERED_SHARE, _COVERED_POINTS = 0.75, 600


class ScanMatcher:
    """Holds the local map, and how well scans have fitted it lately."""

    def __init__(self) -> None:
        self._map = LocalMap()
        self._first: FirstScan | None = None
        self._overlap = 0.0
        self.skew: SkewCheck | None = None
        self.clear()

    @property
    def deskews(self) -> bool:
        """Whether the clouds' times are used."""
        return self.skew is None or self.skew.deskews

    @property
    def scans(self) -> int:
        """How many scans the map holds."""
        return self._map.scans

    @property
    def is_settled(self) -> bool:
        """Whether the map holds several scans."""
        return self._map.scans > _MEMORY_SCANS

    def clear(self) -> None:
        """Begin the local map again with the next scan."""
        self._map.clear()
        self._first = None
        # The noise is mostly the map's own blur, and so goes with it.
        self._noise = FIRST_NOISE
        # Lately: the share of the points near the map that missed it, and of all that lay on it.
        self._miss_rate, self._overlap = 0.3, self._overlap / 2

    def correct(
        self, last: MotionState, claims: Claims, thinned: ThinnedScan, config: Config
    ) -> Attempt:
        """The best of the predictions by all sensors, by fewer and by none, matched to the map.

        Its `found` is None unless the scan has real overlap with the map.
        """
        if self.skew is None and thinned.span_s[0] < thinned.span_s[1]:
            self.skew = SkewCheck(thinned.times_are_given)
        points = thinned.far_points if self.deskews else untimed(thinned.far_points)
        if points.shape[1] < MIN_POINTS or not self._map.scans:
            prediction = claims.predict(last, claims.usable, config)
            return Attempt(prediction, prediction.state)
        attempts: list[Attempt] = []
        for used, first, prediction in self._predictions(last, claims, config):
            attempt = self._attempt(prediction, points, first)
            attempts.append(self._retimed(attempt, last, used, claims, points, config))
            # Two scans that are deskewed wrongly in the same way can fit each other.
            is_vouched_for = not first or frozenset() < used <= claims.proven
            if (attempts[-1].is_explained and is_vouched_for) or not attempts[0].familiarity:
                break
        best = best_of(attempts)
        assert best.found
        if best.is_elsewhere or best.found.on_map < MIN_OVERLAP_POINTS:
            return unwitnessed(attempts[0], best)
        if best.is_surprised:
            # Whatever made the prediction miss must not be learnt as a bias or a scale.
            state = best.prediction.state.widened(as_error(best.found.correction)[None])
            best = self._attempt(best.prediction._replace(state=state), points, best.first_scan)
        if best.found and best.prediction.is_jolt and best.is_far:
            # A robot that can jump this far can also have been carried to a place that looks alike.
            jump = best.found.correction[POSE]
            ambiguity = best.found.ambiguity + np.outer(jump, jump)
            return replace(best, found=replace(best.found, ambiguity=ambiguity))
        return best

    def insert(
        self, attempt: Attempt, state: MotionState, claims: Claims, thinned: ThinnedScan
    ) -> MotionState:
        """Add a scan's points, if any, at the state's pose. Returns the state in the new map."""
        sweep, found = attempt.prediction.sweep, attempt.found
        has_points = thinned.far_points.shape[1] >= MIN_POINTS
        max_std_m = _MAX_PLACING_STD_M if has_points else _MAX_BLIND_STD_M
        if found:
            is_adrift = se3.position_std_m(found.ambiguity) > _MAX_AMBIGUITY_M
        else:
            is_adrift = attempt.state.covariance[:3, :3].trace() > max_std_m**2
        if is_adrift or (found and self._is_outdated_by(attempt, thinned, claims)):
            self.clear()
            state, found = state.reset(POSE, 0.0, 0.0), None
        elif first := attempt.first_scan:
            self._begin_with(first, state.values[WARP])
            state = state.with_values(WARP, 0.0)
        if not has_points:
            self._first = self._first and replace(self._first, claims=None)
            return state
        points = (
            subsample(thinned.far_points, _COVERED_POINTS)
            if self._is_covered
            else thinned.beyond_body(thinned.dense)
        )
        values = state.values[SWEEP]
        self._first = (
            None if self._map.scans else FirstScan(points, state.T_odom_base, sweep, values, claims)
        )
        self._add(state.T_odom_base, points, sweep, values, state.step_m)
        if found:
            self._learn(found)
        return warped(state, 1 / min(self._map.scans, _MEMORY_SCANS))

    def _is_outdated_by(self, attempt: Attempt, thinned: ThinnedScan, claims: Claims) -> bool:
        """Check a matched scan's skew. Returns whether the map's scans were taken the wrong way."""
        assert attempt.found
        is_timed = thinned.span_s[0] < thinned.span_s[1]
        # Along a direction that the scan leaves open, so does it leave the skew.
        is_telling = is_timed and not attempt.found.degeneracy.duals.size
        if not (is_telling and self.skew and self.skew.is_due(self._map.scans)):
            return False
        sweep, state = attempt.prediction.sweep, attempt.state
        if not beats_rest(state.values[TWIST] * claims.readings.elapsed_s, state.T_last_base):
            return False
        # The scan was matched warped as the map is. The first scan's warp has been undone.
        values = state.values[SWEEP] - state.values[WARP] * (attempt.first_scan is None)
        shifts = deskewed_with_shifts(sweep, values, thinned.far_points)[1]
        shifts -= state.T_odom_base[:3, :3].T @ attempt.found.planes[MEAN_SHIFT]
        return self.skew.add(attempt.found, shifts)

    def _learn(self, found: Match) -> None:
        # Where the prior held the scan back, its misfit is the prediction's error and no noise.
        pairs = found.pairs.copy()
        self._noise = self._noise.updated(found.points, pairs, refit(pairs, steps=2))
        # The local map ends where the scans do, so it has no edge that could draw them.
        if self._noise.overlap < 1:
            self._noise = replace(self._noise, overlap=1.0)
        rate = 1 / min(self._map.scans - 1, _MEMORY_SCANS)
        self._miss_rate += rate * (1 - found.on_map / (found.paired + 1) - self._miss_rate)
        self._overlap += rate * (found.on_map / found.count - self._overlap)

    @property
    def _is_covered(self) -> bool:
        """Whether most of the view lies on the map, so that a scan need add few points."""
        return self.is_settled and self._overlap > _COVERED_SHARE

    def _predictions(
        self, last: MotionState, claims: Claims, config: Config
    ) -> Iterator[tuple[frozenset[str], FirstScan | None, Prediction]]:
        """By ever fewer sensors, and last for a jolt. Each comes with its own first scan."""
        for used in claims.subsets():
            start, first = last, self._first
            # The first scan stands as it is if every sensor that deskewed it is still used.
            if first and first.claims and not (used and first.claims.usable <= used):
                start, first = redeskewed(first, last, used, claims.acceleration_std, config)
            yield used, first, claims.predict(start, used, config)
        claims = replace(
            claims, acceleration_std=np.maximum(claims.acceleration_std, _JOLT_ACCELERATION)
        )
        start, first = redeskewed(self._first, last, used, claims.acceleration_std, config)
        prediction = claims.predict(start, used, config)
        yield used, first, prediction._replace(state=prediction.state.widened(JOLT), is_jolt=True)

    def _retimed(
        self,
        attempt: Attempt,
        last: MotionState,
        used: frozenset[str],
        claims: Claims,
        points: np.ndarray,
        config: Config,
    ) -> Attempt:
        """The attempt, made again at the IMU's time offset that it found, while that fits better.

        The offset shapes the sweep, which a correction of its twist cannot follow far.
        """
        if GYRO not in used:
            return attempt
        for _ in range(_ROUNDS):
            offset_s = attempt.state.values[TIME_OFFSET]
            if abs(offset_s.item() - last.values[TIME_OFFSET].item()) < LINEAR_OFFSET_S:
                break
            last = last.with_values(TIME_OFFSET, offset_s)
            start, first = redeskewed(self._first, last, used, claims.acceleration_std, config)
            again = self._attempt(claims.predict(start, used, config), points, first)
            if again.miss_ratio >= attempt.miss_ratio:
                break
            attempt = again
        return attempt

    def _attempt(
        self, prediction: Prediction, points: np.ndarray, first: FirstScan | None
    ) -> Attempt:
        state, sweep = prediction.state, prediction.sweep
        points = sweep.deskew(points, state.values[SWEEP] - state.values[WARP])
        cross, prior = _as_registered(state.covariance, sweep.coupled)
        problem = (self._map, points, state.T_odom_base, prior, self._noise)
        if first:
            self._begin_with(first, np.zeros(12))
        found = match(*problem)
        mean = np.zeros(18)
        for _ in range(_ROUNDS if first else 0):
            # What this scan shows of the first one's warp is undone, and the two are matched again.
            change = -mean
            change[6:] += sweep.coupled * (
                cross.T[WARP] @ found.precision @ (found.correction - mean)
            )
            if not first or (np.abs(change[6:12]) < _SETTLED).all():
                break
            mean = mean + change
            self._begin_with(first, mean[6:])
            found = replace(
                match(*problem, mean, found.correction + change), ambiguity=found.ambiguity
            )
        fit = (found.precision, found.point_weight, found.hessian, found.correction - mean)
        corrected = state.corrected(*_spread_over_state(state.covariance, cross, *fit))
        attempt = Attempt(prediction, corrected, found, self._miss_ratio(found), first)
        return attempt.judged()

    def _begin_with(self, first: FirstScan, warp: np.ndarray) -> None:
        self._map.clear()
        self._add(first.T_odom_base, first.points, first.sweep, first.values + warp, 0.0)

    def _add(
        self,
        T_odom_base: np.ndarray,
        points: np.ndarray,
        sweep: Sweep,
        values: np.ndarray,
        step_m: float,
    ) -> None:
        moved, shifts = deskewed_with_shifts(sweep, values, points)
        self._map.insert(T_odom_base, moved if self.deskews else points, step_m, shifts)

    def _miss_ratio(self, found: Match) -> float:
        floor = _MISS_RATE_FLOOR * found.paired + MIN_POINTS
        ratio = (found.paired - found.on_map + floor) / (self._miss_rate * found.paired + floor)
        # Points with no plane near them say nothing, unless hardly any others are left.
        least = _MIN_OVERLAP_SHARE * self._overlap * found.count
        return max(ratio, ELSEWHERE_MISS_RATIO * least / (found.on_map + 1))


@compiled
def _as_registered(covariance: np.ndarray, coupled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the 18 entries that ICP corrects: with the state, and their own."""
    jacobian = np.zeros((REGISTERED.stop, SIZE))
    for i in range(6):
        jacobian[i, i] = 1.0
    # A scan that is warped as the map is fits it, so only the difference shows.
    for i in range(12):
        jacobian[6 + i, SWEEP.start + i], jacobian[6 + i, WARP.start + i] = coupled[i], -coupled[i]
    cross = product(jacobian, covariance)
    return cross, product(jacobian, transposed(cross))


@compiled
def _spread_over_state(
    covariance: np.ndarray,
    cross: np.ndarray,
    precision: np.ndarray,
    weight: float,
    hessian: np.ndarray,
    correction: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The state's error and covariance, for ICP's correction of the entries that it sees."""
    gain = product(precision, cross)
    taken = plus(cross, -1.0, product(inverse(plus(precision, weight, hessian)), gain))
    covariance = plus(covariance, -1.0, product(transposed(gain), taken))
    for i in range(SIZE):
        for j in range(i):
            covariance[i, j] = covariance[j, i] = (covariance[i, j] + covariance[j, i]) / 2
    return applied(transposed(gain), correction), covariance
