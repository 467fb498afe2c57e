"""An IMU with bias, noise and late stamps, whose readings follow from the route."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from spf_localization.simulation.routes import Route

GRAVITY_M_S2 = 9.80665
_DIFFERENCE_S = 1e-3


@dataclass(frozen=True, eq=False)
class Imu:
    """The defaults are a consumer MEMS unit's. Biases are lengths, in random directions."""

    rate_hz: float = 200.0
    T_base_imu: np.ndarray = field(default_factory=lambda: np.eye(4))
    gyro_bias_rad_s: float = 0.01
    accel_bias_m_s2: float = 0.15
    # Of one sample.
    gyro_noise_rad_s: float = 0.003
    accel_noise_m_s2: float = 0.03
    # How much later a sample is stamped than it was measured.
    delay_s: float = 0.0

    def measure(self, route: Route, times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(N, 6) angular velocities and specific forces in the IMU's frame, in SI units."""
        before, now, after = (
            route(times_s + step * _DIFFERENCE_S) @ self.T_base_imu for step in (-1, 0, 1)
        )
        turns = Rotation.from_matrix(before[:, :3, :3].transpose(0, 2, 1) @ after[:, :3, :3])
        force = (before - 2 * now + after)[:, :3, 3] / _DIFFERENCE_S**2 + (0, 0, GRAVITY_M_S2)
        exact = np.hstack(
            [
                turns.as_rotvec() / (2 * _DIFFERENCE_S),
                np.einsum("nji,nj->ni", now[:, :3, :3], force),
            ]
        )
        biases = rng.normal(size=(2, 3))
        biases /= np.linalg.norm(biases, axis=1, keepdims=True)
        biases *= [[self.gyro_bias_rad_s], [self.accel_bias_m_s2]]
        noise = np.repeat([self.gyro_noise_rad_s, self.accel_noise_m_s2], 3)
        return exact + biases.ravel() + noise * rng.normal(size=exact.shape)
