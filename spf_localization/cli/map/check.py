"""`spfloc map check`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The action's flags."""


def run(args: argparse.Namespace) -> None:
    """To be written."""
