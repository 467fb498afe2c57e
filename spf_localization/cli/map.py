"""`spfloc map info` and `spfloc map build`."""

import argparse
import json

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows, progress_bar
from spf_localization.cli.reference import FORMATS, add_reference_flags, load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.maps.map_file import check_map_output, map_info, write_map
from spf_localization.localization.config import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The two actions and their flags."""
    path = flags.path_argument
    actions = parser.add_subparsers(dest="action", metavar="{info,build}", required=True)

    text = "count a map's finite points and give their bounds, as stored in the file"
    info = actions.add_parser("info", help=text, description=text)
    info.add_argument("map", type=path, metavar="MAP", help="map file or folder of tiles")
    info.add_argument("--json", action="store_true", help="print points, min and max as JSON")

    text = "make a deskewed, voxelized map from a recording and its poses"
    build = actions.add_parser("build", help=text, description=text)
    flags.add_recording_arguments(build)
    text = f"the base frame's poses: {FORMATS}"
    build.add_argument("--poses", type=path, required=True, metavar="TRAJECTORY", help=text)
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file"
    build.add_argument("--output", type=path, required=True, metavar="MAP", help=text)
    build.add_argument("--overwrite", action="store_true", help="replace MAP if it exists")
    group = flags.add_source_flags(build)
    flags.add_setting_flag(group, "--voxel", "map_voxel_m", "METRES")
    add_reference_flags(group, align=False)


def run(args: argparse.Namespace) -> int:
    """Run the chosen action."""
    {"info": _info, "build": _build}[args.action](args)
    return 0


def _info(args: argparse.Namespace) -> None:
    info = map_info(args.map)
    if args.json:
        print(json.dumps(info))
        return
    size = [high - low for low, high in zip(info["min"], info["max"], strict=True)]
    vectors = {"min": info["min"], "max": info["max"], "size": size}
    print_rows([("points", info["points"])])
    print_rows((name, " ".join(f"{v:.3f}" for v in xyz)) for name, xyz in vectors.items())


def _build(args: argparse.Namespace) -> None:
    # Here, so that `map info` does not load the bag readers.
    from spf_localization.io.maps.building import build_map

    values = flags.chosen_settings(args)
    config = Config().updated(values)
    recordings = flags.chosen_recordings(args)
    if args.output.is_dir() or (args.output.exists() and not args.overwrite):
        raise InputError(f"{args.output} exists: choose another --output, or add --overwrite")
    check_writable(check_map_output(args.output).parent)
    poses = load_reference(args.poses, args, values)
    print_rows([("Poses", f"{poses.path} ({poses.note})")])
    with progress_bar("Map", None) as bar:

        def progress(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        base_frame = values.get("base_frame_id")
        points = build_map(recordings, poses.trajectory, config, base_frame, progress)
    write_map(args.output, points)
    print_rows([("Map", f"{args.output}: {len(points):,} voxels of {config.map_voxel_m:g} m")])
