"""Where TF puts a cloud's points: also in a fixed frame, and from a LiDAR on a moving joint."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spf_localization.geometry import invert, transform_points
from spf_localization.io.transforms import TransformBuffer
from spf_localization.localization.motion.inertial import deskew_along
from spf_localization.localization.types import Scan

# A joint's pose is looked up this often within a sweep.
_KNOT_S = 0.01
# What drivers and robot descriptions call a LiDAR's frame.
_LIDAR_FRAME = re.compile("lidar|laser|velodyne|livox|hesai|ouster|os_sensor", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Mount:
    """A LiDAR's pose at a cloud's stamp, and what takes the cloud's points into that frame."""

    T_base_sensor: np.ndarray
    # For a cloud in a fixed frame.
    T_sensor_fixed: np.ndarray | None = None
    # For a LiDAR on a joint: its poses from that at the stamp, and their times.
    path: tuple[np.ndarray, np.ndarray] | None = None

    def applied(self, scan: Scan) -> tuple[Scan, np.ndarray]:
        """The scan as a LiDAR with a rigid mount would have given it, and that mount."""
        points = scan.points_sensor
        if self.T_sensor_fixed is not None:
            # Whatever put the points into a fixed frame has deskewed them.
            points = transform_points(self.T_sensor_fixed, points.astype(float))
            scan = replace(scan, points_sensor=points, offsets_s=np.zeros(len(points)))
        elif self.path and scan.offsets_s is not None:
            rows = np.vstack([points.T, scan.offsets_s]).astype(np.float32, order="C")
            scan = replace(scan, points_sensor=deskew_along(*self.path, rows)[:3].T)
        return scan, self.T_base_sensor


def is_fixed(tf: TransformBuffer, frame: str, base: str, odom: str) -> bool:
    """Whether a frame stays put while the base moves in it, as the odometry's does."""
    is_carried = odom in tf.ancestry(frame) and tf.moves_under(frame, odom)
    return tf.moves_under(base, frame) and not (is_carried or tf.moves_under(frame, base))


def in_fixed_frame(
    tf: TransformBuffer, base: str, T_base_fixed: np.ndarray, T_base_sensor: np.ndarray | None
) -> Mount:
    """The mount of a cloud in a fixed frame. Unless given, the sensor is TF's LiDAR or the base."""
    if T_base_sensor is None:
        names = (name for name in tf.frames() if _LIDAR_FRAME.search(name))
        mounts = (tf.lookup(base, name) for name in names if base in tf.ancestry(name))
        T_base_sensor = next((mount for mount in mounts if mount is not None), np.eye(4))
    return Mount(T_base_sensor, invert(T_base_sensor) @ T_base_fixed)


def on_joint(
    T_base_sensor: np.ndarray,
    mount_after: Callable[[float], np.ndarray | None],
    span_s: tuple[float, float],
) -> Mount:
    """The mount of a moving LiDAR. `mount_after` gives its pose some time after the stamp."""
    knots_s = np.linspace(*span_s, 2 + math.floor((span_s[1] - span_s[0]) / _KNOT_S))
    mounts = [mount_after(offset_s) for offset_s in knots_s]
    poses = np.array([T_base_sensor if mount is None else mount for mount in mounts])
    return Mount(T_base_sensor, path=(invert(T_base_sensor) @ poses, knots_s))
