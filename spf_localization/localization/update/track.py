"""One hypothesis's pose: its particles are predicted, carried by ICP, and settled by Stein."""

import math
from functools import partial

import numpy as np

from spf_localization.geometry import invert
from spf_localization.linalg import eigh, solve_any
from spf_localization.localization import se3
from spf_localization.localization.motion.types import Motion, Step
from spf_localization.localization.registration.degeneracy import ALL_DEGENERATE
from spf_localization.localization.registration.icp import (
    MAX_INNOVATION,
    Registration,
    as_predicted,
    register,
)
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import deskew
from spf_localization.localization.update.cloud import ParticleCloud, reshaped
from spf_localization.localization.update.likelihood import SharedPairs, own_pairs
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.skew_choice import chosen, taken
from spf_localization.localization.update.slide import slide
from spf_localization.stein.baselines import UPDATES
from spf_localization.stein.model import Belief, Likelihood, Mode, Options
from spf_localization.stein.prediction import square_root
from spf_localization.stein.spaces import VectorSpace

# The covariance of a pose that a search proposes, and that of one found with several scans.
_PROPOSAL = np.diag(np.repeat([0.5, 0.05], 3) ** 2)
_VIEW_ERROR = np.diag(np.repeat([0.1, 0.01], 3) ** 2)
# Map errors repeat from scan to scan, so what earlier scans saw must fade by this factor.
_MAX_FORGETTING = 3.0
# A scan that misses the map this many times more than the last gets a wide try. That
# must put this many times more points on the map.
_RETRY_MISS_RATIO = 1.2
_BETTER_RATIO = 1.05
_WIDE_STEP = np.diag(np.repeat([0.5, 0.08], 3) ** 2)
_MIN_TWIST_COVARIANCE = np.diag(np.repeat([0.02, 0.003], 3) ** 2)
# A track that sees nothing for long must keep a covariance on which arithmetic makes sense.
_MAX_STD = np.repeat([100.0, np.pi], 3)
# `support` is 0.5 along a direction in which one scan gives this standard deviation.
_HALF_SUPPORT_M = 0.3
_SPACE = VectorSpace(6)


