"""A folder with one file for each scan: PCD, PLY or KITTI's .bin."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.cloud import TIME_FIELDS
from spf_localization.io.files import damaged, first_bytes, printable, reading
from spf_localization.io.maps.formats import ply
from spf_localization.io.maps.formats.pcd import PcdFile
from spf_localization.io.point_times import sweep_unit_s
from spf_localization.io.recordings.containers.messages import (
    CLOUD,
    Channel,
    Message,
    cloud_message,
    file_notices,
)
from spf_localization.io.recordings.containers.part import Part
from spf_localization.limits import MAX_SCAN_POINTS

SCAN_SUFFIXES = (".pcd", ".bin", ".ply")
_TOPIC = "/points"
_FRAME = "lidar"
_NOMINAL_PERIOD_NS = 100_000_000
_MAX_STAMP_NS = 2**31 * 10**9
_PROBED_SCANS = 5
_XYZ = [("x", "<f4"), ("y", "<f4"), ("z", "<f4")]
_KITTI_POINT = np.dtype([*_XYZ, ("intensity", "<f4")])


class ScanFolder(Part):
    """Presents the files as one topic of clouds."""

    def __init__(self, folder: Path, files: list[Path]) -> None:
        super().__init__(folder, file_notices(folder))
        self._scans = sorted(zip(self._stamps_ns(files), files, strict=True))
        self.channels[0] = Channel(_TOPIC, CLOUD, "object", self.notice)
        self.counts[0] = len(files)
        self.start_ns = self._scans[0][0]

    def messages(self, ids: Collection[int], from_ns: int) -> Iterator[Message]:
        """The scans by time. Unreadable ones are skipped, unless the folder starts with one."""
        for stamp_ns, path in self._scans:
            if stamp_ns < from_ns:
                continue
            try:
                with reading(path):
                    records = _read_scan(path)
            except InputError as error:
                if path == self._scans[0][1]:
                    raise
                self.notice(f"has a scan that is taken as empty: {error}")
                records = np.empty(0, _XYZ)
            yield Message(self.channels[0], stamp_ns, cloud_message(stamp_ns, _FRAME, records))

    def _stamps_ns(self, files: list[Path]) -> list[int]:
        named = [stamp for path in files if (stamp := _stamp_in_name_ns(path.stem)) is not None]
        if len(named) == len(files):
            return named
        if named:
            odd = next(path for path in files if _stamp_in_name_ns(path.stem) is None)
            raise InputError(f"{odd} has no time in its name, unlike the other scans: move it away")
        for folder in (self.path, self.path.absolute().parent):
            for name in ("times.txt", "timestamps.txt"):
                if (folder / name).is_file():
                    return _listed_stamps_ns(folder / name, files)
        if stamps_ns := _point_stamps_ns(files):
            return stamps_ns
        self.notice("has no times in its file names and no times.txt: taking 10 scans a second")
        numbers = _scan_numbers(files)
        if missing := numbers[-1] + 1 - len(files):
            self.notice(f"lacks {missing:,} of its numbered scans: the gaps count as time")
        return [number * _NOMINAL_PERIOD_NS for number in numbers]


def _scan_numbers(files: list[Path]) -> list[int]:
    """How many scans after the first each one is: by the number in its name, else by its place."""
    parts = [re.fullmatch(r"(.*?)([0-9]{1,9})([^0-9]*)", path.stem) for path in files]
    numbers = [int(part[2]) for part in parts if part]
    alike = len({(part[1], part[3]) if part else None for part in parts}) == 1
    # The least step is one scan, as the numbers may count anything, such as milliseconds.
    if alike and len(numbers) > 1 and (step := int(np.diff(numbers).min())) > 0:
        return np.cumsum(np.round(np.diff(numbers, prepend=numbers[0]) / step), dtype=int).tolist()
    return list(range(len(files)))


def _point_stamps_ns(files: list[Path]) -> list[int] | None:
    """Each scan's first point time, if those run on from scan to scan. Reads every file."""
    spans = [_time_span(path) for path in files[:_PROBED_SCANS]]
    known = [span for span in spans if span]
    if len(known) < 2:
        return None
    firsts, lasts = np.array(known).T
    sweep = np.median(lasts - firsts)
    unit_s = sweep_unit_s(sweep)
    if unit_s is None or np.median(np.abs(np.diff(firsts))) < sweep / 2:
        return None
    spans += map(_time_span, files[_PROBED_SCANS:])
    timed = {
        index: span[0] * unit_s
        for index, span in enumerate(spans)
        if span and 0 <= span[0] * unit_s * 1e9 < _MAX_STAMP_NS and span[1] - span[0] < 2 * sweep
    }
    if not timed:
        return None
    # A scan that is empty or damaged goes between its neighbours.
    stamps_s = np.interp(range(len(files)), list(timed), list(timed.values()))
    return [round(stamp_s * 1e9) for stamp_s in stamps_s]


