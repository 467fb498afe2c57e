"""Reads sensor_msgs/Imu messages, from rclpy or from a bag."""

from typing import Any

import numpy as np

# REP 145: the first element of a covariance marks its field as absent.
_ABSENT = -1


def imu_reading(msg: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The angular velocity and the acceleration as sent; None if either is marked as absent."""
    if _ABSENT in (msg.angular_velocity_covariance[0], msg.linear_acceleration_covariance[0]):
        return None
    rate = msg.angular_velocity
    force = msg.linear_acceleration
    return np.array([rate.x, rate.y, rate.z]), np.array([force.x, force.y, force.z])
