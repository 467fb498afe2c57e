"""When two poses are the same place."""

import numpy as np

from spf_localization.geometry import local
from spf_localization.linalg import solve_any
from spf_localization.localization.update.cloud import ParticleCloud

# Poses this close converge to one.
_SAME_PLACE_M = 0.7
_SAME_HEADING_RAD = 0.1
_SAME = np.diag(np.repeat([_SAME_PLACE_M, _SAME_HEADING_RAD], 3) ** 2)
# A cloud reaches this many of its standard deviations.
_REACH_STD = 4.0


def same_place(T_local_base: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the other poses would converge to this one."""
    gaps = local(T_local_base, others) ** 2
    near = gaps[..., :3].sum(axis=-1) < _SAME_PLACE_M**2
    return near & (gaps[..., 3:].sum(axis=-1) < _SAME_HEADING_RAD**2)


def within(cloud: ParticleCloud, poses: np.ndarray) -> np.ndarray:
    """Which of the (N, 4, 4) poses would converge to somewhere in a cloud."""
    steps = cloud.steps_to(poses)
    region = _REACH_STD**2 * cloud.covariance + _SAME
    return np.einsum("ni,in->n", steps, solve_any(region, steps.T)) < 1


def distinct(poses: np.ndarray, count: int) -> list[int]:
    """The indices of the first `count` poses that are not the same place as an earlier one."""
    kept: list[int] = []
    left = np.arange(len(poses))
    while len(left) and len(kept) < count:
        kept.append(int(left[0]))
        left = left[1:][~same_place(poses[left[0]], poses[left[1:]])]
    return kept
