"""The view: one point for each piece of surface that was seen lately, however often."""

import math
from dataclasses import dataclass, field

import numpy as np

from spf_localization.geometry import invert
from spf_localization.jit import compiled
from spf_localization.localization import se3
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.registration.pairs import transform
from spf_localization.mapping.hashing import key_of, new_table, slot_of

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
# Rows of the pieces, after x, y, z and time.
_ORIGIN, _VARIANCE, _TRAVELLED, _ROWS = slice(4, 7), 7, 8, 9


@dataclass(frozen=True, eq=False)
class View:
    """Pieces in the current base frame. Those of the current scan come first."""

    pieces: np.ndarray = field(default_factory=lambda: np.empty((_ROWS, 0), np.float32))
    # Which of the current scan's points they are.
    scan_columns: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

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
        step = motion.step
        step_m = math.hypot(*step.T_last_base[:3, 3])
        T_base_last = invert(step.T_last_base)
        old = self.pieces.copy()
        old[:3] = transform(T_base_last, self.points)
        old[3] = 0
        old[_ORIGIN] = transform(T_base_last, self.origins)
        old[_VARIANCE] += _point_variances(old, step.drift)
        old[_TRAVELLED] += step_m
        kept = (old[_VARIANCE] < _MAX_STD_M**2) & (old[_TRAVELLED] < _MEMORY_M) & continuous
        dropped = 1 - np.count_nonzero(kept) / max(len(kept), 1)

        new = np.zeros((_ROWS, motion.thinned.count), np.float32)
        new[:4] = step.points
        new[_ORIGIN] = motion.thinned.origins
        new[_VARIANCE] = _point_variances(new, step.twist_covariance) * new[3] ** 2
        # Dust or a passer-by that has gone is not `dropped`: its evidence is not worth keeping.
        kept &= ~_are_seen_through(old, new, motion.thinned.T_base_sensor[:3, 3].copy())
        pieces = np.hstack([new, old.compress(kept, axis=1)])
        columns = _one_per_piece(pieces, new_table(pieces.shape[1]))
        count = int(columns.searchsorted(motion.thinned.count))
        if len(columns) > _MAX_PIECES:
            columns = columns[: max(_MAX_PIECES, min(count, 2 * _MAX_PIECES))]
        renewed = max(
            step_m / _MEMORY_M, dropped * min(math.hypot(step_m, carried_m) / _NEW_VIEWPOINT_M, 1.0)
        )
        return View(pieces.take(columns, axis=1), columns[:count]), min(renewed, 1.0)


def _point_variances(pieces: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """How far a 6 x 6 pose covariance moves each piece, squared."""
    return se3.point_variance(covariance, np.einsum("ik,ik->k", pieces[:3], pieces[:3]))


@compiled
def _are_seen_through(old: np.ndarray, new: np.ndarray, origin_m: np.ndarray) -> np.ndarray:
    """Whether each old piece's beam has new returns, and all lie a piece's size behind it."""
    gone = np.empty(old.shape[1], np.bool_)
    x, y, z = origin_m[0], origin_m[1], origin_m[2]
    nearest_m = np.full(6 * _BEAMS**2, np.inf)
    for n in range(new.shape[1]):
        beam, range_m = _beam_and_range(new[0, n] - x, new[1, n] - y, new[2, n] - z)
        nearest_m[beam] = min(nearest_m[beam], range_m)
    for n in range(old.shape[1]):
        beam, range_m = _beam_and_range(old[0, n] - x, old[1, n] - y, old[2, n] - z)
        gone[n] = range_m + max(_MIN_CELL_M, _CELL_PER_RANGE * range_m) < nearest_m[beam] < np.inf
    return gone


@compiled
def _beam_and_range(x: float, y: float, z: float) -> tuple[int, float]:
    """Through which cell of a cube round the origin a point is seen, and its distance."""
    axis = 0
    if abs(y) > abs(x):
        x, y, axis = y, x, 1
    if abs(z) > abs(x):
        x, z, axis = z, x, 2
    range_m = math.sqrt(x * x + y * y + z * z)
    if not 0 < range_m < np.inf:
        return 0, np.inf
    row = min(int((y / abs(x) + 1) * _BEAMS / 2), _BEAMS - 1)
    column = min(int((z / abs(x) + 1) * _BEAMS / 2), _BEAMS - 1)
    return ((2 * axis + (x < 0)) * _BEAMS + row) * _BEAMS + column, range_m


@compiled
def _one_per_piece(pieces: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The first column in each cell."""
    columns = np.empty(pieces.shape[1], np.int64)
    count = 0
    for n in range(pieces.shape[1]):
        x, y, z = pieces[0, n], pieces[1, n], pieces[2, n]
        wanted_m = _CELL_PER_RANGE * math.sqrt(x * x + y * y + z * z)
        cell_m = _MIN_CELL_M
        level = 0
        while level < _LEVELS - 1 and 1.4 * cell_m < wanted_m:
            cell_m *= 2
            level += 1
        i, j, k = math.floor(x / cell_m), math.floor(y / cell_m), math.floor(z / cell_m + 0.5)
        key = key_of(i, j, _LEVELS * k + level)
        slot = slot_of(table, key)
        if table[slot, 0] != key:
            table[slot, 0] = key
            columns[count] = n
            count += 1
    return columns[:count]
