"""`spfloc map build`."""

import argparse
from pathlib import Path

from spf_localization.cli import flags
from spf_localization.cli.map.shared import beside, check_free, check_free_page
from spf_localization.cli.reference import FORMATS, add_reference_flags
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.maps.georeference_file import georeference_path
from spf_localization.io.maps.map_file import check_map_output
from spf_localization.localization.config import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    path = flags.path_argument
    flags.add_gnss_flags(flags.add_recording_arguments(parser))
    text = f"the base frame's poses: {FORMATS} (default: by LiDAR odometry and loop closure)"
    parser.add_argument("--poses", type=path, metavar="TRAJECTORY", help=text)
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file"
    parser.add_argument("--output", type=path, required=True, metavar="MAP", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    text = "turn the map so that z is up, by the IMU or else the ground"
    parser.add_argument("--level", action="store_true", help=text)
    parser.add_argument("--no-loops", action="store_true", help="close no loops")
    parser.add_argument("--keep-moving", action="store_true", help="keep things that moved")
    group = flags.add_source_flags(parser)
    flags.add_setting_flag(group, "--voxel", "map_voxel_m", "METRES")
    add_reference_flags(group, align=False)


def run(args: argparse.Namespace) -> None:
    """Check what can be checked at once, then build and write the map."""
    from spf_localization.cli.map.build_job import build

    values = flags.chosen_settings(args)
    # A wrong map_crs is refused now, and not after the last scan.
    Config().updated(values).georeference()
    recordings = flags.chosen_recordings(args)
    check_free(args.output, args.overwrite)
    check_writable(check_map_output(args.output).parent)
    trajectory_path: Path | None = None
    if args.level or not args.poses:
        trajectory_path = beside(args.output, "trajectory.tum")
        check_free(trajectory_path, args.overwrite)
        check_free(georeference_path(args.output), args.overwrite)
    check_free_page(beside(args.output, "report.html"), args.overwrite)
    build(args, values, recordings, trajectory_path)
