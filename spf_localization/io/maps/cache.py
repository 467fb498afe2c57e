"""Prepared maps on disk: one versioned, checksummed file for each source and its settings.

A file holds the arrays, a JSON description of them, that description's length and a CRC-32.
"""

import hashlib
import json
import logging
import os
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from spf_localization.io.atomic import atomic_write
from spf_localization.mapping.paging import Layout, Pager
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.preparation import Piece

_log = logging.getLogger(__name__)

# Raise this whenever preparation or a map reader gives different arrays.
CACHE_VERSION = 5
_PROBE_BYTES = 65_536
_ALIGNMENT_BYTES = 64
_READ_BYTES = 1 << 20
_MAX_DESCRIPTION_BYTES = 1 << 24
_ABANDONED_AFTER_S = 86_400


class MapCache:
    """The cache entry of one map. A failure to read or write it is logged, never raised."""

    def __init__(self, source: Path, files: list[Path], settings: str, folder: str = "") -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "spf_localization")
        name = hashlib.sha256(os.fsencode(f"{source.resolve()} {settings}")).hexdigest()[:24]
        self._path = Path(os.path.expanduser(folder or default), f"{name}.map")
        self._identity = [CACHE_VERSION, _fingerprint(files)]

    def read(self) -> tuple[PointMap, list[str]] | None:
        """The map and its reader's notices, or None if absent, stale or damaged."""
        try:
            with open(self._path, "rb") as file:
                description = json.loads(_description(file))
                if description["identity"] != self._identity:
                    return None
                _check(file)
                pager = Pager(file.fileno(), description["layout"])
                return PointMap.from_arrays(pager.arrays, pager), description["notices"]
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, LookupError, TypeError) as error:
            _log.warning("The cached map %s is damaged (%s); preparing it again", self._path, error)
            return None

    def write(self, prepare: Callable[[BinaryIO], Iterable[Piece]], notices: list[str]) -> bool:
        """Store what `prepare` makes with a scratch file. False if the disk does not allow it."""
        folder = self._path.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(folder)
            with tempfile.TemporaryFile(dir=folder) as scratch, atomic_write(self._path) as file:
                checksum = 0
                for data in self._contents(prepare(scratch), notices):
                    checksum = zlib.crc32(data, checksum)
                    file.write(data)
                file.write(checksum.to_bytes(4, "little"))
        except OSError as error:
            _log.warning(
                "The map is not cached in %s (%s); set map_cache_dir to a writable folder "
                "with room",
                self._path,
                error.strerror or error,
            )
            return False
        return True

    def _contents(self, pieces: Iterable[Piece], notices: list[str]) -> Iterator[bytes]:
        layout: Layout = {}
        size = 0
        for name, rows in pieces:
            padding = b""
            if name not in layout:
                padding = bytes(-size % _ALIGNMENT_BYTES)
                layout[name] = (size + len(padding), rows.dtype.str, [0, *rows.shape[1:]])
            layout[name][2][0] += len(rows)
            size += len(padding) + rows.nbytes
            yield padding + rows.tobytes()
        description = json.dumps({"identity": self._identity, "layout": layout, "notices": notices})
        yield description.encode() + len(description).to_bytes(4, "little")


def _description(file: BinaryIO) -> bytes:
    end = file.seek(-8, os.SEEK_END)
    length = int.from_bytes(file.read(4), "little")
    if length > min(end, _MAX_DESCRIPTION_BYTES):
        raise ValueError("its end is missing")
    file.seek(end - length)
    return file.read(length)


def _check(file: BinaryIO) -> None:
    """Reads the whole file, as compiled loops trust every index in it, but keeps none of it."""
    end = file.seek(-4, os.SEEK_END)
    file.seek(0)
    checksum = 0
    for start in range(0, end, _READ_BYTES):
        checksum = zlib.crc32(file.read(min(_READ_BYTES, end - start)), checksum)
    if file.read() != checksum.to_bytes(4, "little"):
        raise ValueError("wrong checksum")


def _remove_abandoned(folder: Path) -> None:
    """A process that is killed while it prepares a map leaves a large unfinished file."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                path.unlink()


def _fingerprint(files: list[Path]) -> str:
    """A hash of each file's name, size, modification time, and first and last bytes."""
    digest = hashlib.sha256()
    for path in files:
        status = path.stat()
        digest.update(os.fsencode(f"{path.name} {status.st_size} {status.st_mtime_ns}"))
        with open(path, "rb") as file:
            digest.update(file.read(_PROBE_BYTES))
            file.seek(max(status.st_size - _PROBE_BYTES, 0))
            digest.update(file.read())
    return digest.hexdigest()
