"""Quality of service: the profiles in use, and a subscription that follows its publishers'."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]

# As tf2_ros has them.
TF = QoSProfile(depth=100)
TF_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_EITHER = {ReliabilityPolicy.RELIABLE, ReliabilityPolicy.BEST_EFFORT}


class MatchedSubscription:
    """Subscribes as reliably as the publishers publish.

    A reliable reader hears nothing from a best-effort writer, and a best-effort reader loses most
    large clouds. Until a publisher is known both kinds are open, so that its first messages
    arrive; the callback may then see a message twice.
    """

    def __init__(
        self, node: Node, kind: type, topic: str, callback: Callable[[Any], None], depth: int
    ) -> None:
        self._node, self._kind, self._name = node, kind, topic
        self._callback, self._depth = callback, depth
        self._open: dict[ReliabilityPolicy, Any] = {}
        self.topic = node.resolve_topic_name(topic)
        self.publishers = 0
        self.match()

    @property
    def may_repeat(self) -> bool:
        """Whether one message can arrive twice."""
        return len(self._open) > 1

    def match(self) -> None:
        """Follow the publishers that are on the topic now."""
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        self.publishers = len(publishers)
        self._keep({info.qos_profile.reliability for info in publishers} & _EITHER or _EITHER)

    def close(self) -> None:
        """Unsubscribe."""
        self._keep(set())

    def _keep(self, wanted: set[ReliabilityPolicy]) -> None:
        for reliability in wanted - self._open.keys():
            self._open[reliability] = self._node.create_subscription(
                self._kind,
                self._name,
                self._callback,
                QoSProfile(depth=self._depth, reliability=reliability),
                # The default callbacks would warn of the mismatch that this class resolves.
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            )
        for reliability in self._open.keys() - wanted:
            self._node.destroy_subscription(self._open.pop(reliability))
