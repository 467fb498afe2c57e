"""One cloud of particles in one basin: predicted, carried by ICP, and settled by Stein."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    block,
    cholesky,
    composed,
    eigh,
    identity,
    inverse,
    plus,
    product,
    sandwich,
    solve_any,
    transposed,
)
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.motion.types import Motion, Step
from spf_localization.localization.registration.degeneracy import ALL_DEGENERATE, Degeneracy
from spf_localization.localization.registration.icp import (
    MAX_INNOVATION,
    Overlap,
    Registration,
    as_predicted,
    register,
)
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import POSE, ROUGH, deskew
from spf_localization.localization.update.cloud import ParticleCloud, reshaped
from spf_localization.localization.update.likelihood import SharedPairs, own_pairs
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.skew_choice import chosen, taken
from spf_localization.stein.baselines import UPDATES
from spf_localization.stein.model import Belief, Likelihood, Mode, Options
from spf_localization.stein.spaces import VectorSpace

# The covariance of a pose that a search proposes, and that of one found with several scans.
_PROPOSAL = np.diag(np.repeat([0.5, 0.05], 3) ** 2)
_VIEW_ERROR = np.diag(np.repeat([0.1, 0.01], 3) ** 2)
# Map errors repeat from scan to scan, so what earlier scans saw must fade by this factor.
_MAX_FORGETTING = 3.0
_MIN_TWIST_COVARIANCE = np.diag(np.repeat([0.02, 0.003], 3) ** 2)
# A track that sees nothing for long must keep a covariance on which arithmetic makes sense.
_MAX_STD_RAD = math.pi
_MAX_STD = np.repeat([100.0, _MAX_STD_RAD], 3)
# `support` is 0.5 along a direction in which one scan gives this standard deviation.
_HALF_SUPPORT_M = 0.3
_POSITION = slice(0, 3)
_SPACE = VectorSpace(6)


class Prediction(NamedTuple):
    """The particles after a step, and that step as they take it."""

    cloud: ParticleCloud
    step: Step


@dataclass(frozen=True, eq=False)
class Track:
    """Its pose and covariance are the moments of its particles."""

    cloud: ParticleCloud
    rng: np.random.Generator
    noise: NoiseModel = field(default_factory=NoiseModel)
    # Whether it deskews, once it has chosen. See `skew_choice`.
    deskews: bool | None = None
    # What the next prediction gains, since the map's errors repeat.
    forgetting: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))

    # The last scan as this track deskews it, and what the update made of it.
    points: np.ndarray = field(default_factory=lambda: np.empty((4, 0), np.float32))
    overlap: Overlap = field(default_factory=lambda: Overlap(0.0, 0))
    rough_share: float = 0.0
    degeneracy: Degeneracy = ALL_DEGENERATE
    iterations: int = 0
    # How far the map holds the position along each principal direction, weakest first.
    support: np.ndarray = field(default_factory=lambda: np.zeros(3))
    # The position's spread before the update, and whether the scan was where odometry put it.
    predicted_std_m: float = 0.0
    followed_odometry: bool = True
    # How far ICP carried it from its predicted position.
    carried_m: float = 0.0

    @classmethod
    def started(
        cls,
        surfaces: MapSurfaces,
        T_local_base: np.ndarray,
        step: Step,
        view_points: np.ndarray,
        rng: np.random.Generator,
    ) -> "Track":
        """A track at a pose that was proposed for a (4, N) view, after that view's last scan."""
        config, step = surfaces.config, step.coupled(0)
        prior = _prior(_PROPOSAL, taken(step, None), noise := NoiseModel())
        found = register(surfaces, view_points, T_local_base, prior, noise, config.effective_points)
        noise = noise.updated(found.final.points, found.final.pairs, found.final.hessian)
        T_local_base = se3.moved(T_local_base, found.correction)
        covariance = found.covariance[:6, :6] + _VIEW_ERROR
        cloud = ParticleCloud.drawn(T_local_base, covariance, min(config.particles, 50), rng)
        return cls(cloud, rng, noise).updated(surfaces, Prediction(cloud, step))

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

    def predict(self, motion: Motion) -> Prediction:
        """Every particle after the odometry's step."""
        step, held = motion.step, self.support.item(0)
        # Where the map held the last pose, the errors of earlier steps no longer count.
        noise = held * step.covariance + (1 - held) * step.drift
        return self._predict(step.coupled(held), noise + self.forgetting)

    def predict_slip(self, motion: Motion, slip: np.ndarray) -> Prediction:
        """The same, had the step also slipped with this covariance."""
        return self._predict(motion.step.coupled(0), motion.step.drift + slip)

    def coasted(self, prediction: Prediction) -> "Track":
        """The track at its prediction, with no scan to update it."""
        cloud, step = prediction
        return replace(
            self,
            cloud=cloud,
            forgetting=np.zeros((6, 6)),
            points=step.points,
            iterations=0,
            support=np.zeros(3),
            predicted_std_m=cloud.position_std_m,
            followed_odometry=True,
            carried_m=0.0,
        )

    def updated(
        self, surfaces: MapSurfaces, prediction: Prediction, start: np.ndarray | None = None
    ) -> "Track":
        """The track after the scan, in the basin of the prediction or of the step `start`."""
        cloud, step = prediction
        config, deskews = surfaces.config, self.deskews
        if not config.icp_prediction:
            # Each particle is then linearized at a twist of zero.
            step = step.coupled(0)
        found = self._register(surfaces, cloud, taken(step, deskews), start)
        if deskews is None and (deskews := chosen(step, found, self.noise.twist_trust)) is not None:
            found = self._register(surfaces, cloud, taken(step, deskews), start)
        step, final = taken(step, deskews), found.final

        shared = SharedPairs(found, config.threads)
        likelihood: Likelihood = shared
        if config.icp_prediction:
            # ICP carries the particles to where the scan fits. The target keeps the true prior.
            steps = reshaped(cloud.offsets, cloud.covariance, found.covariance[POSE, POSE].copy())
            steps += found.correction[:6]
        else:
            steps = cloud.offsets
            problem = (surfaces, step.points, cloud.T_local_base, found.prior, self.noise)
            likelihood = partial(own_pairs, *problem)
        settled, iterations = _settled(cloud, found, steps, likelihood, config, self.rng)
        forgetting, support = _what_the_scan_holds(
            settled.covariance, found.prior, found.unobserved, shared.curvature
        )
        return Track(
            settled,
            self.rng,
            self.noise.updated(final.points, final.pairs, final.hessian),
            deskews,
            forgetting,
            points=deskew(step.points, found.correction[6:]),
            overlap=final.overlap,
            rough_share=np.count_nonzero(final.pairs[ROUGH]) / final.pairs.shape[1],
            degeneracy=final.degeneracy,
            iterations=iterations,
            support=support,
            predicted_std_m=cloud.position_std_m,
            followed_odometry=found.innovation < MAX_INNOVATION,
            carried_m=math.hypot(*found.correction.tolist()[:3]),
        )

    def with_prior(self, T_local_prior: np.ndarray, covariance: np.ndarray) -> "Track":
        """The track with a given pose and base-frame covariance along its degenerate directions."""
        directions, duals = self.degeneracy
        # The scan fixes the other directions, so the prior is conditioned on them.
        pulls = solve_any(covariance, directions)
        along = directions @ solve_any(directions.T @ pulls, pulls.T)
        observed = np.eye(6) - directions @ duals.T
        step = along @ se3.between(self.T_local_base, T_local_prior)
        covariance = along @ covariance @ along.T + observed @ self.cloud.covariance @ observed.T
        T_local_base = se3.moved(self.T_local_base, step)
        cloud = ParticleCloud.drawn(T_local_base, covariance, len(self), self.rng)
        return replace(self, cloud=cloud)

    def resized(self, count: int) -> "Track":
        """The track with another number of particles."""
        if count == len(self):
            return self
        return replace(self, cloud=self.cloud.resized(count, self.rng))

    def _predict(self, step: Step, noise: np.ndarray) -> Prediction:
        cloud = self.cloud.predicted(step.T_last_base, noise, self.rng)
        if max(cloud.covariance.diagonal().tolist()) < _MAX_STD_RAD**2:
            return Prediction(cloud, step)
        shrink = np.minimum(_MAX_STD / np.sqrt(cloud.covariance.diagonal()), 1)
        return Prediction(cloud.scaled(shrink), step.coupled(shrink))

    def _register(
        self, surfaces: MapSurfaces, cloud: ParticleCloud, step: Step, start: np.ndarray | None
    ) -> Registration:
        config, prior = surfaces.config, _prior(cloud.covariance, step, self.noise)
        problem = (surfaces, step.points, cloud.T_local_base, prior, self.noise)
        if not config.icp_prediction:
            return as_predicted(*problem, config.effective_points, np.zeros(12))
        start = None if start is None else np.append(start, np.zeros(6))
        return register(*problem, config.effective_points, start)


