"""Base classes for one file of a recording, and the merge of files and blocks by time."""

import heapq
import struct
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from spf_localization.io.files import reading
from spf_localization.io.recordings.containers.compression import MAX_BLOCK_BYTES, CorruptDataError
from spf_localization.io.recordings.containers.messages import Channel, Message, Notices

CUT_SHORT = "was cut short or not closed, as by a crash: using all that is readable"
DAMAGED = "is damaged in places: using all that is readable"
# What parsing bytes that are not as they should be can raise.
PARSE_ERRORS = (CorruptDataError, struct.error, KeyError, ValueError)
# Bounds memory when topics are logged on different clocks, so that all blocks overlap.
_MAX_STREAMS = 32
# Smaller messages are copied, so that they do not keep their whole block alive.
_COPIED_BYTES = 1 << 16

Source = tuple[int, Callable[[], Iterator[Message]]]


def in_time_order(sources: Iterable[Source]) -> Iterator[Message]:
    """Merge sorted streams, given as (first time, opener), opening each only when needed."""
    waiting = deque(enumerate(sorted(sources, key=lambda source: source[0])))
    heap: list[tuple[int, int, Message, Iterator[Message]]] = []
    while waiting or heap:
        if waiting and (not heap or (waiting[0][1][0] < heap[0][0] and len(heap) < _MAX_STREAMS)):
            rank, (_, start) = waiting.popleft()
            stream = start()
        else:
            _, rank, message, stream = heapq.heappop(heap)
            yield message
        if (following := next(stream, None)) is not None:
            heapq.heappush(heap, (following.log_ns, rank, following, stream))


class Part(ABC):
    """A file's channels and their message counts by id, and its first log time."""

    def __init__(self, path: Path, notice: Notices) -> None:
        self.path = path
        self.notice = notice
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        self.start_ns = 0

    @abstractmethod
    def messages(self, ids: Collection[int], from_ns: int) -> Iterator[Message]:
        """These channels' messages by log time. Those before `from_ns` may be left out."""


class Block(NamedTuple):
    """Messages that are stored together: their span of log time, place and channels."""

    start_ns: int
    end_ns: int
    position: int
    ids: tuple[int, ...]


class BlockPart(Part):
    """A file of message blocks. Rebuilds the index if the file's own is missing or corrupt."""

    def __init__(self, path: Path, notice: Notices) -> None:
        super().__init__(path, notice)
        self.size = path.stat().st_size
        with path.open("rb") as file:
            try:
                self._blocks = self._read_index(file)
            except PARSE_ERRORS:
                self.channels.clear()
                self.counts.clear()
                self._blocks = list(self._make_index(file))
        self.start_ns = min((block.start_ns for block in self._blocks), default=0)

    def messages(self, ids: Collection[int], from_ns: int) -> Iterator[Message]:
        """These channels' messages by log time, reading only the blocks that hold some."""
        wanted = set(ids)
        with reading(self.path), self.path.open("rb") as file:
            yield from in_time_order(
                (block.start_ns, partial(self._block_messages, file, block.position, wanted))
                for block in self._blocks
                if block.end_ns >= from_ns and not wanted.isdisjoint(block.ids)
            )

    def read_at(self, file: BinaryIO, position: int, size: int) -> bytes:
        """Up to `size` bytes. A size from a damaged file allocates no more than the file holds."""
        size = min(size, self.size - position)
        if size > MAX_BLOCK_BYTES:
            raise CorruptDataError("a record is too large")
        if size <= 0:
            return b""
        file.seek(position)
        return file.read(size)

    @abstractmethod
    def _read_index(self, file: BinaryIO) -> list[Block]:
        """Fill in the channels and counts from the file's own index."""

    @abstractmethod
    def _block_positions(self, file: BinaryIO) -> Iterator[int]:
        """Yield each block's position by scanning the file, and report a truncation."""

    @abstractmethod
    def _block_records(self, file: BinaryIO, position: int) -> Iterator[tuple[int, int, Any]]:
        """A block's channel ids, log times and payloads. Registers the channels in it."""

    def _readable_records(self, file: BinaryIO, position: int) -> list[tuple[int, int, Any]]:
        records = []
        try:
            for record in self._block_records(file, position):
                records.append(record)
        except PARSE_ERRORS:
            self.notice(DAMAGED)
        return [record for record in records if record[0] in self.channels]

    def _make_index(self, file: BinaryIO) -> Iterator[Block]:
        with suppress(*PARSE_ERRORS):
            for position in self._block_positions(file):
                if records := self._readable_records(file, position):
                    ids, times_ns, _ = zip(*records, strict=True)
                    self.counts.update(ids)
                    yield Block(min(times_ns), max(times_ns), position, tuple(set(ids)))
            return
        self.notice(CUT_SHORT)

    def _block_messages(self, file: BinaryIO, position: int, ids: set[int]) -> Iterator[Message]:
        messages = [
            Message(self.channels[id_], log_ns, bytes(data) if len(data) < _COPIED_BYTES else data)
            for id_, log_ns, data in self._readable_records(file, position)
            if id_ in ids
        ]
        return iter(sorted(messages, key=lambda message: message.log_ns))
