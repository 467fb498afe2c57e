"""The work of `spfloc map update`: from the map and a recording to the new map and its report."""

import argparse
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spf_localization.cli.console import print_rows, warnings_so_far
from spf_localization.cli.initial_pose import reference_pose
from spf_localization.cli.map.shared import check_free, progress_shown
from spf_localization.cli.reference import load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation.map_page import Layer, MapPage, write_map_page
from spf_localization.io.atomic import all_or_none, atomic_remove
from spf_localization.io.maps.georeference_file import (
    find_georeference,
    georeference_path,
    write_georeference,
)
from spf_localization.io.maps.loading import load_map
from spf_localization.io.maps.map_file import MapFile, write_map
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.localization.config import Config
from spf_localization.mapping.point_map import PointMap
from spf_localization.survey.scans import ScanStore
from spf_localization.survey.upkeep.changes import Changes, find_changes
from spf_localization.survey.upkeep.revisit import Revisit

_log = logging.getLogger(__name__)
# A search takes a few scans of any recording. A larger share than this is worth a notice.
_USUAL_UNCOUNTED_SHARE = 0.1


class Outputs(NamedTuple):
    """The files to write, but for the georeference."""

    new: Path
    appeared: Path
    vanished: Path
    report: Path


def update(
    map_file: MapFile,
    recordings: list[Path],
    outputs: Outputs,
    values: dict[str, Any],
    args: argparse.Namespace,
) -> None:
    """Write all of the files or none."""
    config, base_frame = Config().updated(values), values.get("base_frame_id")
    if not _shares_georeference(outputs.new, map_file):
        check_free(georeference_path(outputs.new), args.overwrite)
    if args.reference:
        reference = load_reference(args.reference, args, values).trajectory
        with Playback(recordings, config, base_frame) as playback:
            first = next((event for event in playback if isinstance(event, CloudEvent)), None)
        config = config.updated(reference_pose(reference, first.stamp_s) if first else {})
    with ScanStore(outputs.new.parent) as store:
        with Playback(recordings, config, base_frame) as playback:
            point_map = load_map(map_file.path, config)
            revisit = Revisit(point_map, config, store)
            _play(playback, revisit)
        scans = revisit.counted_scans()
        _check_counted(len(scans), revisit, map_file.path)
        map_m = np.concatenate(list(map_file.chunks()))
        with progress_shown("Changes") as progress:
            changes = find_changes(map_m, point_map, scans, progress)
    counted_m, uncounted_m = revisit.paths_m()
    paths = [Layer("Path of the scans that count", "path", counted_m, "blue")]
    if np.isfinite(uncounted_m).any():
        paths.append(Layer("Path with too poor a pose to count", "path", uncounted_m, "orange"))
    counts = ("Scans", f"{len(scans):,} of {revisit.scan_count:,} were tracked well and count")
    _write(outputs, map_file, point_map, map_m, changes, paths, counts)


def _play(playback: Playback, revisit: Revisit) -> None:
    done = 0
    with progress_shown("Replay") as progress:
        for event in playback:
            if isinstance(event, CloudEvent):
                revisit.update_together(event.decode_all())
                done += 1
                progress(done, playback.expected_scans)
            else:
                event.add_to(revisit)


def _check_counted(counted: int, revisit: Revisit, map_path: Path) -> None:
    if not revisit.scan_count:
        remedy = "lower --start" if revisit.config.start_s else "check --points-topic"
        raise InputError(f"the recording holds no scan to update the map with: {remedy}")
    if not counted:
        raise InputError(
            f"the recording was never tracked well on {map_path}, so nothing is changed and no map "
            "is written: check that it is of this site, give its start with --initial-pose, or see "
            "why with `spfloc replay`"
        )
    if (uncounted := revisit.scan_count - counted) > _USUAL_UNCOUNTED_SHARE * revisit.scan_count:
        _log.warning(
            "%d of %d scans were not tracked well and change nothing: `spfloc replay` shows why. "
            "To map far beyond this map, give `spfloc map build` both recordings",
            uncounted,
            revisit.scan_count,
        )


def _write(
    outputs: Outputs,
    map_file: MapFile,
    point_map: PointMap,
    map_m: np.ndarray,
    changes: Changes,
    paths: list[Layer],
    counts: tuple[str, str],
) -> None:
    kept_m, vanished_m = map_m[~changes.are_gone], map_m[changes.are_gone]
    appeared_m = changes.appeared_m
    facts = [
        ("Map", f"{outputs.new}: {len(kept_m) + len(appeared_m):,} points"),
        counts,
        ("Kept", f"{len(kept_m):,} of the {len(map_m):,} points of {map_file.path}"),
    ]
    layers = [
        Layer("Appeared, or seen for the first time", "points", appeared_m, "green"),
        Layer("Vanished", "points", vanished_m, "red"),
    ]
    with all_or_none():
        write_map(outputs.new, np.concatenate([kept_m, appeared_m]))
        for label, path, points_m in (
            ("Appeared", outputs.appeared, appeared_m),
            ("Vanished", outputs.vanished, vanished_m),
        ):
            if len(points_m):
                write_map(path, points_m)
            else:
                atomic_remove(path)
            facts.append((label, f"{len(points_m):,} points: {path}" if len(points_m) else "none"))
        facts.append(("Moving things", f"{len(changes.moving_m):,} voxels left out"))
        if not _shares_georeference(outputs.new, map_file):
            write_georeference(outputs.new, point_map.georeference)
        if point_map.georeference:
            facts.append(("Georeference", str(georeference_path(outputs.new))))
        warnings = warnings_so_far()
        page = MapPage(outputs.new.name, kept_m, layers + paths, facts, warnings, point_map.up)
        write_map_page(outputs.report, page)
    print_rows([*facts, ("Report", outputs.report)])


def _shares_georeference(new: Path, map_file: MapFile) -> bool:
    """Whether both maps have one file, as `site.pcd` and `site.laz` do. That is left alone."""
    own = find_georeference(map_file.path) or find_georeference(map_file.files[0])
    other = find_georeference(new)
    return bool(own and other) and os.path.realpath(str(own)) == os.path.realpath(str(other))
