"""Point-to-map ICP that refines a prediction. What the geometry leaves open, it leaves be."""

import numpy as np

from spf_localization.localization.inputs.thinning import Sweep
from spf_localization.localization.update.calibration import Calibration
from spf_localization.localization.update.correspondences import NO_AXIS
from spf_localization.localization.update.degeneracy import slide
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import SPACE
from spf_localization.stein.lbfgs import Lbfgs, factorize, precondition
from spf_localization.stein.model import Mode

_COARSE_POINTS = 400
_COARSEST_NOISE_M, _NOISE_RATIO = 0.6, 0.45
_STAGE_ITERATIONS = 8
# Pairs mean nothing beyond this: metres, radians, and both per second.
_LONGEST_STEP = np.array([*[2.0] * 3, *[0.3] * 3, *[10.0] * 3, *[2.0] * 3, 0.2])
# A stage ends at a step shorter than this squared Mahalanobis distance.
_COARSE_SETTLED, _SETTLED = 4.0, 0.5
# A turn moves a typical point by this many metres a radian.
_LEVER_M = 15.0
# The coarse stages trust the scan more than the filter does, so as to escape a bad prediction.
_COARSE_WORTH_POINTS = 500
# A correction beyond this squared Mahalanobis distance shows that the prediction was wrong.
_SURPRISE = 30.0


def align(
    matcher: Matcher, sweep: Sweep, prior: Mode, calibration: Calibration
) -> tuple[np.ndarray, Mode]:
    """The state that fits best, coarse to fine, and the prior, widened if it proved wrong."""
    noise_m = calibration.noise_m
    temper = calibration.temper(len(sweep), matcher.config.effective_points)
    variances = prior.covariance.diagonal()
    doubt_m = np.sqrt(variances[:3].max() + _LEVER_M**2 * variances[3:6].max())
    state, few = prior.mean, sweep.thinned(_COARSE_POINTS)
    stage_m = float(np.clip(doubt_m, 0.25, _COARSEST_NOISE_M))
    coarse_temper = _COARSE_WORTH_POINTS / few.shape[1]
    while stage_m > 1.5 * noise_m:
        state = _descend(matcher, few, state, prior, stage_m, coarse_temper, _COARSE_SETTLED)
        stage_m *= _NOISE_RATIO
    if matcher.open_axis != NO_AXIS:
        state = slide(matcher, sweep, state, prior)
    correction = SPACE.local(prior.mean, state[None])[0]
    if correction @ prior.precision @ correction > _SURPRISE:
        # The scale is left out: a slip says nothing about it.
        correction[-1] = 0
        correction[6:12] *= calibration.twist_share
        prior = Mode(prior.mean, prior.covariance + np.outer(correction, correction), prior.members)
    return _descend(matcher, sweep.points, state, prior, noise_m, temper, _SETTLED), prior


def _descend(
    matcher: Matcher,
    points: np.ndarray,
    state: np.ndarray,
    prior: Mode,
    noise_m: float,
    temper: float,
    settled: float,
) -> np.ndarray:
    """Quasi-Newton steps. Gauss-Newton's alone fall short in foliage, which fakes curvature."""
    lbfgs, last = Lbfgs(), None
    for _ in range(_STAGE_ITERATIONS):
        _, gradient, curvature = matcher.paired(state, points, noise_m, temper)(state[None])
        gradient += SPACE.local(prior.mean, state[None]) @ prior.precision
        curvature = (curvature + prior.precision)[None]
        if last:
            lbfgs.remember(last[0], gradient - last[1])
            lbfgs.refine(curvature)
        step = precondition(factorize(curvature), -gradient)
        step /= max(np.abs(step / _LONGEST_STEP).max(), 1)
        state, last = SPACE.retract(state[None], step)[0], (step, gradient)
        if -np.vdot(step, gradient) < settled:
            break
    return state
