"""The heartbeat that Nav2's lifecycle manager expects from each node that it activates."""

import uuid
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from spf_localization.ros.optional_types import optional_type

# As Nav2's own nodes have them.
_PERIOD_S = 0.1
_TIMEOUT_S = 4.0


class Bond:
    """This node's end of the bond. It does nothing where the `bond` package is not installed.

    Like Nav2's own nodes it carries on if the manager dies, so it need not listen.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._status_type = optional_type("bond/msg/Status")
        self._instance_id = ""
        self._timer: Any = None
        if self._status_type:
            # Made early: the manager allows two seconds from activation, discovery included.
            self._publisher = node.create_publisher(self._status_type, "bond", 5)

    def start(self) -> None:
        """Start the heartbeat of a new bond."""
        if self._status_type:
            self._instance_id = str(uuid.uuid4())
            steady = Clock(clock_type=ClockType.STEADY_TIME)
            self._timer = self._node.create_timer(_PERIOD_S, lambda: self._send(True), clock=steady)

    def end(self) -> None:
        """Tell the manager that the bond is over, if there is one."""
        if self._timer:
            self._node.destroy_timer(self._timer)
            self._timer = None
            self._send(False)

    def _send(self, active: bool) -> None:
        status = self._status_type(
            id=self._node.get_name(),
            instance_id=self._instance_id,
            active=active,
            heartbeat_timeout=_TIMEOUT_S,
            heartbeat_period=_PERIOD_S,
        )
        status.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(status)
