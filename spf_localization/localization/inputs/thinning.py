"""Turns clouds into the few well-spread points that the filter works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled
from spf_localization.limits import MAX_SCAN_POINTS
from spf_localization.localization.config import Config
from spf_localization.localization.types import Scan

# A scan and its `T_base_sensor`.
MountedScan = tuple[Scan, np.ndarray]

MIN_POINTS = 40
# Returns this near may be the robot's own body or a lift's cabin, which move with the sensor.
BODY_RADIUS_M = 2.0
_DECODED_PER_KEPT = 7
# The local map is built from this many points for each one that is matched.
_DENSE_PER_KEPT = 3
_MAX_SWEEP_S = 1.0
_COARSEST_CELL_M = 0.8
_LEVELS = 5


@dataclass(frozen=True, eq=False)
class ThinnedScan:
    """(4, M) float32 points: rows of x, y, z in the base frame, and the time after the stamp."""

    # The points to match come first, and then further ones for the local map.
    dense: np.ndarray
    count: int
    # (3, count): where each matched point's ray starts.
    origins: np.ndarray

    @cached_property
    def points(self) -> np.ndarray:
        """The points to match."""
        return np.ascontiguousarray(self.dense[:, : self.count])

    def untimed(self) -> "ThinnedScan":
        """The same points, as if all had been measured at the stamp."""
        dense = self.dense.copy()
        dense[3] = 0
        return ThinnedScan(dense, self.count, self.origins)

    def beyond_body(self, points: np.ndarray) -> np.ndarray:
        """Those of its (4, M) points that are too far from the sensor to belong to the robot."""
        rays = points[:3] - self.origins[:, :1] if self.count else points[:3]
        return points.compress(np.einsum("ik,ik->k", rays, rays) > BODY_RADIUS_M**2, axis=1)

    @property
    def usable(self) -> bool:
        """Whether there are enough points to say anything."""
        return self.count >= MIN_POINTS

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """The first and last time offset."""
        times_s = self.dense[3]
        return (float(times_s.min()), float(times_s.max())) if self.count else (0.0, 0.0)


def subsample(points: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the columns, evenly spaced."""
    return np.ascontiguousarray(points[:, :: max(1, round(points.shape[1] / count))])


def decode_budget(config: Config) -> int:
    """How many of a cloud's points are worth decoding."""
    return _DECODED_PER_KEPT * max(config.scan_points, 1200)


def merged_points(clouds: Sequence[MountedScan], config: Config) -> tuple[np.ndarray, np.ndarray]:
    """The clouds' (4, M) valid points, timed from the first one's stamp, and where each ends."""
    parts = [_in_base_frame(scan, mount, clouds[0][0].stamp_s, config) for scan, mount in clouds]
    ends = np.cumsum([part.shape[1] for part in parts])
    return parts[0] if len(parts) == 1 else np.hstack(parts), ends


def thin(clouds: Sequence[MountedScan], config: Config) -> ThinnedScan:
    """Merge clouds, and keep `scan_points` of them spread through space."""
    points, ends = merged_points(clouds, config)
    kept, count = _spread(points, config.scan_points, _DENSE_PER_KEPT * config.scan_points)
    origins = np.array([mount[:3, 3] for _, mount in clouds], np.float32).T
    sensors = ends.searchsorted(kept[:count], "right")
    return ThinnedScan(points.take(kept, axis=1), count, origins.take(sensors, axis=1))


def _in_base_frame(
    scan: Scan, T_base_sensor: np.ndarray, stamp_s: float, config: Config
) -> np.ndarray:
    shape = np.shape(scan.points_sensor)
    if len(shape) != 2 or shape[1] != 3 or shape[0] > MAX_SCAN_POINTS:
        raise InputError(f"a scan has shape {shape}: pass (N, 3) with N up to {MAX_SCAN_POINTS:,}")
    if scan.offsets_s is not None and np.shape(scan.offsets_s) != shape[:1]:
        raise InputError("a scan's offsets_s do not match its points: pass one for each, or None")
    timed = config.deskew and scan.offsets_s is not None
    rows = _valid_points(
        np.require(scan.points_sensor, np.float32, ["C", "W"]),
        np.require(scan.offsets_s if timed else np.zeros(shape[0]), np.float32, ["C", "W"]),
        np.require(T_base_sensor, float, ["C", "W"]),
        config.min_range_m,
        config.max_range_m,
    )
    if not np.abs(rows[3]).max(initial=0) <= _MAX_SWEEP_S:
        rows[3] = 0
    rows[3] += scan.stamp_s - stamp_s
    return rows


@compiled
def _valid_points(
    points: np.ndarray, times_s: np.ndarray, mount: np.ndarray, min_m: float, max_m: float
) -> np.ndarray:
    """The (4, M) points within range, moved by the mount."""
    valid = np.empty(len(points), np.int64)
    count = 0
    for n in range(len(points)):
        range2 = points[n, 0] ** 2 + points[n, 1] ** 2 + points[n, 2] ** 2
        valid[count] = n
        count += min_m**2 < range2 <= max_m**2
    rows = np.empty((4, count), np.float32)
    for k in range(count):
        x, y, z = points[valid[k], 0], points[valid[k], 1], points[valid[k], 2]
        for i in range(3):
            rows[i, k] = mount[i, 0] * x + mount[i, 1] * y + mount[i, 2] * z + mount[i, 3]
        rows[3, k] = times_s[valid[k]]
    return rows


@compiled
def _spread(points: np.ndarray, budget: int, dense_budget: int) -> tuple[np.ndarray, int]:
    """Indices of one point per coarse cell, then per finer cell until the budget is spent.

    An even sample of the other points follows. Also returns how many come before that.
    """
    count = points.shape[1]
    # A collision only costs a point that another replaces, so the table needs no keys.
    mask = (1 << int(np.log2(8 * count + 1) + 1)) - 1
    seen = np.zeros(mask + 1, np.uint8)
    chosen = np.zeros(count, np.bool_)
    fresh = np.empty(count + 1, np.int64)
    per_m = 1 / _COARSEST_CELL_M
    left = budget
    for level in range(1, _LEVELS + 1):
        found = 0
        for n in range(count):
            key = int(points[0, n] * per_m + 1e5) << 42 | int(points[1, n] * per_m + 1e5) << 21
            key |= int(points[2, n] * per_m + 1e5)
            slot = ((key ^ (key >> 29)) * -7046029254386353131 >> 32) & mask
            fresh[found] = n
            found += (seen[slot] != level) & ~chosen[n]
            seen[slot] = level
        taken = min(found, left)
        for i in range(taken):
            chosen[fresh[i * found // taken]] = True
        per_m *= 2
        left -= taken
        if left == 0:
            break
    kept = np.empty(min(count, dense_budget) + 1, np.int64)
    matched = others = 0
    for n in range(count):
        kept[matched] = fresh[others] = n
        matched += chosen[n]
        others += not chosen[n]
    extra = len(kept) - 1 - matched
    for i in range(extra):
        kept[matched + i] = fresh[i * others // extra]
    return kept[:-1], matched
