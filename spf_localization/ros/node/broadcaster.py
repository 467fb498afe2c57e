"""Publishes the map -> odom transform on /tf."""

import logging
import math
import threading
from collections import deque
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from spf_localization.io.transforms import frame_name
from spf_localization.ros import qos
from spf_localization.ros.conversions import time_message, transform_message
from spf_localization.ros.node.robot_frames import Correction

_log = logging.getLogger(__name__)
# Past this, a correction is dead reckoning and planners should notice that it has stopped.
_MAX_HOLD_S = 10.0
_MIN_REPEAT_S = 0.02


class Broadcaster:
    """Sends each correction, and repeats it as odometry moves on so that it never expires.

    Stamps come from the data, not from the node's clock: they are those of the rest of the tree.
    """

    def __init__(self, node: Node, map_frame: str) -> None:
        self.enabled = True
        self.tolerance_s = 0.0
        self._map_frame = map_frame
        self.publisher = node.create_publisher(TFMessage, "/tf", qos.TF)
        self._lock = threading.Lock()
        self._correction: Correction | None = None
        self._scan_s = self._sent_s = 0.0
        self._own_stamps: deque[tuple[int, int]] = deque(maxlen=500)
        self._conflict_seen = False

    def update(self, correction: Correction | None, scan_s: float) -> None:
        """Send a scan's correction, or with None stop sending."""
        with self._lock:
            if scan_s < self._scan_s:
                self._sent_s = -math.inf  # Time has jumped back.
            # tf2 drops a repeated stamp, and an older one would not count as the latest.
            behind = scan_s <= self._sent_s < scan_s + _MAX_HOLD_S
            self._correction = correction
            self._scan_s = scan_s
            if correction:
                self._send(self._sent_s + 1e-5 if behind and correction.is_odometry else scan_s)

    def stop(self) -> None:
        """Stop repeating the correction."""
        with self._lock:
            self._correction = None

    def repeat(self, odometry_s: float) -> None:
        """Send the correction again once half of the transform tolerance has passed."""
        with self._lock:
            if (
                self._correction
                and self._correction.is_odometry
                and odometry_s - self._sent_s > max(self.tolerance_s / 2, _MIN_REPEAT_S)
                and odometry_s - self._scan_s < _MAX_HOLD_S
            ):
                self._send(odometry_s)

    def check_for_conflict(self, transforms: list[Any]) -> None:
        """Warn, once, if something else also publishes this transform."""
        correction = self._correction
        if self._conflict_seen or not (correction and self.enabled):
            return
        for item in transforms:
            if (
                frame_name(item.child_frame_id) == correction.child
                and frame_name(item.header.frame_id) == self._map_frame
                and (item.header.stamp.sec, item.header.stamp.nanosec) not in self._own_stamps
            ):
                self._conflict_seen = True
                _log.warning(
                    "Another node or a bag also publishes %s -> %s, so the robot will jump "
                    "between the two: stop it, or set tf_broadcast to false",
                    self._map_frame,
                    correction.child,
                )

    def _send(self, at_s: float) -> None:
        assert self._correction
        self._sent_s = at_s
        if not self.enabled:
            return
        stamp = time_message(at_s + self.tolerance_s * self._correction.is_odometry)
        self._own_stamps.append((stamp.sec, stamp.nanosec))
        header = Header(stamp=stamp, frame_id=self._map_frame)
        message = transform_message(header, self._correction.child, self._correction.T_map_child)
        self.publisher.publish(TFMessage(transforms=[message]))
