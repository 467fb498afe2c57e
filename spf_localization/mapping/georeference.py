"""Where a map lies on the globe."""

import math
from typing import Any

import numpy as np

from spf_localization.errors import InputError

# A metre, near enough, as a step of latitude.
_METRE_DEG = 1 / 111_200


class Georeference:
    """The map frame's pose in a projected CRS: crs = Rz(yaw) map + origin, in metres."""

    def __init__(
        self,
        crs: Any,
        origin_m: tuple[float, float, float] = (0.0, 0.0, 0.0),
        yaw_rad: float = 0.0,
        *,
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
        self._origin_m = np.array(origin_m[:2], float)
        # A geoid lies up to 100 m from the ellipsoid, and its grids are not at hand.
        self._height_m = origin_m[2] if is_ellipsoidal and not system.is_compound else math.nan
        cos, sin = math.cos(yaw_rad), math.sin(yaw_rad)
        self._R_crs_map = np.array([[cos, -sin], [sin, cos]])

    def to_map(
        self, latitude_deg: float, longitude_deg: float, altitude_m: float = math.nan
    ) -> np.ndarray:
        """A WGS 84 point in the map frame. It is not finite where the projection fails."""
        projected = self._transformer.transform(longitude_deg, latitude_deg)
        if not all(map(math.isfinite, projected)):
            return np.full(3, math.nan)
        x, y = (np.multiply(projected, self._metres_per_unit) - self._origin_m) @ self._R_crs_map
        return np.array([x, y, altitude_m - self._height_m])

    def to_wgs84(self, position_map_m: np.ndarray) -> tuple[float, float, float]:
        """The latitude and longitude in degrees, and the height above the ellipsoid or NaN."""
        projected = (self._R_crs_map @ position_map_m[:2] + self._origin_m) / self._metres_per_unit
        longitude_deg, latitude_deg = self._transformer.transform(
            *projected.tolist(), direction="INVERSE"
        )
        return latitude_deg, longitude_deg, float(position_map_m[2] + self._height_m)

    def R_map_enu(self, latitude_deg: float, longitude_deg: float) -> np.ndarray:
        """The rotation from east, north and up at a point. Grid north is not true north."""
        step_deg = -math.copysign(_METRE_DEG, latitude_deg)
        here, there = (self.to_map(latitude_deg + s, longitude_deg)[:2] for s in (0, step_deg))
        x, y = (there - here) / step_deg
        angle_rad = math.atan2(-x, y)
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _pyproj() -> Any:
    """Imported on demand, as a robot without a georeferenced map need not have it."""
    try:
        import pyproj
    except ImportError:
        raise InputError("a georeference needs pyproj: run `pip install pyproj`") from None
    return pyproj
