"""Reads a serialized Livox CustomMsg. rosbags and rclpy would build an object for each point."""

import struct
from typing import Any

import numpy as np

_FIELDS = {"names": ["offset_time", "x", "y", "z"], "formats": ["u4", "f4", "f4", "f4"]}


def is_livox_type(type_name: str) -> bool:
    """Whether this is the CustomMsg of one of Livox's drivers, which all lay it out alike."""
    return type_name.startswith("livox") and type_name.endswith("/CustomMsg")


def read_livox(data: Any, ros1: bool = False) -> tuple[int, str, np.ndarray]:
    """The stamp in nanoseconds, the frame and the points. Raises ValueError or struct.error."""
    order = "<" if ros1 or data[1] else ">"
    # Four bytes come first in both: ROS 1's sequence number, or CDR's byte order.
    sec, nanosec, length = struct.unpack_from(f"{order}III", data, 4)
    frame = bytes(data[16 : 16 + length]).rstrip(b"\0").decode()
    # Then timebase, which CDR aligns to eight, and eight bytes of counts and ids.
    at = 16 + length + (0 if ros1 else -(12 + length) % 8) + 16
    (count,) = struct.unpack_from(f"{order}I", data, at)
    step = 19 if ros1 else 20
    body = bytes(data[at + 4 :])
    # CDR may leave out the last point's padding, and may pad the message.
    if not -1 <= len(body) - count * step <= 3:
        raise ValueError("not the layout of Livox's CustomMsg")
    record = np.dtype({**_FIELDS, "itemsize": step})  # type: ignore[call-overload]
    records = np.frombuffer(body + b"\0", record.newbyteorder(order), count)
    return sec * 10**9 + nanosec, frame, records
