"""ROS 2 bags in SQLite."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from spf_localization.io.recordings.containers.messages import Channel, Message, Notices, ros2_type
from spf_localization.io.recordings.containers.part import CUT_SHORT, DAMAGED, Part
from spf_localization.io.recordings.containers.sqlite_pages import PageReader

MAGIC = b"SQLite format 3\0"
# SQLite's messages about a damaged schema quote its bytes.
_ERRORS = (sqlite3.Error, UnicodeDecodeError, MemoryError)


class SqlitePart(Part):
    """One .db3 file, read with sqlite3 or, where that fails, with `PageReader`."""

    def __init__(self, path: Path, notice: Notices) -> None:
        super().__init__(path, notice)
        self._pages: PageReader | None = None
        # A crashed recorder leaves its newest messages in this file, which `immutable` ignores.
        log = path.with_name(f"{path.name}-wal")
        has_log = log.is_file() and log.stat().st_size > 0
        for self._mode in ("mode=ro",) * has_log + ("immutable=1",):
            try:
                self._read_index()
            except _ERRORS:
                continue
            if has_log:
                notice(CUT_SHORT)
            return
        notice(CUT_SHORT)
        self._pages = PageReader(path, notice)
        self.channels, self.counts = self._pages.channels, self._pages.counts
        self.start_ns = self._pages.start_ns

    def messages(self, ids: Collection[int], from_ns: int) -> Iterator[Message]:
        """These channels' messages by log time."""
        last_ns = from_ns - 1
        done = 0
        if self._pages is None:
            try:
                for message in self._selected(ids, from_ns):
                    done = done + 1 if message.log_ns == last_ns else 1
                    last_ns = message.log_ns
                    yield message
                return
            except _ERRORS:
                self.notice(DAMAGED)
                self._pages = PageReader(self.path, self.notice)
        for message in self._pages.messages(ids, last_ns):
            if message.log_ns == last_ns and done:
                done -= 1
            elif message.log_ns >= last_ns:
                yield message

    def _connect(self) -> "closing[sqlite3.Connection]":
        uri = f"{self.path.absolute().as_uri()}?{self._mode}"
        return closing(sqlite3.connect(uri, uri=True, check_same_thread=False))

    def _read_index(self) -> None:
        with self._connect() as database:
            query = "SELECT id, name, type, serialization_format FROM topics"
            for id_, topic, kind, encoding in database.execute(query):
                kind = ros2_type(str(kind))
                self.channels[id_] = Channel(str(topic), kind, encoding, self.notice)
            query = "SELECT topic_id, COUNT(*), MIN(timestamp) FROM messages GROUP BY topic_id"
            rows = [row for row in database.execute(query) if row[0] in self.channels]
            # SQLite pads a last page that was cut with zeros, and says nothing.
            if self.path.stat().st_size % database.execute("PRAGMA page_size").fetchone()[0]:
                raise sqlite3.DatabaseError("the last page is incomplete")
        self.counts.update({id_: count for id_, count, _ in rows})
        self.start_ns = min((ns for _, _, ns in rows if isinstance(ns, int)), default=0)

    def _selected(self, ids: Collection[int], from_ns: int) -> Iterator[Message]:
        # Payloads are fetched apart, so that a file without an index does not sort them.
        query = (
            "SELECT id, topic_id, timestamp FROM messages WHERE timestamp >= ? "
            f"AND topic_id IN ({', '.join('?' * len(ids))}) ORDER BY timestamp, id"
        )
        with self._connect() as database:
            # Each page is read once, and a larger cache only pushes it out of the processor's.
            database.execute("PRAGMA cache_size=32")
            for row, id_, log_ns in database.execute(query, (from_ns, *ids)):
                found = database.execute("SELECT data FROM messages WHERE id=?", (row,)).fetchone()
                if not (found and isinstance(found[0], bytes) and isinstance(log_ns, int)):
                    raise sqlite3.DatabaseError("a row is not a message")
                yield Message(self.channels[id_], log_ns, found[0])
