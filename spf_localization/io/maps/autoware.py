"""The georeference in Autoware's `map_projector_info.yaml`."""

import re
from pathlib import Path
from typing import Any

from spf_localization.errors import InputError
from spf_localization.io.files import printable
from spf_localization.io.maps.yaml_values import number_at, read_values, text_at
from spf_localization.mapping.georeference import Georeference

FILE_NAME = "map_projector_info.yaml"
# Autoware keeps its tiles in a folder that is named as the file would be.
TILE_FOLDERS = ("pointcloud_map.pcd", "pointcloud_map")
_TYPES = "Local, MGRS, LocalCartesianUTM, LocalCartesian or TransverseMercator"
_UTM_SCALE = 0.9996
# MGRS: bands of 8 degrees from 80 south, and the letters of its 100 km squares.
_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_COLUMNS, _ROWS = "ABCDEFGHJKLMNPQRSTUVWXYZ", "ABCDEFGHJKLMNPQRSTUV"
_SQUARE_M = 100_000.0
_MGRS_SQUARE = re.compile(rf"(0?[1-9]|[1-5][0-9]|60)([{_BANDS}])([{_COLUMNS}])([{_ROWS}])")


def projector_file(map_path: Path) -> Path | None:
    """The file that belongs to a map file or folder, if there is one."""
    folders = [map_path] if map_path.is_dir() else []
    if not folders or map_path.name in TILE_FOLDERS:
        folders.append(map_path.parent)
    return next((f / FILE_NAME for f in folders if (f / FILE_NAME).exists()), None)


def read_projector(path: Path) -> Georeference | None:
    """The file's georeference; None for the type `Local`."""
    info = read_values(path)
    try:
        return _georeference(info)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _georeference(info: dict[str, Any]) -> Georeference | None:
    kind = text_at(info, "projector_type").lower()
    is_ellipsoidal = text_at(info, "vertical_datum").upper() in ("", "WGS84")
    if kind == "local":
        return None
    if kind == "mgrs":
        crs, corner_m = _mgrs_square(text_at(info, "mgrs_grid"))
        return Georeference(crs, (*corner_m, 0.0), is_ellipsoidal=is_ellipsoidal)
    if kind not in ("localcartesianutm", "localcartesian", "transversemercator"):
        stated = printable(text_at(info, "projector_type"))
        raise InputError(f"projector_type is {stated!r}: choose {_TYPES}")
    origin = info["map_origin"] if isinstance(info.get("map_origin"), dict) else {}
    latitude_deg = number_at(origin, "latitude", -90, 90)
    longitude_deg = number_at(origin, "longitude", -180, 180)
    altitude_m = number_at(origin, "altitude", -1e5, 1e5, default=0.0)
    if kind == "localcartesianutm":
        crs = _utm(_zone_of(latitude_deg, longitude_deg), latitude_deg)
    else:
        # At a scale of 1 this is the tangent plane, to a centimetre within 10 km.
        scale = 1.0
        if kind == "transversemercator":
            scale = number_at(info, "scale_factor", 0.5, 2, default=_UTM_SCALE)
        crs = f"+proj=tmerc +lat_0={latitude_deg} +lon_0={longitude_deg} +k={scale} +datum=WGS84"
    x, y, _ = Georeference(crs).to_map(latitude_deg, longitude_deg)
    return Georeference(crs, (x, y, altitude_m), is_ellipsoidal=is_ellipsoidal)


def _utm(zone: int, latitude_deg: float) -> str:
    return f"EPSG:{(32600 if latitude_deg >= 0 else 32700) + zone}"


def _zone_of(latitude_deg: float, longitude_deg: float) -> int:
    """The standard UTM zone, with its exceptions for Norway and Svalbard."""
    if 56 <= latitude_deg < 64 and 3 <= longitude_deg < 12:
        return 32
    if latitude_deg >= 72 and 0 <= longitude_deg < 42:
        return 31 + 2 * int((longitude_deg + 3) // 12)
    return int((longitude_deg + 180) // 6) % 60 + 1


def _mgrs_square(grid: str) -> tuple[str, tuple[float, float]]:
    """The UTM zone of a 100 km square, and the square's south-west corner in it."""
    match = _MGRS_SQUARE.fullmatch(grid.upper().replace(" ", ""))
    zone = int(match[1]) if match else 0
    column = _COLUMNS.index(match[3]) - 8 * ((zone - 1) % 3) if match else -1
    if not (match and 0 <= column < 8):
        raise InputError(f"mgrs_grid is {printable(grid)!r}: name a 100 km square, such as 54SUE")
    latitude_deg = 8 * _BANDS.index(match[2]) - 76
    crs = _utm(zone, latitude_deg)
    # Rows repeat every 2,000 km, and the band says which one is meant.
    row = _ROWS.index(match[4]) - (0 if zone % 2 else 5)
    band_row = Georeference(crs).to_map(latitude_deg, 6 * zone - 183)[1] / _SQUARE_M
    row += len(_ROWS) * round((band_row - row) / len(_ROWS))
    return crs, ((column + 1) * _SQUARE_M, row * _SQUARE_M)
