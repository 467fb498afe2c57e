"""The rolling local map: planes fitted to recent scans, in voxels of several sizes."""

import math

import numpy as np

from spf_localization.jit import compiled, inlined, prefetch
from spf_localization.mapping.hashing import key_of, mixed
from spf_localization.mapping.surfaces import least_axis

# Voxel sizes double from level to level. Sparse and distant surfaces need the large ones.
_FINEST_VOXEL_M = 0.5
_LEVELS = 4
LARGEST_VOXEL_M = _FINEST_VOXEL_M * 2 ** (_LEVELS - 1)
# A voxel has one slot, and the newer of two voxels takes it. That bounds the memory.
_SLOTS = 1 << 18
# Slots are scattered through memory. A load takes less time than the work on this many points.
_POINTS_AHEAD = 12
# A voxel is forgotten when the robot has gone this far without seeing it.
_MEMORY_M = 30.0
# A full voxel stays as it is, so that it anchors later scans and does not drift with them.
_MIN_POINTS = 5
_MAX_POINTS = 100
# Points that span less than this share of a voxel both ways are a line, such as one beam's ring.
_MIN_WIDTH = 0.1
FLAT_ROUGHNESS = 0.2
# Columns of a voxel's row. Positions count from the voxel's corner.
_COUNT, _SEEN_M, _FITTED, _SUMS, _SQUARES = 0, 1, 2, 3, 6
_NORMAL, _THICKNESS, _ROUGHNESS, _SHIFTS, _COLUMNS = 12, 15, 16, 17, 20
# After the rows of `pairs`, a plane has the mean of the shifts that came with its points.
MEAN_SHIFT = slice(9, 12)


