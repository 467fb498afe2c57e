"""Decompression that tolerates truncated streams and ignores declared sizes."""

import bz2
import io
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import lz4.frame
import zstandard

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Holds the largest scan that is accepted, at 100 bytes a point.
MAX_BLOCK_BYTES = 1 << 30
_PIECE_BYTES = 8 << 20
_READERS: dict[str, Callable[[BinaryIO], Any]] = {
    "bz2": bz2.BZ2File,
    "lz4": lz4.frame.LZ4FrameFile,
    "zstd": lambda file: zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True),
}


class CorruptDataError(Exception):
    """Data that violates its format. Readers catch it and continue with the next block."""


def decompress_stream(file: BinaryIO, method: str) -> Iterator[bytes]:
    """The stream's content, up to its end or to where it was cut."""
    if method not in _READERS:
        raise CorruptDataError(f"unknown compression {method!r}")
    reader = _READERS[method](file)
    try:
        while piece := reader.read1(_PIECE_BYTES):
            yield piece
    except EOFError:
        return
    except (OSError, RuntimeError, zstandard.ZstdError) as error:
        raise CorruptDataError(str(error)) from None


def decompress(data: Any, method: str) -> Any:
    """The decompressed content of one block."""
    if method in ("", "none"):
        return data
    pieces = []
    size = 0
    for piece in decompress_stream(io.BytesIO(data), method):
        pieces.append(piece)
        size += len(piece)
        if size > MAX_BLOCK_BYTES:
            raise CorruptDataError("a block is too large")
    return b"".join(pieces)
