"""Deskewed scans, kept in a scratch file until their poses are final."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.jit import compiled

# Coordinates are stored in 16 bits: steps of 3 mm for a scan that reaches 100 m.
_LARGEST = 32767


class Fan(NamedTuple):
    """The rays of one LiDAR's sweep: where they start, and their (N, 3) ends."""

    origin_m: np.ndarray
    points_m: np.ndarray

    def moved(self, T_new_old: np.ndarray) -> "Fan":
        """The fan in another frame. The one that it is in must be near its origin."""
        T_new_old = np.ascontiguousarray(T_new_old, float)
        origin_m = T_new_old[:3, :3] @ self.origin_m + T_new_old[:3, 3]
        return Fan(origin_m, _moved(T_new_old, np.ascontiguousarray(self.points_m, np.float32)))


class _Entry(NamedTuple):
    origin_m: np.ndarray
    first_byte: int
    points: int
    step_m: float


class ScanStore:
    """Scans by their number, each a list of fans in its base frame. Close it, or use `with`."""

    def __init__(self, folder: Path | None = None) -> None:
        """The file has no name, so nothing is left behind. `folder` is the system's by default."""
        self._folder = folder or Path(tempfile.gettempdir())
        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        self._scans: list[list[_Entry]] = []
        self._size = 0
        self.stamps_s: list[float] = []

    def __len__(self) -> int:
        return len(self._scans)

    def add(self, stamp_s: float, fans_base: Sequence[Fan]) -> None:
        """Append one step's fans."""
        entries = []
        for origin_m, points_m in fans_base:
            steps, step_m = _in_steps(np.ascontiguousarray(points_m.T, np.float32))
            entries.append(_Entry(np.array(origin_m, float), self._size, len(steps), step_m))
            self._write(steps.tobytes())
        self._scans.append(entries)
        self.stamps_s.append(stamp_s)

    def __getitem__(self, number: int) -> list[Fan]:
        fans = []
        for origin_m, first_byte, count, step_m in self._scans[number]:
            self._file.seek(first_byte)
            steps = np.frombuffer(self._file.read(6 * count), np.int16).reshape(-1, 3)
            fans.append(Fan(origin_m, steps * np.float32(step_m)))
        return fans

    def close(self) -> None:
        """Delete the file."""
        self._file.close()

    def __enter__(self) -> "ScanStore":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, data: bytes) -> None:
        left = memoryview(data)
        try:
            self._file.seek(self._size)
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            raise InputError(
                f"cannot keep the scans in a scratch file in {self._folder} ({error.strerror}): "
                "make room there, or choose another --output"
            ) from None
        self._size += len(data)


class PlacedScans:
    """Some of a store's scans with their (N, 4, 4) poses. It gives fans in the map frame."""

    def __init__(self, store: ScanStore, numbers: Sequence[int], T_map_base: np.ndarray) -> None:
        self._store, self._numbers = store, numbers
        self.T_map_base = T_map_base
        self.stamps_s = np.array([store.stamps_s[number] for number in numbers])

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, row: int) -> list[Fan]:
        return [fan.moved(self.T_map_base[row]) for fan in self._store[self._numbers[row]]]

    def __iter__(self) -> Iterator[list[Fan]]:
        return (self[row] for row in range(len(self)))


@compiled
def _moved(pose: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    moved_m = np.empty((len(points_m), 3))
    for n in range(len(points_m)):
        x, y, z = points_m[n, 0], points_m[n, 1], points_m[n, 2]
        for i in range(3):
            moved_m[n, i] = pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z + pose[i, 3]
    return moved_m


@compiled
def _in_steps(rows_m: np.ndarray) -> tuple[np.ndarray, float]:
    """(3, N) points as (N, 3) whole steps, and the length of a step."""
    largest_m, steps = np.float32(1), np.empty((rows_m.shape[1], 3), np.int16)
    for value_m in rows_m.ravel():
        largest_m = max(largest_m, abs(value_m))
    per_m = np.float32(_LARGEST / largest_m)
    for n in range(len(steps)):
        for i in range(3):
            steps[n, i] = np.rint(rows_m[i, n] * per_m)
    return steps, float(1 / per_m)
