"""Correspondences: where a state puts the scan, and the plane that each point is drawn to."""

import math

import numpy as np

from spf_localization.jit import compiled, inlined
from spf_localization.mapping.surfaces import PLANAR_ROUGHNESS, ROUGHNESS, THICKNESS, least_axis

# Rows of the (8, M) float32 pairs; the first three are the normal. A point's residual is
# OFFSET plus how far it has moved along the normal since it was paired.
OFFSET, GAP2, WEIGHT, WIDTH2, RESIDUAL = 3, 4, 5, 6, 7
# The robust kernel's width, in standard deviations.
_WIDTH = 3.0
# A direction is open when fewer than this share of the points face along it.
_OPEN_SHARE = 0.04
_SAME_AXIS_COS = math.cos(0.015)
NO_AXIS = (0.0, 0.0, 0.0)
_HALF, _SIXTH, _ONE = np.float32(0.5), np.float32(1 / 6), np.float32(1)


@inlined
def unpack(state: np.ndarray) -> tuple:
    """The rotation's nine entries and the twist, in float32 so that loops stay in it."""
    f = np.float32
    return (
        (f(state[0]), f(state[1]), f(state[2])),
        (f(state[4]), f(state[5]), f(state[6])),
        (f(state[8]), f(state[9]), f(state[10])),
        (f(state[16]), f(state[17]), f(state[18])),
        (f(state[19]), f(state[20]), f(state[21])),
    )


@inlined
def arm(motion: tuple, x: float, y: float, z: float, time_s: float) -> tuple[float, float, float]:
    """A point deskewed to the stamp and turned to the map's axes, from the base's origin."""
    row_x, row_y, row_z, linear, angular = motion
    u, v, w = angular[0] * time_s, angular[1] * time_s, angular[2] * time_s
    sixth = (u * u + v * v + w * w) * _SIXTH
    a, b = _ONE - sixth, _HALF - _HALF * _HALF * sixth
    cx, cy, cz = v * z - w * y, w * x - u * z, u * y - v * x
    x += a * cx + b * (v * cz - w * cy) + linear[0] * time_s
    y += a * cy + b * (w * cx - u * cz) + linear[1] * time_s
    z += a * cz + b * (u * cy - v * cx) + linear[2] * time_s
    return (
        row_x[0] * x + row_x[1] * y + row_x[2] * z,
        row_y[0] * x + row_y[1] * y + row_y[2] * z,
        row_z[0] * x + row_z[1] * y + row_z[2] * z,
    )