class Track:
    """Its pose and covariance are the moments of its particles."""

    def __init__(self, T_local_base: np.ndarray, particles: int, rng: np.random.Generator) -> None:
        self.cloud = ParticleCloud.drawn(T_local_base, _PROPOSAL, particles, rng)
        self.degeneracy = ALL_DEGENERATE
        self.iterations = 0
        # How far the map holds the position along each principal direction, weakest first.
        self.support = np.zeros(3)
        # The position's spread before the last update.
        self.predicted_std_m = 0.0
        # How far ICP carried it from its predicted position.
        self.carried_m = 0.0
        # Whether the last scan was where the odometry put it.
        self.followed_odometry = True
        # The last scan as this track deskews it.
        self.points = np.empty((4, 0), np.float32)
        self._rng = rng
        self._noise = NoiseModel()
        self._miss_rate = 0.0
        self._deskews: bool | None = None
        self._forgetting_noise = np.zeros((6, 6))
        self._target: tuple[ParticleCloud, Likelihood] | None = None

    def __len__(self) -> int:
        return len(self.cloud.offsets)

    @property
    def T_local_base(self) -> np.ndarray:
        """The pose."""
        return self.cloud.T_local_base

    @property
    def position_std_m(self) -> float:
        """The root of the summed position variances."""
        return self.cloud.position_std_m

    def start(self, surfaces: MapSurfaces, step: Step, view_points: np.ndarray) -> None:
        """Take in the (4, N) view that this pose was proposed for, and then its last scan."""
        step = step.coupled(0)
        prior = self._prior(self.cloud, taken(step, None))
        effective_points = surfaces.config.effective_points
        found = register(
            surfaces, view_points, self.T_local_base, prior, self._noise, effective_points
        )
        self._noise = self._noise.updated(
            found.final.points, found.final.pairs, found.final.hessian
        )
        T_local_base = se3.moved(self.T_local_base, found.correction[:6])
        covariance = found.covariance[:6, :6] + _VIEW_ERROR
        cloud = ParticleCloud.drawn(T_local_base, covariance, len(self), self._rng)
        self._update(surfaces, cloud, step, may_retry=False)

    def advance(self, surfaces: MapSurfaces, motion: Motion, use_scan: bool = True) -> None:
        """Predict to the motion's scan, and update with it."""
        step, held = motion.step, self.support[0]
        # Where the map held the last pose, the errors of earlier steps no longer count.
        noise = held * step.covariance + (1 - held) * step.drift
        if use_scan and motion.thinned.usable:
            # Without ICP each particle is linearized at a twist of zero.
            step = step.coupled(held * surfaces.config.icp_prediction)
            self._update(surfaces, *self._predicted(step, noise + self._forgetting_noise))
            return
        self.cloud = self._predicted(step, noise)[0]
        self.points = step.points
        self.iterations = 0
        self.predicted_std_m = self.position_std_m
        self.carried_m = 0.0
        self.support = np.zeros(3)
        self.followed_odometry = True
        self._target = None

    def take_prior(self, T_local_prior: np.ndarray, covariance: np.ndarray) -> None:
        """Along the degenerate directions, take a given pose and its base-frame covariance."""
        along = self.degeneracy.directions @ self.degeneracy.duals.T
        observed = np.eye(6) - along
        step = along @ se3.log(invert(self.T_local_base) @ T_local_prior[None])[0]
        covariance = along @ covariance @ along.T + observed @ self.cloud.covariance @ observed.T
        T_local_base = se3.moved(self.T_local_base, step)
        self.cloud = ParticleCloud.drawn(T_local_base, covariance, len(self), self._rng)

    def resize(self, count: int) -> None:
        """Give particles up to other hypotheses, or take a larger share."""
        if count != len(self):
            self.cloud = self.cloud.resized(count, self._rng)

    def adopt(self, surfaces: MapSurfaces, poses: np.ndarray) -> None:
        """Take in re-projected particles, and let the whole cloud settle on the last target."""
        if self._target is None or self.degeneracy.duals.size:
            # Re-projection gathers particles at one point, which is no sample of a ridge.
            self.resize(len(self) + len(poses))
            return
        prior, likelihood = self._target
        steps = se3.log(invert(prior.T_local_base) @ np.concatenate([self.cloud.poses(), poses]))
        self._settle(surfaces, prior, steps, likelihood, np.zeros((6, 6)))

    def _predicted(self, step: Step, noise: np.ndarray) -> tuple[ParticleCloud, Step]:
        cloud = self.cloud.predicted(step.T_last_base, noise, self._rng)
        shrink = np.minimum(_MAX_STD / np.sqrt(cloud.covariance.diagonal()), 1)
        covariance = cloud.covariance * np.outer(shrink, shrink)
        cloud = ParticleCloud(cloud.T_local_base, cloud.offsets * shrink, covariance)
        return cloud, step.coupled(shrink)

    def _prior(self, cloud: ParticleCloud, step: Step) -> np.ndarray:
        prior = np.zeros((12, 12))
        prior[:6, :6] = cloud.covariance
        prior[6:, 6:] = step.twist_covariance + _MIN_TWIST_COVARIANCE
        prior[6:, :6] = step.twist_step_covariance
        prior[:6, 6:] = step.twist_step_covariance.T
        if step.twist_covariance[0, 0] > 1:
            prior[6:] *= self._noise.twist_trust
            prior[:, 6:] *= self._noise.twist_trust
        return prior

    def _register(self, surfaces: MapSurfaces, cloud: ParticleCloud, step: Step) -> Registration:
        config, prior = surfaces.config, self._prior(cloud, step)
        problem = (surfaces, step.points, cloud.T_local_base, prior, self._noise)
        if not config.icp_prediction:
            return as_predicted(*problem, config.effective_points, np.zeros(12))
        return register(*problem, config.effective_points, slide(surfaces, cloud, step.points))

    def _update(
        self, surfaces: MapSurfaces, cloud: ParticleCloud, step: Step, may_retry: bool = True
    ) -> None:
        found = self._register(surfaces, cloud, taken(step, self._deskews))
        if self._deskews is None:
            self._deskews = chosen(step, found, self._noise.twist_trust)
            if self._deskews is not None:
                found = self._register(surfaces, cloud, taken(step, self._deskews))
        first, step = found, taken(step, self._deskews)
        if may_retry and self._misses_more(found):
            wide, wide_step = self._predicted(step.coupled(0), step.drift + _WIDE_STEP)
            tried = self._register(surfaces, wide, wide_step)
            gained = tried.final.overlap.on_map > _BETTER_RATIO * found.final.overlap.on_map + 10
            if gained and tried.final.miss_rate < found.final.miss_rate:
                cloud, found = wide, tried
        self.predicted_std_m = cloud.position_std_m
        self.carried_m = math.hypot(*found.correction[:3])
        self.followed_odometry = found is first and found.innovation < MAX_INNOVATION

        shared = SharedPairs(found, surfaces.config.threads)
        prior = ParticleCloud(cloud.T_local_base, cloud.offsets, found.prior[:6, :6])
        likelihood: Likelihood = shared
        if surfaces.config.icp_prediction:
            # ICP carries the particles to where the scan fits. The target keeps the true prior.
            steps = reshaped(cloud.offsets, cloud.covariance, found.covariance[:6, :6])
            steps += found.correction[:6]
        else:
            steps = cloud.offsets
            problem = (surfaces, step.points, cloud.T_local_base, found.prior, self._noise)
            likelihood = partial(own_pairs, *problem)
        self._settle(surfaces, prior, steps, likelihood, found.unobserved)
        self._learn(found, step, shared.curvature)

    def _misses_more(self, found: Registration) -> bool:
        inliers, paired = found.final.overlap
        return paired - inliers > _RETRY_MISS_RATIO * (self._miss_rate + 0.01) * paired + 10

    def _settle(
        self,
        surfaces: MapSurfaces,
        prior: ParticleCloud,
        steps: np.ndarray,
        likelihood: Likelihood,
        unobserved: np.ndarray,
    ) -> None:
        """The Stein update. Along unobserved directions each particle stays as it was predicted.

        Those directions jitter from scan to scan, which would slowly triangulate a position.
        """
        config = surfaces.config
        options = Options(
            iterations=config.iterations,
            lbfgs=config.lbfgs,
            hessian_kernel=config.hessian_kernel,
            threads=config.threads,
        )
        predicted = Belief(steps, [Mode(np.zeros(6), prior.covariance, np.arange(len(steps)))])
        posterior = UPDATES[config.method](_SPACE, predicted, likelihood, options, self._rng)
        mode, observed = posterior.modes[0], np.eye(6) - unobserved
        covariance = observed @ mode.covariance @ observed.T
        covariance += unobserved @ prior.covariance @ unobserved.T
        steps = (posterior.particles - mode.mean) @ observed.T
        if unobserved.any():
            steps += prior.offsets @ unobserved.T
        T_local_base = se3.moved(prior.T_local_base, observed @ mode.mean)
        self.cloud = ParticleCloud(T_local_base, steps, covariance)
        self.iterations = posterior.iterations
        self._target = prior, likelihood

    def _learn(self, found: Registration, step: Step, information: np.ndarray) -> None:
        final = found.final
        self.degeneracy = final.degeneracy
        self.points = deskew(step.points, found.correction[6:])
        self._noise = self._noise.updated(final.points, final.pairs, final.hessian)
        self._miss_rate = final.miss_rate
        # What this scan alone leaves of a position variance, whatever the rotation.
        vague = np.diag([_HALF_SUPPORT_M**-2] * 3 + [1.0] * 3)
        left = eigh(solve_any(information + vague, np.eye(6, 3))[:3])[0] / _HALF_SUPPORT_M**2
        self.support = np.clip(1 - left[::-1], 0, 1)
        # The next prediction gains noise only along what this scan pinned down, and no more than
        # the scan took away.
        root = square_root(self.cloud.covariance)
        kept, axes = eigh(root.T @ solve_any(found.prior[:6, :6], root))
        axes = (np.eye(6) - found.unobserved) @ root @ axes
        self._forgetting_noise = (
            axes * np.clip(1 / np.maximum(kept, 1e-6) - 1, 0, _MAX_FORGETTING)
        ) @ axes.T
