"""MCAP files with ROS 1 or ROS 2 messages, with or without chunks and a summary."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode

from spf_localization.io.recordings.containers.compression import CorruptDataError, decompress
from spf_localization.io.recordings.containers.messages import Channel, ros2_type
from spf_localization.io.recordings.containers.part import CUT_SHORT, Block, BlockPart

MAGIC = b"\x89MCAP0\r\n"
_HEAD = struct.Struct("<BQ")
_FOOTER = struct.Struct("<BQQQI8s")
_CHUNK = struct.Struct("<QQQII")
_MESSAGE = struct.Struct("<HIQQ")
_UNCHUNKED = (Opcode.SCHEMA, Opcode.CHANNEL, Opcode.MESSAGE)
_RUN_BYTES = 1 << 19


def _records(data: Any, cut: bool = False) -> Iterator[tuple[int, memoryview]]:
    at = 0
    view = memoryview(data)
    while at + _HEAD.size <= len(view):
        opcode, size = _HEAD.unpack_from(view, at)
        end = at + _HEAD.size + size
        if end > len(view) or not opcode:
            break
        yield opcode, view[at + _HEAD.size : end]
        at = end
    if at < len(view) and not cut:
        raise CorruptDataError("a record ends early")


def _parsed(kind: Any, body: memoryview) -> Any:
    try:
        return kind.read(ReadDataStream(io.BytesIO(body)))
    except McapError as error:
        raise CorruptDataError(str(error)) from None


class McapPart(BlockPart):
    """One .mcap file. The library's readers need the summary, or stop at the first damage."""

    _kinds: dict[int, str]

    def _read_index(self, file: BinaryIO) -> list[Block]:
        self._kinds = {}
        footer_at = max(self.size - _FOOTER.size, 0)
        _, _, position, _, crc, magic = _FOOTER.unpack(self.read_at(file, footer_at, _FOOTER.size))
        if magic != MAGIC or not position:
            raise CorruptDataError("no summary")
        summary = self.read_at(file, position, self.size)
        if crc and crc != zlib.crc32(summary[: -4 - len(MAGIC)]):
            raise CorruptDataError("the summary fails its checksum")
        chunks = []
        for opcode, body in _records(summary[: -_FOOTER.size]):
            self._register(opcode, body)
            if opcode == Opcode.STATISTICS:
                self.counts.update(_parsed(records.Statistics, body).channel_message_counts)
            elif opcode == Opcode.CHUNK_INDEX:
                index = _parsed(records.ChunkIndex, body)
                span_ns = index.message_start_time, index.message_end_time
                ids = tuple(index.message_index_offsets)
                chunks.append((span_ns, index.chunk_start_offset, ids))
        if not chunks or not self.counts or self.counts.keys() - self.channels:
            raise CorruptDataError("the summary is incomplete")
        return [Block(*span_ns, at, ids or tuple(self.channels)) for span_ns, at, ids in chunks]

    def _block_positions(self, file: BinaryIO) -> Iterator[int]:
        position = len(MAGIC)
        opcode = None
        while opcode != Opcode.FOOTER:
            opcode, end = self._extent(file, position)
            if opcode == Opcode.CHUNK or opcode in _UNCHUNKED:
                yield position
            position = end
        if position + len(MAGIC) != self.size:
            self.notice(CUT_SHORT)

    def _extent(self, file: BinaryIO, position: int) -> tuple[int, int]:
        """A record's opcode and end. Unchunked records are grouped, to keep the index small."""
        opcode, size = _HEAD.unpack(self.read_at(file, position, _HEAD.size))
        if not opcode:
            raise CorruptDataError("zeros where the disk was never written")
        end = position + _HEAD.size + size
        while opcode in _UNCHUNKED and end < min(position + _RUN_BYTES, self.size - _HEAD.size):
            following, size = _HEAD.unpack(self.read_at(file, end, _HEAD.size))
            if following not in _UNCHUNKED:
                break
            end += _HEAD.size + size
        return opcode, end

    def _block_records(self, file: BinaryIO, position: int) -> Iterator[tuple[int, int, Any]]:
        opcode, end = self._extent(file, position)
        data = self.read_at(file, position, end - position)
        cut = end > self.size
        if opcode == Opcode.CHUNK:
            data = self._chunk_content(memoryview(data)[_HEAD.size :], cut)
        if cut:
            self.notice(CUT_SHORT)
        for opcode, body in _records(data, cut):
            if opcode == Opcode.MESSAGE:
                channel_id, _, log_ns, _ = _MESSAGE.unpack_from(body)
                yield channel_id, log_ns, body[_MESSAGE.size :]
            else:
                self._register(opcode, body)

    @staticmethod
    def _chunk_content(body: memoryview, cut: bool) -> Any:
        _, _, size, crc, name_bytes = _CHUNK.unpack_from(body)
        name_end = _CHUNK.size + name_bytes
        (stored_bytes,) = struct.unpack_from("<Q", body, name_end)
        stored = body[name_end + 8 :][:stored_bytes]
        data = decompress(stored, bytes(body[_CHUNK.size : name_end]).decode())
        if not cut and (len(data) != size or (crc and crc != zlib.crc32(data))):
            raise CorruptDataError("a chunk fails its checksum")
        return data

    def _register(self, opcode: int, body: memoryview) -> None:
        if opcode == Opcode.SCHEMA:
            schema = _parsed(records.Schema, body)
            self._kinds[schema.id] = ros2_type(schema.name)
        elif opcode == Opcode.CHANNEL:
            found = _parsed(records.Channel, body)
            kind = self._kinds[found.schema_id] if found.schema_id else "no type"
            channel = Channel(found.topic, kind, found.message_encoding, self.notice)
            self.channels.setdefault(found.id, channel)
