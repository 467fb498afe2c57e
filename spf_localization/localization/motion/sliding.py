"""How far a matched scan can slide, and what that leaves of its information.

ICP's curvature holds each point to one plane. In foliage a moved point finds another that fits as
well, so the curvature claims centimetres where the scan knows decimetres.
"""

import math
from collections.abc import Callable

import numpy as np

from spf_localization.linalg import solve

# A stride takes a point out of its plane's kernel, and is less than the finest voxel.
_STRIDE_M = 0.3
_MAX_STRIDES = 8
# Odds of 1 to 400: the scan rules out the rest of the way.
_MAX_RISE = 6.0


def profile(cost: Callable[[float], float]) -> tuple[list[float], list[float]]:
    """Slides in metres and their costs: from zero both ways, until the cost has clearly risen."""
    slides_m, costs = [0.0], [cost(0.0)]
    for stride_m in (_STRIDE_M, -_STRIDE_M):
        for count in range(1, _MAX_STRIDES + 1):
            slides_m.append(count * stride_m)
            costs.append(cost(slides_m[-1]))
            if costs[-1] > costs[0] + _MAX_RISE:
                break
    return slides_m, costs


def root_mean_square(slides_m: list[float], costs: list[float]) -> float:
    """That of the slides, if their costs are negative log probabilities."""
    odds = [math.exp(min(costs) - cost) for cost in costs]
    squares = (share * slide_m**2 for share, slide_m in zip(odds, slides_m, strict=True))
    return math.sqrt(sum(squares) / sum(odds))


def loosened(
    information: np.ndarray, precision: np.ndarray, offset: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A measurement's information and the posterior's mean, once it has one more random error.

    The mean is an `offset` from the prior's, and `error` is one standard deviation as a vector.
    """
    pull = information.dot(error)
    scaled = pull / (1 + error.dot(pull))
    information = information - pull[:, None] * scaled
    slope = error.dot(precision).dot(offset) * scaled
    return information, offset - solve(precision + information, slope)
