"""What the node publishes about an estimate, apart from TF."""

import math
import threading
from typing import Any

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from spf_localization.geometry import transform_points
from spf_localization.limits import SHOWN_HYPOTHESES, SHOWN_PARTICLES
from spf_localization.localization.types import Estimate
from spf_localization.mapping.georeference import Georeference
from spf_localization.ros import qos
from spf_localization.ros.conversions import (
    cloud_message,
    fix_message,
    hypothesis_markers,
    pose_messages,
)
from spf_localization.ros.optional_types import optional_type

_PARTICLE = optional_type("nav2_msgs/msg/Particle")
_PARTICLE_CLOUD = optional_type("nav2_msgs/msg/ParticleCloud")


class Outputs:
    """The publishers of the pose, the map and the RViz topics."""

    def __init__(self, node: Node, map_frame: str, maps: dict[str, Any]) -> None:
        self._node = node
        self._map_frame = map_frame
        self._publishers: list[Any] = []
        self._pose = self._advertise_pose()
        self._fix = self._advertise(NavSatFix, "map_fix")
        self._particles = self._advertise(PoseArray, "particles")
        self._nav2_particles = _PARTICLE_CLOUD and self._advertise(
            _PARTICLE_CLOUD, "particle_cloud"
        )
        self._hypotheses = self._advertise(MarkerArray, "hypotheses")
        self._aligned = self._advertise(PointCloud2, "aligned_points")
        self._map_publishers = {
            topic: self._advertise(type(message), topic, qos.LATCHED)
            for topic, message in maps.items()
        }
        self._maps = maps
        self._maps_are_latched = False
        self._maps_lock = threading.RLock()
        self._clock_ns = 0
        self._clock_jumped = False

    def publish_maps(self) -> None:
        """Publish the thinned map and the grid, latched for late subscribers."""
        with self._maps_lock:
            self._maps_are_latched = True
            for topic, message in self._maps.items():
                message.header.stamp = self._node.get_clock().now().to_msg()
                self._map_publishers[topic].publish(message)

    def replace_maps(self, maps: dict[str, Any]) -> None:
        """Take another map's messages, and publish them if the former's are latched."""
        with self._maps_lock:
            self._maps = maps
            if self._maps_are_latched:
                self.publish_maps()

    def withdraw_pose(self) -> None:
        """Keep the latched pose from late subscribers. DDS drops it only with its publisher."""
        self._node.destroy_publisher(self._pose)
        self._pose = self._advertise_pose()

    def close(self) -> None:
        """Destroy the publishers."""
        for publisher in (self._pose, *self._publishers):
            self._node.destroy_publisher(publisher)

    def watch_clock(self) -> None:
        """Publish the maps again after /clock has jumped back, which makes RViz drop them.

        That happens one call after the jump is seen, so that RViz has seen it too.
        """
        if self._clock_jumped:
            self.publish_maps()
        clock_ns = self._node.get_clock().now().nanoseconds
        self._clock_jumped = clock_ns < self._clock_ns
        self._clock_ns = clock_ns

    def publish_pose(self, estimate: Estimate, stamp: Any) -> None:
        """Publish the pose. The estimate's covariance is already in ROS's order and frame."""
        assert estimate.T_map_base is not None and estimate.covariance is not None
        message = PoseWithCovarianceStamped(header=self._header(stamp))
        (message.pose.pose,) = pose_messages(estimate.T_map_base[None])
        message.pose.covariance = estimate.covariance.ravel().tolist()
        self._pose.publish(message)

    def publish_fix(self, estimate: Estimate, header: Header, georeference: Georeference) -> None:
        """Publish the base's position on the globe, if that has a subscriber."""
        if self._fix.get_subscription_count():
            self._fix.publish(fix_message(header, estimate, georeference))

    def publish_visualization(self, estimate: Estimate, stamp: Any) -> None:
        """Publish the particles, hypotheses and aligned scan, each only if it has a subscriber."""
        header = self._header(stamp)
        step = math.ceil(len(estimate.particles) / SHOWN_PARTICLES) or 1
        shown_particles = estimate.particles[::step]
        if self._particles.get_subscription_count():
            self._particles.publish(PoseArray(header=header, poses=pose_messages(shown_particles)))
        if self._nav2_particles and self._nav2_particles.get_subscription_count():
            poses = pose_messages(shown_particles)
            particles = [_PARTICLE(pose=pose, weight=1 / len(poses)) for pose in poses]
            self._nav2_particles.publish(_PARTICLE_CLOUD(header=header, particles=particles))
        if self._hypotheses.get_subscription_count():
            shown = estimate.hypotheses[:SHOWN_HYPOTHESES]
            self._hypotheses.publish(hypothesis_markers(header, shown))
        if self._aligned.get_subscription_count() and estimate.T_map_base is not None:
            points_map = transform_points(estimate.T_map_base, estimate.points_base)
            self._aligned.publish(cloud_message(header, points_map))

    def _advertise(self, message_type: type, topic: str, profile: Any = 5) -> Any:
        self._publishers.append(self._node.create_publisher(message_type, topic, profile))
        return self._publishers[-1]

    def _advertise_pose(self) -> Any:
        return qos.detached_publisher(self._node, PoseWithCovarianceStamped, "pose", qos.LATCHED)

    def _header(self, stamp: Any) -> Header:
        return Header(stamp=stamp, frame_id=self._map_frame)
