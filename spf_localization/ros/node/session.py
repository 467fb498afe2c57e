"""The active node: subscriptions in, through the worker, to the publishers."""

from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from spf_localization.io.cloud import stamp_s
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate, State
from spf_localization.ros import qos
from spf_localization.ros.node.broadcaster import Broadcaster
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.gnss import GnssInput
from spf_localization.ros.node.imu import ImuInput
from spf_localization.ros.node.lidars import Lidars
from spf_localization.ros.node.loaded_map import with_map_of
from spf_localization.ros.node.map_odometry import MapOdometry
from spf_localization.ros.node.outputs import Outputs
from spf_localization.ros.node.robot_clock import RobotClock
from spf_localization.ros.node.robot_frames import RobotFrames
from spf_localization.ros.node.startup import Prepared
from spf_localization.ros.node.worker import Worker

# This many tracked scans in a row without a transform for /tf are reported.
_MAX_SCANS_WITHOUT_TF = 5


class Session:
    """Everything that exists only between activation and deactivation."""

    def __init__(
        self, node: Node, prepared: Prepared, outputs: Outputs, diagnostics: Diagnostics
    ) -> None:
        localizer = prepared.localizer
        config = localizer.config
        self._node = node
        self._prepared = prepared
        self._localizer = localizer
        self._outputs = outputs
        self._diagnostics = diagnostics
        self._scans_without_tf = 0
        self._clock = RobotClock(node)
        self._frames = RobotFrames(localizer)
        self._broadcaster = Broadcaster(node, self._frames.map)
        self._map_odometry = MapOdometry(node, localizer, self._frames.map, self._frames.base)
        self._last_pose = prepared.last_pose
        if self._last_pose:
            self._last_pose.start()

        self._transforms = [
            qos.subscribe_in_batches(node, TFMessage, topic, partial(self._on_tf, static), profile)
            for topic, static, profile in (
                ("/tf_static", True, qos.TF_STATIC),
                ("/tf", False, qos.TF),
            )
        ]
        self._matched = []
        if config.use_odometry:
            self._odom = qos.MatchedSubscription(node, Odometry, "odom", self._on_odometry, 100)
            self._matched.append(self._odom)
        imu = None
        if config.use_imu:
            on_sample = partial(self._map_odometry.advance, "imu")
            imu = ImuInput(node, localizer, self._frames, self._clock, on_sample)
            self._matched.append(imu.subscription)
        if config.use_gnss:
            self._matched.append(GnssInput(node, localizer, self._frames, self._clock).subscription)
        self.worker = Worker(localizer, self._frames, imu, diagnostics, self._publish)
        self._lidars = Lidars(
            node, config, self._frames, self._clock, diagnostics, self.worker.offer
        )
        self._matched += self._lidars.subscriptions
        self.apply_config(config)

    @property
    def T_odom_base(self) -> np.ndarray | None:
        """The newest odometry, if there is any."""
        return self._frames.T_odom_base

    def apply_config(self, config: Config) -> None:
        """Apply the settings that can change at run time. Those of a map come with that map."""
        self._broadcaster.enabled = config.tf_broadcast
        self._broadcaster.tolerance_s = config.transform_tolerance
        self._lidars.config = config

        def configure(localizer: Localizer) -> None:
            localizer.config = with_map_of(localizer.config, config)

        self.worker.submit(configure)

    def stop_tf(self) -> None:
        """Publish nothing under the map's frame until the next tracked scan."""
        self._broadcaster.stop()

    def tick(self) -> None:
        """Follow the publishers and the clock, and report."""
        for subscription in self._matched:
            subscription.match()
        self._outputs.watch_clock()
        self._diagnostics.tick(
            self._waiting_for(),
            odometry=self._frames.odometry_source,
            imu=self._localizer.imu_status,
            lidars=", ".join(self._lidars.running()) or "none",
        )

    def close(self) -> None:
        """Stop the worker and unsubscribe."""
        self.worker.stop()
        if self._last_pose:
            self._last_pose.stop()
        for matched in self._matched:
            matched.close()
        for subscription in self._transforms:
            self._node.destroy_subscription(subscription)
        self._node.destroy_publisher(self._broadcaster.publisher)
        self._node.destroy_publisher(self._map_odometry.publisher)

    def _waiting_for(self) -> str:
        """What is missing, where, and what to do about it; empty if nothing is."""
        if unlinked := self.worker.unlinked_frames:
            return self._frames.missing_mount(min(unlinked))
        return self._lidars.waiting_for() or self._waiting_for_odometry()

    def _waiting_for_odometry(self) -> str:
        if self._scans_without_tf < _MAX_SCANS_WITHOUT_TF:
            return ""
        return (
            f"the transforms above {self._frames.base} on /tf to reach the scans' stamps, so "
            f"nothing is published under {self._frames.map}: restart the odometry, put it on the "
            "LiDAR's clock, or raise transform_wait_s"
        )

    def _on_odometry(self, batch: list[Odometry]) -> None:
        topic = self._odom.topic
        offset_s = self._clock.offset_s(topic, stamp_s(batch[-1].header.stamp))
        newest_s = None
        for message in batch:
            odometry_s = stamp_s(message.header.stamp) + offset_s
            if self._frames.add_odometry(message, topic, odometry_s):
                newest_s = odometry_s
        if newest_s is not None:
            self._follow_odometry(topic, newest_s)

    def _on_tf(self, static: bool, batch: list[TFMessage]) -> None:
        newest_s = None
        for message in batch:
            self._broadcaster.check_for_conflict(message.transforms)
            if (odometry_s := self._frames.add_transforms(message.transforms, static)) is not None:
                newest_s = odometry_s
        if newest_s is not None:
            self._clock.add_tf(newest_s)
            self._follow_odometry("/tf", newest_s)

    def _follow_odometry(self, source: str, odometry_s: float) -> None:
        self._broadcaster.repeat(odometry_s)
        # Only odometry that the filter has taken in can carry the pose forward.
        if odometry_s == self._localizer.newest_odometry_s:
            self._map_odometry.advance(source, odometry_s)

    def _publish(self, estimate: Estimate, stamp: Any) -> None:
        T_map_base = estimate.T_map_base if estimate.state is State.TRACKING else None
        self._prepared.T_map_base = T_map_base
        if T_map_base is None:
            self._broadcaster.update(None, estimate.stamp_s)
        else:
            correction = self._frames.correction(estimate)
            self._scans_without_tf = 0 if correction else self._scans_without_tf + 1
            if correction:
                self._broadcaster.update(correction, estimate.stamp_s)
            self._outputs.publish_pose(estimate, stamp)
            if georeference := self._localizer.georeference:
                header = Header(stamp=stamp, frame_id=self._frames.base)
                self._outputs.publish_fix(estimate, header, georeference)
            self._map_odometry.advance("scans", estimate.stamp_s)
            if self._last_pose:
                self._last_pose.note(T_map_base)
        self._outputs.publish_visualization(estimate, stamp)
