"""Reads sensor_msgs/Imu messages, from rclpy or from a bag."""

from typing import Any

import numpy as np

# REP 145: the first element of a covariance marks its field as absent.
_ABSENT = -1


def imu_reading(msg: Any) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The angular velocity and the acceleration as sent; None for what is marked as absent.

    Without its rates, a sample is of no use.
    """
    if msg.angular_velocity_covariance[0] == _ABSENT:
        return None
    rate, force = (
        np.array([v.x, v.y, v.z]) for v in (msg.angular_velocity, msg.linear_acceleration)
    )
    return rate, None if msg.linear_acceleration_covariance[0] == _ABSENT else force