def _prior(covariance: np.ndarray, step: Step, noise: NoiseModel) -> np.ndarray:
    """The 12 x 12 covariance of the pose and the twist."""
    prior = np.zeros((12, 12))
    prior[:6, :6] = covariance
    prior[6:, 6:] = step.twist_covariance + _MIN_TWIST_COVARIANCE
    prior[6:, :6] = step.twist_step_covariance
    prior[:6, 6:] = step.twist_step_covariance.T
    if step.twist_covariance[0, 0] > 1:
        prior[6:] *= noise.twist_trust
        prior[:, 6:] *= noise.twist_trust
    return prior


def _settled(
    predicted: ParticleCloud,
    found: Registration,
    steps: np.ndarray,
    likelihood: Likelihood,
    config: Config,
    rng: np.random.Generator,
) -> tuple[ParticleCloud, int]:
    """The cloud after the Stein update of its `steps`, and the iterations that took.

    Along unobserved directions each particle stays as it was predicted. Those directions jitter
    from scan to scan, which would slowly triangulate a position.
    """
    options = Options(
        iterations=config.iterations,
        lbfgs=config.lbfgs,
        hessian_kernel=config.hessian_kernel,
        threads=config.threads,
    )
    prior = found.prior[POSE, POSE].copy()
    belief = Belief(steps, [Mode(np.zeros(6), prior, np.arange(len(steps)))])
    posterior = UPDATES[config.method](_SPACE, belief, likelihood, options, rng)
    mean, covariance = posterior.modes[0].mean, posterior.modes[0].covariance
    steps = posterior.particles - mean
    if found.final.degeneracy.duals.size:
        unobserved, observed = found.unobserved, np.eye(6) - found.unobserved
        covariance = observed @ covariance @ observed.T + unobserved @ prior @ unobserved.T
        mean, steps = observed @ mean, steps @ observed.T + predicted.offsets @ unobserved.T
    T_local_base = se3.moved(predicted.T_local_base, mean)
    return ParticleCloud(T_local_base, steps, covariance), posterior.iterations


@compiled
def _what_the_scan_holds(
    posterior: np.ndarray, prior: np.ndarray, unobserved: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A track's `forgetting` and `support`, after a scan with this information on the pose."""
    # Noise only along what the scan pinned down, and no more than the scan took away.
    root = transposed(cholesky(posterior))
    gains, axes = eigh(sandwich(root, inverse(block(prior, POSE, POSE))))
    for i in range(6):
        gains[i] = min(max(1 / max(gains[i], 1e-6) - 1, 0.0), _MAX_FORGETTING)
    observed = plus(identity(6), -1.0, unobserved)
    forgetting = sandwich(observed, composed(gains, product(axes, root)))

    # What the scan alone takes away of a position variance, whatever the rotation.
    vague, support = identity(6), np.empty(3)
    for i in range(3):
        vague[i, i] = _HALF_SUPPORT_M**-2
    left = eigh(block(inverse(plus(information, 1.0, vague)), _POSITION, _POSITION))[0]
    for i in range(3):
        support[i] = min(max(1 - left[2 - i] / _HALF_SUPPORT_M**2, 0.0), 1.0)
    return forgetting, support
