"""`spfloc compile`: fills numba's cache, so that no first start has to."""

import argparse
import time

from spf_localization.io import cloud
from spf_localization.io.maps.loading import load_map
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.simulation.demo_walk import demo_map_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes no flags."""


def run(args: argparse.Namespace) -> int:
    """Prepare the demo's map and run a few scans, which calls every compiled loop."""
    started_s = time.monotonic()
    cloud.warm_up()
    Localizer(load_map(demo_map_path(), Config(map_cache=False))).warm_up()
    print(f"The compiled code is ready ({time.monotonic() - started_s:.0f} s).")
    return 0
