"""Quality of service: the profiles in use, and subscriptions that keep up with their publishers."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from spf_localization.ros.optional_types import optional_type

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import (  # type: ignore[no-redef]
        PublisherEventCallbacks,
        SubscriptionEventCallbacks,
    )

# As tf2_ros has them.
TF = QoSProfile(depth=100)
TF_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_EITHER = {ReliabilityPolicy.RELIABLE, ReliabilityPolicy.BEST_EFFORT}


def detached_publisher(node: Node, message_type: type, topic: str, profile: QoSProfile) -> Any:
    """A publisher with no events for the executor to wait on, so that any thread may destroy it."""
    events = PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(message_type, topic, profile, event_callbacks=events)


def subscribe_in_batches(
    node: Node,
    message_type: type,
    topic: str,
    callback: Callable[[list[Any]], None],
    profile: QoSProfile,
    **options: Any,
) -> Any:
    """A subscription whose callback gets all the messages that are waiting, oldest first.

    rclpy's executor takes one message per round, and a round costs more than most callbacks.
    An IMU's or odometry's queue would never drain on a busy machine.
    """

    def take_all(first: Any) -> None:
        batch = [first]
        with subscription.handle:
            while len(batch) < profile.depth and (
                taken := subscription.handle.take_message(message_type, subscription.raw)
            ):
                batch.append(taken[0])
        callback(batch)

    subscription = node.create_subscription(message_type, topic, take_all, profile, **options)
    return subscription


class MatchedSubscription:
    """A subscription whose reliability matches that of the topic's publishers. It gives batches.

    A reliable reader hears nothing from a best-effort writer, and a best-effort reader loses most
    large clouds. Until a publisher is known both kinds are open, so that its first messages
    arrive; the callback may then see a message twice.

    If the topic has another type and `reads_raw` accepts its name, the callback gets bytes.
    """

    def __init__(
        self,
        node: Node,
        message_type: type,
        topic: str,
        callback: Callable[[list[Any]], None],
        depth: int,
        reads_raw: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self._node = node
        self._message_type = message_type
        self._subscribed_type = message_type
        self._reads_raw = reads_raw
        self._name = topic
        self._callback = callback
        self._depth = depth
        self._subscriptions: dict[ReliabilityPolicy, Any] = {}
        self.topic = node.resolve_topic_name(topic)
        self.publishers = 0
        # The type of the publishers, while none of them can be read.
        self.unreadable_type = ""
        self.match()

    @property
    def may_repeat(self) -> bool:
        """Whether one message can arrive twice."""
        return len(self._subscriptions) > 1

    def match(self) -> None:
        """Resubscribe if the reliability or the type of the topic's publishers has changed."""
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        self.publishers = len(publishers)
        types = {info.topic_type: self._readable_type(info.topic_type) for info in publishers}
        readable = [kind for kind in types.values() if kind]
        self.unreadable_type = "" if readable else min(types, default="")
        if readable and self._subscribed_type not in readable:
            # DDS allows a node one type per topic, and frees the old one only after this callback.
            self._subscribed_type = readable[0]
            self.close()
            return
        offered = {
            info.qos_profile.reliability
            for info in publishers
            if types[info.topic_type] is self._subscribed_type
        }
        self._set_reliabilities(offered & _EITHER or _EITHER)

    def close(self) -> None:
        """Unsubscribe."""
        self._set_reliabilities(set())

    def _readable_type(self, name: str) -> Any:
        package = self._message_type.__module__.partition(".")[0]
        if name == f"{package}/msg/{self._message_type.__name__}":
            return self._message_type
        return optional_type(name) if self._reads_raw(name) else None

    def _set_reliabilities(self, wanted: set[ReliabilityPolicy]) -> None:
        for reliability in wanted - self._subscriptions.keys():
            self._subscriptions[reliability] = subscribe_in_batches(
                self._node,
                self._subscribed_type,
                self._name,
                self._callback,
                QoSProfile(depth=self._depth, reliability=reliability),
                raw=self._subscribed_type is not self._message_type,
                # The default callbacks would warn of the mismatch that this class resolves.
                event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            )
        for reliability in self._subscriptions.keys() - wanted:
            self._node.destroy_subscription(self._subscriptions.pop(reliability))
