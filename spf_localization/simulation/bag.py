"""Writes a simulated run as a real bag."""

from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.localization.types import Scan
from spf_localization.simulation.lidar import SWEEP_S
from spf_localization.simulation.run import FIRST_STAMP_S, Run

_FLOAT32, _UINT32 = 7, 6
# Name, byte offset, type and count.
_FIELDS = [(name, 4 * i, _FLOAT32, 1) for i, name in enumerate("xyz")] + [("t", 20, _UINT32, 1)]
_OUSTER_POINT = np.dtype(
    {"names": ["xyz", "t"], "formats": ["3<f4", "<u4"], "offsets": [0, 20], "itemsize": 48}
)
_CLOUD = "sensor_msgs/msg/PointCloud2"
_ODOMETRY = "nav_msgs/msg/Odometry"
_IMU = "sensor_msgs/msg/Imu"
_TF = "tf2_msgs/msg/TFMessage"


def cloud_fields_and_data(scan: Scan) -> tuple[list[tuple[str, int, int, int]], int, bytes]:
    """PointCloud2 fields, point step and data in the Ouster driver's 48-byte layout."""
    records = np.zeros(len(scan.points_sensor), _OUSTER_POINT)
    records["xyz"] = np.nan_to_num(scan.points_sensor)
    if scan.offsets_s is not None:
        records["t"] = np.round(scan.offsets_s.astype(float) * 1e9)
    return _FIELDS, _OUSTER_POINT.itemsize, records.tobytes()


class BagMessages:
    """Builds the messages of a run as rosbags objects, for ROS 1 or ROS 2."""

    def __init__(self, ros1: bool = False) -> None:
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore

        self.store: Any = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        self._sequence = {"seq": 0} if ros1 else {}
        if _TF not in self.store.types:
            definition = "geometry_msgs/TransformStamped[] transforms"
            self.store.register(get_types_from_msg(definition, _TF))

    def cloud(self, scan: Scan) -> Any:
        """A PointCloud2 in the frame `lidar`."""
        fields, step, data = cloud_fields_and_data(scan)
        return self.store.types[_CLOUD](
            header=self._header(scan.stamp_s, "lidar"),
            height=1,
            width=len(data) // step,
            fields=[self.store.types["sensor_msgs/msg/PointField"](*field) for field in fields],
            is_bigendian=False,
            point_step=step,
            row_step=len(data),
            data=np.frombuffer(data, np.uint8),
            is_dense=False,
        )

    def odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> Any:
        """An Odometry from `odom` to `base_link`, with no twist or covariance."""
        make = self._geometry
        zero = self._geometry("Vector3", 0.0, 0.0, 0.0)
        pose = make("Pose", *self._position_and_rotation("Point", T_odom_base))
        return self.store.types[_ODOMETRY](
            self._header(stamp_s, "odom"),
            "base_link",
            make("PoseWithCovariance", pose, np.zeros(36)),
            make("TwistWithCovariance", make("Twist", zero, zero), np.zeros(36)),
        )

    def imu(self, stamp_s: float, angular_velocity: np.ndarray, acceleration: np.ndarray) -> Any:
        """An Imu in the frame `imu`, with no orientation and unknown covariances."""
        return self.store.types[_IMU](
            self._header(stamp_s, "imu"),
            self._geometry("Quaternion", 0.0, 0.0, 0.0, 1.0),
            np.append(-1.0, np.zeros(8)),
            self._geometry("Vector3", *angular_velocity.tolist()),
            np.zeros(9),
            self._geometry("Vector3", *acceleration.tolist()),
            np.zeros(9),
        )

    def mount(self, T_base_sensor: np.ndarray, T_base_imu: np.ndarray | None = None) -> Any:
        """A TFMessage from `base_link` to `lidar`, and to `imu` if there is one."""
        make = self._geometry
        header = self._header(FIRST_STAMP_S, "base_link")
        transforms = []
        for frame, pose in (("lidar", T_base_sensor), ("imu", T_base_imu)):
            if pose is not None:
                transform = make("Transform", *self._position_and_rotation("Vector3", pose))
                transforms.append(make("TransformStamped", header, frame, transform))
        return self.store.types[_TF](transforms)

    def _geometry(self, name: str, *values: Any) -> Any:
        return self.store.types[f"geometry_msgs/msg/{name}"](*values)

    def _position_and_rotation(self, position_type: str, pose: np.ndarray) -> tuple[Any, Any]:
        values = xyz_quat_from_pose(pose).tolist()
        return self._geometry(position_type, *values[:3]), self._geometry("Quaternion", *values[3:])

    def _header(self, stamp_s: float, frame: str) -> Any:
        time = self.store.types["builtin_interfaces/msg/Time"](*divmod(_ns(stamp_s), 10**9))
        return self.store.types["std_msgs/msg/Header"](**self._sequence, stamp=time, frame_id=frame)


def _ns(stamp_s: float) -> int:
    return round(stamp_s * 1e6) * 1000


def write_bag(run: Run, path: Path | str, ros1: bool = False) -> None:
    """Write /points, /tf_static and any /odom and /imu as a ROS 1 file or a ROS 2 folder."""
    from rosbags import rosbag1, rosbag2

    messages = BagMessages(ros1)
    serialize = messages.store.serialize_ros1 if ros1 else messages.store.serialize_cdr
    # A cloud is logged when its sweep ends.
    events: list[tuple[float, str, int]] = [(FIRST_STAMP_S, "/tf_static", 0)]
    events += [(stamp_s + SWEEP_S, "/points", i) for i, stamp_s in enumerate(run.stamps_s)]
    events += [(stamp_s, "/odom", i) for i, (stamp_s, _) in enumerate(run.odometry)]
    events += [(sample[0], "/imu", i) for i, sample in enumerate(run.imu_samples)]
    T_base_imu = run.imu.T_base_imu if run.imu else None
    makers = {
        "/tf_static": lambda _: messages.mount(run.T_base_sensor, T_base_imu),
        "/imu": lambda i: messages.imu(*run.imu_samples[i]),
        "/points": lambda i: messages.cloud(run.scan(i)),
        "/odom": lambda i: messages.odometry(*run.odometry[i]),
    }
    writer: Any = rosbag1.Writer(Path(path)) if ros1 else rosbag2.Writer(Path(path), version=8)
    with writer:
        connections: dict[str, Any] = {}
        for log_time_s, topic, index in sorted(events):
            message = makers[topic](index)
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=messages.store)
            writer.write(connections[topic], _ns(log_time_s), serialize(message, kind))
