"""Map files of every supported format, read a chunk at a time."""

import codecs
import importlib
import logging
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.atomic import atomic_write
from spf_localization.io.files import (
    MAX_COORDINATE_M,
    first_bytes,
    printable,
    reading,
    user_path,
)
from spf_localization.io.maps import autoware
from spf_localization.io.maps.folders import map_files_in
from spf_localization.io.maps.formats.source import PointSource, check_count
from spf_localization.io.maps.georeference_file import find_georeference, read_georeference
from spf_localization.mapping.georeference import Georeference

_log = logging.getLogger(__name__)

# Extension to module of formats. A folder's tiles are its files of the first group that it
# has any of, so that a poses.txt beside the tiles is not taken for points.
_GROUPS = (
    {".pcd": "pcd", ".ply": "ply", ".las": "las", ".laz": "las"},
    {".bt": "octomap", ".ot": "octomap"},
    dict.fromkeys((".xyz", ".xyzn", ".xyzrgb", ".pts", ".asc"), "text"),
    dict.fromkeys((".obj", ".stl", ".off", ".gltf", ".glb"), "mesh"),
    dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
)
_FORMATS = {suffix: name for group in _GROUPS for suffix, name in group.items()}
SIGNATURES = {
    "ply": rb"(\xef\xbb\xbf)?ply\s",
    "las": rb"LASF",
    "octomap": rb"# Octomap OcTree",
    "pcd": rb"(\xef\xbb\xbf)?(\s*#[^\n]*\n)*\s*(VERSION|FIELDS|COLUMNS)\s",
}
_WRITERS: dict[str, dict[str, Any]] = {
    ".pcd": {},
    ".ply": {},
    ".las": {},
    ".laz": {"compress": True},
    ".xyz": {},
    ".csv": {"separator": ",", "header": "x,y,z"},
}
_READABLE = "PCD, PLY, LAS, LAZ, OctoMap .bt or .ot, XYZ or CSV text, or a mesh"
# From here float32 has steps of 3 cm, and from the second of half a millimetre.
_COARSE_FLOAT32_M = 2.0**18
_EXACT_FLOAT32_M = 2.0**12


