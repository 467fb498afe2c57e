"""How a scan is deskewed, and how far that may be wrong."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    applied,
    block,
    composed,
    eigh,
    inverse_root,
    product,
    sandwich,
)
from spf_localization.localization.inputs.thinning import ThinnedScan, untimed
from spf_localization.localization.motion.attempts import Attempt
from spf_localization.localization.motion.prediction import mean_twist
from spf_localization.localization.motion.sensors import GYRO, Claims
from spf_localization.localization.motion.skew import SkewCheck
from spf_localization.localization.motion.state import ACCELERATION, SIZE, STEP, SWEEP, WARP
from spf_localization.localization.motion.types import SkewDoubt

# A gyro that nothing has checked yet may be wrong by this much.
_UNCHECKED_RAD_S = 1.0
# A step that takes no time has no error, which a Cholesky factor cannot bear.
_TINY = 1e-10
_ALL = slice(0, SIZE)


class DescribedSweep(NamedTuple):
    """The fields of `Motion` and `Step` that have these names."""

    deskew: Callable[[np.ndarray], np.ndarray]
    deskew_previous: Callable[[np.ndarray], np.ndarray] | None
    twist_covariance: np.ndarray
    twist_step_covariance: np.ndarray
    unsteady: np.ndarray
    skew_doubt: SkewDoubt | None


def described(
    attempt: Attempt,
    thinned: ThinnedScan,
    claims: Claims,
    skew: SkewCheck | None,
    step_covariance: np.ndarray,
) -> DescribedSweep:
    """An attempt's sweep."""
    state, sweep, first = attempt.state, attempt.prediction.sweep, attempt.first_scan
    span_s = thinned.span_s
    to_mean = mean_twist(span_s)
    to_mean[:, SWEEP] *= sweep.coupled
    twist, covariance, cross = _twist(to_mean, state.values, state.covariance, step_covariance)
    deskew, doubt = partial(sweep.deskew, values=state.values[SWEEP]), None
    if skew and skew.doubt and span_s[0] < span_s[1]:
        other = (thinned.points, -twist) if skew.deskews else (deskew(thinned.points), twist)
        doubt = SkewDoubt(skew.doubt, skew.deskews, *other)
    if not attempt.found and GYRO in claims.usable - claims.proven:
        covariance[3:, 3:] += _UNCHECKED_RAD_S**2 * np.eye(3)
    if skew and not skew.deskews:
        as_given = np.copy if doubt else untimed
        return DescribedSweep(as_given, None, covariance, cross, np.zeros(6), doubt)
    # A straight line that is fitted to a parabola misses its ends by this much.
    miss_s2 = (span_s[1] - span_s[0]) ** 2 / 12
    unsteady = miss_s2**2 * sweep.coupled[6:] * state.covariance.diagonal()[ACCELERATION]
    previous = None
    if first:
        previous = partial(first.sweep.deskew, values=first.values + state.values[WARP])
    return DescribedSweep(deskew, previous, covariance, cross, unsteady, doubt)


@compiled
def _twist(
    to_twist: np.ndarray, values: np.ndarray, covariance: np.ndarray, step_covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A twist that is linear in the state, its covariance, and that with the step.

    The step has the filter's correlations, but another size.
    """
    own = block(covariance, STEP, STEP)
    for i in range(6):
        own[i, i] += _TINY
    whiten = inverse_root(own)
    ratios, axes = eigh(sandwich(whiten, step_covariance))
    for i in range(6):
        ratios[i] = math.sqrt(max(ratios[i], 0.0))
    resized = product(composed(ratios, product(axes, whiten)), own)
    cross = product(product(to_twist, block(covariance, _ALL, STEP)), resized)
    return applied(to_twist, values), sandwich(to_twist, covariance), cross
