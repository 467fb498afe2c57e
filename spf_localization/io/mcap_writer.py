"""Writes a ROS 2 bag as one indexed, compressed MCAP file, which is finished whatever ends it."""

import errno
import shutil
import tempfile
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import yaml
from mcap.writer import CompressionType, Writer

from spf_localization.errors import InputError

# The index of chunks stays in memory until the end, so they are large.
_CHUNK_BYTES = 4 << 20
# Room for the last chunk, the index, and the caller's other files.
_RESERVE_BYTES = 32 << 20
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
# rmw's numbers. Humble's rosbag2 reads only those, and later ones read them as well as names.
_KEEP_LAST = _RELIABLE = _TRANSIENT_LOCAL = _AUTOMATIC = 1
_VOLATILE = 2


def _offered_qos_profiles(latched: bool) -> str:
    """A reliable publisher's profile. rosbag2 insists on every key."""
    unset = ("deadline", "lifespan", "liveliness_lease_duration")
    profile = {
        "history": _KEEP_LAST,
        "depth": 1 if latched else 10,
        "reliability": _RELIABLE,
        "durability": _TRANSIENT_LOCAL if latched else _VOLATILE,
        "liveliness": _AUTOMATIC,
        **{name: {"sec": 0, "nsec": 0} for name in unset},
        "avoid_ros_namespace_conventions": False,
    }
    return yaml.safe_dump([profile], sort_keys=False)


class _ReservingFile:
    """A new file that holds some of the disk back, and draws on that when the disk is full."""

    def __init__(self, path: Path) -> None:
        with ExitStack() as stack:
            self._reserve = stack.enter_context(
                tempfile.TemporaryFile(buffering=0, dir=path.parent)
            )
            self._reserve.write(
                bytes(min(_RESERVE_BYTES, shutil.disk_usage(path.parent).free // 4))
            )
            self._file = path.open("xb", buffering=0)
            stack.pop_all()
        self.tell, self.flush = self._file.tell, self._file.flush
        self.ran_out = False

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                if error.errno not in _NO_ROOM or self._reserve.closed:
                    raise
                self.ran_out = True
                self.release_reserve()

    def release_reserve(self) -> None:
        self._reserve.close()

    def close(self) -> None:
        with self._file:
            self.release_reserve()


class McapWriter:
    """Streams rosbags messages of the typestore `store` into a new file. Close it.

    `topics` gives each topic's type, and `library` names the writer in the file's header.
    A failure to write raises InputError. A file that cannot be finished is removed.
    """

    def __init__(
        self,
        path: Path,
        library: str,
        store: Any,
        topics: Mapping[str, str],
        latched: Collection[str],
    ) -> None:
        self._path = path
        self._library = library
        self._store = store
        self._topics = topics
        self._latched = latched
        self._file: _ReservingFile | None = None
        self._channels: dict[str, int] = {}
        self._failure: Exception | None = None
        # Ctrl-C is raised only in the main thread, so it cannot tear a record in this one.
        self._thread = ThreadPoolExecutor(max_workers=1)

    def write(self, log_ns: int, messages: Mapping[str, Any]) -> None:
        """Add a message on each of some topics."""
        serialized = {
            topic: bytes(self._store.serialize_cdr(message, self._topics[topic]))
            for topic, message in messages.items()
        }
        self._thread.submit(self._write, log_ns, serialized).result()
        self._raise_failure()
        if self._file and self._file.ran_out:
            raise InputError(
                f"the disk is full, so {self._path} ends early: free some space, or write to "
                "another disk"
            )

    def close(self) -> None:
        """Write the index, without which players refuse the file."""
        with self._thread:
            self._thread.submit(self._finish).result()
        self._raise_failure()

    def _raise_failure(self) -> None:
        if isinstance(self._failure, OSError):
            raise InputError(
                f"{self._path} cannot be written ({self._failure.strerror}) and is left out: "
                "free some space, or write to another disk"
            )
        if self._failure:
            raise self._failure

    def _start(self) -> None:
        self._file = _ReservingFile(self._path)
        stream: Any = self._file
        self._writer = Writer(stream, _CHUNK_BYTES, CompressionType.ZSTD)
        self._writer.start("ros2", self._library)
        schemas = {}
        for kind in dict.fromkeys(self._topics.values()):
            definition = self._store.generate_msgdef(kind, ros_version=2)[0]
            schemas[kind] = self._writer.register_schema(kind, "ros2msg", definition.encode())
        for topic, kind in self._topics.items():
            qos = {"offered_qos_profiles": _offered_qos_profiles(topic in self._latched)}
            self._channels[topic] = self._writer.register_channel(topic, "cdr", schemas[kind], qos)

    def _write(self, log_ns: int, serialized: dict[str, bytes]) -> None:
        try:
            if not self._file:
                self._start()
            for topic, data in serialized.items():
                self._writer.add_message(self._channels[topic], log_ns, data, log_ns)
        except Exception as error:
            self._failure = error

    def _finish(self) -> None:
        if not self._file:
            return
        try:
            with closing(self._file):
                self._file.release_reserve()
                if not self._failure:
                    self._writer.finish()
        except Exception as error:
            self._failure = error
        if self._failure:
            self._path.unlink(missing_ok=True)
