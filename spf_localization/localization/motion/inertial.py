"""The inertial motion model: strapdown integration between scans and within a sweep."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spf_localization.geometry import invert, local
from spf_localization.jit import compiled
from spf_localization.localization import se3
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.imu_buffer import ACCEL, GYRO, MAX_TIME_OFFSET_S, STAMP
from spf_localization.localization.inputs.timeline import Readings
from spf_localization.localization.motion.kinematic import wheel_noise_std
from spf_localization.localization.motion.state import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    POSE,
    POSITION,
    RATE,
    ROTATION,
    SIZE,
    TIME_OFFSET,
    TWIST,
    VELOCITY,
    WHEEL_SCALE,
    MotionState,
    Prediction,
    propagate,
    transition_over,
)

# A consumer MEMS unit: noise densities, the share of a reading that scale and axis errors spoil,
# and how fast biases wander.
_GYRO_RAD_PER_ROOT_S = 1e-3
_ACCEL_M_S_PER_ROOT_S = 0.02
_SCALE_ERROR = 0.005
_GYRO_BIAS_WALK = 1e-4
_ACCEL_BIAS_WALK = 5e-3
_GRAVITY_WALK = 2e-3
_TIME_OFFSET_WALK = 1e-4
_SUBSTEP_S = 0.0025
_PATH_KNOTS = 33
_DIFFERENCE_S = 0.005
# The wheels are taken to slip when their squared Mahalanobis distance from the IMU passes this.
_MAX_WHEEL_INNOVATION = 16.0


@dataclass(frozen=True, eq=False)
class ImuModel:
    """How to read an IMU's samples, and how far to trust them."""

    T_base_imu: np.ndarray
    rad_s_per_unit: float = 1.0
    m_s2_per_unit: float = 1.0
    # Factors on the variances of a good consumer unit.
    gyro_inflation: float = 1.0
    accel_inflation: float = 1.0

    def in_base_axes(self, samples: np.ndarray) -> np.ndarray:
        """The samples in SI units, along the base's axes."""
        turned = samples.copy()
        turned[:, GYRO] = samples[:, GYRO] @ (self.rad_s_per_unit * self.T_base_imu[:3, :3].T)
        turned[:, ACCEL] = samples[:, ACCEL] @ (self.m_s2_per_unit * self.T_base_imu[:3, :3].T)
        return turned


def with_fresh_imu(state: MotionState, samples: np.ndarray, model: ImuModel) -> MotionState:
    """The state with nothing learnt about the IMU. The robot need not be at rest."""
    force = model.in_base_axes(samples)[:, ACCEL].mean(axis=0)
    state = state.reset(GRAVITY, -state.T_odom_base[:3, :3] @ force, 5.0)
    state = state.reset(slice(TIME_OFFSET, TIME_OFFSET + 1), 0.0, MAX_TIME_OFFSET_S / 2)
    return state.reset(GYRO_BIAS, 0.0, 0.02).reset(ACCEL_BIAS, 0.0, 0.2)


def by_imu(
    state: MotionState, readings: Readings, span_s: tuple[float, float], model: ImuModel
) -> Prediction:
    """Integrate the step, and then the sweep that lasts `span_s`."""
    assert readings.imu is not None
    elapsed_s = readings.elapsed_s
    samples = model.in_base_axes(readings.imu)
    samples[:, GYRO] -= state.values[GYRO_BIAS]
    samples[:, ACCEL] -= state.values[ACCEL_BIAS]
    knots_s = np.linspace(span_s[0], max(span_s[1], span_s[0] + 1e-3), _PATH_KNOTS)
    T_last_base, twist, path = _step_and_sweep(state, samples, model, elapsed_s, knots_s, 0.0)

    to_base = T_last_base[:3, :3].T
    from_odom = to_base @ state.T_odom_base[:3, :3].T
    gained = twist[:3] - to_base @ state.values[VELOCITY]
    gained -= elapsed_s * from_odom @ state.values[GRAVITY]
    halfway = 0.5 * (np.eye(3) + to_base)
    # How the velocity that the step gains depends on the state.
    gain = np.zeros((3, SIZE))
    gain[:, ROTATION] = -se3.cross_matrix(gained) @ to_base
    gain[:, GYRO_BIAS] = 0.5 * elapsed_s * se3.cross_matrix(gained) @ halfway
    gain[:, ACCEL_BIAS] = -elapsed_s * halfway
    gain[:, GRAVITY] = elapsed_s * from_odom
    transition = transition_over(T_last_base)
    transition[POSITION, ROTATION] = 0
    transition[POSITION, VELOCITY] = elapsed_s * to_base
    transition[POSITION] += 0.5 * elapsed_s * gain
    transition[ROTATION, GYRO_BIAS] = -elapsed_s * halfway
    transition[VELOCITY] += gain
    transition[RATE] = 0
    transition[RATE, GYRO_BIAS] = -np.eye(3)
    T_later, later_twist, later_path = _step_and_sweep(
        state, samples, model, elapsed_s, knots_s[[0, -1]], _DIFFERENCE_S
    )
    sweep_change = _relative_step(
        invert(path[0]) @ path[-1], invert(later_path[0]) @ later_path[-1]
    )
    later_velocity = to_base @ T_later[:3, :3] @ later_twist[:3]
    transition[POSE, TIME_OFFSET] = _relative_step(T_last_base, T_later) / _DIFFERENCE_S
    transition[VELOCITY, TIME_OFFSET] = (later_velocity - twist[:3]) / _DIFFERENCE_S
    transition[RATE, TIME_OFFSET] = sweep_change[3:] / (knots_s[-1] - knots_s[0]) / _DIFFERENCE_S

    noise_std = _noise_std(model, elapsed_s, twist, gained)
    predicted = propagate(state, T_last_base, twist, transition, noise_std)
    return Prediction(predicted, transition, partial(_deskew_along, path, knots_s))


