"""Arrays mapped from a file, of which only the tiles near the robot stay in memory."""

import math
import mmap
import os
import sys
import threading
import weakref
from contextlib import suppress

import numpy as np

from spf_localization.mapping.tiles import box_distances

NEAR_M = 100.0
# A search may bring in this much of the rest of the map before it is given back.
MAX_FAR_BYTES = 64 << 20
_STEP_M = 20.0
_READ_BYTES = 1 << 20
# Without this flag, Linux refuses a copy-on-write mapping that is larger than memory.
_MAP_NORESERVE = 0x4000 if sys.platform == "linux" else 0

# An array's first byte in the file, its type and its shape.
Layout = dict[str, tuple[int, str, list[int]]]


class Pager:
    """Any row may be read at any time: what is in memory changes only how long that takes."""

    def __init__(self, descriptor: int, layout: Layout) -> None:
        self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor)
        # Copy-on-write, though nothing is written: numba compiles again for read-only arrays.
        self._mapping = mmap.mmap(descriptor, 0, mmap.MAP_PRIVATE | _MAP_NORESERVE)
        self.arrays: dict[str, np.ndarray] = {
            name: np.ndarray(shape, dtype, self._mapping, start)
            for name, (start, dtype, shape) in layout.items()
        }
        self._boxes_m = self.arrays["tile_boxes_m"].copy()
        # For each tiled array, the first byte of each tile and the end of the last.
        self._tile_bytes = np.array(
            [
                start + self.arrays[f"tile_rows/{name}"] * self.arrays[name].strides[0]
                for name, (start, _, _) in layout.items()
                if f"tile_rows/{name}" in layout
            ]
        )
        self._tables = [
            (start, start + self.arrays[name].nbytes)
            for name, (start, _, _) in layout.items()
            if name.endswith("_table")
        ]
        self._near: set[int] = set()
        self._position_m = [math.inf] * 3
        self._reader = threading.Thread()
        self._resident_bytes = _resident_file_bytes()

    def follow(self, position_m: np.ndarray) -> None:
        """Once the robot has moved some way, change the tiles in memory, in another thread."""
        moved = math.dist(position_m.tolist(), self._position_m) > _STEP_M
        if moved and not self._reader.is_alive():
            self._position_m = position_m.tolist()
            self._reader = threading.Thread(target=self._change_tiles, daemon=True)
            self._reader.start()

    def trim(self) -> None:
        """Give back the far tiles, if much has been read since they last were."""
        if _resident_file_bytes() > self._resident_bytes + MAX_FAR_BYTES:
            self._release_far()

    def _change_tiles(self) -> None:
        position_m = np.array(self._position_m)
        distances_m = box_distances(self._boxes_m, position_m, position_m)
        near = set(np.flatnonzero(distances_m < NEAR_M).tolist())
        arriving = near - self._near
        self._near = near
        self._release_far()
        # Reading fills the system's file cache, so that no scan waits for the disk.
        with suppress(OSError):
            for start, end in self._spans(arriving):
                for offset in range(start, end, _READ_BYTES):
                    os.pread(self._descriptor, min(_READ_BYTES, end - offset), offset)

    def _release_far(self) -> None:
        kept = sorted(self._spans(self._near) + self._tables)
        released = 0
        for start, end in [*kept, (len(self._mapping), 0)]:
            first = released + -released % mmap.PAGESIZE
            length = start - start % mmap.PAGESIZE - first
            # A process that has locked its memory cannot give any back.
            with suppress(OSError):
                if length > 0:
                    self._mapping.madvise(mmap.MADV_DONTNEED, first, length)
            released = end
        self._resident_bytes = _resident_file_bytes()

    def _spans(self, tiles: set[int]) -> list[tuple[int, int]]:
        return [(row[tile], row[tile + 1]) for row in self._tile_bytes.tolist() for tile in tiles]


def _resident_file_bytes() -> int:
    """How much of all mapped files this process holds; 0 where the system does not say."""
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(256).split()[2]) * mmap.PAGESIZE
    except OSError:
        return 0
