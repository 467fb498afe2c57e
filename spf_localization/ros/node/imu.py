"""The IMU's topic: passes each sample to the localizer, on the robot's clock and with its mount."""

import math
import time
from collections.abc import Callable

from rclpy.node import Node
from sensor_msgs.msg import Imu

from spf_localization.io.cloud import stamp_s
from spf_localization.io.imu import imu_reading
from spf_localization.io.transforms import frame_name
from spf_localization.localization.localizer import Localizer
from spf_localization.ros.node.robot_clock import RobotClock
from spf_localization.ros.node.robot_frames import RobotFrames
from spf_localization.ros.qos import MatchedSubscription

# An IMU that has been silent for this long is not waited for.
_SILENCE_S = 0.1
# Two seconds at 200 Hz: a sample that DDS drops is a gap in the integration.
_DEPTH = 400


class ImuInput:
    """`on_sample` gets the stamp of the newest sample while the IMU is in use."""

    def __init__(
        self,
        node: Node,
        localizer: Localizer,
        frames: RobotFrames,
        clock: RobotClock,
        on_sample: Callable[[float], None],
    ) -> None:
        self._localizer = localizer
        self._frames = frames
        self._clock = clock
        self._on_sample = on_sample
        self._received_s = -math.inf
        self.subscription = MatchedSubscription(node, Imu, "imu", self._on_messages, _DEPTH)

    def is_behind(self, at_s: float) -> bool:
        """Whether an IMU that is running, and not set aside, has yet to reach this time."""
        newest_s = self._localizer.newest_imu_s
        running = time.monotonic() - self._received_s < _SILENCE_S
        useful = self._localizer.imu_status != "set aside"
        return running and useful and newest_s is not None and newest_s < at_s

    def _on_messages(self, batch: list[Imu]) -> None:
        topic = self.subscription.topic
        last_s = stamp_s(batch[-1].header.stamp)
        offset_s = self._clock.offset_s(topic, last_s)
        frames = {frame_name(message.header.frame_id) for message in batch}
        mounts = {frame: self._frames.imu_mount(frame, last_s + offset_s) for frame in frames}
        for message in batch:
            if reading := imu_reading(message):
                sample_s = stamp_s(message.header.stamp) + offset_s
                frame = frame_name(message.header.frame_id)
                self._localizer.add_imu(sample_s, *reading, mounts[frame], frame)
            else:
                self._frames.log_once(
                    f"Not using {topic}, which lacks rates: choose a raw IMU topic"
                )
        self._received_s = time.monotonic()
        if self._localizer.imu_status == "in use":
            self._on_sample(last_s + offset_s)
