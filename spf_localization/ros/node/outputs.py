"""What the node publishes about an estimate, apart from TF."""

import math
from typing import Any

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from spf_localization.geometry import transform_points
from spf_localization.localization.types import Estimate
from spf_localization.mapping.point_map import PointMap
from spf_localization.ros import qos
from spf_localization.ros.conversions import cloud_message, hypothesis_markers, pose_messages

# 3.6 MB, which RViz draws easily.
_MAX_MAP_POINTS = 300_000
# rclpy builds each pose and marker in Python.
_MAX_PARTICLES = 500
_MAX_HYPOTHESES = 10


class Outputs:
    """The publishers of the pose, the map and the RViz topics."""

    def __init__(self, node: Node, map_frame: str) -> None:
        self._map_frame = map_frame
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "pose", qos.LATCHED)
        self._particles = node.create_publisher(PoseArray, "particles", 5)
        self._hypotheses = node.create_publisher(MarkerArray, "hypotheses", 5)
        self._aligned = node.create_publisher(PointCloud2, "aligned_points", 5)
        self._map = node.create_publisher(PointCloud2, "map_cloud", qos.LATCHED)
        self.publishers = [self._pose, self._particles, self._hypotheses, self._aligned, self._map]

    def publish_map(self, point_map: PointMap, stamp: Any) -> None:
        """Publish the thinned map, latched for late subscribers."""
        self._map.publish(cloud_message(self._header(stamp), point_map.overview(_MAX_MAP_POINTS)))

    def publish_pose(self, estimate: Estimate, stamp: Any) -> None:
        """Publish the pose. The estimate's covariance is already in ROS's order and frame."""
        assert estimate.T_map_base is not None and estimate.covariance is not None
        message = PoseWithCovarianceStamped(header=self._header(stamp))
        (message.pose.pose,) = pose_messages(estimate.T_map_base[None])
        message.pose.covariance = estimate.covariance.ravel().tolist()
        self._pose.publish(message)

    def publish_visualization(self, estimate: Estimate, stamp: Any) -> None:
        """Publish the particles, hypotheses and aligned scan, each only if it has a subscriber."""
        header = self._header(stamp)
        if self._particles.get_subscription_count():
            step = math.ceil(len(estimate.particles) / _MAX_PARTICLES)
            poses = pose_messages(estimate.particles[::step]) if step else []
            self._particles.publish(PoseArray(header=header, poses=poses))
        if self._hypotheses.get_subscription_count():
            shown = estimate.hypotheses[:_MAX_HYPOTHESES]
            self._hypotheses.publish(hypothesis_markers(header, shown))
        if self._aligned.get_subscription_count() and estimate.T_map_base is not None:
            points_map = transform_points(estimate.T_map_base, estimate.points_base)
            self._aligned.publish(cloud_message(header, points_map))

    def _header(self, stamp: Any) -> Header:
        return Header(stamp=stamp, frame_id=self._map_frame)