class LocalMap:
    """In the odometry's own frame. Its memory is fixed by `slots`, a power of two."""

    def __init__(self, slots: int = _SLOTS) -> None:
        self._keys = np.zeros(slots, np.int64)
        self._voxels = np.zeros((slots, _COLUMNS), np.float32)
        self._travelled_m = 0.0
        # How many scans went in since the map was last empty.
        self.scans = 0

    def clear(self) -> None:
        """Forget everything."""
        self._keys[:] = 0
        self._travelled_m = 0.0
        self.scans = 0

    def insert(
        self,
        T_odom_base: np.ndarray,
        points: np.ndarray,
        step_m: float,
        shifts: np.ndarray | None = None,
    ) -> None:
        """Add deskewed points, seen after the robot moved `step_m`. See `skew` for the shifts."""
        turned = np.zeros((3, points.shape[1]), np.float32)
        if shifts is not None:
            turned = T_odom_base[:3, :3].astype(np.float32) @ shifts
        self._travelled_m += step_m
        self.scans += 1
        _insert(self._keys, self._voxels, self._travelled_m, T_odom_base, points, turned)

    @property
    def stored(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The first arguments of `find_planes`."""
        return self._keys, self._voxels, self._travelled_m


@inlined
def _placed(pose: np.ndarray, points: np.ndarray, k: int) -> tuple[float, float, float]:
    x, y, z = points[0, k], points[1, k], points[2, k]
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3],
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3],
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3],
    )


@inlined
def _locate(
    slots: int, x: float, y: float, z: float, level: int
) -> tuple[int, int, float, float, float]:
    """A position's voxel key and slot, and the position from that voxel's corner."""
    size_m = _FINEST_VOXEL_M * (1 << level)
    # The levels are staggered, so that a wall on one level's boundary is inside another's voxel.
    shift_m = 0.137 + 0.29 * size_m
    x, y, z = x + shift_m, y + shift_m, z + shift_m
    i, j, k = math.floor(x / size_m), math.floor(y / size_m), math.floor(z / size_m)
    key = key_of(i, j, _LEVELS * k + level) + 1
    slot = mixed(key) & (slots - 1)
    return key, slot, x - i * size_m, y - j * size_m, z - k * size_m


@inlined
def _fetch_ahead(
    keys: np.ndarray, voxels: np.ndarray, pose: np.ndarray, points: np.ndarray, k: int, level: int
) -> None:
    """Start to load the voxel of a later point than the k-th."""
    x, y, z = _placed(pose, points, min(k + _POINTS_AHEAD, points.shape[1] - 1))
    slot = _locate(len(keys), x, y, z, level)[1]
    row = np.int64(voxels.ctypes.data) + slot * voxels.strides[0]
    prefetch(np.int64(keys.ctypes.data) + slot * keys.itemsize)
    prefetch(row)
    prefetch(row + voxels.strides[0] - 1)


@compiled
def _insert(
    keys: np.ndarray,
    voxels: np.ndarray,
    travelled_m: float,
    pose: np.ndarray,
    points: np.ndarray,
    shifts: np.ndarray,
) -> None:
    for level in range(_LEVELS):
        for k in range(points.shape[1]):
            _fetch_ahead(keys, voxels, pose, points, k, level)
            x, y, z = _placed(pose, points, k)
            key, slot, x, y, z = _locate(len(keys), x, y, z, level)
            if keys[slot] != key or travelled_m - voxels[slot, _SEEN_M] > _MEMORY_M:
                keys[slot] = key
                for column in range(_COLUMNS):
                    voxels[slot, column] = 0
            voxels[slot, _SEEN_M] = travelled_m
            if voxels[slot, _COUNT] < _MAX_POINTS:
                voxels[slot, _COUNT] += 1
                moments = (x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)
                for column in range(9):
                    voxels[slot, _SUMS + column] += moments[column]
                for axis in range(3):
                    voxels[slot, _SHIFTS + axis] += shifts[axis, k]


@compiled
def _fit_plane(voxel: np.ndarray, size_m: float) -> None:
    """Fill in a voxel's normal, thickness and roughness. A line's thickness is negative."""
    count = np.float64(voxel[_COUNT])
    x, y, z = voxel[_SUMS] / count, voxel[_SUMS + 1] / count, voxel[_SUMS + 2] / count
    nx, ny, nz, least, middle = least_axis(
        voxel[_SQUARES] / count - x * x,
        voxel[_SQUARES + 1] / count - y * y,
        voxel[_SQUARES + 2] / count - z * z,
        voxel[_SQUARES + 3] / count - x * y,
        voxel[_SQUARES + 4] / count - x * z,
        voxel[_SQUARES + 5] / count - y * z,
    )
    # A plane through few points hides part of their scatter.
    least *= (count + 3) / (count - 3)
    voxel[_NORMAL], voxel[_NORMAL + 1], voxel[_NORMAL + 2] = nx, ny, nz
    voxel[_THICKNESS] = math.sqrt(least) if middle > (_MIN_WIDTH * size_m) ** 2 else -1.0
    voxel[_ROUGHNESS] = math.sqrt(least / (middle + 1e-12))
    voxel[_FITTED] = count


@compiled
def find_planes(
    keys: np.ndarray,
    voxels: np.ndarray,
    travelled_m: float,
    pose: np.ndarray,
    points: np.ndarray,
    noise_m: float,
) -> np.ndarray:
    """For each point the plane of its smallest flat voxel, or else of its thinnest one.

    Voxels smaller than the expected error are passed over.
    """
    first_level = min(max(math.ceil(np.log2(4 * noise_m / _FINEST_VOXEL_M)), 0), _LEVELS - 2)
    planes = np.zeros((12, points.shape[1]), np.float32)
    for k in range(points.shape[1]):
        _fetch_ahead(keys, voxels, pose, points, k, first_level)
        _fetch_ahead(keys, voxels, pose, points, k, first_level + 1)
        px, py, pz = _placed(pose, points, k)
        planes[8, k] = -1
        for level in range(first_level, _LEVELS):
            key, slot, x, y, z = _locate(len(keys), px, py, pz, level)
            if keys[slot] != key:
                continue
            count = voxels[slot, _COUNT]
            if count < _MIN_POINTS or travelled_m - voxels[slot, _SEEN_M] > _MEMORY_M:
                continue
            size_m = _FINEST_VOXEL_M * (1 << level)
            if count > 1.1 * voxels[slot, _FITTED]:
                _fit_plane(voxels[slot], size_m)
            thickness_m = voxels[slot, _THICKNESS]
            if thickness_m < 0 or (planes[8, k] > 0 and thickness_m > planes[6, k]):
                continue
            planes[0, k] = x - voxels[slot, _SUMS] / count
            planes[1, k] = y - voxels[slot, _SUMS + 1] / count
            planes[2, k] = z - voxels[slot, _SUMS + 2] / count
            for column in range(5):
                planes[3 + column, k] = voxels[slot, _NORMAL + column]
            planes[8, k] = size_m
            for axis in range(3):
                planes[9 + axis, k] = voxels[slot, _SHIFTS + axis] / count
            if voxels[slot, _ROUGHNESS] < FLAT_ROUGHNESS:
                break
    return planes
