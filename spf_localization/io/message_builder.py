"""Builds ROS messages as rosbags objects, which needs no ROS."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spf_localization.geometry import xyz_quat_from_pose

FLOAT32, UINT32 = 7, 6
# A cloud's field: name, byte offset, type and count.
Field = tuple[str, int, int, int]
XYZ_FIELDS: list[Field] = [(name, 4 * i, FLOAT32, 1) for i, name in enumerate("xyz")]
_TF = "tf2_msgs/msg/TFMessage"


def stamp_ns(stamp_s: float) -> int:
    """A stamp to the microsecond, which is what a float holds of a date."""
    return round(stamp_s * 1e6) * 1000


class MessageBuilder:
    """The messages that bags are made of, for ROS 1 or ROS 2. `store` serializes them."""

    def __init__(self, ros1: bool = False) -> None:
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore

        self.store: Any = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        self._sequence = {"seq": 0} if ros1 else {}
        if _TF not in self.store.types:
            definition = "geometry_msgs/TransformStamped[] transforms"
            self.store.register(get_types_from_msg(definition, _TF))

    def make(self, kind: str, /, *values: Any, **named: Any) -> Any:
        """A message of a type such as `std_msgs/Header`, from all its fields."""
        return self.store.types[kind.replace("/", "/msg/")](*values, **named)

    def geometry(self, name: str, *values: Any) -> Any:
        """A message of `geometry_msgs`."""
        return self.make(f"geometry_msgs/{name}", *values)

    def header(self, at_ns: int, frame: str) -> Any:
        """A Header."""
        time = self.make("builtin_interfaces/Time", *divmod(at_ns, 10**9))
        return self.make("std_msgs/Header", **self._sequence, stamp=time, frame_id=frame)

    def poses(self, poses: np.ndarray) -> list[Any]:
        """A Pose for each of (N, 4, 4) poses."""
        rows = xyz_quat_from_pose(poses).tolist() if len(poses) else []
        return [self.geometry("Pose", *self._position_and_rotation("Point", row)) for row in rows]

    def transforms(self, header: Any, children: Iterable[tuple[str, np.ndarray]]) -> Any:
        """A TFMessage from the header's frame to each child, given with its `T_parent_child`."""
        items = []
        for child, T_parent_child in children:
            row = xyz_quat_from_pose(T_parent_child).tolist()
            transform = self.geometry("Transform", *self._position_and_rotation("Vector3", row))
            items.append(self.geometry("TransformStamped", header, child, transform))
        return self.store.types[_TF](items)

    def point_cloud(
        self, header: Any, fields: Sequence[Field], step: int, data: bytes, is_dense: bool
    ) -> Any:
        """A PointCloud2 of one row, with `step` bytes a point."""
        return self.make(
            "sensor_msgs/PointCloud2",
            header=header,
            height=1,
            width=len(data) // step,
            fields=[self.make("sensor_msgs/PointField", *field) for field in fields],
            is_bigendian=False,
            point_step=step,
            row_step=len(data),
            data=np.frombuffer(data, np.uint8),
            is_dense=is_dense,
        )

    def _position_and_rotation(self, position_type: str, row: list[float]) -> tuple[Any, Any]:
        return self.geometry(position_type, *row[:3]), self.geometry("Quaternion", *row[3:])
