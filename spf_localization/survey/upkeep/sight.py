"""Whether one sweep's rays show that a point's place is empty.

`mapping.rays` asks of a ray whether it crossed a smooth, opaque surface of a prepared map. The
trail of a moving thing is no surface, so here each point asks the rays that pass it.
"""

import math

import numpy as np

from spf_localization.jit import compiled, inlined

# What a sweep says of a point: nothing; a ray passed it, but another ended beside it; or rays
# passed it on every side.
UNSEEN, CONTESTED, THROUGH = 0, 1, 2
# A return this near to a point may be of the same thing.
SAME_THING_M = 0.2
# A ray has passed a point if it comes this close, and ends this much farther away.
_CLOSE_M = 0.1
_BEYOND_M = 0.3
# Hundreds of rays pass a point nearer than this. It is cheaper to ask from a step away.
_NEAREST_M = 1.5
# How far a point may lie outside its surface, by the errors of two scans' poses.
_POSE_ERROR_M = 0.06
_POSE_ERROR_RAD = math.radians(0.15)
# The rays on a point's four sides are sought within the first angle, then twice that, and so on.
_FIRST_CONE_RAD = math.radians(0.75)
_WIDEST_CONE_RAD = math.radians(6.1)
# The bins: rows of equal steps in a direction's z, and columns round the z axis.
_ROWS = 128
_COLUMNS = 512


def look(ends_m: np.ndarray, points_m: np.ndarray, origin_m: np.ndarray) -> np.ndarray:
    """What the rays from an origin to (M, 3) ends say of each of (N, 3) points."""
    return _verdicts(*_sorted_rays(ends_m, origin_m), points_m, origin_m)


@inlined
def _row(z: float) -> int:
    return min(max(int((z + 1) * (_ROWS / 2)), 0), _ROWS - 1)


@inlined
def _column(x: float, y: float) -> float:
    """Grows with the azimuth, by at most a quarter of the columns per radian."""
    share = x / (abs(x) + abs(y) + 1e-12)
    return (_COLUMNS / 4) * (2 + math.copysign(1 - share, y))


