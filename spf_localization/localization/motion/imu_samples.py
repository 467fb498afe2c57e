"""What an IMU's samples show by themselves. They are rows of `imu_buffer`."""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.inputs.imu_buffer import MAX_GAP_S, STAMP

G_M_S2 = 9.80665
# A consumer MEMS unit's ranges: 2,000 deg/s and 16 g.
MAX_RATE_RAD_S, _MAX_FORCE_M_S2 = 35.0, 16 * G_M_S2
# Every real unit's samples scatter by more than this, in SI units, and change within this time.
_MIN_SCATTER = 2e-4
_REPEAT_S = 0.05


@compiled
def possible(samples: np.ndarray, to_base: np.ndarray, with_force: bool) -> np.ndarray:
    """The samples that are within a unit's range, their two vectors times the two matrices."""
    kept, count = np.zeros((len(samples), 7)), 0
    for n in range(len(samples)):
        kept[count, STAMP] = samples[n, STAMP]
        # Some drivers send zeros while they start.
        is_possible, is_live = True, not with_force
        for i in range(3 + 3 * with_force):
            part, value = i // 3, 0.0
            for j in range(3):
                value += to_base[part, i % 3, j] * samples[n, 1 + 3 * part + j]
            kept[count, 1 + i] = value
            is_possible &= abs(value) < (_MAX_FORCE_M_S2 if part else MAX_RATE_RAD_S)
            is_live |= part == 1 and value != 0
        count += is_possible and is_live
    return kept[:count]


@compiled
def covers(samples: np.ndarray, first_s: float, last_s: float) -> bool:
    """Whether the samples leave no gap in an interval."""
    reached_s = first_s
    for n in range(len(samples)):
        if min(samples[n, STAMP], last_s) - reached_s > MAX_GAP_S:
            return False
        reached_s = max(reached_s, samples[n, STAMP])
    return len(samples) > 1 and last_s - reached_s <= MAX_GAP_S


@compiled
def repetition(samples: np.ndarray, part: int, last_s: float) -> tuple[bool, int, bool]:
    """Of the gyro (part 0) or the accelerometer (1), up to a time: whether it ends up repeating.

    Then by how many the noisy samples before that outnumber the others, and whether it reads zero.
    """
    end = len(samples) - 1
    while end and samples[end, STAMP] > last_s:
        end -= 1
    since, votes, size = end, 0, 0.0
    for n in range(end - 1, -1, -1):
        change = bend = 0.0
        for i in range(1 + 3 * part, 4 + 3 * part):
            size += abs(samples[end, i])
            change += abs(samples[n, i] - samples[end, i])
            bend = max(bend, abs(samples[n - 1, i] - 2 * samples[n, i] + samples[n + 1, i]))
        if since == n + 1 and not change:
            since = n
        elif n:
            votes += 1 if bend > _MIN_SCATTER else -1
    repeats = end - since > 1 and samples[end, STAMP] - samples[since, STAMP] > _REPEAT_S
    return repeats, votes, size == 0


@compiled
def densities(samples: np.ndarray, first_s: float, last_s: float) -> tuple[float, float]:
    """The gyro's and the accelerometer's noise densities, from an interval's second differences."""
    squares = np.zeros(2)
    total_s = 1e-9
    for n in range(1, len(samples) - 1):
        if samples[n + 1, STAMP] >= first_s and samples[n - 1, STAMP] <= last_s:
            period_s = (samples[n + 1, STAMP] - samples[n - 1, STAMP]) / 2
            total_s += period_s
            for i in range(6):
                bend = samples[n - 1, 1 + i] - 2 * samples[n, 1 + i] + samples[n + 1, 1 + i]
                # A second difference has six times a sample's variance, and there are three axes.
                squares[i // 3] += (bend * period_s) ** 2 / 18
    return math.sqrt(squares[0] / total_s), math.sqrt(squares[1] / total_s)