@compiled
def place(state: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A sweep's (4, M) points as (3, M) float32 in the local frame."""
    placed, motion = np.empty((3, points.shape[1]), np.float32), unpack(state)
    tx, ty, tz = np.float32(state[3]), np.float32(state[7]), np.float32(state[11])
    for k in range(points.shape[1]):
        x, y, z = arm(motion, points[0, k], points[1, k], points[2, k], points[3, k])
        placed[0, k], placed[1, k], placed[2, k] = x + tx, y + ty, z + tz
    return placed


@compiled
def pair(
    state: np.ndarray,
    placed: np.ndarray,
    ids: np.ndarray,
    surfels: np.ndarray,
    voxel_m: float,
    noise_m: float,
    open_axis: tuple[float, float, float],
) -> np.ndarray:
    """The pairs for points that `state` placed, and their nearest surfels."""
    count = len(ids)
    pairs, gaps = np.zeros((8, count), np.float32), np.zeros((3, count), np.float32)
    rough = np.empty(count, np.float32)
    for k in range(count):
        row = max(ids[k], 0)
        for axis in range(3):
            gaps[axis, k] = placed[axis, k] - surfels[row, axis]
            pairs[axis, k] = surfels[row, 3 + axis]
        pairs[WIDTH2, k], rough[k] = surfels[row, THICKNESS], surfels[row, ROUGHNESS]
    for k in range(count):
        x, y, z = gaps[0, k], gaps[1, k], gaps[2, k]
        distance2 = x * x + y * y + z * z
        across = pairs[0, k] * x + pairs[1, k] * y + pairs[2, k] * z
        beside = max(math.sqrt(max(distance2 - across * across, 0.0)) - 1.5 * voxel_m, 0.0)
        # Off the edge of a surface, its plane says less and less.
        pairs[GAP2, k] = (0.4 * beside) ** 2
        if rough[k] > PLANAR_ROUGHNESS and distance2 > (1.5 * voxel_m) ** 2:
            # Outside foliage or a pole, the normal is the way to it.
            inverse = 1 / math.sqrt(distance2)
            pairs[0, k], pairs[1, k], pairs[2, k] = x * inverse, y * inverse, z * inverse
            pairs[GAP2, k] = 0
        variance = noise_m**2 + pairs[WIDTH2, k] ** 2
        pairs[WEIGHT, k], pairs[WIDTH2, k] = (ids[k] >= 0) / variance, _WIDTH**2 * variance
    _flatten_open_directions(pairs, gaps, rough, open_axis)
    for k in range(count):
        residual = offset = 0.0
        for axis in range(3):
            residual += pairs[axis, k] * gaps[axis, k]
            offset += pairs[axis, k] * (gaps[axis, k] - placed[axis, k] + state[4 * axis + 3])
        pairs[RESIDUAL, k], pairs[OFFSET, k] = residual, offset
    return pairs


@compiled
def _flatten_open_directions(
    pairs: np.ndarray, gaps: np.ndarray, rough: np.ndarray, open_axis: tuple[float, float, float]
) -> None:
    """Noisy normals along a corridor or over a field fake information. Take that noise out."""
    count = pairs.shape[1]
    inlier = np.empty(count, np.float32)
    xx = yy = zz = xy = xz = yz = np.float32(0)
    for k in range(count):
        x, y, z = pairs[0, k], pairs[1, k], pairs[2, k]
        across = x * gaps[0, k] + y * gaps[1, k] + z * gaps[2, k]
        w = np.float32((pairs[WEIGHT, k] > 0) & (across**2 + pairs[GAP2, k] < pairs[WIDTH2, k]))
        xx, yy, zz = xx + w * x * x, yy + w * y * y, zz + w * z * z
        xy, xz, yz = xy + w * x * y, xz + w * x * z, yz + w * y * z
        inlier[k] = w
    total = float(xx + yy + zz)
    scatter = (float(xx), float(yy), float(zz), float(xy), float(xz), float(yz))
    for _ in range(2):
        ex, ey, ez, least, _middle = least_axis(*scatter)
        if least > _OPEN_SHARE * total:
            return
        # An axis that jitters from scan to scan would slowly triangulate a position as well.
        if abs(ex * open_axis[0] + ey * open_axis[1] + ez * open_axis[2]) > _SAME_AXIS_COS:
            ex, ey, ez = open_axis
        flat_facing = rough_facing = 0.0
        for k in range(count):
            along = abs(pairs[0, k] * ex + pairs[1, k] * ey + pairs[2, k] * ez)
            flat_facing += inlier[k] * (along > 0.35 and rough[k] <= PLANAR_ROUGHNESS)
            rough_facing += inlier[k] * (along > 0.7 and rough[k] > PLANAR_ROUGHNESS)
        flat_least = 0.35 if flat_facing >= 3 + 0.002 * total else 2.0
        rough_least = 0.7 if rough_facing >= 3 + 0.01 * total else 2.0
        for k in range(count):
            along = pairs[0, k] * ex + pairs[1, k] * ey + pairs[2, k] * ez
            if abs(along) < (rough_least if rough[k] > PLANAR_ROUGHNESS else flat_least):
                pairs[0, k] -= along * ex
                pairs[1, k] -= along * ey
                pairs[2, k] -= along * ez
        a, b, c, d, e, f = scatter
        x, y, z = total * ex, total * ey, total * ez
        scatter = (a + x * ex, b + y * ey, c + z * ez, d + x * ey, e + x * ez, f + y * ez)