class MapFile:
    """A map file or a folder of tiles. `notices` is complete once the chunks have been read."""

    def __init__(self, path: Path, files: list[Path], notices: list[str]) -> None:
        self.path = path
        self.files = files
        self.notices = notices
        self._noticed: set[str] = set()

    @property
    def expected_points(self) -> int | None:
        """How many points the headers declare; None if only reading tells."""
        counts = [source.count for source in self._sources if source.count is not None]
        return sum(counts) if len(counts) == len(self.files) else None

    def georeference(self) -> Georeference | None:
        """That in the map's georeference file, its first file's LAS records or Autoware's file."""
        first = self.files[0]
        with reading(self.path):
            beside = find_georeference(self.path) or find_georeference(first)
        if beside:
            return read_georeference(beside)
        if _format_of(first) == "las" and (own := _module("las").georeference(first)):
            return own
        with reading(self.path):
            projector = autoware.projector_file(self.path)
        return autoware.read_projector(projector) if projector else None

    @cached_property
    def _sources(self) -> list[PointSource]:
        sources = []
        for path in self.files:
            with reading(path):
                sources.append(_module(_format_of(path)).read(path))
        check_count(self.path, sum(source.count or 0 for source in sources))
        return sources

    def chunks(self, *, as_stored: bool = False) -> Iterator[np.ndarray]:
        """Finite (N, 3) float64 points: in metres, or `as_stored` in the file."""
        total = 0
        for path, source in zip(self.files, self._sources, strict=True):
            for text in source.notices:
                self._notice(text.replace(str(path), ""), text)
            read = source.stored if as_stored else source.surface or source.stored
            with reading(path):
                for chunk in read():
                    points = self._valid_points(path, source, chunk, as_stored)
                    total += len(points)
                    check_count(self.path, total)
                    if not as_stored and source.metres_per_unit != (1.0, 1.0, 1.0):
                        points = points * source.metres_per_unit
                    if len(points):
                        yield points
        if not total:
            raise InputError(f"{self.path} holds no finite point: export the map again")

    def _valid_points(
        self, path: Path, source: PointSource, points: np.ndarray, as_stored: bool
    ) -> np.ndarray:
        max_abs_m = max(points.max(initial=0.0), -points.min(initial=0.0))
        if not max_abs_m < MAX_COORDINATE_M:
            points = points[np.isfinite(points).all(axis=1)]
            near = (abs(points) < MAX_COORDINATE_M).all(axis=1)
            if not near.all() and not as_stored:
                self._notice("far", f"{path} has points beyond {MAX_COORDINATE_M:g} m: left out")
                points = points[near]
        if source.single_precision and len(points) and not max_abs_m < _COARSE_FLOAT32_M:
            self._notice_float32_rounding(path, points)
        return points

    def _notice_float32_rounding(self, path: Path, points: np.ndarray) -> None:
        # The median, so that a stray point does not count; text may have kept its digits.
        sample = points[:: 1 + len(points) // 1000]
        sizes = np.median(abs(sample), axis=0)
        values = sample[:, np.argmax(sizes)]
        with np.errstate(over="ignore"):
            rounded = (values.astype(np.float32) == values).all()
        if _COARSE_FLOAT32_M <= sizes.max() < MAX_COORDINATE_M and rounded:
            self._notice(
                "float32",
                f"{path} stores coordinates near {sizes.max():,.0f} as float32, which has "
                f"rounded them to {np.spacing(np.float32(sizes.max())):.2g} m: for full "
                "accuracy export the map as float64 or about a local origin",
            )

    def _notice(self, kind: str, text: str) -> None:
        """Add a notice unless one of this kind was already added for another tile."""
        if kind not in self._noticed:
            self._noticed.add(kind)
            self.notices.append(text)


def open_map(path: str | Path) -> MapFile:
    """Find a map's files without reading their points."""
    if not str(path):
        raise InputError(f"no map is given: name a file in {_READABLE}")
    path = user_path(path)
    with reading(path):
        is_folder = path.is_dir()
    if not is_folder:
        _format_of(path)
        return MapFile(path, [path], [])
    files, notices = map_files_in(path, _FORMATS)
    for group in _GROUPS:
        if tiles := [file for file in files if file.suffix.lower() in group]:
            for tile in tiles:
                first_bytes(tile)
            others = printable(", ".join(f.name for f in files if f.suffix.lower() not in group))
            if others:
                notices.append(f"{path}: not read as tiles: {others}")
            return MapFile(path, tiles, notices)
    raise InputError(f"{path} holds no map file: give a folder of tiles in {_READABLE}")


def map_info(path: str | Path) -> dict[str, Any]:
    """Count and bounds of the finite points as stored: in the file's unit, a mesh's vertices."""
    count = 0
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    map_file = open_map(path)
    for points in map_file.chunks(as_stored=True):
        count += len(points)
        low = np.minimum(low, [axis.min() for axis in points.T])
        high = np.maximum(high, [axis.max() for axis in points.T])
    for notice in map_file.notices:
        _log.warning("%s", notice)
    return {"points": count, "min": low.tolist(), "max": high.tolist()}


def check_map_output(path: str | Path) -> Path:
    """The expanded path. Raises early if `write_map` would refuse it."""
    path = user_path(path)
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write a map as {path}: end its name in {', '.join(_WRITERS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: create the folder {path.parent} first")
    return path


def write_map(path: str | Path, points: np.ndarray) -> None:
    """Write (N, 3) points in the format that the extension names, completely or not at all."""
    path = check_map_output(path)
    points = np.asarray(points)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"cannot write {path}: give an (N, 3) array with at least one point")
    single = max(-points.min(), points.max()) < _EXACT_FLOAT32_M
    suffix = path.suffix.lower()
    points = np.ascontiguousarray(points, "<f4" if single else "<f8")
    try:
        with atomic_write(path) as file:
            _module(_FORMATS[suffix]).write(file, points, **_WRITERS[suffix])
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write {path} ({reason}): choose another place") from None


def _module(name: str) -> Any:
    """A format's module, imported on demand because some need large libraries."""
    try:
        return importlib.import_module(f"spf_localization.io.maps.formats.{name}")
    except ModuleNotFoundError as error:
        raise InputError(
            f"{name.upper()} files need {error.name}: run `pip install {error.name}`"
        ) from None


def _format_of(path: Path) -> str:
    start = first_bytes(path)
    for name, signature in SIGNATURES.items():
        if re.match(signature, start):
            return name
    name = _FORMATS.get(path.suffix.lower(), "")
    if not name:
        raise InputError(f"{path} is in no known map format: give {_READABLE}")
    if name in ("ply", "pcd") and start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError(f"{path} was saved as UTF-16: save it as ASCII or UTF-8")
    if name in ("ply", "las", "pcd"):
        raise InputError(f"{path} does not start as a {name.upper()} file does: export it again")
    return name
