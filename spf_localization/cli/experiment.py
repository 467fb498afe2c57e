"""`spfloc experiment`: reruns one of the paper's experiments and writes its tables and figures."""

import argparse
from pathlib import Path

from spf_localization.cli import flags, interrupt
from spf_localization.cli.reference import FORMATS, add_reference_flags, load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation.run_folder import check_writable
from spf_localization.experiments import (
    ablation,
    datasets,
    global_start,
    occlusion,
    posterior,
    sines,
    tracking,
)
from spf_localization.experiments.results import Results, result_files, write_results
from spf_localization.io.maps.map_file import open_map
from spf_localization.localization.config import Config

# What each is about, and its default number of runs.
_EXPERIMENTS = {
    "occlusion": ("a 2D laser tracks a robot past two obstacles", 10),
    "sines": ("amplitude and phase of sine waves, in 4 to 20 dimensions", 10),
    "posterior": ("a ring, an arc and two modes, against the exact posterior", 10),
    "tracking": ("LiDAR tracking with 5, 20 and 50 particles", 2),
    "global": ("LiDAR localization from no first pose", 10),
    "ablation": ("the filter without each of its parts", 5),
}
_TOYS = {"occlusion": occlusion.run, "sines": sines.run, "posterior": posterior.run}
_MAX_RUNS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """One subcommand per experiment."""
    commands = parser.add_subparsers(dest="experiment", metavar="NAME", required=True)
    for name, (summary, runs) in _EXPERIMENTS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        flags.add_output_flags(command, default=f"results/{name}-1, -2, ...")
        command.add_argument("--runs", type=int, metavar="N", help=f"runs (default {runs})")
        command.add_argument("--seed", metavar="N", help="the first run's seed (default 0)")
        command.add_argument("--quick", action="store_true", help="one run of a small problem")
        if name not in _TOYS:
            _add_data_arguments(command)


def run(args: argparse.Namespace) -> int:
    """Run the experiment, then print and write its results."""
    name = args.experiment
    values = flags.chosen_settings(args)
    config = Config().updated(values)
    default_runs = 1 if args.quick else _EXPERIMENTS[name][1]
    runs = default_runs if args.runs is None else args.runs
    if not 1 <= runs <= _MAX_RUNS:
        raise InputError(f"--runs is {runs}: choose from 1 to {_MAX_RUNS}")
    seeds = range(config.seed, config.seed + runs)
    Config(seed=seeds[-1])
    if args.output:
        _check_output(args.output, name, args.overwrite)
    else:
        check_writable(Path("results"))

    conditions = f"Runs: {runs}, from seed {config.seed}." + " Quick." * args.quick
    if name in _TOYS:
        results = _TOYS[name](seeds, args.quick)
    else:
        data = _dataset(args, config, values)
        conditions += f" Data: {data.description}."
        if values:
            conditions += f" Settings: {', '.join(f'{k}={v}' for k, v in values.items())}."
        results = _on_lidar(name, data, seeds, args.quick)

    print(f"\n{conditions}\n\n{results.as_text()}")
    folder = flags.output_folder(args, f"results/{name}")
    # Again, as another run may have finished meanwhile.
    _check_output(folder, name, args.overwrite)
    with interrupt.deferred():
        print(f"Tables and figures: {write_results(folder, name, conditions, results)}")
    return 0


def _add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without a RECORDING, the simulator supplies scans, map and reference."
    group = flags.add_recording_arguments(parser)
    group.add_argument("--map", dest="map_path", metavar="MAP", help="map file or folder of tiles")
    text = f"true poses in the map's frame: {FORMATS}"
    group.add_argument("--reference", type=flags.path_argument, metavar="TRAJECTORY", help=text)
    add_reference_flags(group, align=False)
    flags.add_source_flags(parser)


def _check_output(folder: Path, name: str, overwrite: bool) -> None:
    check_writable(folder)
    if not overwrite and (earlier := result_files(folder, name)):
        raise InputError(f"{earlier[0]} exists: choose another --output, or add --overwrite")


def _dataset(args: argparse.Namespace, config: Config, values: dict) -> datasets.Dataset:
    if not (args.recordings or args.map_path or args.reference or args.preset):
        return datasets.simulated(config, args.quick)
    recordings = flags.chosen_recordings(args)
    if not (config.map_path and args.reference):
        missing = "--reference TRAJECTORY" if config.map_path else "--map MAP"
        raise InputError(f"a recording needs a map and a reference: add {missing}")
    reference = load_reference(args.reference, args, values)
    open_map(config.map_path)
    if args.quick and not config.max_scans:
        config = config.updated({"max_scans": 12})
    return datasets.recorded(recordings, config, values.get("base_frame_id"), reference.trajectory)


def _on_lidar(name: str, data: datasets.Dataset, seeds: range, quick: bool) -> Results:
    if name == "ablation":
        return ablation.run(data, seeds, quick)
    return tracking.run(data, seeds) if name == "tracking" else global_start.run(data, seeds)
