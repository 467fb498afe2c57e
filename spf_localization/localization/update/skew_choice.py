"""While the odometry is unsure whether clouds are skewed, a track takes them as they fit it."""

from dataclasses import replace

import numpy as np

from spf_localization.localization.inputs.thinning import untimed
from spf_localization.localization.motion.types import Step
from spf_localization.localization.registration.icp import METRES, Registration

# A fit has chosen once it lies within two of these of one way, and is known to within one.
_SHARE_STD = 0.125


def taken(step: Step, deskews: bool | None) -> Step:
    """The step with its points as a track has chosen; until then, with a twist that allows both."""
    doubt = step.skew_doubt
    if doubt is None:
        return step
    if deskews is not None:
        points = step.points if deskews == doubt.deskews else doubt.other_points
        return replace(step, points=points if deskews else untimed(points))
    # At even odds the other way is one standard deviation off.
    spread = 2 * doubt.probability * np.outer(doubt.twist, doubt.twist)
    return replace(step, twist_covariance=step.twist_covariance + spread)


def chosen(step: Step, found: Registration, twist_trust: float) -> bool | None:
    """Whether a fit that allowed both ways has deskewed the scan. None if it cannot tell."""
    doubt = step.skew_doubt
    if doubt is None or not (dual := METRES**2 * doubt.twist).any():
        return None
    dual /= dual @ doubt.twist
    share, variance = dual @ found.correction[6:], dual @ found.covariance[6:, 6:] @ dual
    # A map that was built from skewed sweeps fits them best as they come. And a narrow prior gives
    # a small variance too.
    if variance > min((twist_trust * _SHARE_STD) ** 2, doubt.probability / 2):
        return None
    ways = ((0, doubt.deskews), (1, not doubt.deskews))
    return next((way for end, way in ways if abs(share - end) < 2 * _SHARE_STD), None)
