"""What the localizer and the plain odometry share: the sensors' inputs and the motion stage."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.localization.config import Config
from spf_localization.localization.inputs import arguments
from spf_localization.localization.inputs.fix_buffer import FixBuffer
from spf_localization.localization.inputs.gathering import Gatherer
from spf_localization.localization.inputs.thinning import MountedScan, in_base_frame, span_of
from spf_localization.localization.inputs.timeline import Timeline
from spf_localization.localization.motion.health import IN_USE
from spf_localization.localization.motion.odometry import Odometry
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.types import Scan

_IDENTITY = np.eye(4)


class FrontEnd:
    """Odometry, IMU samples and fixes may be added from another thread than the scans."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._timeline = Timeline()
        self._fixes = FixBuffer()
        self._gatherer = Gatherer()
        self._odometry = Odometry()
        self._gyro_is_set_aside = False

    @property
    def newest_odometry_s(self) -> float | None:
        """The stamp of the latest usable odometry."""
        return self._timeline.wheels.newest_s

    @property
    def newest_imu_s(self) -> float | None:
        """The stamp of the latest usable IMU sample."""
        return self._timeline.imu.newest_s

    @property
    def imu_status(self) -> str:
        """`none`, `in use` or `set aside`. It is in use while its gyro is."""
        if not (self.config.use_imu and self._timeline.imu.received):
            return "none"
        return "set aside" if self._gyro_is_set_aside else IN_USE

    def add_odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> None:
        """Take in an odometry pose, before the scans that it covers. Unusable ones are ignored."""
        pose = arguments.array(T_odom_base, (4, 4), "an odometry pose", "a 4 x 4 pose")
        self._timeline.wheels.add(arguments.stamp(stamp_s), pose)

    def add_imu(
        self,
        stamp_s: float,
        angular_velocity: ArrayLike,
        acceleration: ArrayLike | None,
        T_base_imu: np.ndarray | None = None,
        frame: str = "",
    ) -> None:
        """Take in an IMU sample, before the scans that it covers. Unusable ones are ignored.

        A gyro alone has no `acceleration`. Without `T_base_imu`, the mount is the configuration's,
        or else the LiDAR's. Of several IMUs, told apart by `frame` or mount, the first is used.
        """
        sample = [arguments.stamp(stamp_s)]
        for values in (angular_velocity, (np.nan,) * 3 if acceleration is None else acceleration):
            wanted = "three rates and three accelerations"
            sample += arguments.array(values, (3,), "an IMU sample", wanted).tolist()
        if T_base_imu is not None and T_base_imu is not self._timeline.imu.T_base_imu:
            T_base_imu = arguments.mount(T_base_imu, "IMU")
        self._timeline.imu.add(sample, T_base_imu, str(frame))

    def add_gnss(
        self,
        stamp_s: float,
        latitude_deg: float,
        longitude_deg: float,
        altitude_m: float | None = None,
        covariance_enu: ArrayLike | None = None,
        T_base_antenna: np.ndarray | None = None,
    ) -> None:
        """Take in a WGS 84 fix. Unusable ones are ignored.

        Without `T_base_antenna`, the antenna is at the base.
        """
        position = (latitude_deg, longitude_deg, altitude_m)
        self._fixes.add(arguments.fix(stamp_s, position, covariance_enu, T_base_antenna))

    def _gather(self, clouds: Sequence[tuple[Scan, np.ndarray | None]]) -> list[MountedScan]:
        """The mounted clouds of the next step; none while a sweep is still being gathered."""
        default = self.config.T_base_sensor
        return self._gatherer.add(
            arguments.scans(clouds, _IDENTITY if default is None else default)
        )

    def _advance(self, scans: list[MountedScan]) -> Motion | None:
        """Run the motion stage. None for a step that is a duplicate or out of order."""
        first, T_base_sensor = scans[0]
        clouds = in_base_frame(scans, self.config, self._timeline.sweep_s)
        readings = self._timeline.advance(first.stamp_s, span_of(clouds), self.config)
        if readings is None:
            return None
        mounts = (readings.T_base_imu, self.config.T_base_imu, T_base_sensor)
        T_base_imu = next(mount for mount in mounts if mount is not None)
        motion = self._odometry.advance(clouds, readings, T_base_imu, self.config)
        self._gyro_is_set_aside = readings.imu is not None and not self._odometry.uses_gyro
        return motion
