"""What a recording is played as: odometry, IMU samples, fixes and clouds, on the clouds' clock."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.gnss import FixReading
from spf_localization.io.mounts import Mount
from spf_localization.io.point_times import PointTimes
from spf_localization.io.recordings.containers.messages import Message
from spf_localization.localization.types import Scan


class MotionInputs(Protocol):
    """What takes odometry and IMU samples: the localizer, or the plain LiDAR odometry."""

    def add_odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> None: ...

    def add_imu(
        self, stamp_s: float, angular_velocity: Any, acceleration: Any, T_base_imu: Any, frame: str
    ) -> None: ...


@dataclass(frozen=True, eq=False)
class OdometryEvent:
    """The base frame's pose in the odometry's frame."""

    stamp_s: float
    T_odom_base: np.ndarray

    def add_to(self, inputs: MotionInputs) -> None:
        """Hand the pose over."""
        inputs.add_odometry(self.stamp_s, self.T_odom_base)


@dataclass(frozen=True, eq=False)
class ImuEvent:
    """One sample in the IMU's own frame and units."""

    stamp_s: float
    angular_velocity: np.ndarray
    acceleration: np.ndarray | None
    T_base_imu: np.ndarray
    frame: str

    def add_to(self, inputs: MotionInputs) -> None:
        """Hand the sample over."""
        inputs.add_imu(
            self.stamp_s, self.angular_velocity, self.acceleration, self.T_base_imu, self.frame
        )


@dataclass(frozen=True, eq=False)
class FixEvent:
    """One GNSS fix."""

    stamp_s: float
    reading: FixReading
    T_base_antenna: np.ndarray | None

    def add_to(self, localizer: Any) -> None:
        """Hand the fix over."""
        localizer.add_gnss(self.stamp_s, *self.reading, self.T_base_antenna)


@dataclass(frozen=True, eq=False)
class RecordedCloud:
    """A cloud that has not been decoded yet."""

    stamp_s: float
    frame: str
    # The name of its LiDAR.
    sensor: str
    cloud: Any
    message: Message
    point_times: PointTimes

    def decode(self, max_points: int | None) -> Scan:
        """The scan. A malformed cloud gives an empty one and a notice, and does not end the run."""
        try:
            scan = decode_cloud(self.cloud, max_points, self.point_times)
        except InputError:
            self.message.channel.notice("has malformed clouds: they are taken as empty")
            return Scan(self.stamp_s, np.empty((0, 3), np.float32), sensor=self.sensor)
        return replace(scan, stamp_s=self.stamp_s, sensor=self.sensor)


@dataclass(frozen=True, eq=False)
class CloudEvent:
    """One step: the clouds of one LiDAR or several, the newest first, with their mounts."""

    clouds: list[RecordedCloud]
    mounts: list[Mount]

    @property
    def stamp_s(self) -> float:
        """The step's stamp, which is its first cloud's."""
        return self.clouds[0].stamp_s

    @property
    def T_base_sensor(self) -> np.ndarray:
        """The first cloud's mount."""
        return self.mounts[0].T_base_sensor

    def decode(self, max_points: int | None = None) -> Scan:
        """The first cloud's scan."""
        return self.mounts[0].applied(self.clouds[0].decode(max_points))[0]

    def decode_all(self, max_points: int | None = None) -> list[tuple[Scan, np.ndarray]]:
        """Each cloud's scan, of at most `max_points`, with its `T_base_sensor`."""
        pairs = zip(self.clouds, self.mounts, strict=True)
        return [mount.applied(cloud.decode(max_points)) for cloud, mount in pairs]


Event = OdometryEvent | ImuEvent | FixEvent | CloudEvent
