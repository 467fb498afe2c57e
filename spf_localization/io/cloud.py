"""Decodes PointCloud2 messages, from rclpy or from a bag, into scans."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.cloud_kernel import NO_TIME, TIME_TYPES, pick_points
from spf_localization.io.files import printable
from spf_localization.io.point_times import PointTimes
from spf_localization.limits import MAX_SCAN_POINTS
from spf_localization.localization.types import Scan

# PointField's datatypes; recent ROS 2 releases added the last two.
FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
TIME_FIELDS = ("t", "time", "timestamp", "offset_time", "time_stamp", "time_offset", "timestamps")
_PACKED = np.dtype([("x", "f4"), ("y", "f4"), ("z", "f4"), ("time", "f8")])


@dataclass(frozen=True)
class _Layout:
    """The types and byte offsets of a point's x, y, z and optional time."""

    types: tuple[np.dtype, ...]
    offsets: tuple[int, ...]
    time_name: str = ""
    # How the compiled loop reads the time; None if the cloud must be converted first.
    time_type: int | None = None


def stamp_s(header_stamp: Any) -> float:
    """A ROS time in seconds."""
    return float(header_stamp.sec) + float(header_stamp.nanosec) * 1e-9


def decode_cloud(
    msg: Any, max_points: int | None = None, point_times: PointTimes | None = None
) -> Scan:
    """The valid points of a cloud with their times; at most `max_points`, evenly spread.

    The subset depends only on the valid points and their order, not on the layout, and keeps
    that order. Pass the sensor's own `point_times`, or the time convention is judged from this
    cloud alone.
    """
    stamp = stamp_s(msg.header.stamp)
    shape = (int(msg.height), int(msg.width))
    count = shape[0] * shape[1]
    if count > MAX_SCAN_POINTS:
        raise InputError(
            f"a cloud has {count:,} points and the limit is {MAX_SCAN_POINTS:,}: "
            "use the LiDAR's own topic, not a map's"
        )
    if count == 0:
        return Scan(stamp, np.empty((0, 3), np.float32))
    budget = count if max_points is None else max(1, int(max_points))
    fields = tuple([(f.name, f.offset, f.datatype) for f in msg.fields])
    layout = _layout(fields, int(msg.point_step), bool(msg.is_bigendian))
    points, times = _pick(msg, layout, shape, budget)
    if not len(points):
        return Scan(stamp, points)
    offsets_s = (point_times or PointTimes()).offsets_s(layout.time_name, times, points, stamp)
    return Scan(stamp, points, offsets_s)


def warm_up() -> None:
    """Compile or load the one loop that decodes every layout."""
    _pick_packed(np.ones(1, _PACKED), 1)


@lru_cache(maxsize=64)
def _layout(fields: tuple[tuple[str, int, int], ...], point_step: int, big_endian: bool) -> _Layout:
    found: dict[str, tuple[np.dtype, int]] = {}
    for name, offset, datatype in fields:
        if datatype in FIELD_TYPES:
            kind = np.dtype((">" if big_endian else "<") + FIELD_TYPES[datatype])
            found.setdefault(name.strip("\0 ").lower(), (kind, int(offset)))
    if not {"x", "y", "z"} <= found.keys():
        names = printable(", ".join(field[0] for field in fields), 120) or "none"
        raise InputError(f"a cloud lacks x, y or z (its fields: {names}): use a 3D LiDAR's topic")
    if any(found[axis][0].kind != "f" for axis in "xyz"):
        raise InputError("a cloud's x, y and z are integers of unknown unit: publish float metres")
    time_names = [name for name in TIME_FIELDS if name in found][:1]
    types, offsets = zip(*(found[name] for name in ["x", "y", "z", *time_names]), strict=True)
    if any(not 0 <= at <= point_step - t.itemsize for t, at in zip(types, offsets, strict=True)):
        raise InputError(
            f"a cloud's fields reach past its point_step of {point_step}: fix its publisher"
        )
    direct = all(kind == np.float32 for kind in types[:3])
    if not time_names:
        return _Layout(types, offsets, time_type=NO_TIME if direct else None)
    time_type = TIME_TYPES.index(types[3]) if direct and types[3] in TIME_TYPES else None
    return _Layout(types, offsets, time_names[0], time_type)


def _bytes(buffer: Any) -> np.ndarray:
    data = np.frombuffer(bytes(buffer) if isinstance(buffer, list) else buffer, np.uint8)
    # Numba would compile the loop once more for a writable array.
    data.flags.writeable = False
    return data


def _pick(
    msg: Any, layout: _Layout, shape: tuple[int, int], budget: int
) -> tuple[np.ndarray, np.ndarray]:
    data = _bytes(msg.data)
    point_step = int(msg.point_step)
    height, row_bytes = shape[0], shape[1] * point_step
    # Publishers often leave row_step at zero or at a stale value; the data's size tells.
    row_step = row_bytes if len(data) == height * row_bytes else max(int(msg.row_step), row_bytes)
    needed = (height - 1) * row_step + row_bytes
    if not needed <= len(data) < 2**32:
        raise InputError(
            f"a cloud of {height} x {shape[1]} points needs {needed:,} bytes but holds "
            f"{len(data):,}: fix its publisher"
        )
    strides = (row_step, point_step)
    if layout.time_type is not None:
        offsets: Any = (*layout.offsets, 0)[:4]
        return pick_points(data, shape, strides, offsets, layout.time_type, budget)
    packed = np.zeros(shape, _PACKED)
    with np.errstate(all="ignore"):
        for name, kind, at in zip(_PACKED.names or (), layout.types, layout.offsets, strict=False):
            packed[name] = np.ndarray(shape, kind, data, at, strides)
    return _pick_packed(packed, budget)


def _pick_packed(packed: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    data = _bytes(packed.view(np.uint8))
    shape = (1, packed.size)
    strides = (0, _PACKED.itemsize)
    return pick_points(data, shape, strides, (0, 4, 8, 12), TIME_TYPES.index(_PACKED[3]), budget)
