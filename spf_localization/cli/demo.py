"""`spfloc demo`: simulates a walk, writes it as a real bag, and replays that."""

import argparse
import shutil
import tempfile
from pathlib import Path

from spf_localization.cli import flags, replay
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_run_folder
from spf_localization.io.atomic import atomic_write, writing
from spf_localization.io.trajectories.trajectory import tum_line
from spf_localization.localization.config import Config
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.demo_walk import demo_map_path, demo_run

_MIN_SECONDS = 0.1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `demo`."""
    flags.add_output_flags(parser, default="demo/run-1, demo/run-2, ...")
    parser.add_argument("--seconds", type=float, help="cut the walk short")
    parser.add_argument("--keep-bag", action="store_true", help="keep the bag as DIR/demo.bag")
    flags.add_filter_flags(flags.add_source_flags(parser))


def run(args: argparse.Namespace) -> int:
    """Simulate, replay, and leave the report and the true trajectory."""
    whole_s = demo_run().seconds
    if args.seconds is not None and not _MIN_SECONDS <= args.seconds <= whole_s:
        raise InputError(f"--seconds is {args.seconds:g}: choose {_MIN_SECONDS} to {whole_s:g}")
    Config().updated(flags.chosen_settings(args))
    folder = flags.output_folder(args, "demo/run")
    check_run_folder(folder, args.overwrite)
    map_path = demo_map_path()
    simulated = demo_run(args.seconds)

    print(f"Simulating {len(simulated.stamps_s)} scans of a handheld LiDAR", flush=True)
    with tempfile.TemporaryDirectory(prefix="spfloc-") as scratch:
        bag = Path(scratch, "demo.bag")
        reference = folder / "demo_truth.tum"
        with writing(bag):
            write_bag(simulated, bag, ros1=True)
        folder.mkdir(parents=True, exist_ok=True)
        truth = map(tum_line, simulated.stamps_s, simulated.T_map_base(simulated.stamps_s))
        with atomic_write(reference) as file:
            file.write("".join(truth).encode())

        parser = argparse.ArgumentParser()
        replay.add_arguments(parser)
        words = [str(bag), f"--map={map_path}", f"--reference={reference}", f"--output={folder}"]
        status = replay.run(parser.parse_args(words, namespace=args))
        if args.keep_bag:
            with writing(folder / bag.name, bag):
                shutil.move(bag, folder / bag.name)
    return status
