"""`spfloc map update`."""

import argparse
import os
from pathlib import Path

from spf_localization.cli import flags, initial_pose
from spf_localization.cli.map.shared import beside, check_free
from spf_localization.cli.reference import FORMATS, add_reference_flags
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.maps.map_file import MapFile, check_map_output, open_map


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    path = flags.path_argument
    parser.add_argument("map", type=path, metavar="MAP", help="map file or folder of tiles")
    flags.add_gnss_flags(flags.add_recording_arguments(parser))
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file, in MAP's frame"
    parser.add_argument("--output", type=path, required=True, metavar="NEW", help=text)
    text = "replace NEW and the files beside it, but never MAP"
    parser.add_argument("--overwrite", action="store_true", help=text)
    initial_pose.add_flag(parser)
    text = f"for --initial-pose reference: {FORMATS}"
    parser.add_argument("--reference", type=path, metavar="TRAJECTORY", help=text)
    group = flags.add_source_flags(parser)
    flags.add_setting_flag(group, "--voxel", "map_voxel_m", "METRES")
    flags.add_filter_flags(group)
    add_reference_flags(group, align=False)


def run(args: argparse.Namespace) -> None:
    """Check the inputs, then write the new map and what goes with it."""
    # Here, so that `map info` does not load the bag readers.
    from spf_localization.cli.map.update_job import Outputs, update

    values = flags.chosen_settings(args)
    from_reference = args.initial_pose == initial_pose.FROM_REFERENCE
    if from_reference != bool(args.reference):
        raise InputError("--initial-pose reference and --reference go together: give both or none")
    if args.initial_pose and not from_reference:
        values |= initial_pose.typed_pose(args.initial_pose)
    recordings = flags.chosen_recordings(args)
    map_file, new = open_map(args.map), check_map_output(args.output)
    endings = (f"appeared{new.suffix}", f"vanished{new.suffix}", "report.html")
    outputs = Outputs(new, *(beside(new, ending) for ending in endings))
    for path in outputs:
        _check_apart(path, map_file)
        check_free(path, args.overwrite)
    check_writable(new.parent)
    update(map_file, recordings, outputs, values, args)


def _check_apart(path: Path, map_file: MapFile) -> None:
    """Refuse a file that is the map, by any name, or that would become one of its tiles."""
    if path.exists() and any(map(path.samefile, map_file.files)):
        raise InputError(f"{path} is the map, which is never written over: choose another --output")
    if map_file.path.is_dir():
        folders = {map_file.path, *(tile.parent for tile in map_file.files)}
        places = {os.path.realpath(path.parent), os.path.dirname(os.path.realpath(path))}
        if places & set(map(os.path.realpath, folders)):
            raise InputError(
                f"{path} would be read as a tile of {map_file.path}: "
                "choose an --output outside that folder"
            )