def _time_span(path: Path) -> tuple[float, float] | None:
    """The least and the greatest point time of a scan's returns, as stored; None without any."""
    try:
        with reading(path):
            records = _read_scan(path)
    except InputError:
        return None
    name = (records.dtype.names or "")[-1]
    if name not in TIME_FIELDS:
        return None
    size = abs(records["x"]) + abs(records["y"]) + abs(records["z"])
    times = records[name][np.isfinite(size) & (size > 0) & np.isfinite(records[name])]
    return (float(times.min()), float(times.max())) if len(times) else None


def _stamp_in_name_ns(stem: str) -> int | None:
    if found := re.search(r"(?<!\d)(\d{9,10})[_-](\d{1,9})$", stem):
        return int(found[1]) * 10**9 + int(found[2])
    if found := re.search(r"(?<![\d.])(\d{1,10})\.(\d+)$", stem):
        return int(found[1] + found[2][:9].ljust(9, "0"))
    # Milli-, micro- or nanoseconds since 1970.
    found = re.search(r"(?<!\d)1(\d{12}|\d{15}|\d{18})$", stem)
    return int(found[0].ljust(19, "0")) if found else None


def _listed_stamps_ns(path: Path, files: list[Path]) -> list[int]:
    """The files' stamps from a KITTI list of seconds (odometry set) or dates (raw data)."""
    with reading(path):
        lines = path.read_text("utf-8-sig", "replace").split("\n")
    stamps_ns = []
    for line in filter(None, map(str.strip, lines)):
        try:
            dated = re.match(r"\d{4}-", line)
            stamp = np.datetime64(line, "ns").astype(np.int64) if dated else float(line) * 1e9
            stamps_ns.append(round(stamp))
            if not 0 <= stamps_ns[-1] < _MAX_STAMP_NS:
                raise ValueError(line)
        except (ValueError, OverflowError):
            raise damaged(path, f"`{printable(line)}` is no time in seconds or date") from None
    if len(stamps_ns) == len(files):
        return stamps_ns
    # Some of a sequence's scans, each still numbered by its line.
    if all(file.stem.isdecimal() and int(file.stem) < len(stamps_ns) for file in files):
        return [stamps_ns[int(file.stem)] for file in files]
    raise InputError(f"{path} has {len(stamps_ns)} times for {len(files)} scans: give one a scan")


def _check_size(path: Path, count: int) -> None:
    if count > MAX_SCAN_POINTS:
        raise InputError(
            f"{path} has {count:,} points and a scan's limit is {MAX_SCAN_POINTS:,}: "
            "give a folder of scans, not of maps"
        )


def _read_scan(path: Path) -> np.ndarray:
    first_bytes(path)
    suffix = path.suffix.lower()
    if suffix == ".pcd":
        pcd = PcdFile(path)
        _check_size(path, pcd.count)
        names = [*"xyz", *[name for name in TIME_FIELDS if name in pcd.types][:1]]
        chunks = [np.asarray(chunk) for chunk in pcd.records(names)]
    elif suffix == ".ply":
        source = ply.read(path)
        _check_size(path, source.count or 0)
        chunks = [np.ascontiguousarray(xyz, "<f4").view(_XYZ)[:, 0] for xyz in source.stored()]
    else:
        count, rest = divmod(path.stat().st_size, _KITTI_POINT.itemsize)
        _check_size(path, count)
        chunks = [np.fromfile(path, _KITTI_POINT, count)]
        # With another number of columns, coordinates would turn up among the intensities.
        if rest or (chunks[0]["intensity"] < 0).any():
            raise damaged(path, "it is not rows of four float32: x, y, z, intensity")
    return np.concatenate(chunks) if chunks else np.empty(0, _XYZ)
