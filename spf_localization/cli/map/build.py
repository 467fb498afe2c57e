"""`spfloc map build`."""

import argparse
from pathlib import Path

import numpy as np

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.cli.map.shared import check_free, progress_shown
from spf_localization.cli.reference import FORMATS, add_reference_flags, load_reference
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.atomic import atomic_write
from spf_localization.io.maps.map_file import check_map_output, write_map
from spf_localization.io.trajectories.trajectory import Trajectory, tum_line
from spf_localization.localization.config import Config

_NO_LOOPS = (
    "No loops are closed: the map drifts with the distance travelled, and what is passed twice may "
    "appear twice. That suits a building or a yard, with up to about 200 m of path. For more, run "
    "a SLAM with loop closure and give its trajectory with --poses."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    flags.add_recording_arguments(parser)
    text = f"the base frame's poses: {FORMATS} (default: by LiDAR odometry)"
    parser.add_argument("--poses", type=flags.path_argument, metavar="TRAJECTORY", help=text)
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file"
    parser.add_argument(
        "--output", type=flags.path_argument, required=True, metavar="MAP", help=text
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    group = flags.add_source_flags(parser)
    flags.add_setting_flag(group, "--voxel", "map_voxel_m", "METRES")
    add_reference_flags(group, align=False)


def run(args: argparse.Namespace) -> None:
    """Build and write the map."""
    # Here, so that `map info` does not load the bag readers.
    from spf_localization.io.maps.building import build_map, build_map_by_odometry

    values = flags.chosen_settings(args)
    config = Config().updated(values)
    recordings = flags.chosen_recordings(args)
    check_free(args.output, args.overwrite)
    check_writable(check_map_output(args.output).parent)
    base_frame = values.get("base_frame_id")
    trajectory_path = args.output.with_name(f"{args.output.stem}_trajectory.tum")
    if args.poses:
        poses = load_reference(args.poses, args, values)
        print_rows([("Poses", f"{poses.path} ({poses.note})")])
        with progress_shown("Map") as progress:
            points = build_map(recordings, poses.trajectory, config, base_frame, progress)
    else:
        check_free(trajectory_path, args.overwrite)
        with progress_shown("Map") as progress:
            points, trajectory = build_map_by_odometry(recordings, config, base_frame, progress)
    write_map(args.output, points)
    print_rows([("Map", f"{args.output}: {len(points):,} voxels of {config.map_voxel_m:g} m")])
    if not args.poses:
        _write_trajectory(trajectory_path, trajectory)
        print(_NO_LOOPS)


def _write_trajectory(path: Path, trajectory: Trajectory) -> None:
    assert trajectory.stamps_s is not None
    with atomic_write(path) as file:
        file.write("".join(map(tum_line, trajectory.stamps_s, trajectory.poses)).encode())
    length_m = np.linalg.norm(np.diff(trajectory.poses[:, :3, 3], axis=0), axis=1).sum()
    print_rows([("Trajectory", f"{path}: {len(trajectory):,} poses over {length_m:,.1f} m")])
