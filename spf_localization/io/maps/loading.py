"""Loads a map file as a `PointMap`, using the cache."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.maps.cache import MapCache
from spf_localization.io.maps.map_file import MapFile, open_map
from spf_localization.io.maps.remedies import convert_command
from spf_localization.localization.config import Config
from spf_localization.mapping.georeference import Georeference
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.preparation import prepare
from spf_localization.mapping.up import axis_name, up_named
from spf_localization.survey.checking.units import wrong_unit
from spf_localization.survey.samples import EvenSample

_log = logging.getLogger(__name__)
_PROGRESS_PERIOD_S = 2.0
_SAMPLE_POINTS = 200_000
_FIRST_JUDGED_POINTS = 1_000_000
# A map that is refused has its points over a metre apart, so that such voxels lose nothing of it.
_UNCHECKED_VOXEL_M = 1.0


def load_map(path: str | Path, config: Config | None = None) -> PointMap:
    """Read and prepare a map file or a folder of tiles, or take it from the cache."""
    config = config or Config()
    map_file = open_map(path)
    # Before the slow part, so that a mistyped map_crs is refused at once.
    configured = config.georeference()
    try:
        point_map, notices = _cached_or_prepared(map_file, config)
    except InputError as error:
        named = any(file.name in str(error) for file in map_file.files)
        raise InputError(str(error) if named else f"{path}: {error}") from None
    for notice in notices:
        _log.warning("%s", notice)
    if config.map_up == "auto" and (up := axis_name(point_map.up)) != "+z":
        _log.warning(
            "%s seems to have %s up, not +z: set map_up to confirm or correct it", path, up
        )
    _log.info("Map ready: %s voxels of %g m", f"{len(point_map):,}", point_map.voxel_m)
    return replace(point_map, georeference=configured or _own(map_file, config))


def _own(map_file: MapFile, config: Config) -> Georeference | None:
    """The map's own georeference. One that cannot be read costs a notice, and not the map."""
    if any((config.map_in_crs_x, config.map_in_crs_y, config.map_in_crs_z, config.map_in_crs_yaw)):
        _log.warning("map_in_crs has no effect without map_crs: set that too")
    try:
        georeference = map_file.georeference()
    except InputError as error:
        _log.warning("The map's georeference is not used: %s", error)
        return None
    if georeference:
        _log.info("The map is georeferenced in %s", georeference.name)
    return georeference


def _cached_or_prepared(map_file: MapFile, config: Config) -> tuple[PointMap, list[str]]:
    voxel_m = config.map_voxel_m
    settings = f"{voxel_m} {config.map_up}"
    cache = MapCache(map_file.path, map_file.files, settings, config.map_cache_dir)
    if config.map_cache and (cached := cache.read()):
        return cached
    _log.info("Preparing the map %s", map_file.path)
    pieces = partial(prepare, _points(map_file, voxel_m), voxel_m, up_named(config.map_up))
    if config.map_cache and cache.write(pieces, map_file.notices) and (cached := cache.read()):
        return cached
    point_map = PointMap.from_points(_points(map_file, voxel_m), voxel_m, config.map_up)
    return point_map, map_file.notices


def _points(map_file: MapFile, voxel_m: float) -> Iterator[np.ndarray]:
    """The map's chunks. One in a small unit is refused: each point would get its own grid cells."""
    sample = EvenSample(_SAMPLE_POINTS)
    judged = 0
    for chunk in with_progress(map_file):
        sample.add(chunk)
        if sample.seen > max(_FIRST_JUDGED_POINTS, 10 * judged):
            judged = sample.seen
            _check_unit(map_file, sample, voxel_m)
        yield chunk
    _check_unit(map_file, sample, voxel_m)


def _check_unit(map_file: MapFile, sample: EvenSample, voxel_m: float) -> None:
    if voxel_m < _UNCHECKED_VOXEL_M and (unit := wrong_unit(sample)) and unit.is_unusable:
        command = convert_command(map_file.path, "metres", f"--scale {unit.metres_per_unit:g}")
        raise InputError(
            f"{map_file.path} seems to be in {unit.name} (in metres, {unit.reason}): run "
            f"`{command}`; if it is in metres, set map_voxel_m to {_UNCHECKED_VOXEL_M:g} or more"
        )


def with_progress(map_file: MapFile) -> Iterator[np.ndarray]:
    """The map's chunks, with a log message every few seconds."""
    points = 0
    logged_s = time.monotonic()
    total = f" of {map_file.expected_points:,}" if map_file.expected_points else ""
    for chunk in map_file.chunks():
        yield chunk
        points += len(chunk)
        if time.monotonic() - logged_s > _PROGRESS_PERIOD_S:
            logged_s = time.monotonic()
            _log.info("Read %s%s points", f"{points:,}", total)
