"""Writes a simulated run as a real bag."""

from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.io.message_builder import UINT32, XYZ_FIELDS, Field, MessageBuilder, stamp_ns
from spf_localization.localization.types import Scan
from spf_localization.simulation.lidar import SWEEP_S
from spf_localization.simulation.run import FIRST_STAMP_S, Run

_FIELDS = [*XYZ_FIELDS, ("t", 20, UINT32, 1)]
_OUSTER_POINT = np.dtype(
    {"names": ["xyz", "t"], "formats": ["3<f4", "<u4"], "offsets": [0, 20], "itemsize": 48}
)


def cloud_fields_and_data(scan: Scan) -> tuple[list[Field], int, bytes]:
    """PointCloud2 fields, point step and data in the Ouster driver's 48-byte layout."""
    records = np.zeros(len(scan.points_sensor), _OUSTER_POINT)
    records["xyz"] = np.nan_to_num(scan.points_sensor)
    if scan.offsets_s is not None:
        records["t"] = np.round(scan.offsets_s.astype(float) * 1e9)
    return _FIELDS, _OUSTER_POINT.itemsize, records.tobytes()


class BagMessages(MessageBuilder):
    """Builds the messages of a run."""

    def cloud(self, scan: Scan) -> Any:
        """A PointCloud2 in the frame `lidar`."""
        header = self.header(stamp_ns(scan.stamp_s), "lidar")
        return self.point_cloud(header, *cloud_fields_and_data(scan), is_dense=False)

    def odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> Any:
        """An Odometry from `odom` to `base_link`, with no twist or covariance."""
        make = self.geometry
        zero = self.geometry("Vector3", 0.0, 0.0, 0.0)
        (pose,) = self.poses(T_odom_base[None])
        return self.make(
            "nav_msgs/Odometry",
            self.header(stamp_ns(stamp_s), "odom"),
            "base_link",
            make("PoseWithCovariance", pose, np.zeros(36)),
            make("TwistWithCovariance", make("Twist", zero, zero), np.zeros(36)),
        )

    def imu(self, stamp_s: float, angular_velocity: np.ndarray, acceleration: np.ndarray) -> Any:
        """An Imu in the frame `imu`, with no orientation and unknown covariances."""
        return self.make(
            "sensor_msgs/Imu",
            self.header(stamp_ns(stamp_s), "imu"),
            self.geometry("Quaternion", 0.0, 0.0, 0.0, 1.0),
            np.append(-1.0, np.zeros(8)),
            self.geometry("Vector3", *angular_velocity.tolist()),
            np.zeros(9),
            self.geometry("Vector3", *acceleration.tolist()),
            np.zeros(9),
        )

    def mount(self, T_base_sensor: np.ndarray, T_base_imu: np.ndarray | None = None) -> Any:
        """A TFMessage from `base_link` to `lidar`, and to `imu` if there is one."""
        poses = (("lidar", T_base_sensor), ("imu", T_base_imu))
        header = self.header(stamp_ns(FIRST_STAMP_S), "base_link")
        return self.transforms(header, [(frame, T) for frame, T in poses if T is not None])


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
            writer.write(connections[topic], stamp_ns(log_time_s), serialize(message, kind))
