"""ROS 1 bags, format 2.0. Read here because rosbags refuses a bag that has lost its index."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from spf_localization.io.recordings.containers.compression import CorruptDataError, decompress
from spf_localization.io.recordings.containers.messages import Channel, ros2_type
from spf_localization.io.recordings.containers.part import CUT_SHORT, Block, BlockPart

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CHUNK_INFO, _CONNECTION = b"\x02", b"\x05", b"\x06", b"\x07"
_MAX_HEADER_BYTES = 1 << 20

_Fields = dict[bytes, bytes]


def _length_prefixed(data: Any, at: int) -> tuple[Any, int]:
    """The bytes of the length-prefixed field at `at`, and the position after it."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    if end > len(data):
        raise CorruptDataError("a record ends early")
    return data[at + 4 : end], end


def _fields(header: Any) -> _Fields:
    fields = {}
    at = 0
    header = bytes(header)
    while at < len(header):
        field, at = _length_prefixed(header, at)
        name, value = field.split(b"=", 1)
        fields[name] = value
    return fields


def _records(data: bytes) -> Iterator[tuple[_Fields, memoryview]]:
    at = 0
    view = memoryview(data)
    while at < len(view):
        header, at = _length_prefixed(view, at)
        body, at = _length_prefixed(view, at)
        yield _fields(header), body


def _number(value: bytes) -> int:
    return int.from_bytes(value, "little")


def _time_ns(value: bytes) -> int:
    sec, nanosec = struct.unpack("<II", value)
    return int(sec * 10**9 + nanosec)


class Ros1Part(BlockPart):
    """One .bag file."""

    def _head(self, file: BinaryIO, position: int) -> tuple[_Fields, int, int]:
        """A record's fields, and the position and size of its body."""
        (length,) = struct.unpack("<I", self.read_at(file, position, 4))
        if length > _MAX_HEADER_BYTES:
            raise CorruptDataError("a header is too long")
        head = self.read_at(file, position + 4, length + 4)
        return _fields(head[:length]), position + 8 + length, struct.unpack("<I", head[length:])[0]

    def _read_index(self, file: BinaryIO) -> list[Block]:
        header = self._head(file, len(MAGIC))[0]
        position = _number(header[b"index_pos"])
        blocks = []
        if not position:
            raise CorruptDataError("no index")
        for fields, body in _records(self.read_at(file, position, self.size)):
            if fields[b"op"] == _CONNECTION:
                self._add_channel(fields, body)
            elif fields[b"op"] == _CHUNK_INFO:
                counts = dict(struct.iter_unpack("<II", body))
                self.counts.update(counts)
                span_ns = _time_ns(fields[b"start_time"]), _time_ns(fields[b"end_time"])
                blocks.append(Block(*span_ns, _number(fields[b"chunk_pos"]), tuple(counts)))
        declared = _number(header[b"conn_count"]), _number(header[b"chunk_count"])
        if (len(self.channels), len(blocks)) != declared or self.counts.keys() - self.channels:
            raise CorruptDataError("the index is incomplete")
        return blocks

    def _block_positions(self, file: BinaryIO) -> Iterator[int]:
        self.notice(CUT_SHORT)
        position = len(MAGIC)
        while position < self.size:
            fields, start, size = self._head(file, position)
            if fields[b"op"] == _CHUNK:
                yield position
                if not size:
                    return
            position = start + size

    def _block_records(self, file: BinaryIO, position: int) -> Iterator[tuple[int, int, Any]]:
        header, start, size = self._head(file, position)
        # The recorder fills in a chunk's sizes when it closes it: an open one runs to the end.
        cut = not size or start + size > self.size
        stored = self.read_at(file, start, size or self.size)
        data = decompress(stored, header[b"compression"].decode())
        if not cut and len(data) != _number(header[b"size"]):
            raise CorruptDataError("a chunk has the wrong size")
        try:
            for fields, body in _records(data):
                if fields[b"op"] == _MESSAGE:
                    yield _number(fields[b"conn"]), _time_ns(fields[b"time"]), body
                elif fields[b"op"] == _CONNECTION:
                    self._add_channel(fields, body)
        except (CorruptDataError, struct.error):
            if not cut:
                raise

    def _add_channel(self, fields: _Fields, body: memoryview) -> None:
        kind = ros2_type(_fields(body)[b"type"].decode())
        channel = Channel(fields[b"topic"].decode(), kind, "ros1", self.notice)
        self.channels.setdefault(_number(fields[b"conn"]), channel)
