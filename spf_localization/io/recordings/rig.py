"""The frames of the robot in a recording: its base, its sensors' mounts and its odometry."""

import logging
from contextlib import suppress
from functools import cache

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import invert
from spf_localization.io.cloud import stamp_s
from spf_localization.io.files import printable
from spf_localization.io.mounts import Mount, in_fixed_frame, is_fixed, on_joint
from spf_localization.io.recordings import topics
from spf_localization.io.recordings.containers.messages import Message
from spf_localization.io.recordings.lidars import Lidars
from spf_localization.io.recordings.recording import Recording
from spf_localization.io.transforms import TransformBuffer, frame_name, pose_from_message
from spf_localization.localization.config import Config

_log = logging.getLogger(__name__)
# /tf is searched this long past the first cloud, and to its end only to avoid a refusal.
_LOOKAHEAD_NS = 10 * 10**9
_SENSOR_POSE = "set_sensor_pose and sensor_pose.{x,y,z,roll,pitch,yaw}"


class Rig:
    """Chooses the base frame, then gives the sensors' mounts and the odometry during playback."""

    def __init__(
        self, recording: Recording, config: Config, base_frame: str | None, lidars: Lidars
    ) -> None:
        self.sensor_frame = lidars.frame
        self._points_topic = lidars.topics[0]
        self._T_base_imu = config.T_base_imu
        self._imu_mounts: dict[str, np.ndarray] = {}
        self._warn_once = cache(_log.warning)
        self._name = recording.name
        self._config = config
        self._T_base_sensor = config.T_base_sensor
        self._odom_frame = frame_name(config.odom_frame_id)
        self._default_base = frame_name(config.base_frame_id)
        self._given_base = frame_name(base_frame or "")
        self._tf_topics = topics.transform_topics(recording, self._points_topic)
        self._odom_topic, self._topic_child = self._find_odometry(recording)
        # Transforms from the look ahead, for clouds that were logged before them.
        self._ahead_tf = TransformBuffer()
        self._played_tf = TransformBuffer()
        self._read_ahead(recording, lidars.first_log_ns + _LOOKAHEAD_NS)
        self.base_frame = self._choose_base()
        if error := self._missing_transform():
            raise error
        self.odom_source = self._odom_topic if config.use_odometry else None
        self._from_tf = config.use_odometry and not self._odom_topic
        if self._from_tf and self._tf_child():
            self.odom_source = next(name for name, static in self._tf_topics.items() if not static)
        elif self._from_tf and config.odom_topic:
            raise InputError(
                f"{self._name} has no odometry from {self._odom_frame!r} on {config.odom_topic}: "
                "set odom_frame_id, or leave out --odom-topic"
            )
        # The topics whose messages must be passed to `take`.
        self.topics = [*self._tf_topics, *filter(None, [self.odom_source])]

    def take(self, message: Message) -> list[tuple[float, np.ndarray]]:
        """Process a TF or odometry message. Returns its odometry as (stamp, `T_odom_base`)."""
        parsed = message.parse()
        if parsed is None:
            return []
        if message.topic in self._tf_topics:
            static = self._tf_topics[message.topic]
            self._played_tf.add_message(parsed, static)
            self._imu_mounts.clear()
            found = [
                (item.header, frame_name(item.child_frame_id), item.transform)
                for item in (parsed.transforms if self._from_tf and not static else ())
                if frame_name(item.header.frame_id) == self._odom_frame
                and frame_name(item.child_frame_id) == self._tf_child()
            ]
        else:
            found = [(parsed.header, frame_name(parsed.child_frame_id), parsed.pose.pose)]
        poses = []
        for header, child, pose in found:
            at_s = stamp_s(header.stamp)
            T_odom_child = pose_from_message(pose)
            if T_odom_child is None:
                message.channel.notice(f"has NaN or absurd odometry on {message.topic}: skipped")
            elif (T_child_base := self._base_in(child, at_s)) is not None:
                poses.append((at_s, T_odom_child @ T_child_base))
        return poses

    def mount_is_pending(self, frame: str, at_s: float, span_s: tuple[float, float]) -> bool:
        """Whether the mount comes from /tf, which has not been played up to this cloud yet."""
        if self._T_base_sensor is not None and not self._is_fixed(frame):
            return False
        until_s = at_s + max(span_s[1], 0.0) * self._is_on_joint(frame, span_s)
        return self._played_tf.lookup(self.base_frame, frame, until_s) is None

    def mount(
        self, topic: str, frame: str, at_s: float | None, span_s: tuple[float, float] = (0.0, 0.0)
    ) -> Mount:
        """A LiDAR's mount over a sweep, or as near to that time as TF has one."""
        T_base_frame = self._in_base(frame, at_s)
        if T_base_frame is not None:
            if self._is_fixed(frame):
                tf = self._played_tf
                return in_fixed_frame(tf, self.base_frame, T_base_frame, self._T_base_sensor)
            if at_s is not None and self._is_on_joint(frame, span_s):
                return on_joint(T_base_frame, lambda t: self._in_base(frame, at_s + t), span_s)
            return Mount(T_base_frame)
        cause = (
            f"{self._name} has no transform from {printable(self.base_frame)!r} to the cloud's "
            f"frame {printable(frame)!r} on {printable(topic, 100)}"
        )
        if self._T_base_sensor is None or topic != self._points_topic:
            remedy = "with several LiDARs, record their mounts on /tf_static"
            raise InputError(f"{cause}: {self._played_tf.conflict_above(frame) or remedy}")
        self._warn_once(f"{cause}: sensor_pose is taken for it too")
        return Mount(self._T_base_sensor)

    def imu_mount(self, frame: str) -> np.ndarray:
        """`T_base_imu` from imu_pose, else from TF, else the main LiDAR's mount."""
        if self._T_base_imu is not None:
            return self._T_base_imu
        if frame not in self._imu_mounts:
            T_base_imu = self._in_base(frame, None) if frame else None
            if T_base_imu is None and frame:
                self._warn_once(
                    f"{self._name} has no transform to the IMU's frame {printable(frame)!r}, so "
                    "the IMU is taken to sit at the LiDAR: if not, set set_imu_pose and imu_pose"
                )
            if T_base_imu is None:
                T_base_imu = self.mount(self._points_topic, self.sensor_frame, None).T_base_sensor
            self._imu_mounts[frame] = T_base_imu
        return self._imu_mounts[frame]

    def antenna_mount(self, frame: str) -> np.ndarray | None:
        """`T_base_antenna` from TF, if it has one."""
        return self._in_base(frame, None) if frame and not self._is_fixed(frame) else None

    def _is_fixed(self, frame: str) -> bool:
        buffers = (self._played_tf, self._ahead_tf)
        return any(is_fixed(tf, frame, self.base_frame, self._odom_frame) for tf in buffers)

    def _is_on_joint(self, frame: str, span_s: tuple[float, float]) -> bool:
        """Whether a cloud has point times, and its LiDAR moves on the base."""
        return span_s[0] < span_s[1] and self._played_tf.moves_under(frame, self.base_frame)

    def _in_base(self, frame: str, at_s: float | None) -> np.ndarray | None:
        """`T_base_frame`. With sensor_pose, TF places the frame relative to the main LiDAR."""
        if self._T_base_sensor is not None and not self._is_fixed(self.sensor_frame):
            T_sensor_frame = self._lookup(self.sensor_frame, frame, at_s)
            if T_sensor_frame is not None:
                return self._T_base_sensor @ T_sensor_frame
        return self._lookup(self.base_frame, frame, at_s)

    def _find_odometry(self, recording: Recording) -> tuple[str | None, str]:
        """The odometry topic and its child frame, which names the base even if it is not used."""
        topic = None
        with suppress(*(() if self._config.use_odometry else (InputError,))):
            topic = topics.odometry_topic(recording, self._config.odom_topic)
        parsed = (message.parse() for message in recording.messages([topic] if topic else []))
        first = next((message for message in parsed if message is not None), None)
        return (None, "") if first is None else (topic, frame_name(first.child_frame_id))

    def _read_ahead(self, recording: Recording, until_ns: int) -> None:
        static = [name for name, is_static in self._tf_topics.items() if is_static]
        for message in recording.messages(static):
            for item in getattr(message.parse(), "transforms", ()):
                # Later values of a static transform take effect when they are played.
                if self._ahead_tf.parent_of(item.child_frame_id) is None:
                    self._ahead_tf.add_transform(item, static=True)
                    self._played_tf.add_transform(item, static=True)
        for message in recording.messages(self._tf_topics.keys() - static):
            self.base_frame = self._choose_base()
            settled = self._topic_child == self.base_frame or self._tf_child()
            if (settled or message.log_ns > until_ns) and not self._missing_transform():
                return
            if (parsed := message.parse()) is not None:
                self._ahead_tf.add_message(parsed, static=False)

    def _tf_child(self) -> str:
        """The odometry frame's child on /tf that the sensor is attached to; empty if none."""
        carried = self.sensor_frame
        if self._T_base_sensor is not None:
            carried = self._given_base or self._default_base
        for buffer in (self._played_tf, self._ahead_tf):
            for child in buffer.moving_children_of(self._odom_frame):
                if child in buffer.ancestry(carried) + buffer.ancestry(self.sensor_frame):
                    return child
        return ""

    def _choose_base(self) -> str:
        if self._given_base:
            return self._given_base
        child = self._topic_child if self._odom_topic else self._tf_child()
        needed = self._config.use_odometry or self._T_base_sensor is not None
        if child and (needed or self._linked(child)):
            return child
        unnamed_child = self._odom_topic and self._config.use_odometry
        if self._T_base_sensor is not None or unnamed_child or self._linked(self._default_base):
            return self._default_base
        return self.sensor_frame

    def _missing_transform(self) -> InputError | None:
        if self._T_base_sensor is None and not self._linked(self.base_frame):
            return self._no_mount_error()
        if self._config.use_odometry and self._base_in(self._topic_child, None) is None:
            return InputError(
                f"{self._name} has no transform between the odometry's child frame "
                f"{printable(self._topic_child)!r} and {self.base_frame!r}: add --no-odometry, "
                f"or make it the --base-frame and give {_SENSOR_POSE}"
            )
        return None

    def _no_mount_error(self) -> InputError:
        frame = self.sensor_frame
        known = printable(", ".join(self._ahead_tf.frames()), 200) or "none"
        way_out = f"--base-frame {frame}" + (" --no-odometry" if self._odom_topic else "")
        return InputError(
            f"{self._name} has no transform from {printable(self.base_frame)!r} to the cloud's "
            f"frame {printable(frame)!r} (frames in its TF: {known}): give the mount with "
            f"{_SENSOR_POSE}, or localize the sensor itself with {printable(way_out, 100)}"
        )

    def _linked(self, frame: str) -> bool:
        return self._lookup(frame, self.sensor_frame, None) is not None

    def _lookup(self, target: str, source: str, at_s: float | None) -> np.ndarray | None:
        pose = self._played_tf.lookup(target, source, at_s, nearest=True)
        return self._ahead_tf.lookup(target, source, at_s, nearest=True) if pose is None else pose

    def _base_in(self, child: str, at_s: float | None) -> np.ndarray | None:
        """`T_child_base` from TF, or by way of the sensor if TF does not know the base."""
        T_child_base = self._lookup(child or self.base_frame, self.base_frame, at_s)
        if T_child_base is not None or self._T_base_sensor is None:
            return T_child_base
        T_child_sensor = self._lookup(child, self.sensor_frame, at_s)
        return None if T_child_sensor is None else T_child_sensor @ invert(self._T_base_sensor)