def with_wheels(
    last: MotionState, inertial: Prediction, readings: Readings, config: Config
) -> Prediction | None:
    """An inertial prediction updated with the wheels' distance; None if they slip or are silent."""
    if (T_wheels := readings.T_last_base) is None or not readings.elapsed_s:
        return None
    state = inertial.state
    way_m = T_wheels[:3, 3] @ T_wheels[:3, :3]
    moved_m = (state.T_odom_base - last.T_odom_base)[:3, 3] @ state.T_odom_base[:3, :3]
    residual_m = state.values[WHEEL_SCALE] * way_m - moved_m
    jacobian = np.zeros((3, SIZE))
    jacobian[:, VELOCITY] = readings.elapsed_s * np.eye(3)
    jacobian[:, WHEEL_SCALE] = -way_m
    noise_m = wheel_noise_std(T_wheels, readings.elapsed_s, config)[POSITION]
    cross = state.covariance @ jacobian.T
    precision = np.linalg.inv(
        jacobian @ cross + np.diag(noise_m + 0.1 * readings.elapsed_s**2) ** 2
    )
    if residual_m @ precision @ residual_m > _MAX_WHEEL_INNOVATION:
        return None
    gain = cross @ precision
    updated = state.corrected(gain @ residual_m, state.covariance - gain @ cross.T)
    change = (updated.values - state.values)[VELOCITY, None].astype(np.float32)

    def deskew(points: np.ndarray) -> np.ndarray:
        moved = inertial.deskew(points)
        moved[:3] += change * moved[3]
        return moved

    return replace(inertial, state=updated, deskew=deskew)


def _relative_step(T_first: np.ndarray, T_second: np.ndarray) -> np.ndarray:
    return local(np.eye(4), invert(T_first) @ T_second)


def _noise_std(
    model: ImuModel, elapsed_s: float, twist: np.ndarray, gained: np.ndarray
) -> np.ndarray:
    root_s = math.sqrt(elapsed_s)
    spoilt_rad_s = _SCALE_ERROR * math.hypot(*twist[3:])
    speed_m_s = _ACCEL_M_S_PER_ROOT_S * root_s + _SCALE_ERROR * math.hypot(*gained)
    noise_std = np.zeros(SIZE)
    noise_std[VELOCITY] = speed_m_s
    noise_std[POSITION] = 0.6 * elapsed_s * speed_m_s
    noise_std[ROTATION] = _GYRO_RAD_PER_ROOT_S * root_s + spoilt_rad_s * elapsed_s
    noise_std[RATE] = _GYRO_RAD_PER_ROOT_S / math.sqrt(0.1) + spoilt_rad_s
    inflation = np.sqrt([model.accel_inflation, model.gyro_inflation]).repeat(3)
    noise_std[POSE] *= inflation
    noise_std[TWIST] *= inflation
    noise_std[GYRO_BIAS] = _GYRO_BIAS_WALK * root_s
    noise_std[ACCEL_BIAS] = _ACCEL_BIAS_WALK * root_s
    noise_std[GRAVITY] = _GRAVITY_WALK * root_s
    noise_std[TIME_OFFSET] = _TIME_OFFSET_WALK * root_s
    return noise_std


