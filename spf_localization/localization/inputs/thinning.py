"""Turns clouds into the few well-spread points that the filter works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.firing_order import inferred_times
from spf_localization.localization.types import Scan
from spf_localization.mapping.hashing import mixed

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


class Cloud(NamedTuple):
    """One scan's valid (4, M) points in the base frame, as in `ThinnedScan`."""

    points: np.ndarray
    T_base_sensor: np.ndarray
    sensor: str
    fingerprint: int
    times_are_given: bool

    @property
    def origin_m(self) -> np.ndarray:
        """Where its rays start."""
        return self.T_base_sensor[:3, 3]


@dataclass(frozen=True, eq=False)
class ThinnedScan:
    """(4, M) float32 points: rows of x, y, z in the base frame, and the time after the stamp."""

    # The points to match come first, and then further ones for the local map.
    dense: np.ndarray
    count: int
    # (3, count): where each matched point's ray starts.
    origins: np.ndarray
    # The first LiDAR's mount, and whether any driver gave the times.
    T_base_sensor: np.ndarray
    times_are_given: bool

    @cached_property
    def points(self) -> np.ndarray:
        """The points to match."""
        return np.ascontiguousarray(self.dense[:, : self.count])

    @cached_property
    def far_points(self) -> np.ndarray:
        """The points to match that lie `beyond_body`."""
        return self.beyond_body(self.points)

    def beyond_body(self, points: np.ndarray) -> np.ndarray:
        """Those of its (4, M) points that are too far from the sensor to belong to the robot."""
        if not self.count:
            return points
        is_far, count = _is_beyond(points, self.origins)
        return points if count == len(is_far) else points.compress(is_far, axis=1)

    @property
    def usable(self) -> bool:
        """Whether there are enough points to say anything."""
        return self.count >= MIN_POINTS

    @property
    def is_enclosed(self) -> bool:
        """Whether all that it shows is near enough to move with the robot, as a lift does."""
        return self.usable and self.far_points.shape[1] < MIN_POINTS

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """The first and last time offset."""
        return time_span_s(self.dense) if self.count else (0.0, 0.0)


@compiled
def time_span_s(points: np.ndarray) -> tuple[float, float]:
    """The first and last time of (4, M) points, of which there is at least one."""
    first_s = last_s = points[3, 0]
    for k in range(points.shape[1]):
        first_s, last_s = min(first_s, points[3, k]), max(last_s, points[3, k])
    return first_s, last_s


def untimed(points: np.ndarray) -> np.ndarray:
    """(4, M) points as if all had been measured at the stamp."""
    at_once = points.copy()
    at_once[3] = 0
    return at_once


def subsample(points: np.ndarray, count: int) -> np.ndarray:
    """About `count` of the columns, evenly spaced."""
    return np.ascontiguousarray(points[:, :: max(1, round(points.shape[1] / count))])


