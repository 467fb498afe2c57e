"""`spfloc view`: a run's map, path and particles in 3D."""

import argparse

from spf_localization.cli.flags import path_argument
from spf_localization.errors import InputError
from spf_localization.evaluation.viewer import show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `view`."""
    parser.add_argument("folder", type=path_argument, metavar="DIR", help="a replay's --output")
    parser.add_argument("--scan", type=int, default=1, metavar="N", help="open at this scan")
    text = "hide roofs: the map this far above the path"
    parser.add_argument("--cut", type=float, metavar="METRES", help=text)
    text = "save the view and close"
    parser.add_argument("--screenshot", type=path_argument, metavar="FILE.png", help=text)


def run(args: argparse.Namespace) -> int:
    """Show the window until it is closed."""
    picture = args.screenshot
    if picture and (picture.suffix != ".png" or picture.exists() or not picture.parent.is_dir()):
        raise InputError(f"--screenshot {picture}: name a new .png file in a folder that exists")
    show(args.folder, args.scan, picture, args.cut)
    return 0
