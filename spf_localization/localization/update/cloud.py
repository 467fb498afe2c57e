"""One hypothesis's particles: offsets from its pose in exponential coordinates, of any shape."""

from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import invert, local
from spf_localization.linalg import eigh, solve_any
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import METRES
from spf_localization.stein.prediction import square_root

# More particles than this carry the second moments themselves.
MIN_SPANNING = 12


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

    def pose_covariance(self) -> np.ndarray:
        """The second moments about the pose along the map's axes, which show an arc's bend too."""
        if len(self.offsets) <= MIN_SPANNING:
            rotation = se3.rotate_both(self.T_local_base[:3, :3])
            return rotation @ self.covariance @ rotation.T
        errors = local(self.T_local_base, self.poses())
        return errors.T @ errors / len(errors) + 1e-12 * np.eye(6)

    def predicted(
        self, T_last_base: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> "ParticleCloud":
        """Every particle after the same move in its own frame, plus noise."""
        transport = se3.transport(T_last_base)
        covariance = transport @ self.covariance @ transport.T + noise
        offsets = self.offsets @ transport.T
        draws = rng.standard_normal(offsets.shape) @ square_root(noise).T
        if len(offsets) > MIN_SPANNING:
            draws -= draws.mean(axis=0)
            # Along its longest axis the cloud is stretched instead: draws would make it clumpy.
            longest = _principal_axes(covariance)[:, 0]
            draws -= np.outer(draws @ (longest * METRES), longest / METRES)
        offsets = reshaped(offsets + draws, covariance, covariance)
        return ParticleCloud(self.T_local_base @ T_last_base, offsets, covariance)

    def widened(self, variances: np.ndarray) -> "ParticleCloud":
        """The cloud stretched along each of its six axes, until it has that much more variance."""
        factors = np.sqrt(1 + variances / np.maximum(self.covariance.diagonal(), 1e-18))
        covariance = self.covariance * factors * factors[:, None]
        return ParticleCloud(self.T_local_base, self.offsets * factors, covariance)

    def resized(self, count: int, rng: np.random.Generator) -> "ParticleCloud":
        """A cloud of another size, with the same quantiles along its longest axis."""
        dual = METRES * _principal_axes(self.covariance)[:, 0]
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


def _principal_axes(covariance: np.ndarray) -> np.ndarray:
    """As columns, longest first, with rotations scaled to metres."""
    return eigh(covariance * np.outer(METRES, METRES))[1][:, ::-1]


def reshaped(offsets: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Offsets with one covariance, mapped linearly to another. Enough of them get it exactly."""
    if len(offsets) > MIN_SPANNING:
        covariance = offsets.T @ offsets / len(offsets) + 1e-9 * covariance
    # With the longest axis first, Cholesky factors only stretch it, and so keep its shape.
    axes = _principal_axes(wanted)
    to_axes = axes * METRES[:, None]
    have, want = (square_root(to_axes.T @ matrix @ to_axes) for matrix in (covariance, wanted))
    return offsets @ to_axes @ solve_any(have.T, want.T) @ (axes.T / METRES)
