"""One hypothesis's particles: offsets from its pose in exponential coordinates, of any shape."""

from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import invert, local
from spf_localization.jit import compiled
from spf_localization.linalg import (
    centre,
    cholesky,
    eigh,
    inverse_root,
    plus,
    product,
    sandwich,
    scaled,
    transposed,
)
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import METRES

# More particles than this carry the second moments themselves.
MIN_SPANNING = 12
_TINY = 1e-12 * np.eye(6)


@dataclass(frozen=True, eq=False)
class ParticleCloud:
    """A pose, the (N, 6) offsets from it to the particles, and their 6 x 6 second moments."""

    T_local_base: np.ndarray
    offsets: np.ndarray
    covariance: np.ndarray

    @classmethod
    def drawn(
        cls, T_local_base: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
    ) -> "ParticleCloud":
        """A Gaussian cloud."""
        offsets = rng.standard_normal((count, 6))
        if count > MIN_SPANNING:
            offsets -= offsets.mean(axis=0)
        return cls(T_local_base, reshaped(offsets, np.eye(6), covariance), covariance)

    @property
    def position_std_m(self) -> float:
        """The root of the summed position variances."""
        return se3.position_std_m(self.covariance)

    def poses(self) -> np.ndarray:
        """The particles' (N, 4, 4) poses."""
        return self.T_local_base @ se3.exp(np.ascontiguousarray(self.offsets))

    def steps_to(self, poses: np.ndarray) -> np.ndarray:
        """The offsets of other (N, 4, 4) poses."""
        return se3.log(invert(self.T_local_base) @ poses)

    def pose_covariance(self, poses: np.ndarray | None = None) -> np.ndarray:
        """The second moments about the pose along the map's axes, which show an arc's bend too.

        A caller that has the `poses` may pass them.
        """
        if len(self.offsets) <= MIN_SPANNING:
            rotation = se3.rotate_both(self.T_local_base[:3, :3])
            return rotation @ self.covariance @ rotation.T
        errors = local(self.T_local_base, self.poses() if poses is None else poses)
        return errors.T.dot(errors) / len(errors) + _TINY

    def predicted(
        self, T_last_base: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> "ParticleCloud":
        """Every particle after the same move in its own frame, plus noise."""
        draws, transport = rng.standard_normal(self.offsets.shape), se3.transport(T_last_base)
        offsets, covariance = _predicted(self.offsets, self.covariance, transport, noise, draws)
        offsets = reshaped(offsets, covariance, covariance)
        return ParticleCloud(self.T_local_base.dot(T_last_base), offsets, covariance)

    def widened(self, variances: np.ndarray) -> "ParticleCloud":
        """The cloud stretched along each of its six axes, until it has that much more variance."""
        if not any(variances.tolist()):
            return self
        return self.scaled(np.sqrt(1 + variances / np.maximum(self.covariance.diagonal(), 1e-18)))

    def scaled(self, factors: np.ndarray) -> "ParticleCloud":
        """The cloud stretched by a factor along each of its six axes."""
        covariance = self.covariance * factors * factors[:, None]
        return ParticleCloud(self.T_local_base, self.offsets * factors, covariance)

    def resized(self, count: int, rng: np.random.Generator) -> "ParticleCloud":
        """A cloud of another size, with the same quantiles along its longest axis."""
        dual = _principal_axes(self.covariance)[0][0]
        fresh = ParticleCloud.drawn(self.T_local_base, self.covariance, count, rng)
        if len(self.offsets) < 3:
            return fresh
        wanted = np.quantile(self.offsets @ dual, np.linspace(0, 1, count)) * (count > 1)
        axis = self.covariance @ dual / (dual @ self.covariance @ dual)
        offsets = fresh.offsets + np.outer(wanted - fresh.offsets @ dual, axis)
        offsets = reshaped(offsets, self.covariance, self.covariance)
        return ParticleCloud(self.T_local_base, offsets, self.covariance)

    def stretched(self, directions: np.ndarray, coordinates: np.ndarray) -> "ParticleCloud":
        """The cloud with each particle moved by its (N, K) coordinates along (6, K) directions."""
        offsets = self.offsets + coordinates @ directions.T
        covariance = offsets.T @ offsets / len(offsets) + 1e-3 * self.covariance
        return ParticleCloud(self.T_local_base, offsets, covariance)


@compiled
def _principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As rows, longest first: the duals that measure along each axis in metres, and the axes."""
    in_metres, duals, axes = np.empty((6, 6)), np.empty((6, 6)), np.empty((6, 6))
    for i in range(6):
        for j in range(6):
            in_metres[i, j] = covariance[i, j] * METRES[i] * METRES[j]
    rows = eigh(in_metres)[1]
    for i in range(6):
        for j in range(6):
            duals[i, j], axes[i, j] = rows[5 - i, j] * METRES[j], rows[5 - i, j] / METRES[j]
    return duals, axes


@compiled
def _predicted(
    offsets: np.ndarray,
    covariance: np.ndarray,
    transport: np.ndarray,
    noise: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and their covariance after a step, for standard normal `draws` of its noise."""
    covariance = plus(sandwich(transport, covariance), 1.0, noise)
    draws = product(draws, transposed(cholesky(noise)))
    if len(offsets) > MIN_SPANNING:
        centre(draws)
        # Along its longest axis the cloud is stretched instead: draws would make it clumpy.
        duals, axes = _principal_axes(covariance)
        draws = product(draws, product(transposed(duals[1:]), axes[1:]))
    return plus(product(offsets, transposed(transport)), 1.0, draws), covariance


@compiled
def reshaped(offsets: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Offsets with one covariance, mapped linearly to another. Enough of them get it exactly."""
    if len(offsets) > MIN_SPANNING:
        squares = product(transposed(offsets), offsets)
        covariance = plus(scaled(1e-9, covariance), 1 / len(offsets), squares)
    # With the longest axis first, Cholesky factors only stretch it, and so keep its shape.
    duals, axes = _principal_axes(wanted)
    whiten = product(inverse_root(sandwich(duals, covariance)), duals)
    colour = product(transposed(axes), cholesky(sandwich(duals, wanted)))
    return product(offsets, transposed(product(colour, whiten)))
