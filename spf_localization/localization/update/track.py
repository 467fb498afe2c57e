"""One hypothesis: a cloud of particles that is predicted and updated scan by scan."""

from dataclasses import replace
from functools import partial

import numpy as np

from spf_localization.localization.belief.inspection import Inspection, inspect
from spf_localization.localization.belief.vetting import Vetting
from spf_localization.localization.inputs.timeline import Frame
from spf_localization.localization.motion import models as motion
from spf_localization.localization.update import icp
from spf_localization.localization.update.calibration import Calibration
from spf_localization.localization.update.degeneracy import open_axis
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import DIMENSION, SPACE, poses_of, states_at
from spf_localization.stein.baselines import UPDATES
from spf_localization.stein.model import Belief, Likelihood, Mode, Options
from spf_localization.stein.prediction import Transition, predict, square_root

# Map errors repeat from scan to scan, so what earlier scans saw must fade by this factor.
_FADING = 3.0
# A prediction that keeps less than this share of the last fit gets a second try.
_RETRY_FIT = 0.92


class Track:
    """Its pose and covariance are the moments of its particles."""

    def __init__(
        self,
        T_local_base: np.ndarray,
        pose_spreads: np.ndarray,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        spreads = np.array([*pose_spreads, *motion.UNKNOWN_TWIST, motion.UNKNOWN_SCALE])
        self._rng = rng
        self.belief: Belief
        self._seed(Mode(states_at(T_local_base), np.diag(spreads**2), np.arange(particles)))
        self.evidence = 0.0
        self.vetting = Vetting()
        # Which of the search's levellings proposed it.
        self.way_up = 0
        self.inspection: Inspection | None = None
        self.seen = motion.SeenMotion()
        self._calibration = Calibration()
        self._fading = np.zeros((6, 6))
        self._last_update: tuple[Mode, Likelihood] | None = None

    def __len__(self) -> int:
        return len(self.belief.particles)

    @property
    def mode(self) -> Mode:
        """The mean state and its covariance."""
        return self.belief.modes[0]

    @property
    def T_local_base(self) -> np.ndarray:
        """The mean pose."""
        return poses_of(self.mode.mean)

    @property
    def pose_covariance(self) -> np.ndarray:
        """The particles', plus the rotation that their steady twist cannot follow."""
        return self.mode.covariance[:6, :6] + np.diag([0, 0, 0, *[self.seen.bend_rad**2] * 3])

    @property
    def noise_m(self) -> float:
        """How far this track's points scatter about the map."""
        return self._calibration.noise_m

    @property
    def position_spread_m(self) -> float:
        """The root of the summed position variances."""
        return float(np.sqrt(self.mode.covariance[:3, :3].trace()))

    def start(self, matcher: Matcher, frame: Frame) -> None:
        """Take in the scan that this pose was proposed for."""
        spreads, members = np.sqrt(self.mode.covariance.diagonal()), self.mode.members
        twist = 0.0 if frame.twist is None else frame.twist
        state = states_at(self.T_local_base, twist)
        # The first pass measures how well this map and sensor agree, and the second uses that.
        for first in (True, False):
            share = 1.0 if first or frame.twist is not None else self._calibration.twist_share
            spreads[6:12] = motion.twist_spreads(frame.twist) * (share if frame.sweep.timed else 1)
            self._fading[:] = 0
            self._seed(Mode(state, np.diag(spreads**2), members))
            self.refine(matcher, frame)

    def advance(self, matcher: Matcher, frame: Frame) -> None:
        """Predict to the frame and update with its scan."""
        if frame.elapsed_s == 0:
            self.refine(matcher, frame)
            return
        config, before, last = matcher.config, self.belief, self.inspection
        T_before, calibration = self.T_local_base, self._calibration
        if frame.T_last_base is None:
            self._step(matcher, frame, before, *motion.by_velocity(frame, config, self.seen))
        else:
            self._step(matcher, frame, before, *motion.by_odometry(frame, config))
        if last and self.inspection and self.inspection.fit < _RETRY_FIT * max(last.fit, 0.4):
            # Odometry can reset, freeze or slip, and a velocity can be stale.
            first = self.belief, self.inspection, self._last_update, self._calibration
            self._calibration = calibration
            guess = motion.by_guess(frame, config, self.seen, T_before)
            self._step(matcher, frame, before, *guess)
            if self.inspection.evidence_over(first[1]) <= 0:
                self.belief, self.inspection, self._last_update, self._calibration = first
        self.seen.add(T_before, self.T_local_base, frame)
        self._fade()

    def refine(self, matcher: Matcher, frame: Frame) -> None:
        """Update with a scan again, without moving."""
        self._step(matcher, frame, self.belief, lambda states: states, np.zeros((DIMENSION,) * 2))
        self._fade()

    def resize(self, count: int) -> None:
        """Give particles up to new hypotheses, or take a share of those that a search seeds."""
        if count != len(self):
            self._seed(replace(self.mode, members=np.arange(count)))

    def adopt(self, matcher: Matcher, particles: np.ndarray) -> None:
        """Take in re-projected particles, and let the whole cloud settle on the last target."""
        assert self._last_update
        prior, likelihood = self._last_update
        self._update(matcher, np.concatenate([self.belief.particles, particles]), prior, likelihood)

    def _seed(self, mode: Mode) -> None:
        noise = self._rng.standard_normal((len(mode.members), DIMENSION))
        self._arrange(mode, noise @ square_root(mode.covariance).T)

    def _arrange(self, mode: Mode, offsets: np.ndarray) -> None:
        count = len(offsets)
        if count > 2 * DIMENSION:
            # A cloud this large carries the moments itself, so it must have exactly these.
            offsets -= offsets.mean(axis=0)
            offsets = _respread(offsets, offsets.T @ offsets / count, mode.covariance)
        self.belief = Belief(SPACE.retract(mode.mean[None], offsets), [mode])

    def _step(
        self, matcher: Matcher, frame: Frame, before: Belief, move: Transition, noise: np.ndarray
    ) -> None:
        sweep = frame.sweep
        if sweep.usable:
            noise[:6, :6] += self._fading
        if sweep.timed and frame.twist is None and frame.elapsed_s > motion.LONGEST_COAST_S:
            noise[6:12, 6:12] *= self._calibration.twist_share**2
        predicted = predict(SPACE, before, move, noise, self._rng)
        particles, prior = predicted.particles, predicted.modes[0]
        if (bounded := motion.bounded(prior)) is not prior or not sweep.usable:
            shrink = np.sqrt(bounded.covariance.diagonal() / prior.covariance.diagonal())
            offsets = shrink * SPACE.local(prior.mean, particles)
            self._arrange(replace(bounded, members=np.arange(len(particles))), offsets)
            particles, prior = self.belief.particles, self.mode
        if not sweep.usable:
            self.inspection, self._last_update = None, None
            return
        matcher = replace(matcher, open_axis=open_axis(prior))
        noise_m = self._calibration.noise_m
        temper = self._calibration.temper(len(sweep), matcher.config.effective_points)
        likelihood: Likelihood
        if matcher.config.icp_prediction:
            # ICP carries the particles to where the scan fits. The target keeps the true prior.
            state, widened = icp.align(matcher, sweep, prior, self._calibration)
            likelihood = paired = matcher.paired(state, sweep.points, noise_m, temper)
            narrowed = np.linalg.inv(paired.curvature + widened.precision)
            offsets = _respread(SPACE.local(prior.mean, particles), prior.covariance, narrowed)
            particles, prior = SPACE.retract(state[None], offsets), widened
            self._calibration = self._calibration.updated(paired)
        else:
            likelihood = partial(matcher.each_its_own, sweep.points, noise_m, temper)
        self._update(matcher, particles, prior, likelihood)
        self.inspection = inspect(matcher.point_map, self.mode.mean, sweep)

    def _update(
        self, matcher: Matcher, particles: np.ndarray, prior: Mode, likelihood: Likelihood
    ) -> None:
        config = matcher.config
        options = Options(
            iterations=config.iterations,
            lbfgs=config.lbfgs,
            hessian_kernel=config.hessian_kernel,
            threads=config.threads,
        )
        predicted = Belief(particles, [prior])
        self.belief = UPDATES[config.method](SPACE, predicted, likelihood, options, self._rng)
        # Stragglers that formed modes of their own are carried along with the main one.
        self.belief = self.belief._replace(modes=self.belief.modes[:1])
        self._last_update = prior, likelihood

    def _fade(self) -> None:
        """Noise for the next prediction, only along what this scan pinned down."""
        if self._last_update:
            covariance = self.mode.covariance[:6, :6]
            prior = self._last_update[0].covariance[:6, :6]
            root = square_root(covariance)
            kept, axes = np.linalg.eigh(root.T @ np.linalg.solve(prior, root))
            axes = root @ axes
            # Small gains are the particles' own noise, and would compound.
            self._fading = _FADING * (axes * np.clip(1.25 * (0.8 - kept), 0, 1)) @ axes.T


def _respread(offsets: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return offsets @ np.linalg.solve(square_root(covariance).T, square_root(wanted).T)
