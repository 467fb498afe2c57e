"""LAS and LAZ files, through laspy, in metres whatever unit their coordinate system has."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import laspy
import numpy as np
import pyproj
from laspy.vlrs.known import GeoKeyDirectoryVlr, WktCoordinateSystemVlr

from spf_localization.errors import InputError
from spf_localization.io.files import damaged, printable
from spf_localization.io.maps.formats import source
from spf_localization.mapping.georeference import Georeference

# GeoTIFF keys, and the EPSG codes of the units that they name.
_MODEL, _PROJECTION, _LINEAR_UNIT, _VERTICAL_SYSTEM, _VERTICAL_UNIT = 1024, 3072, 3076, 4096, 4099
_GEOGRAPHIC_MODEL = 2
_UNITS_M = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
_RESOLUTION_M = 0.001
# LAZ for point formats 6 to 10 stores each item in layers; extra bytes have one layer each.
_LAYERED = 3
_VARIABLE_CHUNKS = (0, 2**32 - 1)
_LAYERS_OF_ITEM = {10: 9, 11: 1, 12: 2, 13: 1}


@contextmanager
def _library_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    # A panic in the Rust decompressor is no Exception.
    except BaseException as error:
        raise damaged(path, printable(error, 100) or type(error).__name__) from None


def read(path: Path) -> source.PointSource:
    """The file's points, with the size of their unit."""
    with _library_errors(path), path.open("rb") as file:
        size = path.stat().st_size
        _check_directory(path, file, size)
        with laspy.open(path) as reader:
            header = reader.header
        count = int(header.point_count)
        if header.are_points_compressed:
            source.check_count(path, count)
            _check_chunk_table(path, file, size, header)
            _check_layers(path, file, size, header)
        else:
            record_bytes = header.point_format.size
            source.check_file_size(path, header.offset_to_point_data, count, record_bytes)
        horizontal_m, vertical_m = _units_m(path, header)
    notices = []
    if (horizontal_m, vertical_m) != (1.0, 1.0):
        unit = "feet" if abs(min(horizontal_m, vertical_m) - 0.3048) < 1e-4 else "another unit"
        notices.append(
            f"{path} is in {unit}: converted to metres for localization (x and y times "
            f"{horizontal_m:.9g}, z times {vertical_m:.9g}), so give poses in metres too"
        )

    def points() -> Iterator[np.ndarray]:
        found = 0
        # The parallel decompressor allocates whatever sizes a damaged file names.
        with _library_errors(path), laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as reader:
            step = min(source.CHUNK_POINTS, source.CHUNK_BYTES // header.point_format.size)
            for chunk in reader.chunk_iterator(step):
                found += len(chunk)
                with np.errstate(all="ignore"):
                    values = np.column_stack([chunk.X, chunk.Y, chunk.Z]) * header.scales
                yield values + header.offsets
        if found != count:
            raise damaged(path, f"it declares {count:,} points but holds {found:,}")

    units_m = (horizontal_m, horizontal_m, vertical_m)
    return source.PointSource(count, points, metres_per_unit=units_m, notices=notices)


def georeference(path: Path) -> Georeference | None:
    """The projected coordinate system that the file names, if it names any."""
    with _library_errors(path), path.open("rb") as file:
        _check_directory(path, file, path.stat().st_size)
        with laspy.open(path) as reader:
            keys, definitions = _georeferencing(reader.header)
    systems = _systems(definitions)
    if projected := [system for system in systems if system.is_projected]:
        is_ellipsoidal = not any(system.is_vertical for system in systems)
        return Georeference(projected[0], is_ellipsoidal=is_ellipsoidal)
    if len(systems) < len(definitions) or _PROJECTION in keys:
        raise InputError(f"{path} names no coordinate system that pyproj knows: set map_crs")
    return None


def _check_directory(path: Path, file: BinaryIO, size: int) -> None:
    """Check the number and sizes of the header's records, which laspy does not."""
    start = file.read(247)
    points_at, records = struct.unpack_from("<II", start, 96)
    position, extended = struct.unpack_from("<QI", start, 235) if start[25] >= 4 else (0, 0)
    if points_at > size or records * 54 > points_at or extended * 60 > size:
        raise damaged(path, "its header declares more than the file holds")
    for _ in range(extended):
        file.seek(min(position + 20, size))
        position += 60 + int.from_bytes(file.read(8), "little")
        if position > size:
            raise damaged(path, "it ends inside its extended records")


def _check_chunk_table(path: Path, file: BinaryIO, size: int, header: Any) -> None:
    """Check the chunk table's size: the decompressor aborts if it cannot allocate it."""
    file.seek(header.offset_to_point_data)
    (table_at,) = struct.unpack("<q", file.read(8))
    if table_at <= header.offset_to_point_data:
        # A writer that could not seek puts the position last.
        file.seek(-8, 2)
        (table_at,) = struct.unpack("<q", file.read(8))
    if not 0 < table_at <= size - 8:
        raise damaged(path, "it ends before its compressed points do")
    file.seek(table_at + 4)
    if int.from_bytes(file.read(4), "little") > size // 16:
        raise damaged(path, "it declares more chunks than it can hold")


def _check_layers(path: Path, file: BinaryIO, size: int, header: Any) -> None:
    """Check each chunk's layer sizes: the decompressor aborts if it cannot allocate them."""
    settings = header.vlrs.get("LasZipVlr")[0].record_data
    compressor, chunk_points, item_count = struct.unpack_from("<H10xI16xH", settings)
    items = list(struct.iter_unpack("<HH2x", settings[34 : 34 + 6 * item_count]))
    if sum(length for _, length in items) != header.point_format.size:
        raise damaged(path, "its compressed points have the wrong size")
    if compressor != _LAYERED and not _LAYERS_OF_ITEM.keys() & dict(items):
        return
    start = struct.Struct(f"<{1 + sum(_LAYERS_OF_ITEM.get(kind, n) for kind, n in items)}I")
    position = header.offset_to_point_data + 8
    left = header.point_count
    while left > 0:
        file.seek(position + header.point_format.size)
        points, *layer_bytes = start.unpack(file.read(start.size))
        position = file.tell() + sum(layer_bytes)
        fits = chunk_points in _VARIABLE_CHUNKS or points == min(chunk_points, left)
        if position > size or not fits:
            raise damaged(path, "a chunk declares more than the file holds")
        left -= points


def _georeferencing(header: Any) -> tuple[dict[int, int], list[str]]:
    """The header's GeoTIFF keys, and its coordinate systems as WKT or EPSG codes."""
    keys: dict[int, int] = {}
    definitions = []
    for record in [*header.vlrs, *(header.evlrs or ())]:
        if isinstance(record, GeoKeyDirectoryVlr):
            keys |= {k.id: k.value_offset for k in record.geo_keys if k.tiff_tag_location == 0}
        elif isinstance(record, WktCoordinateSystemVlr) and record.string.strip("\0 '\""):
            definitions.append(record.string)
    codes = [keys.get(key, 0) for key in (_PROJECTION, _VERTICAL_SYSTEM)]
    return keys, definitions + [f"EPSG:{code}" for code in codes if 0 < code < 32767]


def _systems(definitions: list[str]) -> list[pyproj.CRS]:
    systems = []
    for definition in definitions:
        with suppress(pyproj.exceptions.CRSError):
            systems.append(pyproj.CRS.from_user_input(definition))
    return systems


def _units_m(path: Path, header: Any) -> tuple[float, float]:
    """Metres per horizontal and vertical unit. A file that names none is in metres."""
    keys, definitions = _georeferencing(header)
    systems = _systems(definitions)
    if systems[0].is_geographic if systems else keys.get(_MODEL) == _GEOGRAPHIC_MODEL:
        raise InputError(f"{path} is in degrees of latitude and longitude: reproject it, as to UTM")
    # Writers state a unit to override that of the coordinate system.
    units_m = [_UNITS_M.get(keys.get(key, 0)) for key in (_LINEAR_UNIT, _VERTICAL_UNIT)]
    for axis in (axis for system in systems for axis in system.axis_info):
        vertical = int(axis.direction == "up")
        units_m[vertical] = units_m[vertical] or axis.unit_conversion_factor
    if units_m[0] is None and any("feet" in d.lower() or "foot" in d.lower() for d in definitions):
        raise InputError(f"{path} mentions feet in an unreadable coordinate system: export metres")
    horizontal_m = units_m[0] or 1.0
    return horizontal_m, units_m[1] or horizontal_m


def write(file: BinaryIO, points: np.ndarray, compress: bool = False) -> None:
    """LAS 1.2 to the millimetre, without a coordinate system."""
    header = laspy.LasHeader(point_format=0, version="1.2")
    low, high = points.min(axis=0).astype(float), points.max(axis=0).astype(float)
    if (high - low).max() > 4e9 * _RESOLUTION_M:
        raise InputError("the map is too wide for LAS at a millimetre: write .pcd or .ply")
    header.offsets, header.scales = np.round((low + high) / 2), np.full(3, _RESOLUTION_M)
    data = laspy.LasData(header)
    data.x, data.y, data.z = points.astype(float).T
    data.write(file, do_compress=compress)
