"""`spfloc map`: picks the action."""

import argparse
import importlib

# Each is the module cli/map/<name>.py, with add_arguments(parser) and run(args). It imports the
# bag readers and the localizer only in `run`, so that the other actions start quickly.
ACTIONS = {
    "info": "count a map's finite points and give their bounds, as stored in the file",
    "build": "make a map from a recording, closing its loops, or with given poses",
    "update": "write a new map with what a later recording shows to have changed",
    "check": "say what will go wrong when a robot localizes in a map",
    "convert": "scale, move, level, crop or thin a map, or change its format",
    "grid": "cut a 2D occupancy grid for Nav2's map server from a map",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The actions and their flags."""
    metavar = "{" + ",".join(ACTIONS) + "}"
    actions = parser.add_subparsers(dest="action", metavar=metavar, required=True)
    for name, summary in ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=summary)
        module = importlib.import_module(f"{__name__}.{name}")
        module.add_arguments(action)
        action.set_defaults(run_action=module.run)


def run(args: argparse.Namespace) -> int:
    """Run the chosen action."""
    args.run_action(args)
    return 0
