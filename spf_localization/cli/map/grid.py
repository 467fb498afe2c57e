"""`spfloc map grid`."""

import argparse

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.cli.map.shared import check_free
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.io.maps.grid_file import image_path, write_grid
from spf_localization.io.maps.loading import load_map
from spf_localization.localization.config import Config
from spf_localization.mapping.occupancy import BAND_M, FREE, OCCUPIED, check_band, occupancy_grid


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    parser.add_argument(
        "map", type=flags.path_argument, metavar="MAP", help="map file or folder of tiles"
    )
    text = "its image goes beside it, as NAME.pgm"
    parser.add_argument(
        "--output", type=flags.path_argument, required=True, metavar="NAME.yaml", help=text
    )
    parser.add_argument("--overwrite", action="store_true", help="replace both if they exist")
    text = "the robot's z on the wanted storey (default: the lowest floor)"
    parser.add_argument("--height", dest="grid_height_m", metavar="Z", help=text)
    text = "obstacles are taken between these heights above the floor (default {} {} m)"
    text = text.format(*BAND_M)
    parser.add_argument(
        "--band", type=float, nargs=2, default=BAND_M, metavar=("LOW", "HIGH"), help=text
    )
    flags.add_setting_flag(flags.add_source_flags(parser), "--voxel", "map_voxel_m", "METRES")


def run(args: argparse.Namespace) -> None:
    """Write the grid."""
    config = Config().updated(flags.chosen_settings(args))
    check_band(args.band)
    if args.output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"cannot write a grid as {args.output}: end its name in .yaml")
    for path in (args.output, image_path(args.output)):
        check_free(path, args.overwrite)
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