@compiled
def _sorted_rays(ends_m: np.ndarray, origin_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each bin's rays start, row by row; and the (M, 4) directions and ranges."""
    count = len(ends_m)
    unsorted, rays = np.empty((count, 4), np.float32), np.empty((count, 4), np.float32)
    bins, starts = np.empty(count, np.uint32), np.zeros(_ROWS * _COLUMNS + 1, np.uint32)
    for n in range(count):
        x, y, z = ends_m[n, 0] - origin_m[0], ends_m[n, 1] - origin_m[1], ends_m[n, 2] - origin_m[2]
        range_m = math.sqrt(x * x + y * y + z * z) + 1e-9
        unsorted[n, 0], unsorted[n, 1], unsorted[n, 2] = x / range_m, y / range_m, z / range_m
        unsorted[n, 3] = range_m
        bins[n] = _row(z / range_m) * _COLUMNS + int(_column(x, y)) % _COLUMNS
        starts[bins[n]] += 1
    total = 0
    for number in range(len(starts)):
        total += starts[number]
        starts[number] = total
    for n in range(count):
        starts[bins[n]] -= 1
        for axis in range(4):
            rays[starts[bins[n]], axis] = unsorted[n, axis]
    return starts, rays


@compiled
def _spans(starts: np.ndarray, row: int, column: float, half_width: float) -> tuple:
    """A row's rays round a column: the first and how many; then the row's end and length."""
    first = row * _COLUMNS
    begin, end = np.int64(starts[np.uint32(first)]), np.int64(starts[np.uint32(first + _COLUMNS)])
    if half_width >= _COLUMNS / 2 - 1:
        return begin, end - begin, end, end - begin
    left = int(column - half_width + _COLUMNS) & (_COLUMNS - 1)
    right = int(column + half_width) & (_COLUMNS - 1)
    low, high = (
        np.int64(starts[np.uint32(first + left)]),
        np.int64(starts[np.uint32(first + right + 1)]),
    )
    return low, high - low + (end - begin) * (right < left), end, end - begin


@inlined
def _half_width(cone_rad: float, level: float) -> float:
    """The columns on either side that hold a cone about a direction whose x and y are so long."""
    return (_COLUMNS / 4) * cone_rad / max(level - cone_rad, 1e-6)


@compiled
def _verdicts(
    starts: np.ndarray, rays: np.ndarray, points_m: np.ndarray, origin_m: np.ndarray
) -> np.ndarray:
    verdicts = np.zeros(len(points_m), np.uint8)
    for n in range(len(points_m)):
        x, y = points_m[n, 0] - origin_m[0], points_m[n, 1] - origin_m[1]
        z = points_m[n, 2] - origin_m[2]
        range_m = math.sqrt(x * x + y * y + z * z) + 1e-9
        if range_m < _NEAREST_M:
            continue
        x, y, z, cone_rad = x / range_m, y / range_m, z / range_m, _CLOSE_M / range_m
        column, half_width = _column(x, y), _half_width(cone_rad, math.sqrt(x * x + y * y))
        is_passed = is_stopped = is_there = False
        for row in range(_row(z - cone_rad), _row(z + cone_rad) + 1):
            first, count, end, length = _spans(starts, row, column, half_width)
            for k in range(first, first + count):
                ray = np.uint32(k - length * (k >= end))
                off2 = (rays[ray, 0] - x) ** 2 + (rays[ray, 1] - y) ** 2 + (rays[ray, 2] - z) ** 2
                is_close, beyond_m = off2 < cone_rad**2, rays[ray, 3] - range_m
                is_passed |= is_close & (beyond_m > _BEYOND_M)
                is_stopped |= is_close & (beyond_m <= _BEYOND_M)
                is_there |= off2 * range_m**2 + beyond_m**2 < SAME_THING_M**2
        if is_passed & (not is_stopped) & (not is_there):
            verdicts[n] = _verdict(starts, rays, x, y, z, range_m)
        else:
            verdicts[n] = CONTESTED * (is_passed & is_there)
    return verdicts


@compiled
def _verdict(
    starts: np.ndarray, rays: np.ndarray, x: float, y: float, z: float, range_m: float
) -> int:
    """The verdict on a point that a ray has passed, by its direction and range.

    The ray may have grazed the point's surface, or gone round its edge. Then on one side the
    nearest ray, beyond the poses' error, is stopped.
    """
    x += 1e-12  # Straight up has no east.
    level = math.sqrt(x * x + y * y)
    east_x, east_y, column = -y / level, x / level, _column(x, y)
    margin_rad = _POSE_ERROR_M / range_m + _POSE_ERROR_RAD
    widening_rad = _FIRST_CONE_RAD
    while widening_rad < _WIDEST_CONE_RAD:
        cone_rad = SAME_THING_M / range_m + widening_rad
        half_width = _half_width(cone_rad, level)
        # By side, the squared angles of the nearest ray that passes and that is stopped.
        pass_0 = pass_1 = pass_2 = pass_3 = stop_0 = stop_1 = stop_2 = stop_3 = cone_rad**2
        for row in range(_row(z - cone_rad), _row(z + cone_rad) + 1):
            first, count, end, length = _spans(starts, row, column, half_width)
            for k in range(first, first + count):
                ray = np.uint32(k - length * (k >= end))
                dx, dy, dz = rays[ray, 0] - x, rays[ray, 1] - y, rays[ray, 2] - z
                off2, beyond_m = dx * dx + dy * dy + dz * dz, rays[ray, 3] - range_m
                east = dx * east_x + dy * east_y
                north = dz * level - z * (dx * east_y - dy * east_x)
                if beyond_m > _BEYOND_M:
                    is_e, is_w = east > margin_rad, east < -margin_rad
                    is_n, is_s = north > margin_rad, north < -margin_rad
                    pass_0 = min(pass_0, off2 if is_e & is_n else 9.0)
                    pass_1 = min(pass_1, off2 if is_w & is_n else 9.0)
                    pass_2 = min(pass_2, off2 if is_e & is_s else 9.0)
                    pass_3 = min(pass_3, off2 if is_w & is_s else 9.0)
                elif off2 * range_m**2 + beyond_m**2 < SAME_THING_M**2:
                    return CONTESTED
                else:
                    is_e, is_n = east > 0, north > 0
                    stop_0 = min(stop_0, off2 if is_e & is_n else 9.0)
                    stop_1 = min(stop_1, off2 if (not is_e) & is_n else 9.0)
                    stop_2 = min(stop_2, off2 if is_e & (not is_n) else 9.0)
                    stop_3 = min(stop_3, off2 if (not is_e) & (not is_n) else 9.0)
        if (stop_0 < pass_0) | (stop_1 < pass_1) | (stop_2 < pass_2) | (stop_3 < pass_3):
            return UNSEEN
        if max(pass_0, pass_1, pass_2, pass_3) < cone_rad**2:
            return THROUGH
        widening_rad *= 2
    return UNSEEN
