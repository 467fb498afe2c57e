"""The view: one point for each piece of surface that was seen lately, however often."""

import math
from dataclasses import dataclass, field

import numpy as np

from spf_localization.geometry import invert
from spf_localization.jit import as_int32, compiled
from spf_localization.localization import se3
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.registration.pairs import transform
from spf_localization.mapping.hashing import empty_table, key_of, slot_of

# A piece is a cell of about a tenth of its range across, within these bounds.
_CELL_PER_RANGE = 0.1
_MIN_CELL_M = 0.5
_LEVELS = 4
_MAX_PIECES = 1500
# A beam is a cone of directions about one piece wide. This many span a face of a cube.
_BEAMS = round(2 / _CELL_PER_RANGE)
# A piece is dropped when the robot has gone this far, or odometry no longer places it this well.
_MEMORY_M = 20.0
_MAX_STD_M = 0.2
# Pieces that are dropped make room for new evidence only if the robot has moved about this far.
_NEW_VIEWPOINT_M = 5.0
# Rows of the pieces, after x, y and z.
_TIME, _ORIGIN, _VARIANCE, _TRAVELLED, _ROWS = 3, slice(4, 7), 7, 8, 9


@dataclass(frozen=True, eq=False)
class View:
    """Pieces in the current base frame. Those of the current scan come first."""

    pieces: np.ndarray = field(default_factory=lambda: np.empty((_ROWS, 0), np.float32))
    # Which of the current scan's points they are.
    scan_columns: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint32))

    @classmethod
    def of_rays(cls, points: np.ndarray, origins: np.ndarray) -> "View":
        """The view of deskewed (4, M) points that were seen from (3, M) origins, best first."""
        pieces = _as_pieces(points, origins, np.zeros((6, 6)))
        return cls(_merged(pieces, cls().pieces, np.zeros(3), False)[0])

    @property
    def points(self) -> np.ndarray:
        """(4, N) points. Only those of the current scan have times."""
        return self.pieces[:4]

    @property
    def origins(self) -> np.ndarray:
        """(3, N): where each piece was seen from."""
        return self.pieces[_ORIGIN]

    @property
    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the origins."""
        return self.points, self.origins

    def with_scan(self, scan_points: np.ndarray) -> "View":
        """The view with the current scan's (4, M) points deskewed another way."""
        pieces = self.pieces.copy()
        pieces[:4, : len(self.scan_columns)] = scan_points.take(self.scan_columns, axis=1)
        return View(pieces, self.scan_columns)

    def advanced(
        self, motion: Motion, continuous: bool, carried_m: float = 0.0
    ) -> tuple["View", float]:
        """The view after a scan, and the share of a whole new view that the step amounts to.

        The prior map shows a move of `carried_m` that the odometry missed.
        """
        step, thinned = motion.step, motion.thinned
        step_m = math.hypot(*step.T_last_base[:3, 3].tolist())
        old = _carried(self.pieces, invert(step.T_last_base), step.drift, step_m)
        new = _as_pieces(step.points, thinned.origins, step.twist_covariance)
        sensor_m = thinned.T_base_sensor[:3, 3].copy()
        pieces, scan_columns, dropped = _merged(new, old, sensor_m, bool(continuous))
        renewed = max(
            step_m / _MEMORY_M, dropped * min(math.hypot(step_m, carried_m) / _NEW_VIEWPOINT_M, 1.0)
        )
        return View(pieces, scan_columns), min(renewed, 1.0)


@compiled
def _carried(
    pieces: np.ndarray, T_base_last: np.ndarray, drift: np.ndarray, step_m: float
) -> np.ndarray:
    """The pieces after a step."""
    carried = pieces.copy()
    for first in (0, _ORIGIN.start):
        placed = transform(T_base_last, pieces[first:])
        for i in range(3):
            for n in range(pieces.shape[1]):
                carried[first + i, n] = placed[i, n]
    for n in range(pieces.shape[1]):
        range2 = carried[0, n] ** 2 + carried[1, n] ** 2 + carried[2, n] ** 2
        carried[_VARIANCE, n] += se3.point_variance(drift, range2)
    for n in range(pieces.shape[1]):
        carried[_TIME, n], carried[_TRAVELLED, n] = 0, pieces[_TRAVELLED, n] + step_m
    return carried


@compiled
def _as_pieces(points: np.ndarray, origins: np.ndarray, twist_covariance: np.ndarray) -> np.ndarray:
    """A scan's points, each as a piece."""
    pieces = np.zeros((_ROWS, points.shape[1]), np.float32)
    for i in range(_ORIGIN.stop):
        row = points[i] if i < _ORIGIN.start else origins[i - _ORIGIN.start]
        for n in range(len(row)):
            pieces[i, n] = row[n]
    for n in range(points.shape[1]):
        range2 = points[0, n] ** 2 + points[1, n] ** 2 + points[2, n] ** 2
        pieces[_VARIANCE, n] = se3.point_variance(twist_covariance, range2) * points[_TIME, n] ** 2
    return pieces


