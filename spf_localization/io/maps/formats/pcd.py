"""PCL's PCD files: ascii, binary and binary_compressed."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spf_localization.io.files import damaged, printable
from spf_localization.io.maps.formats import source
from spf_localization.jit import compiled

_TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}
# LZF's longest match turns 3 bytes into 264.
_MAX_EXPANSION = 88


class PcdFile:
    """A PCD file whose header has been checked against its size."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            header = source.keyed_header(path, file)
            self._start = file.tell()
            # Only binary_compressed data starts with these: its packed and unpacked bytes.
            self._sizes = struct.unpack("<II", file.read(8).ljust(8, b"\0"))
        self._storage = " ".join(header["data"])
        self.count = self._point_count(header)
        self._read_fields(header)
        if self._storage == "ascii":
            source.check_file_size(path, self._start - 1, self.count, 2 * self._width)
        elif self._storage == "binary":
            source.check_file_size(path, self._start, self.count, self._record_bytes)
        elif self._storage == "binary_compressed":
            self._check_compressed()
        else:
            raise damaged(path, f"its DATA is `{printable(self._storage)}`")

    def records(self, names: Sequence[str]) -> Iterator[np.ndarray]:
        """Chunks of records with the named fields."""
        if self._storage == "binary":
            fields = {name: (self.types[name], self._offsets[name]) for name in names}
            record = source.record_type(fields, self._record_bytes)
            return source.binary_records(self.path, self._start, self.count, record)
        return self._text(names) if self._storage == "ascii" else self._compressed(names)

    def notices(self) -> list[str]:
        """Warnings about data after the declared points."""
        if self._storage != "binary":
            return []
        end = self._start + self.count * self._record_bytes
        return source.trailing_data_notices(self.path, end, self._record_bytes)

    def _point_count(self, header: dict[str, list[str]]) -> int:
        sizes = {
            key: source.parse_count(self.path, " ".join(header[key]))
            for key in ("width", "height", "points")
            if key in header
        }
        grid = sizes.get("width", 0) * sizes.get("height", 1)
        count = sizes.get("points", grid)
        if grid and grid != count:
            raise damaged(self.path, f"WIDTH x HEIGHT is {grid:,} but POINTS is {count:,}")
        return count

    def _read_fields(self, header: dict[str, list[str]]) -> None:
        names = header.get("fields", header.get("columns", []))
        source.check_axes(self.path, names)
        # The oldest text files declare nothing but names.
        assumed = len(names) if self._storage == "ascii" else 0
        kinds, sizes = header.get("type", ["f"] * assumed), header.get("size", ["4"] * assumed)
        counts = header.get("count", ["1"] * len(names))
        if not len(names) == len(kinds) == len(sizes) == len(counts):
            raise damaged(self.path, "FIELDS, SIZE, TYPE and COUNT differ in length")
        self.types: dict[str, np.dtype] = {}
        self._offsets: dict[str, int] = {}
        self._columns: dict[str, int] = {}
        self._record_bytes = self._width = 0
        for name, kind, size, word in zip(names, kinds, sizes, counts, strict=True):
            count = source.parse_count(self.path, word)
            if kind + size in _TYPES and count == 1:
                self.types[name] = np.dtype(f"<{kind}{size}")
                self._offsets[name], self._columns[name] = self._record_bytes, self._width
            elif name in ("x", "y", "z"):
                raise damaged(self.path, f"its field {name} is not one number")
            self._record_bytes += source.parse_count(self.path, size) * count
            self._width += count
        if self._record_bytes > source.MAX_RECORD_BYTES:
            raise damaged(self.path, f"it declares {self._record_bytes:,} bytes per point")

    def _check_compressed(self) -> None:
        packed, unpacked = self._sizes
        if self.count and self._start + 8 + packed > self.path.stat().st_size:
            raise damaged(self.path, f"it ends before its {packed:,} compressed bytes do")
        if unpacked != self.count * self._record_bytes or unpacked > packed * _MAX_EXPANSION:
            raise damaged(self.path, f"its data cannot hold the {self.count:,} points it declares")

    def _text(self, names: Sequence[str]) -> Iterator[np.ndarray]:
        record = [(n, "f8" if self.types[n].kind == "f" or n in "xyz" else "i8") for n in names]
        lines = source.text_lines(self.path, self._start)
        for rows in source.text_rows(self.path, lines, self.count, self._width, is_last=True):
            records = np.empty(len(rows), record)
            with np.errstate(invalid="ignore"):
                for name in names:
                    records[name] = rows[:, self._columns[name]]
            yield records

    def _compressed(self, names: Sequence[str]) -> Iterator[np.ndarray]:
        if not self.count:
            return
        # Stored field by field, so there is no point before most of the file is unpacked.
        packed_bytes, unpacked_bytes = self._sizes
        data = np.empty(unpacked_bytes, np.uint8)
        packed = np.fromfile(self.path, "u1", packed_bytes, offset=self._start + 8)
        if not _decompress_lzf(packed, data):
            raise damaged(self.path, "its compressed data does not unpack")
        columns = [
            np.frombuffer(data, self.types[name], self.count, self._offsets[name] * self.count)
            for name in names
        ]
        for first in range(0, self.count, source.CHUNK_POINTS):
            parts = [column[first : first + source.CHUNK_POINTS] for column in columns]
            yield np.rec.fromarrays(parts, [(name, self.types[name]) for name in names])


@compiled
def _decompress_lzf(packed: np.ndarray, out: np.ndarray) -> bool:
    """Decompress into `out`. Returns whether the stream was valid and filled it exactly."""
    read = written = 0
    while read < len(packed):
        control = int(np.int64(packed[read]))
        read += 1
        if control < 32:
            length = control + 1
            if read + length > len(packed) or written + length > len(out):
                return False
            for i in range(length):
                out[written + i] = packed[read + i]
            read += length
        else:
            length = (control >> 5) + 2
            if length == 9 and read < len(packed):
                length += int(np.int64(packed[read]))
                read += 1
            if read >= len(packed):
                return False
            back = ((control & 31) << 8) + int(np.int64(packed[read])) + 1
            read += 1
            if back > written or written + length > len(out):
                return False
            for i in range(written, written + length):
                out[i] = out[i - back]
        written += length
    return written == len(out)


def read(path: Path) -> source.PointSource:
    """The file's points. As in PCL, VIEWPOINT does not move them."""
    pcd = PcdFile(path)
    return source.PointSource(
        pcd.count,
        lambda: map(source.xyz, pcd.records("xyz")),
        single_precision=pcd.types["x"] == np.float32,
        notices=pcd.notices(),
    )


def write(file: BinaryIO, points: np.ndarray) -> None:
    """Binary PCD, in the precision of `points`."""
    size = points.itemsize
    count = len(points)
    file.write(
        "# .PCD v0.7 - Point Cloud Data file format\nVERSION 0.7\nFIELDS x y z\n"
        f"SIZE {size} {size} {size}\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {count}\nHEIGHT 1\n"
        f"VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n".encode()
    )
    file.write(points.data)
