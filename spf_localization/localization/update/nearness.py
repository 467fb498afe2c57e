"""When two poses are the same place."""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import solve_any
from spf_localization.localization.update.cloud import ParticleCloud

# Poses this close converge to one.
_SAME_PLACE_M = 0.7
_SAME_HEADING_RAD = 0.1
_SAME = np.diag(np.repeat([_SAME_PLACE_M, _SAME_HEADING_RAD], 3) ** 2)
# The trace of a rotation by that angle.
_SAME_TRACE = 1 + 2 * math.cos(_SAME_HEADING_RAD)
# A cloud reaches this many of its standard deviations.
_REACH_STD = 4.0


def same_place(T_local_base: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the other poses, or whether the one other, would converge to this one."""
    are_same = _are_same(T_local_base, np.ascontiguousarray(others).reshape(-1, 4, 4))
    return are_same.reshape(others.shape[:-2])


@compiled
def _are_same(pose: np.ndarray, others: np.ndarray) -> np.ndarray:
    are_same = np.empty(len(others), np.bool_)
    for n in range(len(others)):
        distance2 = trace = 0.0
        for i in range(3):
            distance2 += (pose[i, 3] - others[n, i, 3]) ** 2
            for j in range(3):
                trace += pose[i, j] * others[n, i, j]
        are_same[n] = (distance2 < _SAME_PLACE_M**2) & (trace > _SAME_TRACE)
    return are_same


def within(cloud: ParticleCloud, poses: np.ndarray) -> np.ndarray:
    """Which of the (N, 4, 4) poses would converge to somewhere in a cloud."""
    steps = cloud.steps_to(poses)
    region = _REACH_STD**2 * cloud.covariance + _SAME
    return np.einsum("ni,in->n", steps, solve_any(region, steps.T)) < 1


def distinct(poses: np.ndarray, count: int) -> list[int]:
    """The indices of the first `count` poses that are not the same place as an earlier one."""
    kept: list[int] = []
    poses, is_taken = np.ascontiguousarray(poses), np.zeros(len(poses), bool)
    for index in range(len(poses)):
        if len(kept) < count and not is_taken[index]:
            kept.append(index)
            is_taken[index:] |= _are_same(poses[index], poses[index:])
    return kept