def _step_and_sweep(
    state: MotionState,
    samples: np.ndarray,
    model: ImuModel,
    elapsed_s: float,
    knots_s: np.ndarray,
    later_s: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`T_last_base`, the twist at the stamp, and the base's poses at the knots from the stamp's."""
    offset_s = min(max(state.values[TIME_OFFSET], -MAX_TIME_OFFSET_S), MAX_TIME_OFFSET_S) + later_s
    times_s = np.concatenate([[-elapsed_s, 0.0], knots_s]) + offset_s
    gravity = state.values[GRAVITY] @ state.T_odom_base[:3, :3]
    lever_m = model.T_base_imu[:3, 3].copy()
    poses, twists = _integrate(samples, times_s, state.values[VELOCITY], gravity, lever_m)
    return poses[1], twists[1], invert(poses[1]) @ poses[2:]


@compiled
def _reading(samples: np.ndarray, time_s: float, row: int, reading: np.ndarray) -> int:
    """Interpolate a sample into `reading`, looking from `row`. Returns the row before it."""
    while row < len(samples) - 2 and samples[row + 1, STAMP] < time_s:
        row += 1
    while row > 0 and samples[row, STAMP] > time_s:
        row -= 1
    share = (time_s - samples[row, STAMP]) / (samples[row + 1, STAMP] - samples[row, STAMP])
    share = min(max(share, 0.0), 1.0)
    for i in range(6):
        reading[i] = (1 - share) * samples[row, 1 + i] + share * samples[row + 1, 1 + i]
    return row


@compiled
def _integrate(
    samples: np.ndarray,
    times_s: np.ndarray,
    velocity: np.ndarray,
    gravity: np.ndarray,
    lever_m: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The base's poses and twists at the times, in its frame at the first. Times may go back."""
    poses = np.zeros((len(times_s), 4, 4))
    twists = np.zeros((len(times_s), 6))
    reading = np.empty(6)
    # The rotation, position and velocity are those of the IMU's origin.
    R = np.eye(3)
    position = lever_m.copy()
    speed = velocity.copy()
    row = _reading(samples, times_s[0], 0, reading)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        speed[i] += reading[j] * lever_m[k] - reading[k] * lever_m[j]
    for n in range(len(times_s)):
        start_s = times_s[max(n - 1, 0)]
        substeps = math.ceil(abs(times_s[n] - start_s) / _SUBSTEP_S)
        for substep in range(substeps):
            dt = (times_s[n] - start_s) / substeps
            row = _reading(samples, start_s + (substep + 0.5) * dt, row, reading)
            u, v, w = 0.5 * dt * reading[0], 0.5 * dt * reading[1], 0.5 * dt * reading[2]
            for i in range(3):
                _turn_row(R, i, u, v, w)
                force = R[i, 0] * reading[3] + R[i, 1] * reading[4] + R[i, 2] * reading[5]
                _turn_row(R, i, u, v, w)
                position[i] += dt * (speed[i] + 0.5 * dt * (force + gravity[i]))
                speed[i] += dt * (force + gravity[i])
        row = _reading(samples, times_s[n], row, reading)
        poses[n, 3, 3] = 1.0
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            poses[n, i, 3] = position[i]
            twists[n, i] = reading[k] * lever_m[j] - reading[j] * lever_m[k]
            twists[n, 3 + i] = reading[i]
            for j in range(3):
                poses[n, i, j] = R[i, j]
                poses[n, i, 3] -= R[i, j] * lever_m[j]
                twists[n, i] += R[j, i] * speed[j]
    return poses, twists


@compiled
def _turn_row(R: np.ndarray, i: int, u: float, v: float, w: float) -> None:
    """One row of R exp([u, v, w]), in place, to the second order."""
    x, y, z = R[i, 0], R[i, 1], R[i, 2]
    cx, cy, cz = y * w - z * v, z * u - x * w, x * v - y * u
    R[i, 0] = x + cx + 0.5 * (cy * w - cz * v)
    R[i, 1] = y + cy + 0.5 * (cz * u - cx * w)
    R[i, 2] = z + cz + 0.5 * (cx * v - cy * u)


@compiled
def _deskew_along(path: np.ndarray, knots_s: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(4, M) points, each moved by the pose of its own moment. The knots are evenly spaced."""
    moved = points.copy()
    for k in range(points.shape[1]):
        place = (points[3, k] - knots_s[0]) / (knots_s[1] - knots_s[0])
        n = min(max(int(place), 0), len(knots_s) - 2)
        x, y, z = points[0, k], points[1, k], points[2, k]
        for i in range(3):
            before = path[n, i, 0] * x + path[n, i, 1] * y + path[n, i, 2] * z + path[n, i, 3]
            after = path[n + 1, i, 0] * x + path[n + 1, i, 1] * y + path[n + 1, i, 2] * z
            moved[i, k] = before + (place - n) * (after + path[n + 1, i, 3] - before)
    return moved
