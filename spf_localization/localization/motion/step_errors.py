"""From the filter's covariance to that of one step, and to the drift of the sum of all steps."""

import math

import numpy as np

from spf_localization.linalg import eigh, sandwich
from spf_localization.localization import se3
from spf_localization.localization.motion.matching import Match
from spf_localization.localization.motion.state import (
    DRIFT,
    IDENTITY,
    POSE,
    STEP,
    MotionState,
)

# A registration's error becomes drift over this distance, as the local map takes it in.
_DRIFT_LENGTH_M = 2.0
# The rest of a registration's variance is that of errors which the last one made too, and which
# cancel in the step. It is fitted to simulated runs: see `benchmarks/motion.py steps`.
_FRESH_SHARE = 0.3
_TINY = np.diag(np.repeat([1e-4, 1e-5], 3) ** 2)


def step_covariance(last: MotionState, state: MotionState, found: Match | None) -> np.ndarray:
    """The covariance of the move from the last state's pose to this one's.

    The scan corrects the last pose too. That was already given out, so its correction is an error
    of this step.
    """
    covariance = state.covariance
    if found is None:
        return covariance[STEP, STEP] + _TINY
    transport = se3.transport(state.T_last_base)
    cross = covariance[POSE, POSE] - covariance[POSE, STEP]
    total = covariance[POSE, POSE] + transport @ last.covariance[POSE, POSE] @ transport.T
    total += _share_taken_over(state) * covariance[POSE, POSE] - cross - cross.T
    fresh = _FRESH_SHARE * total
    if found.degeneracy.duals.size:
        fresh += sandwich(found.degeneracy.along(covariance[POSE, POSE]), total - fresh)
    return _positive(fresh) + found.ambiguity + _TINY


def with_drift(
    state: MotionState, found: Match | None, is_mapped: bool
) -> tuple[MotionState, np.ndarray]:
    """The state once the step's unobserved error has joined the drift, and what the drift gains.

    A scan that `is_mapped` goes into the local map, which then shares that part of the error.
    """
    covariance, matrix, gained = state.covariance, IDENTITY.copy(), np.zeros((6, 6))
    unobserved = np.eye(6) if found is None else found.degeneracy.along(covariance[POSE, POSE])
    if unobserved.any():
        matrix[DRIFT, STEP] = unobserved
        matrix[POSE, POSE] -= unobserved * is_mapped
        gained += unobserved @ covariance[STEP, STEP] @ unobserved.T
        # An error that repeats earlier ones, as a wrong speed or scale does, adds up faster.
        repeated = covariance[DRIFT, STEP] @ unobserved.T
        for part in (slice(0, 3), slice(3, 6)):
            gained[part, part] += _positive(repeated[part, part] + repeated[part, part].T)
    if found:
        share, observed = _share_taken_over(state), matrix[POSE, POSE]
        gained += share * observed @ covariance[POSE, POSE] @ observed.T + found.ambiguity
        matrix[POSE, POSE] *= math.sqrt(1 - share)
    return state.transformed(matrix), gained


def _share_taken_over(state: MotionState) -> float:
    return min(math.hypot(*state.T_last_base[:3, 3]) / _DRIFT_LENGTH_M, 1.0)


def _positive(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix without its negative eigenvalues."""
    values, axes = eigh(matrix)
    return (axes * np.maximum(values, 0)) @ axes.T
