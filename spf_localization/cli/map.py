"""`spfloc map info`, `build` and `grid`."""

import argparse
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows, progress_bar
from spf_localization.cli.reference import FORMATS, add_reference_flags, load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.atomic import atomic_write
from spf_localization.io.maps.grid_file import image_path, write_grid
from spf_localization.io.maps.loading import load_map
from spf_localization.io.maps.map_file import check_map_output, map_info, write_map
from spf_localization.io.trajectories.trajectory import Trajectory, tum_line
from spf_localization.localization.config import Config
from spf_localization.mapping.occupancy import BAND_M, FREE, OCCUPIED, check_band, occupancy_grid

_NO_LOOPS = (
    "No loops are closed: the map drifts with the distance travelled, and what is passed twice may "
    "appear twice. That suits a building or a yard, with up to about 200 m of path. For more, run "
    "a SLAM with loop closure and give its trajectory with --poses."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The actions and their flags."""
    path = flags.path_argument
    actions = parser.add_subparsers(dest="action", metavar="{info,build,grid}", required=True)

    text = "count a map's finite points and give their bounds, as stored in the file"
    info = actions.add_parser("info", help=text, description=text)
    info.add_argument("map", type=path, metavar="MAP", help="map file or folder of tiles")
    info.add_argument("--json", action="store_true", help="print points, min and max as JSON")

    text = "make a deskewed, voxelized map from a recording, with or without its poses"
    build = actions.add_parser("build", help=text, description=text)
    flags.add_recording_arguments(build)
    text = f"the base frame's poses: {FORMATS} (default: by LiDAR odometry)"
    build.add_argument("--poses", type=path, metavar="TRAJECTORY", help=text)
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file"
    build.add_argument("--output", type=path, required=True, metavar="MAP", help=text)
    build.add_argument("--overwrite", action="store_true", help="replace files that exist")
    group = flags.add_source_flags(build)
    flags.add_setting_flag(group, "--voxel", "map_voxel_m", "METRES")
    add_reference_flags(group, align=False)

    text = "cut a 2D occupancy grid for Nav2's map server from a map"
    grid = actions.add_parser("grid", help=text, description=text)
    grid.add_argument("map", type=path, metavar="MAP", help="map file or folder of tiles")
    text = "its image goes beside it, as NAME.pgm"
    grid.add_argument("--output", type=path, required=True, metavar="NAME.yaml", help=text)
    grid.add_argument("--overwrite", action="store_true", help="replace both if they exist")
    text = "the robot's z on the wanted storey (default: the lowest floor)"
    grid.add_argument("--height", dest="grid_height_m", metavar="Z", help=text)
    text = "obstacles are taken between these heights above the floor (default {} {} m)"
    text = text.format(*BAND_M)
    grid.add_argument(
        "--band", type=float, nargs=2, default=BAND_M, metavar=("LOW", "HIGH"), help=text
    )
    flags.add_setting_flag(flags.add_source_flags(grid), "--voxel", "map_voxel_m", "METRES")


def run(args: argparse.Namespace) -> int:
    """Run the chosen action."""
    {"info": _info, "build": _build, "grid": _grid}[args.action](args)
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


def _check_free(path: Path, overwrite: bool) -> None:
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{path} exists: choose another --output, or add --overwrite")


def _grid(args: argparse.Namespace) -> None:
    config = Config().updated(flags.chosen_settings(args))
    check_band(args.band)
    if args.output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"cannot write a grid as {args.output}: end its name in .yaml")
    for path in (args.output, image_path(args.output)):
        _check_free(path, args.overwrite)
    check_writable(args.output.parent)
    one_storey = config.set_grid_height or args.grid_height_m is not None
    height_m = config.grid_height_m if one_storey else None
    grid = occupancy_grid(load_map(args.map, config), height_m, args.band)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    write_grid(args.output, grid)
    rows, columns = grid.cells.shape
    free_m2, occupied_m2 = (
        (grid.cells == kind).sum() * grid.resolution_m**2 for kind in (FREE, OCCUPIED)
    )
    print_rows(
        [
            ("Grid", f"{args.output}: {columns} x {rows} cells of {grid.resolution_m:g} m"),
            ("Area", f"{free_m2:,.0f} square metres free, {occupied_m2:,.0f} occupied"),
            ("Image", image_path(args.output)),
        ]
    )


def _build(args: argparse.Namespace) -> None:
    # Here, so that `map info` does not load the bag readers.
    from spf_localization.io.maps.building import build_map, build_map_by_odometry

    values = flags.chosen_settings(args)
    config = Config().updated(values)
    recordings = flags.chosen_recordings(args)
    _check_free(args.output, args.overwrite)
    check_writable(check_map_output(args.output).parent)
    base_frame = values.get("base_frame_id")
    trajectory_path = args.output.with_name(f"{args.output.stem}_trajectory.tum")
    if args.poses:
        poses = load_reference(args.poses, args, values)
        print_rows([("Poses", f"{poses.path} ({poses.note})")])
        with _progress() as progress:
            points = build_map(recordings, poses.trajectory, config, base_frame, progress)
    else:
        _check_free(trajectory_path, args.overwrite)
        with _progress() as progress:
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


@contextmanager
def _progress() -> Iterator[Callable[[int, int | None], None]]:
    """A function that shows the scans done and expected on a bar."""
    with progress_bar("Map", None) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show
