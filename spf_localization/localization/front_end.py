"""What the localizer and the plain odometry share: the sensors' inputs and the motion stage."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from spf_localization.errors import InputError
from spf_localization.geometry import is_pose
from spf_localization.localization.config import Config
from spf_localization.localization.inputs.gathering import Gatherer
from spf_localization.localization.inputs.thinning import MountedScan, ThinnedScan, thin
from spf_localization.localization.inputs.timeline import PreparedScan, Timeline
from spf_localization.localization.motion.odometry import Odometry
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.types import Scan

_IDENTITY = np.eye(4)


class FrontEnd:
    """Odometry and IMU samples may be added from another thread than the scans."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._timeline = Timeline()
        self._gatherer = Gatherer()
        self._odometry = Odometry()
        self._scan: PreparedScan | None = None
        self._T_base_imu = config.T_base_imu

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
        """`none`, `in use` or `set aside`."""
        if not (self.config.use_imu and self._timeline.imu.received):
            return "none"
        covered = self._scan is None or self._scan.readings.imu is not None
        return "in use" if covered and not self._odometry.imu.set_aside else "set aside"

    def add_odometry(self, stamp_s: float, T_odom_base: np.ndarray) -> None:
        """Take in an odometry pose, before the scans that it covers. Unusable ones are ignored."""
        self._timeline.wheels.add(stamp_s, T_odom_base)

    def add_imu(
        self,
        stamp_s: float,
        angular_velocity: ArrayLike,
        acceleration: ArrayLike,
        T_base_imu: np.ndarray | None = None,
    ) -> None:
        """Take in an IMU sample, before the scans that it covers. Unusable ones are ignored.

        Without `T_base_imu`, the mount is the configuration's, or else the LiDAR's.
        """
        if np.shape(angular_velocity) != (3,) or np.shape(acceleration) != (3,):
            raise InputError("an IMU sample is malformed: pass three rates and three accelerations")
        if T_base_imu is not None and T_base_imu is not self._T_base_imu:
            if not is_pose(T_base_imu):
                raise InputError("the IMU's mount is not a finite rigid transform: check the TF")
            self._T_base_imu = np.asarray(T_base_imu, float)
        values = np.concatenate([angular_velocity, acceleration], dtype=float)
        self._timeline.imu.add([stamp_s, *values.tolist()])

    def _gather(self, clouds: Sequence[tuple[Scan, np.ndarray | None]]) -> list[MountedScan]:
        """The mounted clouds of the next step; none while a sweep is still being gathered."""
        if not clouds:
            raise InputError("there is no scan: pass at least one, with its mount")
        return self._gatherer.add([(scan, self._mount(mount)) for scan, mount in clouds])

    def _mount(self, T_base_sensor: np.ndarray | None) -> np.ndarray:
        mount = self.config.T_base_sensor if T_base_sensor is None else T_base_sensor
        if mount is not None and not is_pose(mount):
            raise InputError("the sensor's mount is not a finite rigid transform: check the TF")
        return _IDENTITY if mount is None else np.asarray(mount, float)

    def _advance(
        self, clouds: list[MountedScan], thinned: ThinnedScan | None = None
    ) -> Motion | None:
        """Run the motion stage. None for a step that is a duplicate or out of order."""
        first, T_base_sensor = clouds[0]
        thinned = thinned or thin(clouds, self.config)
        scan = self._timeline.advance(first.stamp_s, thinned, self.config)
        if scan is None:
            return None
        self._scan = scan
        if self._timeline.imu_is_missing:
            self._odometry.imu.notice(
                "The IMU is set aside: its samples are NaN, late, silent or on another clock "
                "than the clouds; check its driver"
            )
        T_base_imu = T_base_sensor if self._T_base_imu is None else self._T_base_imu
        return self._odometry.advance(scan, T_base_imu, self.config)
