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
    """A subscription whose reliability matches that of the topic's publishers.

    A reliable reader hears nothing from a best-effort writer, and a best-effort reader loses most
    large clouds. Until a publisher is known both kinds are open, so that its first messages
    arrive; the callback may then see a message twice.
    """

    def __init__(
        self,
        node: Node,
        message_type: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
    ) -> None:
        self._node = node
        self._message_type = message_type
        self._name = topic
        self._callback = callback
        self._depth = depth
        self._subscriptions: dict[ReliabilityPolicy, Any] = {}
        self.topic = node.resolve_topic_name(topic)
        self.publishers = 0
        self.match()

    @property
    def may_repeat(self) -> bool:
        """Whether one message can arrive twice."""
        return len(self._subscriptions) > 1

    def match(self) -> None:
        """Resubscribe if the reliability of the topic's publishers has changed."""
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        self.publishers = len(publishers)
        offered = {info.qos_profile.reliability for info in publishers}
        self._set_reliabilities(offered & _EITHER or _EITHER)

    def close(self) -> None:
        """Unsubscribe."""
        self._set_reliabilities(set())

    def _set_reliabilities(self, wanted: set[ReliabilityPolicy]) -> None:
        for reliability in wanted - self._subscriptions.keys():
            self._subscriptions[reliability] = self._node.create_subscription(
                self._message_type,
                self._name,
                self._callback,
                QoSProfile(depth=self._depth, reliability=reliability),
                # The default callbacks would warn of the mismatch that this class resolves.
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            )
        for reliability in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(reliability))
