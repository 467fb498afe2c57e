"""What a robot can do when no sensor says: Singer's model, in which an acceleration fades."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.config import Config

# How long an acceleration lasts, linear and angular: a vehicle brakes for a second or so, and a
# hand swings back within a few tenths.
_ACCELERATION_S = (1.0, 0.2)
# Shorter jolts, such as footfalls, are white noise of the same size that lasts this long.
_JOLT_S = (0.05, 0.02)
# How long a speed and a turn last.
_TWIST_S = (100.0, 2.0)
# The most that is learnt: a runner's hand.
_MAX_ACCELERATION = (15.0, 60.0)
_LEARNING_RATE = 0.1
_SUBSTEPS = 16


@dataclass(frozen=True, eq=False)
class Agility:
    """The root mean squares of the recent linear and angular accelerations, along one axis."""

    learnt: tuple[float, ...] = (0.0, 0.0)
    steps: int = 0

    def std(self, config: Config) -> np.ndarray:
        """The accelerations to expect, linear and angular."""
        least = (config.acceleration_m_s2, config.acceleration_rad_s2)
        return np.array(list(map(max, self.learnt, least)), float)

    def updated(self, acceleration: np.ndarray) -> "Agility":
        """The agility after a step with this six-vector of accelerations."""
        rate, learnt = max(_LEARNING_RATE, 1 / (self.steps + 1)), []
        parts = acceleration.reshape(2, 3).tolist()
        for old, part, most in zip(self.learnt, parts, _MAX_ACCELERATION, strict=True):
            new = min(math.hypot(*part) / math.sqrt(3), most)
            learnt.append(math.sqrt(old**2 + rate * (new**2 - old**2)))
        return Agility(tuple(learnt), self.steps + 1)


@compiled
def _transition(time_s: float, twist_s: float, acceleration_s: float) -> np.ndarray:
    """The solution of way' = speed, speed' = acceleration, with the last two fading."""
    speed, acceleration = math.exp(-time_s / twist_s), math.exp(-time_s / acceleration_s)
    way = -twist_s * math.expm1(-time_s / twist_s)
    gain_s = 1 / (1 / acceleration_s - 1 / twist_s)
    transition = np.zeros((3, 3))
    transition[0, 0], transition[0, 1] = 1.0, way
    transition[0, 2] = gain_s * (way + acceleration_s * math.expm1(-time_s / acceleration_s))
    transition[1, 1], transition[1, 2] = speed, gain_s * (speed - acceleration)
    transition[2, 2] = acceleration
    return transition


@compiled
def coast(
    transition: np.ndarray,
    noise: np.ndarray,
    chains: np.ndarray,
    elapsed_s: float,
    acceleration_std: np.ndarray,
) -> None:
    """Fill in a step's transition and noise covariance. The step's way starts at zero.

    Each row of `chains` holds one axis's entries of way, speed and acceleration.
    """
    for part in range(2):
        twist_s, acceleration_s = _TWIST_S[part], _ACCELERATION_S[part]
        whole, gained = _transition(elapsed_s, twist_s, acceleration_s), np.zeros((3, 3))
        for n in range(_SUBSTEPS):
            # The substeps are short for recent noise, which has not faded yet.
            share = (n + 0.5) / _SUBSTEPS
            effect = _transition(elapsed_s * share * share, twist_s, acceleration_s)
            dt = 2 * share * elapsed_s / _SUBSTEPS
            for i in range(3):
                for j in range(3):
                    gained[i, j] += dt * _JOLT_S[part] * effect[i, 1] * effect[j, 1]
                    gained[i, j] += dt * 2 / acceleration_s * effect[i, 2] * effect[j, 2]
        for axis in range(3 * part, 3 * part + 3):
            for i in range(3):
                for j in range(3):
                    row, column = chains[axis, i], chains[axis, j]
                    transition[row, column] = whole[i, j] if j else 0.0
                    noise[row, column] = gained[i, j] * acceleration_std[part] ** 2
