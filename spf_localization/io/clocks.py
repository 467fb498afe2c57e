"""Relates the clocks of sensors, from the times at which their messages arrive."""

import logging
import math
import threading
from dataclasses import dataclass

from spf_localization.io.files import printable

_log = logging.getLogger(__name__)

# The clock that arrival times are read from: a node's ROS time, or a bag's log time.
ARRIVAL = "the ROS clock"
# No message is under way for this long, so a larger difference means another clock.
MAX_LATENCY_S = 10.0
# How fast two crystals may drift apart.
_MAX_DRIFT = 1e-4
# This many messages in a row with another lag mean that the clock was set. Fewer are strays.
_MESSAGES_OF_A_JUMP = 3
_JUMP_S = 1.0


@dataclass
class _Lag:
    """A stream's arrival time minus its stamp, for the messages that were quickest."""

    value_s: float
    arrival_s: float
    strays: int = 0

    def add(self, lag_s: float, arrival_s: float) -> None:
        self.strays = self.strays + 1 if abs(lag_s - self.value_s) > _JUMP_S else 0
        if not self.strays:
            drift_s = _MAX_DRIFT * abs(arrival_s - self.arrival_s)
            self.value_s = min(lag_s, self.value_s + drift_s)
        elif self.strays == _MESSAGES_OF_A_JUMP:
            self.value_s = lag_s
            self.strays = 0
        self.arrival_s = arrival_s


class Clocks:
    """Finds which streams share a clock, and the offsets between the others. Thread-safe.

    Streams that have once agreed stay on one clock, so that a looping bag or a backlog moves no
    stamp. They all get the very same offset, which keeps a LiDAR and its own IMU in step.
    """

    def __init__(self) -> None:
        self._lags = {ARRIVAL: _Lag(0.0, 0.0)}
        self._clock_of = {ARRIVAL: {ARRIVAL}}
        self._reported: set[tuple[str, str]] = set()
        self._lock = threading.RLock()

    def observe(self, stream: str, stamp_s: float, arrival_s: float) -> None:
        """Take in a message. A cloud counts from its sweep's end: add `PointTimes.sweep_end_s`."""
        lag_s = arrival_s - stamp_s
        if not math.isfinite(lag_s):
            return
        with self._lock:
            lag = self._lags.setdefault(stream, _Lag(lag_s, arrival_s))
            lag.add(lag_s, arrival_s)
            self._clock_of.setdefault(stream, {stream})
            for other, other_lag in self._lags.items():
                if abs(other_lag.value_s - lag_s) <= MAX_LATENCY_S:
                    self.join(stream, other)

    def join(self, stream: str, other: str) -> None:
        """Put two streams that have been observed on one clock for good."""
        with self._lock:
            if other not in self._clock_of[stream]:
                clock = self._clock_of[stream] | self._clock_of[other]
                self._clock_of.update(dict.fromkeys(clock, clock))

    def offset_s(self, stream: str, reference: str = ARRIVAL) -> float:
        """What to add to a stream's stamps to have them on the reference stream's clock.

        It is exactly 0 if they share a clock, or if either has not been observed.
        The first offset between two streams is reported.
        """
        with self._lock:
            if reference not in self._lags or reference in self._clock_of.get(stream, [reference]):
                return 0.0
            offset_s = self._clock_lag_s(stream) - self._clock_lag_s(reference)
            if (stream, reference) not in self._reported:
                self._reported.add((stream, reference))
                _log.warning(
                    "%s and %s are stamped on clocks %s s apart: the offset is taken from arrival "
                    "times. For the best accuracy, set the sensor's driver to ROS time",
                    printable(stream, 100),
                    printable(reference, 100),
                    f"{abs(offset_s):,.1f}",
                )
            return offset_s

    def _clock_lag_s(self, stream: str) -> float:
        """The least lag on the stream's clock, leaving out streams that stopped before a jump."""
        own_s = self._lags[stream].value_s
        lags_s = (self._lags[name].value_s for name in self._clock_of[stream])
        return min(lag_s for lag_s in lags_s if abs(lag_s - own_s) <= _JUMP_S)
