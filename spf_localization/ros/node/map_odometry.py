"""`map_odometry`: the pose and twist between scans, for controllers."""

import math
import threading

from nav_msgs.msg import Odometry
from rclpy.node import Node

from spf_localization.io.transforms import JUMP_BACK_S
from spf_localization.localization.localizer import Localizer
from spf_localization.ros.conversions import odometry_message

_MIN_PERIOD_S = 0.01


class MapOdometry:
    """Publishes from the thread of whichever input has advanced, so no update holds it up."""

    def __init__(self, node: Node, localizer: Localizer, map_frame: str, base_frame: str) -> None:
        self.publisher = node.create_publisher(Odometry, "map_odometry", 10)
        self._localizer = localizer
        self._frames = (map_frame, base_frame)
        self._lock = threading.Lock()
        self._newest_s: dict[str, float] = {}
        self._due_s = -math.inf

    def advance(self, source: str, stamp_s: float) -> None:
        """Publish the pose at an input's stamp, unless one as new has just gone out.

        A scan is older than the IMU's or odometry's samples, so it counts only without them.
        """
        with self._lock:
            if stamp_s < self._newest_s.get(source, stamp_s) - JUMP_BACK_S:
                self._due_s = -math.inf
            self._newest_s[source] = stamp_s
            if stamp_s < self._due_s or not self.publisher.get_subscription_count():
                return
            if moved := self._localizer.extrapolate(stamp_s):
                # Half a period of slack, so that jitter in a 100 Hz input drops nothing.
                self._due_s = max(self._due_s + _MIN_PERIOD_S, stamp_s + _MIN_PERIOD_S / 2)
                self.publisher.publish(odometry_message(moved, *self._frames))