def spread(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` of the (4, M) points that are evenly spread through space."""
    return _spread(points, count, count)[0]


def decode_budget(config: Config) -> int:
    """How many of a cloud's points are worth decoding."""
    return _DECODED_PER_KEPT * max(config.scan_points, 1200)


def fingerprint(scan: Scan) -> int:
    """A number that only a copy of the scan's points shares."""
    points = scan.points_sensor
    return hash((len(points), points[:: 1 + 2 * (len(points) // 1000)].tobytes()))


def in_base_frame(
    scans: Sequence[MountedScan], config: Config, sweep_s: float | None = None
) -> list[Cloud]:
    """The scans' valid points, timed from the first one's stamp.

    With `sweep_s`, points that come with no times get them from their order, if it shows any.
    """
    clouds = []
    for scan, mount in scans:
        offsets_s = scan.offsets_s if config.deskew else None
        if config.deskew and offsets_s is None and sweep_s:
            offsets_s = inferred_times(scan.points_sensor, sweep_s, config.sweep_stamp)
        points = _in_base_frame(scan.points_sensor, offsets_s, mount, config)
        if scan is not scans[0][0]:
            points[3] += scan.stamp_s - scans[0][0].stamp_s
        key = fingerprint(scan) + points.shape[1]
        clouds.append(Cloud(points, mount, scan.sensor, key, scan.offsets_s is not None))
    return clouds


def span_of(clouds: Sequence[Cloud]) -> tuple[float, float]:
    """The first and last time offset."""
    ends_s = [end_s for c in clouds if c.points.size for end_s in time_span_s(c.points)]
    return min(ends_s, default=0.0), max(ends_s, default=0.0)


def thin(scans: Sequence[MountedScan], config: Config) -> ThinnedScan:
    """`thinned_from` for scans as they come."""
    return thinned_from(in_base_frame(scans, config), config)


def thinned_from(clouds: Sequence[Cloud], config: Config) -> ThinnedScan:
    """Merge clouds, and keep `scan_points` of them spread through space."""
    parts = [cloud.points for cloud in clouds] or [np.empty((4, 0), np.float32)]
    points = parts[0] if len(parts) == 1 else np.hstack(parts)
    kept, count = _spread(points, config.scan_points, _DENSE_PER_KEPT * config.scan_points)
    origins, first, columns = np.empty((3, count), np.float32), 0, 0
    for cloud in clouds:
        columns += cloud.points.shape[1]
        last = kept[:count].searchsorted(columns)
        origins[:, first:last], first = cloud.T_base_sensor[:3, 3:], last
    return ThinnedScan(
        points.take(kept, axis=1),
        count,
        origins,
        clouds[0].T_base_sensor if clouds else np.eye(4),
        any(cloud.times_are_given for cloud in clouds),
    )


def _in_base_frame(
    points_sensor: np.ndarray, offsets_s: np.ndarray | None, mount: np.ndarray, config: Config
) -> np.ndarray:
    times_s = np.zeros(len(points_sensor)) if offsets_s is None else offsets_s
    arrays = _plain(points_sensor, np.float32), _plain(times_s, np.float32), _plain(mount, float)
    return _valid_points(*arrays, config.min_range_m, config.max_range_m)


def _plain(values: np.ndarray, kind: type) -> np.ndarray:
    """The values as the one kind of array for which the loops are compiled."""
    if values.dtype == kind and values.flags.carray:
        return values
    with np.errstate(over="ignore"):
        return np.array(values, kind, order="C")


@compiled
def _is_beyond(points: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, int]:
    """Which points lie beyond the body round the first origin, and how many do."""
    x, y, z = origins[0, 0], origins[1, 0], origins[2, 0]
    is_far, count = np.empty(points.shape[1], np.bool_), 0
    for k in range(len(is_far)):
        range2 = (points[0, k] - x) ** 2 + (points[1, k] - y) ** 2 + (points[2, k] - z) ** 2
        is_far[k] = range2 > BODY_RADIUS_M**2
        count += is_far[k]
    return is_far, count


@compiled
def _valid_points(
    points: np.ndarray, times_s: np.ndarray, mount: np.ndarray, min_m: float, max_m: float
) -> np.ndarray:
    """The (4, M) points within range, moved by the mount. Times that are no sweep's become zero."""
    rows, are_valid = np.empty((4, len(points)), np.float32), np.empty(len(points), np.bool_)
    flat, count, wild = points.ravel(), 0, 0
    for i in range(3):
        a, b, c, shift_m = mount[i, 0], mount[i, 1], mount[i, 2], mount[i, 3]
        for n in range(len(points)):
            rows[i, n] = a * flat[3 * n] + b * flat[3 * n + 1] + c * flat[3 * n + 2] + shift_m
    for n in range(len(points)):
        range2 = flat[3 * n] ** 2 + flat[3 * n + 1] ** 2 + flat[3 * n + 2] ** 2
        are_valid[n] = is_valid = (min_m**2 < range2) & (range2 <= max_m**2)
        count, wild = count + is_valid, wild + (is_valid & (not abs(times_s[n]) <= _MAX_SWEEP_S))
    for n in range(len(points)):
        rows[3, n] = 0 if wild else times_s[n]
    if count == len(points):
        return rows
    # A point that is left out is overwritten by the next, or by the next row's first.
    valid, place = np.empty(4 * count + 1, np.float32), np.uint64(0)
    for i in range(4):
        for n in range(len(points)):
            valid[place] = rows[i, n]
            place += np.uint64(are_valid[n])
    return valid[:-1].reshape(4, count)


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
    fresh, slots = np.empty(count + 1, np.uint32), np.empty(count, np.uint32)
    per_m = 1 / _COARSEST_CELL_M
    left = budget
    for level in range(1, _LEVELS + 1):
        for n in range(count):
            key = int(points[0, n] * per_m + 1e5) << 42 | int(points[1, n] * per_m + 1e5) << 21
            slots[n] = mixed(key | int(points[2, n] * per_m + 1e5)) & mask
        found = 0
        for n in range(count):
            fresh[np.uint64(found)] = n
            found += (seen[slots[n]] != level) & ~chosen[n]
            seen[slots[n]] = level
        taken = min(found, left)
        for i in range(taken):
            chosen[fresh[int((i * found + 0.5) / taken)]] = True
        per_m *= 2
        left -= taken
        if left == 0:
            break
    kept = np.empty(min(count, dense_budget) + 1, np.int64)
    matched = others = 0
    for n in range(count):
        kept[np.uint64(matched)] = fresh[np.uint64(others)] = n
        matched += chosen[n]
        others += not chosen[n]
    extra = len(kept) - 1 - matched
    for i in range(extra):
        kept[matched + i] = fresh[int((i * others + 0.5) / extra)]
    return kept[:-1], matched
