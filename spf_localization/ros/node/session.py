"""The active node: subscriptions in, through the worker, to the publishers."""

import time
from collections.abc import Callable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate, State
from spf_localization.ros import qos
from spf_localization.ros.node.broadcaster import Broadcaster
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.outputs import Outputs
from spf_localization.ros.node.robot_frames import RobotFrames
from spf_localization.ros.node.worker import Worker

_CLOUD_TIMEOUT_S = 2.0
# This many tracked scans in a row without a transform for /tf are reported.
_MAX_SCANS_WITHOUT_TF = 5


class Session:
    """Everything that exists only between activation and deactivation."""

    def __init__(
        self, node: Node, localizer: Localizer, outputs: Outputs, diagnostics: Diagnostics
    ) -> None:
        self._node = node
        self._outputs = outputs
        self.frames = RobotFrames(localizer)
        self._broadcaster = Broadcaster(node, self.frames.map)
        self.worker = Worker(localizer, self.frames, diagnostics, self._publish)
        self.apply_config(localizer.config)
        self._cloud_stamp: Any = None
        self._scans_without_tf = 0

        self._transforms = [
            node.create_subscription(TFMessage, "/tf_static", self._on_tf(True), qos.TF_STATIC),
            node.create_subscription(TFMessage, "/tf", self._on_tf(False), qos.TF),
        ]
        self._matched = []
        if localizer.config.use_odometry:
            self._odom = qos.MatchedSubscription(node, Odometry, "odom", self._on_odometry, 100)
            self._matched.append(self._odom)
        # Deep enough that clouds are dropped by the worker, which counts them, and not by DDS.
        self._points = qos.MatchedSubscription(node, PointCloud2, "points", self._on_cloud, 5)
        self._matched.append(self._points)

    def apply_config(self, config: Config) -> None:
        """Apply the settings that can change at run time."""
        self._broadcaster.enabled = config.tf_broadcast
        self._broadcaster.tolerance_s = config.transform_tolerance
        self.worker.submit(lambda localizer: setattr(localizer, "config", config))

    def match_publishers(self) -> None:
        """Match each subscription's reliability to its current publishers."""
        for subscription in self._matched:
            subscription.match()

    def waiting_for(self) -> str:
        """What is missing, where, and what to do about it; empty if nothing is."""
        topic = self._points.topic
        received_s = self.worker.received_s
        silent = received_s is None or time.monotonic() - received_s > _CLOUD_TIMEOUT_S
        if (sensor := self.worker.unlinked_frame) is not None:
            return (
                f"the transform {self.frames.base} -> {sensor or '(empty frame_id)'} on /tf or "
                "/tf_static: publish it, or set set_sensor_pose and sensor_pose, or change "
                f"base_frame_id (launch with base_frame:={sensor} to localize the sensor itself)"
            )
        if not silent:
            return self._waiting_for_odometry()
        if self._points.publishers:
            return f"point clouds on {topic}: it has a publisher, but no PointCloud2 is arriving"
        others = [
            name
            for name, kinds in self._node.get_topic_names_and_types()
            if "sensor_msgs/msg/PointCloud2" in kinds
            and name.rpartition("/")[2] not in ("map_cloud", "aligned_points")
            and self._node.count_publishers(name)
        ]
        remedy = f"remap points to {' or '.join(sorted(others))}" if others else "start the driver"
        return f"point clouds on {topic}, which has no publisher: {remedy}"

    def close(self) -> None:
        """Stop the worker and unsubscribe."""
        self.worker.stop()
        for matched in self._matched:
            matched.close()
        for subscription in self._transforms:
            self._node.destroy_subscription(subscription)
        self._node.destroy_publisher(self._broadcaster.publisher)

    def _waiting_for_odometry(self) -> str:
        if self._scans_without_tf < _MAX_SCANS_WITHOUT_TF:
            return ""
        return (
            f"the transforms above {self.frames.base} on /tf to reach the scans' stamps, so "
            f"nothing is published under {self.frames.map}: restart the odometry, put it on the "
            "LiDAR's clock, or raise transform_wait_s"
        )

    def _on_cloud(self, message: PointCloud2) -> None:
        if not (self._points.may_repeat and message.header.stamp == self._cloud_stamp):
            self._cloud_stamp = message.header.stamp
            self.worker.offer(message)

    def _on_odometry(self, message: Odometry) -> None:
        if (odometry_s := self.frames.add_odometry(message, self._odom.topic)) is not None:
            self._broadcaster.repeat(odometry_s)

    def _on_tf(self, static: bool) -> Callable[[TFMessage], None]:
        def callback(message: TFMessage) -> None:
            self._broadcaster.check_for_conflict(message.transforms)
            if (odometry_s := self.frames.add_transforms(message.transforms, static)) is not None:
                self._broadcaster.repeat(odometry_s)

        return callback

    def _publish(self, estimate: Estimate, stamp: Any) -> None:
        if estimate.state is not State.TRACKING:
            self._broadcaster.update(None, estimate.stamp_s)
        else:
            correction = self.frames.correction(estimate)
            self._scans_without_tf = 0 if correction else self._scans_without_tf + 1
            if correction:
                self._broadcaster.update(correction, estimate.stamp_s)
            self._outputs.publish_pose(estimate, stamp)
        self._outputs.publish_visualization(estimate, stamp)
