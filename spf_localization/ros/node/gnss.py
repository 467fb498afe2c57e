"""The `fix` topic: passes each fix to the localizer, on the robot's clock and with its antenna."""

from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from spf_localization.io.cloud import stamp_s
from spf_localization.io.gnss import fix_reading
from spf_localization.io.transforms import frame_name
from spf_localization.localization.localizer import Localizer
from spf_localization.ros.node.robot_clock import RobotClock
from spf_localization.ros.node.robot_frames import RobotFrames
from spf_localization.ros.qos import MatchedSubscription

# A scan takes one fix, so older ones need not be kept.
_DEPTH = 10


class GnssInput:
    """No scan waits for a fix: one that comes late goes with the next."""

    def __init__(
        self, node: Node, localizer: Localizer, frames: RobotFrames, clock: RobotClock
    ) -> None:
        self._localizer = localizer
        self._frames = frames
        self._clock = clock
        self.subscription = MatchedSubscription(node, NavSatFix, "fix", self._on_messages, _DEPTH)

    def _on_messages(self, batch: list[NavSatFix]) -> None:
        for message in batch:
            if reading := fix_reading(message):
                fix_s = stamp_s(message.header.stamp)
                fix_s += self._clock.offset_s(self.subscription.topic, fix_s)
                mount = self._frames.antenna_mount(frame_name(message.header.frame_id), fix_s)
                self._localizer.add_gnss(fix_s, *reading, mount)
