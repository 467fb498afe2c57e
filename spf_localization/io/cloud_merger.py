"""Groups the clouds of several LiDARs into the steps of one filter."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Generic, NamedTuple, TypeVar

from spf_localization.io.files import printable

_log = logging.getLogger(__name__)

Cloud = TypeVar("Cloud")

_USUAL_PERIOD_S = 0.1
# The stamps of one step lie at most this far apart.
_MAX_SPREAD_S = 0.5
# A step waits for the clouds that are due within this share of its first sensor's period.
_WINDOW_PERIODS = 0.75
# A sensor that has been silent for this many of its periods is not waited for.
_SILENT_PERIODS = 2.5
_MAX_LATE_CLOUDS = 16


@dataclass
class _Sensor:
    stamp_s: float
    period_s: float = _USUAL_PERIOD_S
    last_gap_s: float = float("inf")

    def is_due(self, start_s: float, window_s: float) -> bool:
        running = start_s - self.stamp_s < _SILENT_PERIODS * self.period_s
        return running and self.stamp_s + self.period_s <= start_s + window_s


class _Entry(NamedTuple):
    sensor: str
    stamp_s: float
    cloud: object


class CloudMerger(Generic[Cloud]):
    """Takes clouds as they arrive and gives steps: lists of clouds, the newest stamp first.

    A step is complete when every sensor that is due has a cloud in it, or when one of them sends
    its next. So a lone sensor never waits, and one that stops delays two steps by one period.
    A cloud that comes too late for its own step goes with the next. Stamps are on one clock.
    """

    def __init__(self) -> None:
        self._sensors: dict[str, _Sensor] = {}
        self._open: list[_Entry] = []
        self._late: list[_Entry] = []
        self._step_s = -float("inf")
        self._warn_once = cache(_log.warning)

    @property
    def sensors(self) -> list[str]:
        """Every sensor that has sent a cloud."""
        return list(self._sensors)

    def add(self, sensor: str, stamp_s: float, cloud: Cloud) -> list[list[Cloud]]:
        """Take in a cloud, and return the steps that it completes. Name a sensor by its frame."""
        advanced = self._note(sensor, stamp_s)
        steps = []
        if any(e.sensor == sensor or stamp_s - e.stamp_s > _MAX_SPREAD_S for e in self._open):
            steps = self.flush()
        entry = _Entry(sensor, stamp_s, cloud)
        if not advanced and self._open and self._open[0].stamp_s - stamp_s > _MAX_SPREAD_S:
            # Time has jumped back: the open step is the last of the old lap.
            steps = self.flush()
        late = advanced and stamp_s <= self._step_s and len(self._late) < _MAX_LATE_CLOUDS
        if late and not self._open:
            self._late.append(entry)
            return steps
        self._open.append(entry)
        return steps if self._is_waiting() else steps + self.flush()

    def flush(self) -> list[list[Cloud]]:
        """The open step, if there is one, without waiting any longer."""
        if not self._open:
            return []
        entries = sorted(self._open, key=lambda entry: -entry.stamp_s) + self._late
        self._open = []
        self._late = []
        self._step_s = entries[0].stamp_s
        step: list = []
        for entry in entries:
            if abs(self._step_s - entry.stamp_s) <= _MAX_SPREAD_S:
                step.append(entry.cloud)
            else:
                self._warn_once(
                    f"{printable(entry.sensor, 100)} has clouds stamped over {_MAX_SPREAD_S} s "
                    "from the other LiDARs': they are left out. Put the LiDARs on one clock"
                )
        return [step]

    def _note(self, sensor: str, stamp_s: float) -> bool:
        """Update the sensor's period. Returns whether its stamps have moved forward."""
        known = self._sensors.get(sensor)
        if known is None:
            self._sensors[sensor] = _Sensor(stamp_s)
            return True
        elapsed_s = stamp_s - known.stamp_s
        known.stamp_s = stamp_s
        if elapsed_s > 0:
            # One gap does not make a sensor slow.
            known.period_s = min(elapsed_s, known.last_gap_s)
            known.last_gap_s = elapsed_s
        return elapsed_s > 0

    def _is_waiting(self) -> bool:
        first = self._open[0]
        window_s = _WINDOW_PERIODS * self._sensors[first.sensor].period_s
        missing = self._sensors.keys() - {entry.sensor for entry in self._open}
        return any(self._sensors[name].is_due(first.stamp_s, window_s) for name in missing)
