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
_POINTS_AHEAD = 24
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
        shifts = np.zeros((3, points.shape[1]), np.float32) if shifts is None else shifts
        self._travelled_m += step_m
        self.scans += 1
        _insert(self._keys, self._voxels, self._travelled_m, T_odom_base, points, shifts)

    @property
    def stored(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The first arguments of `find_planes`."""
        return self._keys, self._voxels, self._travelled_m


@compiled
def _locate(
    keys: np.ndarray, pose: np.ndarray, points: np.ndarray, level: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points' voxel keys and slots, and their (3, M) positions from those voxels' corners."""
    count, size_m = points.shape[1], _FINEST_VOXEL_M * (1 << level)
    cells, within = np.empty((3, count), np.int32), np.empty((3, count), np.float32)
    for i in range(3):
        # The levels are staggered, so that a wall on one's boundary is inside another's voxel.
        a, b, c, shift_m = pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3] + 0.137 + 0.29 * size_m
        for k in range(count):
            place_m = a * points[0, k] + b * points[1, k] + c * points[2, k] + shift_m
            cell = np.floor(place_m / size_m)
            cells[i, k], within[i, k] = cell, place_m - cell * size_m
    wanted, slots = np.empty(count, np.int64), np.empty(count, np.uint32)
    for k in range(count):
        wanted[k] = key_of(cells[0, k], cells[1, k], _LEVELS * cells[2, k] + level) + 1
        slots[k] = mixed(wanted[k]) & (len(keys) - 1)
    return wanted, slots, within


@inlined
def _fetch_ahead(keys: np.ndarray, voxels: np.ndarray, slot: int) -> None:
    """Start to load a slot."""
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
    count = points.shape[1]
    for level in range(_LEVELS):
        wanted, slots, within = _locate(keys, pose, points, level)
        for k in range(count):
            _fetch_ahead(keys, voxels, slots[min(k + _POINTS_AHEAD, count - 1)])
            key, slot, x, y, z = wanted[k], slots[k], within[0, k], within[1, k], within[2, k]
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
                x, y, z = shifts[0, k], shifts[1, k], shifts[2, k]
                for i in range(3):
                    voxels[slot, _SHIFTS + i] += pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z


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
    left = points.shape[1]
    planes, waiting = np.zeros((12, left), np.float32), np.empty(left, np.uint32)
    for k in range(left):
        planes[8, k], waiting[k] = -1, k
    for level in range(first_level, _LEVELS):
        wanted, slots, within = _locate(keys, pose, points, level)
        size_m, tried, left = _FINEST_VOXEL_M * (1 << level), left, 0
        for n in range(tried):
            _fetch_ahead(keys, voxels, slots[waiting[min(n + _POINTS_AHEAD, tried - 1)]])
            waiting[left] = k = waiting[n]
            slot, left = slots[k], left + 1
            count, is_old = voxels[slot, _COUNT], travelled_m - voxels[slot, _SEEN_M] > _MEMORY_M
            if (keys[slot] != wanted[k]) | (count < _MIN_POINTS) | is_old:
                continue
            if count > 1.1 * voxels[slot, _FITTED]:
                _fit_plane(voxels[slot], size_m)
            thickness_m = voxels[slot, _THICKNESS]
            if (thickness_m < 0) | ((planes[8, k] > 0) & (thickness_m > planes[6, k])):
                continue
            for axis in range(3):
                planes[axis, k] = within[axis, k] - voxels[slot, _SUMS + axis] / count
                planes[9 + axis, k] = voxels[slot, _SHIFTS + axis] / count
            for column in range(5):
                planes[3 + column, k] = voxels[slot, _NORMAL + column]
            planes[8, k] = size_m
            left -= voxels[slot, _ROUGHNESS] < FLAT_ROUGHNESS
    return planes
