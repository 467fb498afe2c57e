"""`spfloc map info`."""

import argparse
import json

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.io.maps.map_file import map_info


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""
    parser.add_argument(
        "map", type=flags.path_argument, metavar="MAP", help="map file or folder of tiles"
    )
    parser.add_argument("--json", action="store_true", help="print points, min and max as JSON")


def run(args: argparse.Namespace) -> None:
    """Print the count and the bounds."""
    info = map_info(args.map)
    if args.json:
        print(json.dumps(info))
        return
    size = [high - low for low, high in zip(info["min"], info["max"], strict=True)]
    vectors = {"min": info["min"], "max": info["max"], "size": size}
    print_rows([("points", info["points"])])
    print_rows((name, " ".join(f"{v:.3f}" for v in xyz)) for name, xyz in vectors.items())
