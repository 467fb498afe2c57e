"""Works out the unit and origin of a LiDAR's per-point times."""

import logging
import math
from collections import Counter
from enum import Enum

import numpy as np

from spf_localization.io.files import printable

_log = logging.getLogger(__name__)

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
# A sweep lasts between these. They are under 1,000 times apart, so at most one unit fits.
_MIN_SWEEP_S = 2e-3
_MAX_SWEEP_S = 0.5
_USUAL_SWEEP_S = 0.1
# The convention is final once this many clouds have shown it.
_DECIDING_CLOUDS = 5
# Points that are this few, or lie this close to one heading, may really share one moment.
_NARROW_POINTS = 50
_NARROW_HALF_ANGLE_RAD = math.radians(15)


class _Origin(Enum):
    RELATIVE = "from the header stamp"
    ABSOLUTE = "on the header's clock"
    OTHER_CLOCK = "on another clock than the header"


def sweep_unit_s(span: float) -> float | None:
    """The unit in which point times that span this much last one sweep; None if there is none."""
    return next((unit for unit in _UNITS if _MIN_SWEEP_S < span * unit <= _MAX_SWEEP_S), None)


class PointTimes:
    """One LiDAR's time convention, decided by its first clouds and then kept.

    The decision and any fault are logged once, under the sensor's name. Without one, nothing is.
    """

    def __init__(self, sensor: str = "") -> None:
        self._sensor = printable(sensor, 100)
        self._votes: Counter[tuple[float, _Origin]] = Counter()
        self._logged: set[str] = set()
        # How long after its header stamp the last sweep ended, and how long it took if that shows.
        self.sweep_end_s = _USUAL_SWEEP_S
        self.sweep_s = 0.0

    @property
    def span_s(self) -> tuple[float, float]:
        """The last sweep's first and last time offset."""
        return self.sweep_end_s - self.sweep_s, self.sweep_end_s

    def offsets_s(
        self, field: str, times: np.ndarray, points: np.ndarray, stamp_s: float
    ) -> np.ndarray | None:
        """The raw values of a time field as seconds from the stamp; None if they are unusable."""
        if not field:
            self._log_once("has no per-point times: they are inferred where the points allow it")
            return None
        first = float(times.min())
        last = float(times.max())
        if max(self._votes.values(), default=0) < _DECIDING_CLOUDS:
            self._vote(field, first, last, points, stamp_s)
        if self._votes:
            unit_s, origin = max(self._votes, key=self._votes.__getitem__)
            origins = [origin, _Origin.OTHER_CLOCK]
        else:
            # A sliver of a sweep does not show its unit: take it as drivers most often mean it.
            unit_s = 1.0 if last - first <= _MAX_SWEEP_S else 1e-9
            origins = _origins(field, first * unit_s, last * unit_s, stamp_s)
        span_s = (last - first) * unit_s
        if not _MIN_SWEEP_S < span_s <= _MAX_SWEEP_S:
            if not _is_narrow(points):
                cause = "is all but constant" if span_s <= _MIN_SWEEP_S else "spans no sweep"
                self._log_once(f"has clouds whose point time `{field}` {cause}: it is ignored")
            return None
        fitting = _origins(field, first * unit_s, last * unit_s, stamp_s)
        origin = next(origin for origin in origins if origin in fitting)
        if origin is _Origin.OTHER_CLOCK:
            self._log_once(
                f"has its point time `{field}` in {_UNITS[unit_s]} {origin.value}: "
                "the stamp is taken as the first point's"
            )
            origin_s = first * unit_s
        else:
            origin_s = stamp_s if origin is _Origin.ABSOLUTE else 0.0
        self.sweep_end_s, self.sweep_s = last * unit_s - origin_s, span_s
        return (times * unit_s - origin_s).astype(np.float32)

    def _vote(
        self, field: str, first: float, last: float, points: np.ndarray, stamp_s: float
    ) -> None:
        unit_s = sweep_unit_s(last - first)
        if unit_s is None:
            return
        origins = _origins(field, first * unit_s, last * unit_s, stamp_s)
        # In a simulation's first moments every origin fits.
        if len(origins) == len(_Origin) and unit_s in (1.0, 1e-9):
            return
        if origins[0] is not _Origin.ABSOLUTE and _is_narrow(points):
            return
        self._votes[unit_s, origins[0]] += 1
        if self._votes[unit_s, origins[0]] == _DECIDING_CLOUDS:
            text = f"has its point time `{field}` in {_UNITS[unit_s]} {origins[0].value}"
            self._log_once(text, logging.INFO)

    def _log_once(self, text: str, level: int = logging.WARNING) -> None:
        if self._sensor and text not in self._logged:
            self._logged.add(text)
            _log.log(level, "%s %s", self._sensor, text)


def _origins(field: str, first_s: float, last_s: float, stamp_s: float) -> list[_Origin]:
    """The origins that put every point within a sweep of the stamp, likeliest first."""
    zeros_s = [(_Origin.RELATIVE, 0.0), (_Origin.ABSOLUTE, stamp_s)]
    fitting = [
        origin
        for origin, zero_s in (reversed(zeros_s) if "stamp" in field else zeros_s)
        if max(abs(first_s - zero_s), abs(last_s - zero_s)) <= _MAX_SWEEP_S
    ]
    return [*fitting, _Origin.OTHER_CLOCK]


def _is_narrow(points: np.ndarray) -> bool:
    """Whether the points are so few, or so close in azimuth, that they may share one time."""
    if len(points) < _NARROW_POINTS:
        return True
    spots = points[:: len(points) // _NARROW_POINTS].tolist()
    ahead_x, ahead_y, _ = map(sum, zip(*spots, strict=True))
    turns = (math.atan2(y * ahead_x - x * ahead_y, x * ahead_x + y * ahead_y) for x, y, _ in spots)
    return all(abs(turn) < _NARROW_HALF_ANGLE_RAD for turn in turns)
