"""The work of `spfloc map build`: from the recordings to the map and the files beside it."""

import argparse
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.cli.console import print_rows, warnings_so_far
from spf_localization.cli.map import survey_notes
from spf_localization.cli.map.shared import beside, progress_shown
from spf_localization.cli.reference import load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation.map_page import Layer, MapPage, write_map_page
from spf_localization.io.atomic import all_or_none, atomic_write
from spf_localization.io.maps.building import chain_by_odometry, posed_scans
from spf_localization.io.maps.georeference_file import georeference_path, write_georeference
from spf_localization.io.maps.map_file import write_map
from spf_localization.io.recordings.sessions import separate_recordings
from spf_localization.io.trajectories.trajectory import tum_line
from spf_localization.localization.config import Config
from spf_localization.mapping.georeference import Georeference
from spf_localization.survey.building.trajectory import surveyed
from spf_localization.survey.levelling import ground_up, levelled
from spf_localization.survey.scans import PlacedScans, ScanStore
from spf_localization.survey.upkeep.cleaning import map_points

_log = logging.getLogger(__name__)
_NO_UP = (
    "The map is not levelled, as neither an IMU nor its ground shows which way is up: "
    "turn it with `spfloc map convert --transform`"
)
_SCANS_FOR_UP = 300


@dataclass(eq=False)
class _Placing:
    """The scans at their final poses, and what is to be said and shown of how they got there."""

    scans: PlacedScans
    facts: list[tuple[str, str]]
    layers: list[Layer]
    georeference: Georeference | None = None


def build(
    args: argparse.Namespace,
    values: dict[str, Any],
    recordings: list[Path],
    trajectory_path: Path | None,
) -> None:
    """Write all of the files or none."""
    config = Config().updated(values)
    with ScanStore(args.output.parent) as store:
        place = _by_given_poses if args.poses else _by_survey
        placing = place(store, recordings, args, values)
        scans = placing.scans
        with progress_shown("Map") as progress:
            standing, moving = map_points(scans, config.map_voxel_m, args.keep_moving, progress)
    if not len(standing):
        raise InputError("nothing in the scans stood still: check the poses, or add --keep-moving")
    facts = [("Map", f"{args.output}: {len(standing):,} voxels of {config.map_voxel_m:g} m")]
    layers = placing.layers
    if not args.keep_moving:
        facts.append(("Moving things", f"{len(moving):,} voxels left out"))
        layers = [*layers, Layer("Left out as moving", "points", moving, "purple")]
    facts += placing.facts
    if trajectory_path:
        facts.append(("Trajectory", f"{trajectory_path}: {len(scans):,} poses"))
    if placing.georeference:
        facts.append(("Georeference", str(georeference_path(args.output))))
    page_path = beside(args.output, "report.html")
    page = MapPage(args.output.name, standing, layers, facts, warnings_so_far())
    with all_or_none():
        write_map(args.output, standing)
        if trajectory_path:
            with atomic_write(trajectory_path) as file:
                file.write("".join(map(tum_line, scans.stamps_s, scans.T_map_base)).encode())
        # Given poses may be in a frame for which the user has written a georeference.
        if args.level or not args.poses:
            write_georeference(args.output, placing.georeference)
        write_map_page(page_path, page)
    print_rows([*facts, ("Report", page_path)])


def _by_survey(
    store: ScanStore, paths: list[Path], args: argparse.Namespace, values: dict[str, Any]
) -> _Placing:
    config, recordings = Config().updated(values), separate_recordings(paths)
    with progress_shown("Odometry") as progress:
        chain = chain_by_odometry(store, recordings, config, values.get("base_frame_id"), progress)
    with progress_shown("Loops") as progress:
        options = {"closes_loops": not args.no_loops, "level": args.level}
        survey = surveyed(chain, config, progress=progress, **options)
    names = [str(each[0]) for each in recordings]
    survey_notes.check_joined(chain, survey, names)
    for text in survey_notes.warnings(chain, survey, names, config.max_position_std_m):
        _log.warning("%s", text)
    if args.level and survey.up is None:
        _log.warning(_NO_UP)
    return _Placing(
        PlacedScans(store, survey.scans.tolist(), survey.T_map_base),
        survey_notes.facts(chain, survey, names, **options),
        survey_notes.layers(chain, survey),
        survey.georeference,
    )


def _by_given_poses(
    store: ScanStore, paths: list[Path], args: argparse.Namespace, values: dict[str, Any]
) -> _Placing:
    poses, config = load_reference(args.poses, args, values), Config().updated(values)
    print_rows([("Poses", f"{poses.path} ({poses.note})")])
    with progress_shown("Scans") as progress:
        base_frame = values.get("base_frame_id")
        scans = posed_scans(store, paths, poses.trajectory, config, base_frame, progress)
    facts = []
    if args.level:
        rows = range(0, len(scans), 1 + len(scans) // _SCANS_FOR_UP)
        up = ground_up(np.vstack([fan.points_m for row in rows for fan in scans[row]]))
        if up is None:
            _log.warning(_NO_UP)
        else:
            # About the first pose, as coordinates may be large.
            T_level_map, first_m = levelled(up), scans.T_map_base[0, :3, 3]
            T_level_map[:3, 3] = first_m - T_level_map[:3, :3] @ first_m
            scans.T_map_base = T_level_map @ scans.T_map_base
            facts.append(("Frame", "that of the poses, levelled by the ground"))
    return _Placing(scans, facts, [Layer("Path", "path", scans.T_map_base[:, :3, 3], "blue")])
