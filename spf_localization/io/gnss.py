"""Reads sensor_msgs/NavSatFix messages, from rclpy or from a bag."""

from typing import Any, NamedTuple

import numpy as np


class FixReading(NamedTuple):
    """What `Localizer.add_gnss` takes between the stamp and the mount."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    covariance_enu: np.ndarray | None


def fix_reading(msg: Any) -> FixReading | None:
    """The fix as sent; None if the receiver has none.

    Drivers disagree on what each status above that means, so only the covariance gives accuracy.
    """
    if msg.status.status < 0:
        return None
    # Some drivers fill the covariance and leave its type unknown. Zeros mean unknown anyway.
    covariance = np.array(msg.position_covariance, float).reshape(3, 3)
    return FixReading(msg.latitude, msg.longitude, msg.altitude, covariance)
