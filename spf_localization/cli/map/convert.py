"""`spfloc map convert`."""

import argparse
import logging
import math
import os
from pathlib import Path

import numpy as np

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.cli.map.shared import check_free
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.geometry import (
    pose_from_xyz_quat,
    pose_from_xyz_rpy,
    rotation_angle_rad,
    xyz_rpy_from_pose,
)
from spf_localization.io.atomic import all_or_none
from spf_localization.io.files import float_or_nan
from spf_localization.io.maps.georeference_file import (
    find_georeference,
    georeference_path,
    write_georeference,
)
from spf_localization.io.maps.map_file import MapFile, check_map_output, open_map, write_map
from spf_localization.mapping.georeference import Georeference

_log = logging.getLogger(__name__)
_TRANSFORMS = "X Y Z ROLL PITCH YAW, or X Y YAW, in radians; or X Y Z QX QY QZ QW"
_BOXES = "XMIN YMIN ZMIN XMAX YMAX ZMAX, or XMIN YMIN XMAX YMAX"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    parser.add_argument(
        "map", type=flags.path_argument, metavar="MAP", help="map file or folder of tiles"
    )
    text = "a .pcd, .ply, .las, .laz, .xyz or .csv file"
    parser.add_argument(
        "--output", type=flags.path_argument, required=True, metavar="NEW", help=text
    )
    parser.add_argument("--overwrite", action="store_true", help="replace NEW if it exists")
    steps = parser.add_argument_group("steps, which are always taken in this order")
    text = "multiply all coordinates: 0.001 for a map in millimetres"
    steps.add_argument("--scale", type=_above_zero, default=1.0, metavar="FACTOR", help=text)
    text = f"the old frame's pose in the new one: {_TRANSFORMS}"
    steps.add_argument("--transform", nargs="+", metavar="VALUE", help=text)
    text = "turn the map so that +z is up, by its ground and walls"
    steps.add_argument("--level", action="store_true", help=text)
    text = f"keep a box of the new frame: {_BOXES}"
    steps.add_argument("--crop", nargs="+", metavar="VALUE", help=text)
    text = "keep one point, the mean, for each voxel (default: keep every point)"
    steps.add_argument("--voxel", type=_above_zero, metavar="METRES", help=text)


def run(args: argparse.Namespace) -> None:
    """Write the new map, and print how it lies to the old one."""
    from spf_localization.io.maps.conversion import Conversion, convert

    T_moved_scaled = _transform(args.transform) if args.transform else np.eye(4)
    crop_m = _box(args.crop) if args.crop else None
    map_file = open_map(args.map)
    _check_apart(map_file, args.output)
    check_free(args.output, args.overwrite)
    check_writable(check_map_output(args.output).parent)
    georeference = _georeference(map_file, args.scale)
    # `site.pcd` and `site.ply` have one georeference file between them.
    theirs = {os.path.realpath(georeference_path(path)) for path in (args.map, map_file.files[0])}
    theirs |= {os.path.realpath(path) for path in [find_georeference(args.map)] if path}
    is_shared = os.path.realpath(georeference_path(args.output)) in theirs
    if is_shared and georeference and (args.transform or args.level):
        raise InputError(
            f"{args.output} would share its georeference file with {args.map}: choose another name"
        )
    if not is_shared:
        check_free(georeference_path(args.output), args.overwrite)

    steps = Conversion(args.scale, T_moved_scaled, args.level, crop_m, args.voxel)
    points_m, read, T_new_scaled = convert(map_file, steps)
    for notice in map_file.notices:
        _log.warning("%s", notice)
    with all_or_none():
        write_map(args.output, points_m)
        if not (is_shared and find_georeference(args.output)):
            write_georeference(args.output, georeference and georeference.moved(T_new_scaled))
    print_rows([("Map", f"{args.output}: {len(points_m):,} points, from {read:,}")])
    if georeference:
        print_rows([("Georeference", f"{georeference_path(args.output)}: {georeference.name}")])
    _print_transform(args.scale, T_new_scaled)
    if args.level and T_new_scaled[:3, 2] @ T_moved_scaled[:3, 2] > 0.7:
        print("If a bare interior is still upside down, add --transform 0 0 0 3.14159 0 0")


def _print_transform(scale: float, T_new_scaled: np.ndarray) -> None:
    def words(values: np.ndarray) -> str:
        return " ".join(f"{value:.12g}" for value in values.round(12) + 0.0)

    if scale == 1 and np.array_equal(T_new_scaled, np.eye(4)):
        print_rows([("Transform", "none: the frame is the same")])
        return
    turn_deg = math.degrees(float(rotation_angle_rad(T_new_scaled)))
    rows = T_new_scaled[:3] * [scale, scale, scale, 1]
    print_rows(
        [
            ("Turned by", f"{turn_deg:.2f} degrees"),
            (
                "Transform",
                f"--scale {scale:.12g} --transform {words(xyz_rpy_from_pose(T_new_scaled))}",
            ),
            *(
                (f"New {axis}", f"[{words(row)}] . [x y z 1]")
                for axis, row in zip("xyz", rows, strict=True)
            ),
        ]
    )


def _above_zero(text: str) -> float:
    if not 0 < (value := float_or_nan(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return value


def _numbers(flag: str, words: list[str], counts: tuple[int, ...], forms: str) -> list[float]:
    """Values typed separately, or as one list."""
    text = " ".join(words)
    values = [float_or_nan(word) for word in text.strip("[]() ").replace(",", " ").split()]
    if len(values) not in counts or any(map(math.isnan, values)):
        raise InputError(f"{flag} {text}: give {forms}, and name MAP before the flag")
    return values


def _transform(words: list[str]) -> np.ndarray:
    values = _numbers("--transform", words, (3, 6, 7), _TRANSFORMS)
    typed = f"--transform {' '.join(words)}"
    if not all(map(math.isfinite, values)):
        raise InputError(f"{typed}: give finite numbers")
    if len(values) == 7:
        if abs(math.hypot(*values[3:]) - 1) > 0.05:
            raise InputError(f"{typed}: the quaternion's length is not 1; try 0 0 0 1")
        return pose_from_xyz_quat(values)
    if len(values) == 3:
        values = [*values[:2], 0.0, 0.0, 0.0, values[2]]
    if abs(angle := max(values[3:], key=abs)) > 6.3:
        raise InputError(
            f"{typed}: angles are in radians, within one turn; "
            f"{angle:g} degrees would be {math.radians(angle):.6f}"
        )
    return pose_from_xyz_rpy(values)


def _box(words: list[str]) -> np.ndarray:
    box_m = np.reshape(_numbers("--crop", words, (4, 6), _BOXES), (2, -1))
    if not (box_m[0] < box_m[1]).all():
        raise InputError(f"--crop {' '.join(words)}: give {_BOXES}, each least below its greatest")
    return box_m if box_m.size == 6 else np.column_stack([box_m, [-np.inf, np.inf]])


def _check_apart(map_file: MapFile, output: Path) -> None:
    if output.exists() and any(output.samefile(path) for path in map_file.files):
        raise InputError(f"{output} is the map itself, which is never changed: choose another name")
    if output.resolve().is_relative_to(map_file.path.resolve()):
        raise InputError(f"{output} would become a tile of {map_file.path}: choose another folder")


def _georeference(map_file: MapFile, scale: float) -> Georeference | None:
    try:
        georeference = map_file.georeference()
    except InputError as error:
        _log.warning("The map's georeference is not carried over: %s", error)
        return None
    if georeference and scale != 1:
        _log.warning("The georeference is in metres, so it is taken to be that of the scaled map")
    return georeference
