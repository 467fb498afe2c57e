"""Puts each sensor's stamps on the clock that the rest of the robot uses."""

from rclpy.node import Node

from spf_localization.io.clocks import ARRIVAL, Clocks

_TF = "the odometry on /tf"
# In 1973. A stamp below this counts from a boot or a simulation's start, and is no date.
_MIN_DATE_S = 1e8


class RobotClock:
    """The robot's clock is that of the odometry on /tf, which map -> odom must line up with.

    Without it, it is the first LiDAR's, unless that counts from a boot while ROS time is a date.
    So a bag that is played with no /clock keeps its stamps.
    """

    def __init__(self, node: Node) -> None:
        self._node_clock = node.get_clock()
        self._clocks = Clocks()
        self._first_lidar = ""
        # For each stream that has been observed.
        self._is_uptime: dict[str, bool] = {}

    def add_tf(self, stamp_s: float) -> None:
        """Take in the stamp of odometry that has just arrived on /tf."""
        self._observe(_TF, stamp_s)

    def lidar_offset_s(self, sensor: str, sweep_end_s: float) -> float:
        """`offset_s` for a cloud, which arrives once its sweep has ended."""
        self._first_lidar = self._first_lidar or sensor
        return self.offset_s(sensor, sweep_end_s)

    def offset_s(self, stream: str, stamp_s: float) -> float:
        """What to add to the stamp of a message that has just arrived; usually exactly 0."""
        self._observe(stream, stamp_s)
        if _TF in self._is_uptime:
            return self._clocks.offset_s(stream, _TF)
        reference = self._first_lidar or stream
        return self._clocks.offset_s(
            stream, ARRIVAL if self._is_uptime.get(reference) else reference
        )

    def _observe(self, stream: str, stamp_s: float) -> None:
        now_s = 1e-9 * self._node_clock.now().nanoseconds
        # Zero is no time: an unset stamp, or simulated time before the first /clock.
        if now_s and stamp_s:
            self._clocks.observe(stream, stamp_s, now_s)
            self._is_uptime[stream] = stamp_s < _MIN_DATE_S < now_s
