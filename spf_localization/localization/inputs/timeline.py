"""Puts each scan in its place in time, with what the odometry says of the way there."""

import math
from dataclasses import dataclass

import numpy as np

from spf_localization.geometry import invert, local, squared_up
from spf_localization.localization.inputs.odometry_buffer import (
    TIME_JUMP_S,
    OdometryBuffer,
    Reading,
)
from spf_localization.localization.inputs.thinning import Sweep

_USUAL_PERIOD_S = 0.1
_BACKWARD_SCANS_OF_A_JUMP = 4


@dataclass(frozen=True, eq=False)
class Frame:
    """One step of the filter."""

    stamp_s: float
    elapsed_s: float
    sweep: Sweep
    # By odometry, where there is any: the pose, the move since the last frame, and the twist.
    T_odom_base: np.ndarray | None = None
    T_last_base: np.ndarray | None = None
    twist: np.ndarray | None = None
    time_jumped: bool = False


def twist_between(T_first: np.ndarray, T_second: np.ndarray, elapsed_s: float) -> np.ndarray:
    """The steady motion, in the first pose's frame, that leads to the second."""
    return local(np.eye(4), invert(T_first) @ T_second) / elapsed_s


class Timeline:
    """Tells a stray stamp from a real jump back in time."""

    def __init__(self) -> None:
        self.odometry = OdometryBuffer()
        self._last_s: float | None = None
        self._last_reading: Reading | None = None
        self._period_s = _USUAL_PERIOD_S
        self._backward_scans = 0

    def advance(self, stamp_s: float, sweep: Sweep, use_odometry: bool) -> Frame | None:
        """The next frame, or None for a scan that is a duplicate or out of order."""
        elapsed_s = self._period_s if self._last_s is None else stamp_s - self._last_s
        if not math.isfinite(stamp_s) or elapsed_s == 0:
            return None
        jumped = elapsed_s < 0
        if jumped:
            self._backward_scans += 1
            near = -elapsed_s <= max(TIME_JUMP_S, 2.5 * self._period_s)
            if near and self._backward_scans < _BACKWARD_SCANS_OF_A_JUMP:
                return None
            elapsed_s, self._last_reading = _USUAL_PERIOD_S, None
        self._last_s, self._period_s, self._backward_scans = stamp_s, elapsed_s, 0

        last, now = self._last_reading, self.odometry.at(stamp_s) if use_odometry else None
        self._last_reading = now
        if now is None:
            return Frame(stamp_s, elapsed_s, sweep, time_jumped=jumped)
        T_last_base = None
        if last and last.epoch == now.epoch:
            T_last_base = squared_up(invert(last.T_odom_base) @ now.T_odom_base)
        twist = self._twist(stamp_s, sweep)
        self.odometry.forget_before(stamp_s - 1)
        return Frame(stamp_s, elapsed_s, sweep, now.T_odom_base, T_last_base, twist, jumped)

    def _twist(self, stamp_s: float, sweep: Sweep) -> np.ndarray | None:
        """Over the sweep or, where the odometry does not reach so far, just before the stamp."""
        for first_s, last_s in (sweep.span_s, (-_USUAL_PERIOD_S, 0.0)):
            if last_s - first_s > 0.01:
                first, last = (self.odometry.at(stamp_s + t) for t in (first_s, last_s))
                if first and last and first.epoch == last.epoch:
                    return twist_between(first.T_odom_base, last.T_odom_base, last_s - first_s)
        return None
