"""Where a map lies on the globe."""

import math
from typing import Any

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import is_pose, pose_from_xyz_rpy, xyz_rpy_from_pose

# A metre, near enough, as a step of latitude.
_METRE_DEG = 1 / 111_200
# A tilt below this is rounding.
_LEVEL_RAD = 1e-9


class Georeference:
    """The map frame's pose in a projected CRS: crs = Rz(yaw) Ry(pitch) Rx(roll) map + origin.

    Lengths are in metres. The `level` frame is the map frame with the roll and pitch taken out,
    so that its z is vertical. For a level map the two are the same.
    """

    def __init__(
        self,
        crs: Any,
        origin_m: tuple[float, float, float] = (0.0, 0.0, 0.0),
        yaw_rad: float = 0.0,
        *,
        roll_rad: float = 0.0,
        pitch_rad: float = 0.0,
        is_ellipsoidal: bool = True,
    ) -> None:
        """`crs` is anything that pyproj takes. Heights are unknown unless it `is_ellipsoidal`."""
        pyproj = _pyproj()
        name = " ".join(str(crs).split())[:80]
        try:
            system = pyproj.CRS.from_user_input(crs)
            if not system.is_projected:
                raise InputError(
                    f"the CRS {name!r} is not projected: name a projected one, such as the "
                    "site's UTM zone (EPSG:326NN in the north, EPSG:327NN in the south)"
                )
            planar = system.to_2d()
            self._transformer = pyproj.Transformer.from_crs("EPSG:4326", planar, always_xy=True)
        except (pyproj.exceptions.ProjError, UnicodeError):
            raise InputError(
                f"pyproj does not know the CRS {name!r}: write it like EPSG:32632"
            ) from None
        self.name: str = name if system.name == "unknown" else system.name[:80]
        self._metres_per_unit = planar.axis_info[0].unit_conversion_factor
        self._system = system
        self._T_crs_map = pose_from_xyz_rpy([*origin_m, roll_rad, pitch_rad, yaw_rad])
        # A geoid lies up to 100 m from the ellipsoid, and its grids are not at hand.
        self.is_ellipsoidal: bool = is_ellipsoidal and not system.is_compound
        self._datum_m = np.array([0, 0, 0 if self.is_ellipsoidal else math.nan])
        self.R_level_map = pose_from_xyz_rpy([0, 0, 0, roll_rad, pitch_rad, 0])[:3, :3]
        self._R_crs_level = pose_from_xyz_rpy([0, 0, 0, 0, 0, yaw_rad])[:2, :2]

    @classmethod
    def from_pose(
        cls, crs: Any, T_crs_map: np.ndarray, *, is_ellipsoidal: bool = True
    ) -> "Georeference":
        """The georeference of a map frame that has this 4 x 4 pose in the CRS, in metres."""
        if not is_pose(T_crs_map):
            raise InputError("the map's pose in the CRS is not a rigid 4 x 4 transform")
        x, y, z, roll, pitch, yaw = xyz_rpy_from_pose(np.asarray(T_crs_map, float)).tolist()
        return cls(
            crs, (x, y, z), yaw, roll_rad=roll, pitch_rad=pitch, is_ellipsoidal=is_ellipsoidal
        )

    @property
    def crs(self) -> str:
        """The CRS as text that pyproj reads back: its code, or else its definition."""
        return str(self._system.to_string())

    @property
    def T_crs_map(self) -> np.ndarray:
        """The map frame's pose in the CRS, in metres."""
        return self._T_crs_map.copy()

    def moved(self, T_new_old: np.ndarray) -> "Georeference":
        """The georeference of this map once its points have been moved by a rigid transform."""
        T_crs_new = self._T_crs_map @ np.linalg.inv(T_new_old)
        return self.from_pose(self._system, T_crs_new, is_ellipsoidal=self.is_ellipsoidal)

    def to_level(
        self, latitude_deg: float, longitude_deg: float, altitude_m: float = math.nan
    ) -> np.ndarray:
        """A WGS 84 point in the level frame: z is NaN if its height is unknown.

        All of it is NaN where the projection fails.
        """
        projected = self._transformer.transform(longitude_deg, latitude_deg)
        if not all(map(math.isfinite, projected)):
            return np.full(3, math.nan)
        position_crs_m = [*np.multiply(projected, self._metres_per_unit), altitude_m]
        offset_m = position_crs_m - self._datum_m - self._T_crs_map[:3, 3]
        return np.array([*offset_m[:2] @ self._R_crs_level, offset_m[2]])

    def to_map(
        self, latitude_deg: float, longitude_deg: float, altitude_m: float = math.nan
    ) -> np.ndarray:
        """`to_level` in the map frame. What depends on an unknown height is NaN."""
        x, y, z = self.to_level(latitude_deg, longitude_deg, altitude_m)
        ahead, left, up = self.R_level_map
        return x * ahead + y * left + np.where(np.abs(up) > _LEVEL_RAD, z * up, 0.0)

    def to_wgs84(self, position_map_m: np.ndarray) -> tuple[float, float, float]:
        """The latitude and longitude in degrees, and the height above the ellipsoid or NaN."""
        R_crs_map, origin_m = self._T_crs_map[:3, :3], self._T_crs_map[:3, 3]
        x, y, height_m = (R_crs_map @ position_map_m + origin_m + self._datum_m).tolist()
        longitude_deg, latitude_deg = self._transformer.transform(
            x / self._metres_per_unit, y / self._metres_per_unit, direction="INVERSE"
        )
        return latitude_deg, longitude_deg, height_m

    def R_level_enu(self, latitude_deg: float, longitude_deg: float) -> np.ndarray:
        """The rotation from east, north and up at a point. Grid north is not true north."""
        step_deg = -math.copysign(_METRE_DEG, latitude_deg)
        here, there = (self.to_level(latitude_deg + s, longitude_deg)[:2] for s in (0, step_deg))
        x, y = (there - here) / step_deg
        angle_rad = math.atan2(-x, y)
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def R_map_enu(self, latitude_deg: float, longitude_deg: float) -> np.ndarray:
        """`R_level_enu`, on into the map frame."""
        return self.R_level_map.T @ self.R_level_enu(latitude_deg, longitude_deg)


def _pyproj() -> Any:
    """Imported on demand, as a robot without a georeferenced map need not have it."""
    try:
        import pyproj
    except ImportError:
        raise InputError("a georeference needs pyproj: run `pip install pyproj`") from None
    return pyproj
