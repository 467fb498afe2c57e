"""Works out an IMU's units and axes, and sets it aside while it contradicts the LiDAR."""

import logging
import math
from collections import deque
from dataclasses import replace

import numpy as np

from spf_localization.geometry import xyz_rpy_from_pose
from spf_localization.localization.inputs.imu_buffer import ACCEL, GYRO, STAMP
from spf_localization.localization.motion.inertial import ImuModel

_log = logging.getLogger(__name__)
_G_M_S2 = 9.80665
_DEGREE_RAD = math.pi / 180
# No MEMS gyro reads past 2,000 deg/s, so a larger number is not in rad/s.
_MAX_RATE_RAD_S = 35.0
# Past these factors on its variances, an IMU predicts no better than constant velocity.
_MAX_GYRO_INFLATION = 100.0
_MAX_ACCEL_INFLATION = 1000.0
_WINDOW = 100
# Gyro and LiDAR agree when they differ by less than a bias and this share of the rate.
_BIAS_RAD_S = 0.03
_AGREEMENT_SHARE = 0.15
_AGREEING_STEPS = 20


class ImuMonitor:
    """Holds the IMU's model, which is None until there are samples."""

    def __init__(self) -> None:
        self.model: ImuModel | None = None
        self.set_aside = False
        # Whether the LiDAR has borne the model out.
        self.verified = False
        # Rows of the gyro's mean reading and the LiDAR's angular velocity, one for each step.
        self._rates: deque[np.ndarray] = deque(maxlen=_WINDOW)
        self._steps_aside = 0
        self._claimed: np.ndarray | None = None
        self._noticed: set[str] = set()

    def inspect(self, samples: np.ndarray, T_base_imu: np.ndarray) -> bool:
        """Take what the samples alone show. Returns whether the model has changed."""
        before = self.model
        if self.model is None or self._claimed is None:
            self.model = ImuModel(T_base_imu)
            if np.median(np.linalg.norm(samples[:, ACCEL], axis=1)) < math.sqrt(_G_M_S2):
                self.model = replace(self.model, m_s2_per_unit=_G_M_S2)
                self.notice("The IMU's acceleration is in g: converting it", logging.INFO)
        elif T_base_imu is not self._claimed and np.abs(T_base_imu - self._claimed).max() > 0.05:
            self.model = replace(self.model, T_base_imu=T_base_imu)
        if self.model is not before:
            self._claimed = T_base_imu
        if self.model.rad_s_per_unit * np.abs(samples[:, GYRO]).mean() > _MAX_RATE_RAD_S / 3:
            self._adopt(replace(self.model, rad_s_per_unit=_DEGREE_RAD))
        return self.model is not before

    def learn_noise(self, linear_innovation: float, angular_innovation: float) -> None:
        """Adapt the noise to a step's squared Mahalanobis innovations, of three dimensions each."""
        assert self.model
        gyro = _adapted(self.model.gyro_inflation, angular_innovation)
        accel = min(_adapted(self.model.accel_inflation, linear_innovation), _MAX_ACCEL_INFLATION)
        self.model = replace(self.model, gyro_inflation=gyro, accel_inflation=accel)
        self.verified = gyro < 2
        if gyro > _MAX_GYRO_INFLATION:
            self.set_aside = True
            self._steps_aside = 0

    def compare(self, samples: np.ndarray, elapsed_s: float, lidar_rad_s: np.ndarray) -> bool:
        """Hold the gyro against the LiDAR's turning in a step. Returns whether to start afresh."""
        assert self.model
        within = (samples[:, STAMP] >= -elapsed_s) & (samples[:, STAMP] <= 0)
        if not within.any():
            return False
        self._rates.append(np.concatenate([samples[within, GYRO].mean(axis=0), lidar_rad_s]))
        if self.verified:
            return False
        rates = np.array(self._rates)
        fitted = _fitted(self.model, rates)
        if _agrees(fitted, rates) and _error(fitted, rates) < _error(self.model, rates) / 3:
            self._adopt(fitted)
            return True
        self._steps_aside += self.set_aside
        rested = self.set_aside and self._steps_aside >= _AGREEING_STEPS
        if rested and _agrees(self.model, rates[-_AGREEING_STEPS:]):
            self._adopt(self.model)
            return True
        if self.set_aside:
            self.notice(
                "The IMU is set aside: it contradicts the LiDAR; check that it "
                "is not saturated or frozen, its stamps are within 50 ms, and its mount is right"
            )
        return False

    def notice(self, text: str, level: int = logging.WARNING) -> None:
        """Log a notice, unless one that starts alike has been logged."""
        if (kind := text.partition(":")[0]) not in self._noticed:
            self._noticed.add(kind)
            _log.log(level, "%s", text)

    def _adopt(self, model: ImuModel) -> None:
        assert self.model
        if model.rad_s_per_unit != self.model.rad_s_per_unit == 1:
            self.notice("The IMU's angular velocity is in deg/s: converting it", logging.INFO)
        if np.abs(model.T_base_imu - self.model.T_base_imu).max() > 0.2:
            angles = "roll {:.2f}, pitch {:.2f}, yaw {:.2f}"
            self.notice(
                "The IMU's axes are not those of its frame: the LiDAR's turning gives "
                f"{angles.format(*xyz_rpy_from_pose(model.T_base_imu)[3:])} in the base frame, "
                "which is used; to be exact, set imu_pose"
            )
        self.model = replace(model, gyro_inflation=1.0, accel_inflation=1.0)
        self.set_aside = False


def _adapted(inflation: float, innovation: float) -> float:
    """Rises fast with surprises, and falls slowly without."""
    return max(inflation * min(0.9 + 0.1 * innovation / 3, 4.0), 1.0)


def _error(model: ImuModel, rates: np.ndarray) -> float:
    """The root mean square difference between gyro and LiDAR, in rad/s."""
    gyro = model.rad_s_per_unit * rates[:, :3] @ model.T_base_imu[:3, :3].T
    return math.sqrt(np.sum((gyro - rates[:, 3:]) ** 2) / len(rates) + (_BIAS_RAD_S / 3) ** 2)


def _agrees(model: ImuModel, rates: np.ndarray) -> bool:
    rate_rad_s = math.sqrt(np.sum(rates[:, 3:] ** 2) / len(rates))
    return _error(model, rates) < _BIAS_RAD_S + _AGREEMENT_SHARE * rate_rad_s


def _fitted(model: ImuModel, rates: np.ndarray) -> ImuModel:
    """The unit and the rotation that take the gyro's rates nearest to the LiDAR's."""
    ratio = np.linalg.norm(rates[:, 3:]) / (np.linalg.norm(rates[:, :3]) + 1e-9)
    scaled = replace(model, rad_s_per_unit=1.0 if ratio > math.sqrt(_DEGREE_RAD) else _DEGREE_RAD)
    if _agrees(scaled, rates):
        return scaled
    # Kabsch's solution. Turning about one axis leaves an angle open, which the old mount settles.
    products = rates[:, 3:].T @ rates[:, :3]
    left, _, right = np.linalg.svd(
        products + 1e-3 * np.linalg.norm(products) * model.T_base_imu[:3, :3]
    )
    left[:, 2] *= np.linalg.det(left @ right)
    T_base_imu = model.T_base_imu.copy()
    T_base_imu[:3, :3] = left @ right
    return replace(scaled, T_base_imu=T_base_imu)
