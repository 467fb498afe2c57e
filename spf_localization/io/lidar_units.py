"""Tells apart LiDARs that share a topic and a frame, as several Livox units do."""

import statistics
from collections import deque
from typing import Any

_RECENT_CLOUDS = 24
_MAX_UNITS = 8
_PROBE_BYTES = 4096
# Without point times, only clouds stamped this close together are known to overlap.
_INSTANT_S = 0.002


def fingerprint(data: Any) -> int:
    """A number that only a copy of a cloud's bytes shares."""
    return hash((len(data), bytes(data[:: 1 + 2 * (len(data) // _PROBE_BYTES)])))


class LidarUnits:
    """One LiDAR's sweeps follow each other, so sweeps that keep overlapping come from several."""

    def __init__(self, name: str) -> None:
        self._name = name
        # Each recent cloud's stamp and fingerprint, and its unit's index.
        self._recent: deque[tuple[float, int, int]] = deque(maxlen=_RECENT_CLOUDS)

    def name_of(self, stamp_s: float, data: Any, sweep_s: float) -> str:
        """The name of the unit that a cloud with these bytes is from. They take turns."""
        key = fingerprint(data)
        unit = next((old[2] for old in self._recent if old[:2] == (stamp_s, key)), None)
        if unit is None:
            stamps_s, half_s = [old[0] for old in self._recent], max(sweep_s / 2, _INSTANT_S)
            stamps_s.append(stamp_s)
            count = statistics.median_low(
                sum(-half_s <= other_s - own_s < half_s for other_s in stamps_s)
                for own_s in stamps_s
            )
            turns = {old[2]: turn for turn, old in enumerate(self._recent)}
            unit = min(range(min(count, _MAX_UNITS)), key=lambda index: turns.get(index, -1))
            self._recent.append((stamp_s, key, unit))
        return f"{self._name}, unit {unit + 1}" if unit else self._name
