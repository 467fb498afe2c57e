"""The motion models, in the order in which they are tried."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf_localization.localization.config import Config
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.inertial import ImuModel, by_imu, with_wheels
from spf_localization.localization.motion.kinematic import by_constant_velocity, by_wheels
from spf_localization.localization.motion.matching import widened
from spf_localization.localization.motion.state import MotionState, Prediction

# The last resort's variances of pose and twist.
_ANY_MOTION = np.repeat([1.0, 0.15, 3.0, 1.0], 3) ** 2


class MotionModel(NamedTuple):
    """`predict` gives None if the step lacks the readings that it needs."""

    predict: Callable[[MotionState, Readings], Prediction | None]
    uses_imu: bool


def motion_models(
    imu: ImuModel | None, accelerations: np.ndarray, span_s: tuple[float, float], config: Config
) -> list[MotionModel]:
    """The models, best first, for a sweep over `span_s` and the accelerations seen lately."""
    accelerations = np.maximum(
        accelerations, (config.acceleration_m_s2, config.acceleration_rad_s2)
    )

    def inertial(state: MotionState, readings: Readings) -> Prediction | None:
        return by_imu(state, readings, span_s, imu) if imu and readings.imu is not None else None

    def inertial_with_wheels(state: MotionState, readings: Readings) -> Prediction | None:
        alone = readings.T_last_base is not None and inertial(state, readings)
        return with_wheels(state, alone, readings, config) if alone else None

    def wheels(state: MotionState, readings: Readings) -> Prediction | None:
        return by_wheels(state, readings, config)

    def steady(state: MotionState, readings: Readings) -> Prediction | None:
        return by_constant_velocity(state, readings, accelerations)

    def any_motion(state: MotionState, readings: Readings) -> Prediction | None:
        prediction = steady(state, readings)
        return widened(prediction, _ANY_MOTION) if prediction and readings.elapsed_s else prediction

    return [
        MotionModel(inertial_with_wheels, uses_imu=True),
        MotionModel(inertial, uses_imu=True),
        MotionModel(wheels, uses_imu=False),
        MotionModel(steady, uses_imu=False),
        MotionModel(any_motion, uses_imu=False),
    ]
