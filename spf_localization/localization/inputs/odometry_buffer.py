"""Recent odometry, checked and looked up by time. One thread may add while another reads."""

import bisect
import math
import threading
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import interpolate, invert, is_pose, local, squared_up

# Stamps that go back further than this are a looping bag; less is a message out of order.
TIME_JUMP_S = 1.0
_MAX_GAP_S = 1.5
_EXTRAPOLATION_S = 0.15
_MAX_SAMPLES = 20_000
# What a robot can do, in metres and radians: its speed, and a crash's acceleration. Stamps jitter,
# so a move may also be twice the last one, and this much more.
_MAX_SPEED = (70.0, 35.0)
_MAX_ACCELERATION = (50.0, 100.0)
_JITTER = 0.2
# Tyres brake at 1 g at most.
_MAX_BRAKING_M_S2 = 10.0
_CRAWL_M_S = 0.1
# A driver may send one pose several times, for up to this long.
_REPEAT_S = 0.099
USUAL_SWEEP_S = 0.1
_IDENTITY = np.eye(4)
_ANY_MOVE = (math.inf, math.inf, 1.0)


class OdometryReading(NamedTuple):
    """Poses of different epochs are not comparable: the odometry jumped in between."""

    T_odom_base: np.ndarray
    epoch: int
    # When the pose last changed, and whether it did so too fast for the robot to have stopped.
    changed_s: float
    was_fast: bool


class WheelMotion(NamedTuple):
    """What the odometry says of one step. A part that it does not cover is None."""

    reading: OdometryReading
    T_last_base: np.ndarray | None
    # The mean twist over an interval round the stamp.
    twist: np.ndarray | None
    twist_span_s: tuple[float, float]
    # Whether its height stays the same, as that of odometry which takes the ground to be flat.
    is_planar: bool
    has_jumped: bool
    # Whether its pose repeats to the last bit, and began to do so at speed.
    repeats: bool
    stopped_dead: bool


