"""A recording's messages, whichever container and ROS version they came from."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from spf_localization.io.cloud import FIELD_TYPES
from spf_localization.io.livox import is_livox_type, read_livox
from spf_localization.io.recordings.containers.compression import ZSTD_MAGIC, decompress

_log = logging.getLogger(__name__)

CLOUD = "sensor_msgs/msg/PointCloud2"
ODOMETRY = "nav_msgs/msg/Odometry"
IMU = "sensor_msgs/msg/Imu"
FIX = "sensor_msgs/msg/NavSatFix"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
LIVOX = "livox_ros_driver/msg/CustomMsg"
_DATATYPES = {code: number for number, code in FIELD_TYPES.items()}
Notices = Callable[[str], None]


def ros2_type(type_name: str) -> str:
    """A message type as ROS 2 spells it, with one name for types that are laid out alike."""
    package, name = type_name.partition("/")[0], type_name.rpartition("/")[2]
    if is_livox_type(type_name):
        return LIVOX
    return TRANSFORMS if name == "tfMessage" else f"{package}/msg/{name}"


def file_notices(path: Path) -> Notices:
    """A function that logs each distinct warning about this file once."""
    return cache(partial(_log.warning, "%s %s", path))


@dataclass(frozen=True, eq=False)
class Channel:
    """One topic of one file. `encoding` is `ros1` or `cdr` if it can be read."""

    topic: str
    kind: str
    encoding: str
    notice: Notices


@dataclass(frozen=True, eq=False)
class Message:
    """One serialized message. Its log time is used only to order the recording."""

    channel: Channel
    log_ns: int
    data: Any

    @property
    def topic(self) -> str:
        """The topic that it was recorded on."""
        return self.channel.topic

    @property
    def kind(self) -> str:
        """The type that `parse` and `cdr` give."""
        return CLOUD if self.channel.kind == LIVOX else self.channel.kind

    def parse(self) -> Any:
        """The message as an object; None, with a notice, if it is damaged."""
        data = self.data
        ros1 = self.channel.encoding == "ros1"
        if self.channel.encoding == "object":
            return data
        try:
            if not ros1 and data[:4] == ZSTD_MAGIC:
                data = decompress(data, "zstd")
            if self.channel.kind == LIVOX:
                return cloud_message(*read_livox(data, ros1))
            store = _store(ros1)
            deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr
            return deserialize(memoryview(data), self.kind)
        # What rosbags raises on bad bytes differs between its versions.
        except Exception:
            self.channel.notice(f"has damaged messages on {self.topic}: they are skipped")
            return None

    def cdr(self) -> bytes | None:
        """The message serialized for ROS 2; None, with a notice, if it is damaged."""
        parsed = self.parse()
        return None if parsed is None else bytes(_store(False).serialize_cdr(parsed, self.kind))


def cloud_message(stamp_ns: int, frame: str, records: np.ndarray) -> Any:
    """A PointCloud2 that holds these records."""
    types = _store(False).types
    layout = dict[str, Any](records.dtype.fields or {})
    stamp = types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
    fields = [
        types["sensor_msgs/msg/PointField"](name, offset, _DATATYPES[kind.str[1:]], 1)
        for name, (kind, offset, *_) in layout.items()
    ]
    return types[CLOUD](
        header=types["std_msgs/msg/Header"](stamp, frame),
        height=1,
        width=len(records),
        fields=fields,
        is_bigendian=records.dtype["x"].str[0] == ">",
        point_step=records.itemsize,
        row_step=records.nbytes,
        data=records.view(np.uint8),
        is_dense=False,
    )


@cache
def _store(ros1: bool) -> Any:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TRANSFORMS not in store.types:
        definition = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(definition, TRANSFORMS))
    return store
