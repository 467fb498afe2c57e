"""Deskewed scans, kept in a scratch file until their poses are final."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spf_localization.errors import InputError

# Coordinates are stored in 16 bits: steps of 3 mm for a scan that reaches 100 m.
_LARGEST = 32767


class Fan(NamedTuple):
    """The rays of one LiDAR's sweep: where they start, and their (N, 3) ends."""

    origin_m: np.ndarray
    points_m: np.ndarray

    def moved(self, T_new_old: np.ndarray) -> "Fan":
        """The fan in another frame."""
        R_old_new, shift_m = T_new_old[:3, :3].T, T_new_old[:3, 3]
        return Fan(self.origin_m @ R_old_new + shift_m, self.points_m @ R_old_new + shift_m)


class _Entry(NamedTuple):
    origin_m: np.ndarray
    first_byte: int
    points: int
    step_m: np.float32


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
            step_m = np.float32(np.abs(points_m).max(initial=1.0) / _LARGEST)
            entries.append(_Entry(np.array(origin_m, float), self._size, len(points_m), step_m))
            self._write(np.rint(points_m / step_m).astype(np.int16).tobytes())
        self._scans.append(entries)
        self.stamps_s.append(stamp_s)

    def __getitem__(self, number: int) -> list[Fan]:
        fans = []
        for origin_m, first_byte, count, step_m in self._scans[number]:
            self._file.seek(first_byte)
            steps = np.frombuffer(self._file.read(6 * count), np.int16).reshape(-1, 3)
            fans.append(Fan(origin_m, steps * step_m))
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