@compiled
def _merged(
    new: np.ndarray, old: np.ndarray, sensor_m: np.ndarray, continuous: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """One piece for each cell, the new ones first, and which those are.

    Also returns the share of the old pieces that are dropped as too far off or too uncertain.
    """
    beams, ranges_m = _beams_and_ranges(new, sensor_m)
    nearest_m = np.zeros(6 * _BEAMS**2, np.float32)
    for n in range(len(beams)):
        known_m = nearest_m[beams[n]]
        nearest_m[beams[n]] = min(known_m, ranges_m[n]) if known_m else ranges_m[n]
    beams, ranges_m = _beams_and_ranges(old, sensor_m)
    # Numbers count through the new pieces, and then the old.
    fresh, placed = new.shape[1], 0
    numbers, count = np.empty(fresh + len(beams) + 1, np.uint32), fresh
    for n in range(fresh):
        numbers[n] = n
    for n in range(len(beams) * continuous):
        is_placed = (old[_VARIANCE, n] < _MAX_STD_M**2) & (old[_TRAVELLED, n] < _MEMORY_M)
        # Dust or a passer-by has gone if all new returns in its beam lie a piece's size behind
        # it. It does not count as dropped: its evidence is not worth keeping.
        behind_m = ranges_m[n] + max(_MIN_CELL_M, _CELL_PER_RANGE * ranges_m[n])
        numbers[count] = fresh + n
        count += is_placed & (nearest_m[beams[n]] <= behind_m)
        placed += is_placed

    keys, table = np.empty(len(numbers), np.int64), empty_table(count, 1)
    _cell_keys(new, keys)
    _cell_keys(old, keys[fresh:])
    kept = of_scan = 0
    for n in numbers[:count]:
        slot = slot_of(table, keys[n])
        is_first, table[slot, 0], numbers[kept] = table[slot, 0] != keys[n], keys[n], n
        kept, of_scan = kept + is_first, of_scan + (is_first & (n < fresh))
    kept = min(kept, max(_MAX_PIECES, min(of_scan, 2 * _MAX_PIECES)))
    of_scan = min(of_scan, kept)

    pieces = np.empty((_ROWS, kept), np.float32)
    for i in range(_ROWS):
        for n in range(of_scan):
            pieces[i, n] = new[i, numbers[n]]
        for n in range(of_scan, kept):
            pieces[i, n] = old[i, numbers[n] - fresh]
    return pieces, numbers[:of_scan], 1 - placed / max(len(beams), 1)


@compiled
def _beams_and_ranges(pieces: np.ndarray, origin_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through which cell of a cube round the origin each piece is seen, and its distance."""
    count, f = pieces.shape[1], np.float32
    beams, ranges_m = np.empty(count, np.uint32), np.empty(count, f)
    from_x, from_y, from_z = f(origin_m[0]), f(origin_m[1]), f(origin_m[2])
    for n in range(count):
        x, y, z, face = pieces[0, n] - from_x, pieces[1, n] - from_y, pieces[2, n] - from_z, f(0)
        if abs(y) > abs(x):
            x, y, face = y, x, f(2)
        if abs(z) > abs(x):
            x, z, face = z, x, f(4)
        row = min(np.floor((y / abs(x) + f(1)) * f(_BEAMS / 2)), f(_BEAMS - 1))
        column = min(np.floor((z / abs(x) + f(1)) * f(_BEAMS / 2)), f(_BEAMS - 1))
        beam = ((face + f(x < 0)) * f(_BEAMS) + row) * f(_BEAMS) + column
        # A piece at the origin, or one that is not finite, has no direction.
        beams[n] = as_int32(beam if f(0) <= beam < f(6 * _BEAMS**2) else f(0))
        ranges_m[n] = np.sqrt(x * x + y * y + z * z)
    return beams, ranges_m


@compiled
def _cell_keys(pieces: np.ndarray, keys: np.ndarray) -> None:
    """Fill in the key of each piece's cell."""
    for n in range(pieces.shape[1]):
        x, y, z = pieces[0, n], pieces[1, n], pieces[2, n]
        wanted_m = _CELL_PER_RANGE * math.sqrt(x * x + y * y + z * z)
        per_m, level = 1 / _MIN_CELL_M, 0
        for coarser in range(1, _LEVELS):
            if 1.4 * _MIN_CELL_M * (1 << coarser - 1) < wanted_m:
                per_m, level = per_m / 2, coarser
        i, j = as_int32(np.floor(x * per_m)), as_int32(np.floor(y * per_m))
        keys[n] = key_of(i, j, _LEVELS * as_int32(np.floor(z * per_m + 0.5)) + level)
