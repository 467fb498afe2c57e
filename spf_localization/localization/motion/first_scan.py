"""The local map's first scan, which is deskewed again as the next one shows how it moved."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from spf_localization.localization.config import Config
from spf_localization.localization.motion.prediction import Sweep
from spf_localization.localization.motion.sensors import Claims
from spf_localization.localization.motion.state import (
    ACCELERATION,
    IDENTITY,
    SWEEP,
    TWIST,
    UNKNOWN_TWIST,
    WARP,
    MotionState,
)


@dataclass(frozen=True, eq=False)
class FirstScan:
    """The scan that began the local map. Later ones show how it should have been deskewed."""

    points: np.ndarray
    T_odom_base: np.ndarray
    sweep: Sweep
    values: np.ndarray
    # What deskewed it; None once the state has moved on.
    claims: Claims | None


def redeskewed(
    first: FirstScan | None,
    last: MotionState,
    used: frozenset[str],
    acceleration_std: np.ndarray,
    config: Config,
) -> tuple[MotionState, FirstScan | None]:
    """The last state and the first scan, whose sweep these sensors predict afresh."""
    if not (first and first.claims):
        return last, first
    claims = replace(
        first.claims,
        readings=replace(first.claims.readings, elapsed_s=0.0),
        wheels=first.claims.wheels and first.claims.wheels._replace(T_last_base=None),
        acceleration_std=acceleration_std,
    )
    if claims.usable - used:
        last = last.reset(TWIST, 0.0, UNKNOWN_TWIST)
    last = last.reset(ACCELERATION, 0.0, acceleration_std.repeat(3))
    state, sweep, *_ = claims.predict(last, used, config)
    return warped(state, 1.0), replace(first, sweep=sweep, values=state.values[SWEEP])


def warped(state: MotionState, share: float) -> MotionState:
    """The state once its scan makes up a share of the local map, with the error of its sweep."""
    return state.transformed(_mixing(share)).with_values(WARP, (1 - share) * state.values[WARP])


@cache
def _mixing(share: float) -> np.ndarray:
    matrix = IDENTITY.copy()
    matrix[WARP] += share * (IDENTITY[SWEEP] - IDENTITY[WARP])
    return matrix
