"""From the filter's covariance to that of one step, and to the drift of the sum of all steps."""

import math

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    block,
    composed,
    eigh,
    plus,
    sandwich,
    scaled,
    transposed,
)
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
    transport, share = se3.transport(state.T_last_base), _share_taken_over(state)
    unobserved = found.degeneracy.along(covariance)
    fresh = _fresh_error(last.covariance, covariance, transport, share, unobserved)
    return _positive(fresh) + found.ambiguity + _TINY


@compiled
def _fresh_error(
    last: np.ndarray, now: np.ndarray, transport: np.ndarray, share: float, unobserved: np.ndarray
) -> np.ndarray:
    """The covariance of the difference of two poses' errors, less the part that cancels."""
    pose, with_step = block(now, POSE, POSE), block(now, POSE, STEP)
    total = plus(sandwich(transport, block(last, POSE, POSE)), share - 1, pose)
    total = plus(plus(total, 1.0, with_step), 1.0, transposed(with_step))
    return plus(scaled(_FRESH_SHARE, total), 1 - _FRESH_SHARE, sandwich(unobserved, total))


def with_drift(
    state: MotionState, found: Match | None, is_mapped: bool
) -> tuple[MotionState, np.ndarray]:
    """The state once the step's unobserved error has joined the drift, and what the drift gains.

    A scan that `is_mapped` goes into the local map, which then shares that part of the error.
    """
    covariance, matrix = state.covariance, IDENTITY.copy()
    gained, kept = np.zeros((6, 6)), matrix[POSE, POSE]
    if found is None or found.degeneracy.duals.size:
        unobserved = np.eye(6) if found is None else found.degeneracy.along(covariance)
        matrix[DRIFT, STEP] = unobserved
        kept -= unobserved * is_mapped
        gained += unobserved @ covariance[STEP, STEP] @ unobserved.T
        # An error that repeats earlier ones, as a wrong speed or scale does, adds up faster.
        repeated = covariance[DRIFT, STEP] @ unobserved.T
        for part in (slice(0, 3), slice(3, 6)):
            gained[part, part] += _positive(repeated[part, part] + repeated[part, part].T)
    if found:
        share = _share_taken_over(state)
        gained += share * kept.dot(covariance[POSE, POSE]).dot(kept.T) + found.ambiguity
        kept *= math.sqrt(1 - share)
    return state.transformed(matrix), gained


def _share_taken_over(state: MotionState) -> float:
    return min(state.step_m / _DRIFT_LENGTH_M, 1.0)


def _positive(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix without its negative eigenvalues."""
    values, axes = eigh(matrix)
    return matrix if values.item(0) >= 0 else composed(np.maximum(values, 0), axes)
