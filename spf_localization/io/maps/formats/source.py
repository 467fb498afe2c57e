"""What each format's reader returns, and the pieces that PCD and PLY have in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, printable
from spf_localization.io.tables import parse_block
from spf_localization.limits import MAX_MAP_POINTS

CHUNK_POINTS = 250_000
CHUNK_BYTES = 16 << 20
_TEXT_LINES = 100_000
_MAX_HEADER_LINE_BYTES = 1 << 16
_MAX_HEADER_LINES = 10_000
MAX_RECORD_BYTES = 1 << 20


@dataclass(frozen=True)
class PointSource:
    """One file whose header has been checked. Its points are read on demand."""

    # None if only reading the file tells.
    count: int | None
    # (N, 3) float64 chunks as stored: in the file's units, NaN included.
    stored: Callable[[], Iterator[np.ndarray]]
    # For a mesh, points spread over its faces.
    surface: Callable[[], Iterator[np.ndarray]] | None = None
    metres_per_unit: tuple[float, float, float] = (1.0, 1.0, 1.0)
    single_precision: bool = False
    notices: list[str] = field(default_factory=list)


def check_count(path: Path, count: int) -> None:
    """Refuse a map that is past the limit, before anything is allocated for it."""
    if count > MAX_MAP_POINTS:
        raise InputError(
            f"{path} declares {count:,} points and the limit is {MAX_MAP_POINTS:,}: "
            "thin or crop the map, or export it again if it is damaged"
        )


def check_file_size(path: Path, start: int, count: int, bytes_each: int) -> None:
    """Refuse a header that promises more points than the rest of the file can hold."""
    room = max(path.stat().st_size - start, 0) // bytes_each
    if count > room:
        raise damaged(path, f"it declares {count:,} points but has room for {room:,}")
    check_count(path, count)


def check_axes(path: Path, names: Sequence[str]) -> None:
    """Refuse a file that does not have each of x, y and z once."""
    listed = printable(" ".join(names), 120) or "none"
    if missing := [axis for axis in "xyz" if axis not in names]:
        raise InputError(
            f"{path} has no {' or '.join(missing)} (its fields: {listed}): export a 3D point cloud"
        )
    if any(names.count(axis) > 1 for axis in "xyz"):
        raise damaged(path, f"a coordinate appears twice in its fields: {listed}")


def header_lines(path: Path, file: BinaryIO) -> Iterator[list[str]]:
    """The lower-case words of each non-empty line. The caller stops at the header's end."""
    for _ in range(_MAX_HEADER_LINES):
        line = file.readline(_MAX_HEADER_LINE_BYTES)
        if not line:
            break
        if words := line.removeprefix(b"\xef\xbb\xbf").lower().split():
            yield [word.decode("latin-1") for word in words]
    raise damaged(path, "its header does not end")


def keyed_header(path: Path, file: BinaryIO) -> dict[str, list[str]]:
    """The words of each header line by its first word, up to and including the `data` line."""
    header: dict[str, list[str]] = {}
    lines = header_lines(path, file)
    while "data" not in header:
        key, *words = next(lines)
        header[key] = words
    return header


def parse_count(path: Path, word: str) -> int:
    """A count from a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 30):
        raise damaged(path, f"its header has `{printable(word)}` for a count")
    return int(word)


def record_type(fields: dict[str, tuple[np.dtype, int]], size: int) -> np.dtype:
    """The dtype of a record of `size` bytes, given each field's type and offset."""
    formats, offsets = zip(*fields.values(), strict=True)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


def binary_records(path: Path, start: int, count: int, record: np.dtype) -> Iterator[np.ndarray]:
    """Chunks of fixed-size records."""
    step = min(CHUNK_POINTS, CHUNK_BYTES // record.itemsize)
    with path.open("rb") as file:
        file.seek(start)
        for first in range(0, count, step):
            size = min(step, count - first) * record.itemsize
            data = file.read(size)
            if len(data) < size:
                raise damaged(path, "it ends early")
            yield np.frombuffer(data, record)


def text_lines(path: Path, start: int) -> Iterator[str]:
    """The non-empty lines after a header."""
    with path.open(encoding="latin-1") as file:
        file.seek(start)
        yield from filter(None, (line.strip("\0\x1a \t\n") for line in file))


def text_rows(
    path: Path, lines: Iterator[str], count: int, width: int, is_last: bool
) -> Iterator[np.ndarray]:
    """The next `count` lines as float64 chunks. With `is_last`, a further row is an error."""
    for first in range(0, count, _TEXT_LINES):
        wanted = min(_TEXT_LINES, count - first)
        block = list(islice(lines, wanted))
        if len(block) < wanted:
            raise damaged(path, f"it declares {count:,} points but holds {first + len(block):,}")
        values = parse_block(block)
        if values is None:
            # Written under a locale with decimal commas, or with Windows's spelling of NaN.
            block = [_portable(line) for line in block]
            values = parse_block(block)
        if values is None or values.shape[1] != width:
            bad = next((i for i, line in enumerate(block) if not _is_row(line, width)), 0)
            text = printable(block[bad])
            raise damaged(path, f"point {first + bad + 1} is `{text}`, not {width} numbers")
        yield values
    if is_last and len(next(lines, "").split()) == width:
        raise damaged(path, f"it holds more than the {count:,} points it declares")


def _portable(line: str) -> str:
    for spelling in ("1.#QNAN", "1.#IND", "nan(ind)"):
        line = line.replace(spelling, "nan")
    return line.replace(",", ".")


def _is_row(line: str, width: int) -> bool:
    try:
        return len([float(word) for word in line.split()]) == width
    except ValueError:
        return False


def xyz(records: np.ndarray) -> np.ndarray:
    """(N, 3) float64 from records with fields x, y and z."""
    with np.errstate(invalid="ignore"):
        return np.column_stack([records[axis].astype(float) for axis in "xyz"])


def trailing_data_notices(path: Path, end: int, record_bytes: int) -> list[str]:
    """A notice if what follows the declared points looks like more of them, not like padding."""
    with path.open("rb") as file:
        file.seek(end)
        surplus = file.read(max(4096, record_bytes)).strip(b"\0\r\n")
    if len(surplus) < record_bytes:
        return []
    extra = path.stat().st_size - end
    return [f"{path} has {extra:,} bytes after the points that it declares; they are ignored"]
