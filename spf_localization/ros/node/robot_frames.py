"""The robot's REP 105 frames: reads odometry and the sensors' mounts, computes map -> odom."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.io.cloud import stamp_s
from spf_localization.io.mounts import Mount, in_fixed_frame, is_fixed, on_joint
from spf_localization.io.transforms import TransformBuffer, frame_name, pose_from_message
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate

_log = logging.getLogger(__name__)
# Odometry on /tf takes over when the topic is this far behind it.
_TOPIC_SILENCE_S = 1.0


@dataclass(frozen=True, eq=False)
class Correction:
    """The transform from the map to the root of the robot's TF tree, usually map -> odom."""

    child: str
    T_map_child: np.ndarray
    # An odometry frame stays put while the robot moves, so its transform may be post-dated.
    is_odometry: bool


class RobotFrames:
    """The TF tree and odometry, written by the executor's thread and read by the worker's."""

    def __init__(self, localizer: Localizer) -> None:
        config = localizer.config
        self.map = frame_name(config.global_frame_id)
        self.odom = frame_name(config.odom_frame_id)
        self.base = frame_name(config.base_frame_id)
        self.odometry_source = "none"
        # The newest odometry that was passed to the localizer.
        self.T_odom_base: np.ndarray | None = None
        self._localizer = localizer
        self._T_base_sensor = config.T_base_sensor
        self._T_base_imu = config.T_base_imu
        # The frames of the clouds on `points`. sensor_pose is the mount of the first.
        self._main_frames: list[str] = []
        self._buffer = TransformBuffer()
        self._topic_frame = self.odom
        self._topic_s: float | None = None
        self._tf_s: float | None = None
        self._timed_out_s: tuple[float | None, float | None] = (None, None)
        self._logged: set[str] = set()

    def add_transforms(self, transforms: list[Any], static: bool) -> float | None:
        """Take in a TF message. Returns the stamp of the odometry in it, if there is any."""
        odometry_s = None
        for item in transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            # A transform from the map is this node's own output, or another localizer's.
            if parent == self.map or (pose := pose_from_message(item.transform)) is None:
                continue
            self._buffer.add(parent, child, stamp_s(item.header.stamp), pose, static)
            if parent == self.odom and not static and child in self._buffer.ancestry(self.base):
                odometry_s = stamp_s(item.header.stamp)
        if odometry_s is not None:
            self._tf_s = odometry_s
            silent = self._topic_s is None or abs(odometry_s - self._topic_s) > _TOPIC_SILENCE_S
            if silent and self._localizer.config.use_odometry:
                T_odom_base = self._lookup_nearest(self.odom, self.base, odometry_s)
                self._add_pose("/tf", odometry_s, T_odom_base)
        return odometry_s

    def add_odometry(self, message: Any, topic: str, odometry_s: float) -> bool:
        """Take in an Odometry message at the given time. Returns whether it is usable."""
        child = frame_name(message.child_frame_id) or self.base
        T_odom_child = pose_from_message(message.pose.pose)
        if T_odom_child is None:
            self.log_once(f"Ignoring NaN or absurd odometry on {topic}")
            return False
        T_child_base = self._lookup_nearest(child, self.base, odometry_s)
        if T_child_base is None:
            self.log_once(
                f"Not using {topic} until TF links its child frame {child!r} to {self.base!r}: "
                "publish that transform, or set base_frame_id"
            )
            return False
        self._topic_frame = frame_name(message.header.frame_id) or self.odom
        self._topic_s = odometry_s
        self._add_pose(topic, odometry_s, T_odom_child @ T_child_base)
        return True

    def add_main_frame(self, frame: str) -> None:
        """Note the frame of a LiDAR on `points`."""
        self._main_frames.append(frame)

    def mount(self, sensor: str, scan_s: float, span_s: tuple[float, float]) -> Mount | None:
        """A LiDAR's mount over a sweep, or None while TF does not have it at the stamp."""
        T_base_frame = self._in_base(sensor, scan_s, nearest=False)
        if self._is_fixed(sensor):
            if T_base_frame is None:
                return None
            return in_fixed_frame(self._buffer, self.base, T_base_frame, self._T_base_sensor)
        if T_base_frame is not None:
            if not self._is_on_joint(sensor, span_s):
                return Mount(T_base_frame)
            return on_joint(T_base_frame, lambda t: self._in_base(sensor, scan_s + t, True), span_s)
        if self._T_base_sensor is None or sensor not in self._main_frames:
            return None
        self.log_once(
            f"TF does not place the cloud frame {sensor!r}: sensor_pose is taken for it too"
        )
        return Mount(self._T_base_sensor)

    def joint_is_behind(self, sensor: str, scan_s: float, span_s: tuple[float, float]) -> bool:
        """Whether a LiDAR is on a joint that TF has yet to give at the sweep's end."""
        if not self._is_on_joint(sensor, span_s):
            return False
        return self._in_base(sensor, scan_s + span_s[1], nearest=False) is None

    def missing_mount(self, sensor: str) -> str:
        """The transform that a LiDAR lacks, with the remedy."""
        wanted = f"the transform {self.base} -> {sensor or '(empty frame_id)'} on /tf or /tf_static"
        if conflict := self._buffer.conflict_above(sensor):
            return f"{wanted}. {conflict}"
        if self._main_frames != [sensor]:
            return f"{wanted}: publish it, since sensor_pose places only one LiDAR"
        return (
            f"{wanted}: publish it, or set set_sensor_pose and sensor_pose, or change "
            f"base_frame_id (launch with base_frame:={sensor} to localize the sensor itself)"
        )

    def imu_mount(self, frame: str, sample_s: float) -> np.ndarray | None:
        """`T_base_imu` from imu_pose, else from TF. With None the localizer takes the cloud's."""
        if self._T_base_imu is not None:
            return self._T_base_imu
        T_base_imu = self._in_base(frame, sample_s, nearest=True)
        # Until the LiDAR has its mount, TF may simply not have arrived.
        lidar_mounts = (self._in_base(main, sample_s, nearest=True) for main in self._main_frames)
        if T_base_imu is None and any(mount is not None for mount in lidar_mounts):
            self.log_once(
                f"TF does not link the IMU's frame {frame!r} to {self.base!r}, so the IMU is taken "
                "to sit at the LiDAR: if not, publish its mount, or set set_imu_pose and imu_pose"
            )
        return T_base_imu

    def antenna_mount(self, frame: str, fix_s: float) -> np.ndarray | None:
        """`T_base_antenna` from TF, if it has one."""
        return None if self._is_fixed(frame) else self._in_base(frame, fix_s, nearest=True)

    def odometry_is_behind(self, scan_s: float) -> bool:
        """Whether odometry that is still running has yet to reach this stamp."""
        return any(
            newest_s is not None and newest_s != timed_out_s and newest_s < scan_s - 1e-6
            for newest_s, timed_out_s in zip(self._newest_s(), self._timed_out_s, strict=True)
        )

    def give_up_waiting(self) -> None:
        """Stop waiting for odometry until it advances, so that it does not delay every scan."""
        self._timed_out_s = self._newest_s()

    def correction(self, estimate: Estimate) -> Correction | None:
        """The map's transform for an estimate; None if TF does not cover the scan's stamp.

        Its child is always the root, because a frame has one parent: with odometry that is `odom`.
        """
        assert estimate.T_map_base is not None
        ancestry = self._buffer.ancestry(self.base)
        root = ancestry[-1]
        on_tf = root != self.base and (root == self._topic_frame or self.odom in ancestry)
        on_topic = estimate.T_odom_base is not None and self._topic_frame != self.map
        # TF comes first: the topic's odometry may differ from what other nodes find there.
        if on_topic and not on_tf:
            root, T_root_base = self._topic_frame, estimate.T_odom_base
        else:
            T_root_base = self._buffer.lookup(root, self.base, estimate.stamp_s)
        if root not in (self.odom, self.base):
            self.log_once(
                f"Publishing {self.map} -> {root}, since {root!r} is the top frame above "
                f"{self.base!r}. If it is the odometry's frame, set odom_frame_id to it"
            )
        if T_root_base is None:
            return None
        T_map_base = estimate.T_map_base
        if self._localizer.config.planar_tf:
            # Flattening their product instead would shift the base wherever either is tilted.
            T_map_base, T_root_base = _planar(T_map_base), _planar(T_root_base)
        return Correction(root, T_map_base @ invert(T_root_base), on_tf or on_topic)

    def log_once(self, text: str, level: int = logging.WARNING) -> None:
        """Log a line, unless it has been logged before."""
        if text not in self._logged:
            self._logged.add(text)
            _log.log(level, "%s", text)

    def _is_fixed(self, frame: str) -> bool:
        return is_fixed(self._buffer, frame, self.base, self.odom)

    def _is_on_joint(self, frame: str, span_s: tuple[float, float]) -> bool:
        """Whether a cloud has point times, and its LiDAR moves on the base."""
        return span_s[0] < span_s[1] and self._buffer.moves_under(frame, self.base)

    def _in_base(self, frame: str, at_s: float, nearest: bool) -> np.ndarray | None:
        """`T_base_frame`. With sensor_pose, TF may place the frame relative to the main LiDAR."""
        main = self._main_frames[0] if self._main_frames else None
        if self._T_base_sensor is not None and main is not None and not self._is_fixed(main):
            T_sensor_frame = self._buffer.lookup(main, frame, at_s, nearest=nearest)
            if T_sensor_frame is not None:
                return self._T_base_sensor @ T_sensor_frame
        return self._buffer.lookup(self.base, frame, at_s, nearest=nearest)

    def _newest_s(self) -> tuple[float | None, float | None]:
        return self._topic_s, self._tf_s

    def _lookup_nearest(self, target: str, source: str, at_s: float) -> np.ndarray | None:
        """The transform at or nearest to the stamp: a joint may be reported after the odometry."""
        return self._buffer.lookup(target, source, at_s, nearest=True)

    def _add_pose(self, source: str, odometry_s: float, T_odom_base: np.ndarray | None) -> None:
        if T_odom_base is None:
            return
        if source != self.odometry_source:
            self.odometry_source = source
            self.log_once(f"Odometry comes from {source}", logging.INFO)
        self.T_odom_base = T_odom_base
        self._localizer.add_odometry(odometry_s, T_odom_base)


def _planar(pose: np.ndarray) -> np.ndarray:
    """The pose's x, y and yaw alone."""
    return pose_from_xyz_rpy([*pose[:2, 3], 0, 0, 0, math.atan2(pose[1, 0], pose[0, 0])])
