"""Rescues the rows of a .db3 file that SQLite calls malformed.

A cut takes inner nodes of the tables' trees with it, and so hides rows that are still whole.
The leaves need no tree: see https://www.sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

from spf_localization.io.recordings.containers.compression import MAX_BLOCK_BYTES, CorruptDataError
from spf_localization.io.recordings.containers.messages import Channel, ros2_type
from spf_localization.io.recordings.containers.part import PARSE_ERRORS, Block, BlockPart

_TABLE_LEAF = b"\x0d"
_NUMBER_BYTES = (0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for used, byte in enumerate(data[at : at + 8], 1):
        value = value << 7 | byte & 127
        if byte < 128:
            return value, at + used
    raise CorruptDataError("a number does not end")


def _values(record: bytes) -> list[Any]:
    """A row's columns: None, int, str or bytes."""
    body_at, at = _varint(record, 0)
    header_end = body_at
    values = list[Any]()
    while at < header_end:
        code, at = _varint(record, at)
        size = _NUMBER_BYTES[code] if code < 12 else (code - 12) // 2
        data = record[body_at : body_at + size]
        body_at = body_at + size
        if code >= 12:
            values.append(data.decode() if code % 2 else data)
        elif code in (8, 9):
            values.append(code - 8)
        else:
            values.append(int.from_bytes(data, "big", signed=True) if code else None)
    if body_at != len(record):
        raise CorruptDataError("a row has the wrong size")
    return values


class PageReader(BlockPart):
    """Reads each leaf page as a block, telling topics from messages by their columns."""

    def _read_index(self, file: BinaryIO) -> list[Block]:
        raise CorruptDataError("the trees are not trusted")

    def _block_positions(self, file: BinaryIO) -> Iterator[int]:
        size, reserved, free_list = struct.unpack(">H2xB11xI", self.read_at(file, 16, 20))
        self._page_bytes = 1 << 16 if size == 1 else size
        self._usable_bytes = self._page_bytes - reserved
        if self._usable_bytes < 480:
            raise CorruptDataError("no page size")
        deleted = self._free_pages(file, free_list)
        for position in range(self._page_bytes, self.size, self._page_bytes):
            number = position // self._page_bytes + 1
            if number not in deleted and self.read_at(file, position, 1) == _TABLE_LEAF:
                yield position

    def _block_records(self, file: BinaryIO, position: int) -> Iterator[tuple[int, int, Any]]:
        page = self.read_at(file, position, self._usable_bytes)
        (cells,) = struct.unpack_from(">H", page, 3)
        for at in struct.unpack_from(f">{cells}H", page, 8):
            # Rows that reach past the cut are expected, and the cut has been reported.
            with suppress(*PARSE_ERRORS):
                size, at = _varint(page, at)
                row, at = _varint(page, at)
                match _values(self._record(file, page, at, size)):
                    case [None, int(id_), int(log_ns), bytes(data)]:
                        yield id_, log_ns, data
                    case [None, str(topic), str(kind), "cdr", *_]:
                        self.channels[row] = Channel(topic, ros2_type(kind), "cdr", self.notice)

    def _page(self, file: BinaryIO, number: int) -> bytes:
        if number < 2:
            raise CorruptDataError("a chain of pages ends early")
        return self.read_at(file, (number - 1) * self._page_bytes, self._usable_bytes)

    def _free_pages(self, file: BinaryIO, trunk: int) -> set[int]:
        free: set[int] = set()
        with suppress(*PARSE_ERRORS):
            while trunk not in free:
                free.add(trunk)
                page = self._page(file, trunk)
                trunk, count = struct.unpack_from(">II", page)
                free.update(struct.unpack_from(f">{count}I", page, 8))
        return free

    def _record(self, file: BinaryIO, page: bytes, at: int, size: int) -> bytes:
        """A row's bytes: those in its cell, then those on its chain of overflow pages."""
        if size > min(self.size, MAX_BLOCK_BYTES):
            raise CorruptDataError("a row is too large")
        max_local, min_local = self._usable_bytes - 35, (self._usable_bytes - 12) * 32 // 255 - 23
        if size <= max_local:
            return page[at : at + size]
        local = min_local + (size - min_local) % (self._usable_bytes - 4)
        local = local if local <= max_local else min_local
        pieces = [page[at : at + local]]
        link = page[at + local : at + local + 4]
        for _ in range(local, size, self._usable_bytes - 4):
            overflow = self._page(file, int.from_bytes(link, "big"))
            link = overflow[:4]
            pieces.append(overflow[4:])
        return b"".join(pieces)[:size]