class OdometryBuffer:
    """Unusable poses are dropped, so whatever comes out is finite."""

    def __init__(self) -> None:
        self._stamps_s: list[float] = []
        self._readings: list[OdometryReading] = []
        # The distance, the angle and the duration of the last move.
        self._last_move = _ANY_MOVE
        self._lock = threading.Lock()

    @property
    def newest_s(self) -> float | None:
        """The latest stamp, if there is any."""
        with self._lock:
            return self._stamps_s[-1] if self._stamps_s else None

    def add(self, stamp_s: float, T_odom_base: np.ndarray) -> None:
        """Take in one pose."""
        if not (math.isfinite(stamp_s) and is_pose(T_odom_base)):
            return
        pose = np.array(T_odom_base, float)
        with self._lock:
            reading = OdometryReading(pose, 0, stamp_s, False)
            if self._stamps_s:
                elapsed_s = stamp_s - self._stamps_s[-1]
                if -TIME_JUMP_S <= elapsed_s <= 0:
                    return
                if elapsed_s < 0:
                    reading = reading._replace(epoch=self._readings[-1].epoch + 1)
                    self._stamps_s, self._readings, self._last_move = [], [], _ANY_MOVE
                else:
                    reading = self._next_reading(pose, stamp_s, elapsed_s)
            self._stamps_s.append(stamp_s)
            self._readings.append(reading)
            if len(self._stamps_s) > _MAX_SAMPLES:
                del self._stamps_s[: _MAX_SAMPLES // 2], self._readings[: _MAX_SAMPLES // 2]

    def forget_before(self, stamp_s: float) -> None:
        """Drop what no later look-up needs."""
        with self._lock:
            old = max(bisect.bisect(self._stamps_s, stamp_s) - 2, 0)
            del self._stamps_s[:old], self._readings[:old]

    def at(self, stamp_s: float) -> OdometryReading | None:
        """The pose at a time, or None where the odometry is silent or jumped."""
        with self._lock:
            stamps_s, readings = self._stamps_s, self._readings
            after = min(max(bisect.bisect(stamps_s, stamp_s), 1), len(stamps_s) - 1)
            if after < 0:
                return None
            for index in (after, after - 1):
                if abs(stamps_s[index] - stamp_s) < 1e-3:
                    return readings[index]
            first_s, last_s = stamps_s[after - 1], stamps_s[after]
            first, last = readings[after - 1], readings[after]
        outside_s = max(first_s - stamp_s, stamp_s - last_s)
        if first_s == last_s or first.epoch != last.epoch or outside_s > _EXTRAPOLATION_S:
            return None
        if last_s - first_s > _MAX_GAP_S or outside_s > 30 * (last_s - first_s):
            return None
        fraction = (stamp_s - first_s) / (last_s - first_s)
        return last._replace(T_odom_base=interpolate(first.T_odom_base, last.T_odom_base, fraction))

    def motion(
        self, last: OdometryReading | None, stamp_s: float, span_s: tuple[float, float]
    ) -> WheelMotion | None:
        """The step from an earlier reading to a stamp, and the sweep round it. None if silent."""
        if (now := self.at(stamp_s)) is None:
            return None
        T_last_base, twist, T_base_odom = None, None, invert(now.T_odom_base)
        if last and last.epoch == now.epoch:
            T_last_base = squared_up(invert(last.T_odom_base) @ now.T_odom_base)
        end, end_s = now, stamp_s
        # If the odometry does not reach the sweep's end yet, the twist before the stamp will do.
        for twist_span_s in (span_s, (-USUAL_SWEEP_S, 0.0)):
            if (duration_s := twist_span_s[1] - twist_span_s[0]) > 0.01:
                first, second = (self.at(stamp_s + t) if t else now for t in twist_span_s)
                if first and second and first.epoch == second.epoch:
                    ends = local(_IDENTITY, T_base_odom @ [first.T_odom_base, second.T_odom_base])
                    twist = (ends[1] - ends[0]) / duration_s
                    end, end_s = second, stamp_s + twist_span_s[1]
                    break
        return WheelMotion(
            now,
            T_last_base,
            twist,
            twist_span_s,
            is_planar=last is not None and abs(last.T_odom_base - now.T_odom_base)[2, 3] < 1e-6,
            has_jumped=last is not None and last.epoch != now.epoch,
            repeats=end_s - end.changed_s > _REPEAT_S,
            stopped_dead=end.was_fast,
        )

    def _next_reading(self, pose: np.ndarray, stamp_s: float, elapsed_s: float) -> OdometryReading:
        last = self._readings[-1]
        change = (pose - last.T_odom_base).ravel().tolist()
        # The second is the chord of the angle.
        moves = (
            math.hypot(*change[3:12:4]),
            math.hypot(*change[:3], *change[4:7], *change[8:11]) / math.sqrt(2),
        )
        if not any(moves):
            return last
        duration_s = min(stamp_s - last.changed_s, max(elapsed_s, _REPEAT_S))
        longer = max(duration_s / self._last_move[2], 1.0)
        # A power would raise on a wild stamp, where a product becomes infinite.
        elapsed2 = elapsed_s * elapsed_s
        limits = [
            _JITTER + min(speed * duration_s, 2 * longer * before + most * elapsed2 / 2)
            for speed, before, most in zip(
                _MAX_SPEED, self._last_move[:2], _MAX_ACCELERATION, strict=True
            )
        ]
        jumped = moves[0] > limits[0] or moves[1] > limits[1]
        self._last_move = (min(moves[0], limits[0]), min(moves[1], limits[1]), duration_s)
        stoppable_m_s = _CRAWL_M_S + _MAX_BRAKING_M_S2 * duration_s / 2
        was_fast = moves[0] > stoppable_m_s * duration_s
        return OdometryReading(pose, last.epoch + jumped, stamp_s, was_fast)
