"""The LiDARs' topics: decodes their clouds, and groups them into the filter's steps."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.cloud_merger import CloudMerger
from spf_localization.io.lidar_units import LidarUnits, fingerprint
from spf_localization.io.livox import is_livox_type
from spf_localization.io.point_times import PointTimes
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.ros.conversions import livox_cloud_message, time_message
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.robot_clock import RobotClock
from spf_localization.ros.node.robot_frames import RobotFrames
from spf_localization.ros.node.worker import Cloud
from spf_localization.ros.qos import MatchedSubscription

_SILENCE_S = 2.0
# Deep enough that clouds are dropped by the worker, which counts them, and not by DDS.
_DEPTH = 10


class Lidars:
    """A LiDAR is one frame on one topic, so several may share a topic."""

    def __init__(
        self,
        node: Node,
        config: Config,
        frames: RobotFrames,
        clock: RobotClock,
        diagnostics: Diagnostics,
        offer: Callable[[list[Cloud]], None],
    ) -> None:
        self.config = config
        self._node = node
        self._frames = frames
        self._clock = clock
        self._diagnostics = diagnostics
        self._offer = offer
        self._merger = CloudMerger[Cloud]()
        self._point_times: dict[str, PointTimes] = {}
        self._units: dict[str, LidarUnits] = {}
        self._received_s: dict[str, float] = {}
        self._latest: deque[tuple[str, Any, int]] = deque(maxlen=2 * _DEPTH)
        self.subscriptions = [
            MatchedSubscription(
                node, PointCloud2, topic, partial(self._on_messages, index), _DEPTH, is_livox_type
            )
            for index, topic in enumerate(cloud_topics(node, config))
        ]

    def running(self) -> list[str]:
        """The LiDARs that have sent a cloud lately."""
        since_s = time.monotonic() - _SILENCE_S
        return sorted(name for name, at_s in self._received_s.items() if at_s > since_s)

    def waiting_for(self) -> str:
        """Why no LiDAR is heard, and what to do about it; empty if one is."""
        if self.running():
            return ""
        return "; and ".join(map(self._why_silent, self.subscriptions))

    def _why_silent(self, subscription: MatchedSubscription) -> str:
        wanted = f"point clouds on {subscription.topic}"
        if is_livox_type(kind := subscription.unreadable_type):
            return f"{wanted}: {kind} is not installed here, so source the driver's workspace"
        if kind:
            return f"{wanted}: it carries {kind}, so choose a 3D LiDAR's PointCloud2 topic"
        if subscription.publishers:
            return f"{wanted}: it has a publisher, but no PointCloud2 is arriving"
        others = [
            name
            for name, kinds in self._node.get_topic_names_and_types()
            if ("sensor_msgs/msg/PointCloud2" in kinds or any(map(is_livox_type, kinds)))
            and name.rpartition("/")[2] not in ("map_cloud", "aligned_points")
            and self._node.count_publishers(name)
        ]
        remedy = f"remap points to {' or '.join(sorted(others))}" if others else "start the driver"
        return f"{wanted}, which has no publisher: {remedy}"

    def _on_messages(self, index: int, batch: list[Any]) -> None:
        for message in batch:
            try:
                cloud = livox_cloud_message(message) if isinstance(message, bytes) else message
                self._on_cloud(self.subscriptions[index], cloud)
            except InputError as error:
                self._diagnostics.report_refusal(f"Refused a cloud: {error}")
                self._diagnostics.count("unusable_scans")

    def _on_cloud(self, subscription: MatchedSubscription, message: PointCloud2) -> None:
        frame = frame_name(message.header.frame_id)
        sensor = f"{subscription.topic} in frame {frame}"
        stamp = message.header.stamp
        if subscription.may_repeat:
            if (copy := (sensor, stamp, fingerprint(message.data))) in self._latest:
                return
            self._latest.append(copy)
        if not (frame or message.width):
            # Some drivers start with empty clouds that have no frame yet.
            raise InputError("it is empty and has no frame_id: check the driver if this lasts")
        if sensor not in self._point_times:
            self._point_times[sensor] = PointTimes(sensor)
            if subscription is self.subscriptions[0]:
                self._frames.add_main_frame(frame)
        self._received_s[sensor] = time.monotonic()
        point_times = self._point_times[sensor]
        scan = decode_cloud(message, decode_budget(self.config), point_times)
        end_s = scan.stamp_s + point_times.sweep_end_s
        if offset_s := self._clock.lidar_offset_s(sensor, end_s):
            scan = replace(scan, stamp_s=scan.stamp_s + offset_s)
            stamp = time_message(scan.stamp_s)
        units = self._units.setdefault(sensor, LidarUnits(sensor))
        unit = units.name_of(scan.stamp_s, message.data, point_times.sweep_s)
        cloud = Cloud(replace(scan, sensor=unit), frame, stamp, point_times.span_s)
        for step in self._merger.add(unit, scan.stamp_s, cloud):
            self._offer(step)


def cloud_topics(node: Node, config: Config) -> list[str]:
    """`points` and the extra topics, each once, or an InputError for a name that ROS refuses."""
    topics = {node.resolve_topic_name("points"): "points"}
    for name in filter(None, map(str.strip, config.extra_points_topics.split(","))):
        try:
            topics.setdefault(node.resolve_topic_name(name), name)
        except RuntimeError:
            raise InputError(
                f"{name!r} in extra_points_topics is no topic name: separate names by commas"
            ) from None
    return list(topics.values())
