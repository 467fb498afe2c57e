"""Bags and folders of scans, read as one stream of messages in the order they were logged."""

import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import yaml

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, files_in, first_bytes, printable, reading, user_path
from spf_localization.io.recordings.containers import compression, mcap, ros1, sqlite
from spf_localization.io.recordings.containers.messages import Message, Notices, file_notices
from spf_localization.io.recordings.containers.part import DAMAGED, Part, in_time_order
from spf_localization.io.recordings.containers.scans import SCAN_SUFFIXES, ScanFolder

_CONTAINERS: dict[bytes, Callable[[Path, Notices], Part]] = {
    ros1.MAGIC: ros1.Ros1Part,
    mcap.MAGIC: mcap.McapPart,
    sqlite.MAGIC: sqlite.SqlitePart,
}
_BAG_NAME = re.compile(r".*\.(bag(\.active)?|(mcap|db3)(\.zstd)?)", re.IGNORECASE)
_KITTI_FOLDERS = ("velodyne", "velodyne_points/data", "data")
_ENCODINGS = ("ros1", "cdr", "object")
_READABLE = "a ROS 1 .bag, a ROS 2 bag (folder, .mcap or .db3), or a folder of PCD or .bin scans"


@dataclass(frozen=True)
class Topic:
    """A topic's name, its type as ROS 2 spells it, and its number of messages."""

    name: str
    kind: str
    count: int


class Recording(ExitStack):
    """Files and folders that together hold one recording. Close it, or use it in `with`."""

    def __init__(self, paths: str | Path | Sequence[str | Path]) -> None:
        given = [user_path(p) for p in ([paths] if isinstance(paths, str | Path) else paths)]
        if not given:
            raise InputError(f"no recording is given: name {_READABLE}")
        self.name = str(given[0]) + (f" (and {len(given) - 1} more)" if given[1:] else "")
        # The stack deletes the unpacked copies of compressed files.
        super().__init__()
        try:
            self._parts = self._open(given)
        except BaseException:
            self.close()
            raise
        self.is_scan_folder = isinstance(self._parts[0], ScanFolder)
        self.topics: dict[str, Topic] = {}
        for part in self._parts:
            for id_, channel in part.channels.items():
                if part.counts[id_]:
                    known = self.topics.get(channel.topic)
                    kind = channel.kind if channel.encoding in _ENCODINGS else channel.encoding
                    count = part.counts[id_] + (known.count if known else 0)
                    self.topics[channel.topic] = Topic(channel.topic, kind, count)

    def messages(self, topics: Collection[str], from_ns: int = 0) -> Iterator[Message]:
        """The topics' messages by log time. Those logged before `from_ns` may be left out."""
        wanted = {(name, self.topics[name].kind) for name in topics if name in self.topics}
        sources = []
        for part in self._parts:
            if ids := [i for i, c in part.channels.items() if (c.topic, c.kind) in wanted]:
                sources.append((part.start_ns, partial(part.messages, ids, from_ns)))
        return in_time_order(sources)

    def _open(self, given: list[Path]) -> list[Part]:
        files: dict[Path, Path] = {}
        for path in given:
            with reading(path):
                files |= {file.resolve(): file for file in _files_of(path)}
        scans = [file for file in files.values() if file.suffix.lower() in SCAN_SUFFIXES]
        if len(scans) == len(files):
            return [ScanFolder(scans[0].parent, scans)]
        if scans:
            raise InputError(f"{scans[0]} is a scan or a map among bags: give only the bags")
        parts = []
        for path in files.values():
            with reading(path):
                # A crash just after a split leaves a file with nothing in it.
                if len(files) > 1 and path.is_file() and path.stat().st_size < len(ros1.MAGIC):
                    file_notices(path)("is empty, as after a crash: using the other files")
                else:
                    parts.append(self._open_bag(path, file_notices(path)))
        if not any(part.counts.total() for part in parts):
            raise InputError(f"{self.name} holds no readable message: record or copy it again")
        return parts

    def _open_bag(self, path: Path, notice: Notices) -> Part:
        compressed = first_bytes(path).startswith(compression.ZSTD_MAGIC)
        stored = self._decompressed_copy(path, notice) if compressed else path
        start = first_bytes(stored)
        for magic, container in _CONTAINERS.items():
            if start.startswith(magic):
                return container(stored, notice)
        if _BAG_NAME.fullmatch(path.name):
            raise damaged(path, "it does not start as a bag does")
        raise InputError(f"{path} is in no known recording format: give {_READABLE}")

    def _decompressed_copy(self, path: Path, notice: Notices) -> Path:
        """Decompress to a temporary file, because reading MCAP or SQLite needs seeking."""
        try:
            copy = Path(self.enter_context(tempfile.TemporaryDirectory())) / path.stem
            with path.open("rb") as packed, copy.open("wb") as file:
                try:
                    file.writelines(compression.decompress_stream(packed, "zstd"))
                except compression.CorruptDataError:
                    notice(DAMAGED)
        except OSError as error:
            raise InputError(
                f"cannot unpack {path} ({error.strerror}): set TMPDIR to a folder with room"
            ) from None
        if not copy.stat().st_size:
            raise damaged(path, "none of it unpacks")
        return copy


def _files_of(path: Path) -> list[Path]:
    """The bags or scans that a path stands for."""
    if path.name == "metadata.yaml" and path.is_file():
        path = path.parent
    if not path.is_dir():
        return [path]
    if bags := _bags_in(path):
        _report_missing(path, bags)
        return bags
    folders = [f for f in sorted(path.iterdir()) if f.is_dir() and os.access(f, os.R_OK)]
    inner = [folder for folder in folders if _bags_in(folder)]
    if len(inner) == 1:
        return _files_of(inner[0])
    if inner:
        names = printable(", ".join(folder.name for folder in inner), 200)
        raise InputError(f"{path} holds several recordings ({names}): name those to play")
    return _scans_in(path)


def _scans_in(path: Path) -> list[Path]:
    for folder in (path, *(path / name for name in _KITTI_FOLDERS)):
        files = files_in(folder) if folder.is_dir() else []
        groups = [[f for f in files if f.suffix.lower() == suffix] for suffix in SCAN_SUFFIXES]
        if scans := max(groups, key=len):
            return scans
    raise InputError(f"{path} holds no recording: give {_READABLE}")


def _bags_in(folder: Path) -> list[Path]:
    bags = {file.name: file for file in files_in(folder) if _BAG_NAME.fullmatch(file.name)}
    # Beside the file itself: what `ros2 bag play` unpacked it from, or `rosbag reindex`'s backup.
    for name in list(bags):
        plain = name.removesuffix(".zstd").replace(".orig.", ".")
        if plain != name and plain in bags:
            del bags[name]
    return list(bags.values())


def _report_missing(folder: Path, bags: list[Path]) -> None:
    """Warn about files that metadata.yaml lists and the folder lacks."""
    with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        metadata = yaml.safe_load((folder / "metadata.yaml").read_bytes())
        paths = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        missing = {Path(path).name.removesuffix(".zstd") for path in paths}
        missing -= {bag.name.removesuffix(".zstd") for bag in bags}
        if len(paths) > len(bags):
            names = printable(", ".join(sorted(missing)))
            notice = file_notices(folder)
            notice(f"lacks {names}, which its metadata.yaml lists: using the other files")
