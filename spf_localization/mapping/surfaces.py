"""Local plane fits: the surface at each map point, and the ground that a robot could stand on."""

import math

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.jit import compiled
from spf_localization.mapping.hashing import one_per_cell

# Columns of a surfel.
POSITION, NORMAL = slice(0, 3), slice(3, 6)
THICKNESS, ROUGHNESS = 6, 7
# Below this roughness a neighbourhood is a surface; above it, foliage, a pole or an edge.
PLANAR_ROUGHNESS = 0.35
STAND_SPACING_M = 1.0
_NEIGHBOURS = 12
_BATCH_POINTS = 200_000
# Ground may lean this far from the map's up axis: a slope plus a tilted map frame.
_MIN_GROUND_COS = math.cos(math.radians(50))


@compiled
def least_axis(
    xx: float, yy: float, zz: float, xy: float, xz: float, yz: float
) -> tuple[float, float, float, float, float]:
    """A scatter matrix's plane normal (z >= 0), then its smallest and middle eigenvalues."""
    # The closed form is ten times faster than LAPACK.
    third = (xx + yy + zz) / 3
    a, b, c = xx - third, yy - third, zz - third
    spread = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    det = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(max(det / (2 * spread**3), -1.0), 1.0)) / 3
    least = max(third + 2 * spread * math.cos(angle + 2 * math.pi / 3), 0.0)
    middle = max(3 * third - least - third - 2 * spread * math.cos(angle), 0.0)
    a, b, c = xx - least, yy - least, zz - least
    nx, ny, nz, norm2 = 0.0, 0.0, 1.0, 0.0
    for x, y, z in (
        (b * c - yz * yz, xz * yz - xy * c, xy * yz - b * xz),
        (xz * yz - xy * c, a * c - xz * xz, xy * xz - a * yz),
        (xy * yz - b * xz, xy * xz - a * yz, a * b - xy * xy),
    ):
        if x * x + y * y + z * z > norm2 + 1e-30:
            nx, ny, nz, norm2 = x, y, z, x * x + y * y + z * z
    scale = math.copysign(1 / math.sqrt(nx * nx + ny * ny + nz * nz), nz)
    return scale * nx, scale * ny, scale * nz, least, middle


@compiled
def _fit_planes(points: np.ndarray, neighbours: np.ndarray, planes: np.ndarray) -> None:
    """Fill rows with centroid, normal, thickness (metres) and roughness (thickness / width)."""
    count = neighbours.shape[1]
    for n in range(len(neighbours)):
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for k in neighbours[n]:
            mx, my, mz = mx + points[k, 0], my + points[k, 1], mz + points[k, 2]
        mx, my, mz = mx / count, my / count, mz / count
        for k in neighbours[n]:
            x, y, z = points[k, 0] - mx, points[k, 1] - my, points[k, 2] - mz
            xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
            xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
        nx, ny, nz, least, middle = least_axis(xx, yy, zz, xy, xz, yz)
        floor = 1e-4 * (xx + yy + zz) / 3 + 1e-12
        planes[n, 0], planes[n, 1], planes[n, 2] = mx, my, mz
        planes[n, 3], planes[n, 4], planes[n, 5] = nx, ny, nz
        planes[n, 6] = math.sqrt(least / count)
        planes[n, 7] = math.sqrt((least + floor) / (middle + floor))


def _local_planes(points: np.ndarray, queries: np.ndarray, neighbours: int) -> np.ndarray:
    planes = np.empty((len(queries), 8), np.float32)
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    for start in range(0, len(queries), _BATCH_POINTS):
        batch = slice(start, start + _BATCH_POINTS)
        _, ids = tree.query(queries[batch], min(neighbours, len(points)), workers=-1)
        _fit_planes(points, ids.reshape(len(ids), -1), planes[batch])
    return planes


def fit_surfels(points: np.ndarray, neighbourhood: np.ndarray) -> np.ndarray:
    """(N, 8) float32: each point with the normal, thickness and roughness of its neighbours."""
    surfels = _local_planes(neighbourhood, points, _NEIGHBOURS)
    surfels[:, POSITION] = points
    return surfels


def find_stands(surfels: np.ndarray, wanted: np.ndarray, up: np.ndarray) -> np.ndarray:
    """(M, 6) float32: a wanted surfel and the ground's normal for every metre of every floor."""
    rows = np.flatnonzero(is_ground(surfels, up))
    rows = rows[one_per_cell(surfels[rows, POSITION], STAND_SPACING_M / 2)]
    ground = surfels[rows, POSITION]
    spaced = one_per_cell(ground, STAND_SPACING_M)
    spaced = spaced[wanted[rows[spaced]]]
    stands = ground[spaced]
    wide, narrow = _local_planes(ground, stands, 80), _local_planes(ground, stands, 16)
    # A wide patch gives the truer normal, unless it takes in another floor.
    planes = np.where(wide[:, [ROUGHNESS]] < 0.15, wide, narrow)
    # A floor with a ceiling just below it has only the surfel's own.
    planes = np.where(is_ground(planes, up)[:, None], planes, surfels[rows[spaced]])
    planes[planes[:, NORMAL] @ up < 0, NORMAL] *= -1
    return np.column_stack([stands, planes[:, NORMAL]])


def is_ground(surfels: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Which surfels are flat and level enough to stand on."""
    level = np.abs(surfels[:, NORMAL] @ up) > _MIN_GROUND_COS
    return level & (surfels[:, ROUGHNESS] < PLANAR_ROUGHNESS)
