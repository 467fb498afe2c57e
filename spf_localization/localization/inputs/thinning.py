"""Turns a scan into the few well-spread points that the filter works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled
from spf_localization.limits import MAX_SCAN_POINTS
from spf_localization.localization.config import Config
from spf_localization.localization.types import Scan

_DECODED_PER_KEPT = 7
_LEAST_POINTS = 40
_LONGEST_SWEEP_S = 1.0
_COARSEST_CELL_M = 0.8
_LEVELS = 5


@dataclass(frozen=True, eq=False)
class Sweep:
    """A thinned scan: (4, M) float32 rows of x, y, z in the moving base frame, and time offset."""

    points: np.ndarray
    sensor_in_base_m: np.ndarray

    def __len__(self) -> int:
        return self.points.shape[1]

    @property
    def usable(self) -> bool:
        """Whether there are enough points to say anything."""
        return len(self) >= _LEAST_POINTS

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """The first and last time offset."""
        times_s = self.points[3]
        return (float(times_s.min()), float(times_s.max())) if len(self) else (0.0, 0.0)

    @property
    def timed(self) -> bool:
        """Whether the points carry times, so that motion bends the scan."""
        return self.span_s[0] < self.span_s[1]

    def sensor_at(self, T_local_base: np.ndarray) -> np.ndarray:
        """Where the rays start."""
        return T_local_base[:3, :3] @ self.sensor_in_base_m + T_local_base[:3, 3]

    def thinned(self, count: int) -> np.ndarray:
        """About `count` of the points, evenly through the sweep."""
        return np.ascontiguousarray(self.points[:, :: max(1, round(len(self) / count))])


def decode_budget(config: Config) -> int:
    """How many of a cloud's points are worth decoding."""
    return _DECODED_PER_KEPT * max(config.scan_points, 1200)


def prepare(scan: Scan, T_base_sensor: np.ndarray, config: Config) -> Sweep:
    """Drop invalid, near and far returns, and keep `scan_points` spread through space."""
    shape = np.shape(scan.points_sensor)
    if len(shape) != 2 or shape[1] != 3 or shape[0] > MAX_SCAN_POINTS:
        raise InputError(f"a scan has shape {shape}: pass (N, 3) with N up to {MAX_SCAN_POINTS:,}")
    if scan.offsets_s is not None and np.shape(scan.offsets_s) != shape[:1]:
        raise InputError("a scan's offsets_s do not match its points: pass one for each, or None")
    points = np.require(scan.points_sensor, np.float32, ["C", "W"])
    kept = _spread(points, config.min_range_m, config.max_range_m, config.scan_points)
    rows = np.zeros((4, len(kept)), np.float32)
    rows[:3] = T_base_sensor[:3, :3] @ points.take(kept, axis=0).T + T_base_sensor[:3, 3:]
    if config.deskew and scan.offsets_s is not None:
        offsets_s = np.take(scan.offsets_s, kept)
        if (np.abs(offsets_s) <= _LONGEST_SWEEP_S).all():
            rows[3] = offsets_s
    return Sweep(rows, T_base_sensor[:3, 3].copy())


@compiled
def _spread(points: np.ndarray, min_range_m: float, max_range_m: float, budget: int) -> np.ndarray:
    """One point in each coarse cell, then in ever finer ones until the budget is spent."""
    valid, count = np.empty(len(points), np.int64), 0
    for n in range(len(points)):
        range2 = points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2
        valid[count] = n
        count += min_range_m**2 < range2 <= max_range_m**2
    # A collision only costs a point that another replaces, so the table needs no keys.
    mask = (1 << int(np.log2(8 * count + 1) + 1)) - 1
    seen = np.zeros(mask + 1, np.uint8)
    chosen, fresh = np.zeros(count, np.bool_), np.empty(count, np.int64)
    per_m, left = 1 / _COARSEST_CELL_M, budget
    for level in range(1, _LEVELS + 1):
        found = 0
        for i in range(count):
            n = valid[i]
            key = int(points[n, 0] * per_m + 1e5) << 42 | int(points[n, 1] * per_m + 1e5) << 21
            key |= int(points[n, 2] * per_m + 1e5)
            slot = ((key ^ (key >> 29)) * -7046029254386353131 >> 32) & mask
            fresh[found] = i
            found += (seen[slot] != level) & ~chosen[i]
            seen[slot] = level
        taken = min(found, left)
        for i in range(taken):
            chosen[fresh[i * found // taken]] = True
        per_m, left = 2 * per_m, left - taken
        if left == 0:
            break
    kept, found = np.empty(budget - left, np.int64), 0
    for i in range(count):
        if chosen[i]:
            kept[found] = valid[i]
            found += 1
    return kept
