"""`spfloc replay`: validates the inputs, then localizes a recording."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spf_localization.cli import flags, initial_pose
from spf_localization.cli.console import print_rows
from spf_localization.cli.reference import FORMATS, Reference, add_reference_flags, load_reference
from spf_localization.cli.replay_job import ReplayJob
from spf_localization.errors import InputError
from spf_localization.evaluation.metrics import no_overlap
from spf_localization.evaluation.run_folder import check_mcap, check_run_folder
from spf_localization.io.files import user_path
from spf_localization.io.maps.map_file import open_map
from spf_localization.io.recordings.playback import CloudEvent, Playback
from spf_localization.localization.config import Config

# A reference that begins this long after the first scan is on another clock.
_MAX_CLOCK_OFFSET_S = 86_400.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `replay`."""
    flags.add_gnss_flags(flags.add_recording_arguments(parser))
    parser.add_argument("--map", dest="map_path", metavar="MAP", help="map file or folder of tiles")
    flags.add_output_flags(parser)
    parser.add_argument(
        "--mcap", action="store_true", help="also write DIR/run.mcap, for Foxglove or ros2 bag play"
    )
    initial_pose.add_flag(parser)
    group = parser.add_argument_group("errors")
    group.add_argument("--reference", type=flags.path_argument, metavar="TRAJECTORY", help=FORMATS)
    add_reference_flags(group, align=True)
    flags.add_filter_flags(flags.add_source_flags(parser))


def run(args: argparse.Namespace) -> int:
    """Replay, and return the exit status."""
    values = flags.chosen_settings(args)
    from_reference = args.initial_pose == initial_pose.FROM_REFERENCE
    if args.initial_pose and not from_reference:
        values |= initial_pose.typed_pose(args.initial_pose)
    config = Config().updated(values)
    recordings = flags.chosen_recordings(args)
    if not config.map_path:
        raise InputError("no map is named: add --map MAP")
    reference = _reference(args, values, from_reference)
    check_run_folder(args.output, args.overwrite)
    check_mcap(args.output, recordings, args.mcap)
    open_map(config.map_path)

    with Playback(recordings, config, values.get("base_frame_id")) as playback:
        first_scan_s, events = _peek(iter(playback), config)
        # Recorded so that the run's config.yaml repeats it from any folder.
        found = {
            "map_path": str(user_path(config.map_path).absolute()),
            "points_topic": playback.points_topic,
            "base_frame_id": playback.base_frame,
        }
        if reference:
            _check_overlap(reference, first_scan_s)
            if from_reference:
                found |= initial_pose.reference_pose(reference.trajectory, first_scan_s)
        config = config.updated(found)
        inputs = _inputs(recordings, playback, config, from_reference)
        print_rows(
            [
                *(("Clouds", lidar) for lidar in playback.lidars),
                ("Base frame", playback.base_frame),
                ("Odometry", playback.odom_source or "none"),
                ("IMU", playback.imu_source or "none"),
                ("GNSS", playback.gnss_source or "none"),
                ("Start", inputs["start"]),
            ]
        )
        job = ReplayJob(
            config, inputs, reference, args.align, args.output, args.overwrite, args.mcap
        )
        return job.run(events, playback.expected_scans)


def _reference(
    args: argparse.Namespace, values: dict[str, Any], from_reference: bool
) -> Reference | None:
    if not args.reference:
        if from_reference or args.align:
            flag = "--align" if args.align else "--initial-pose reference"
            raise InputError(f"{flag} needs a reference: add --reference TRAJECTORY")
        return None
    if from_reference and args.align:
        raise InputError(
            "--align is for a reference in another frame than the map, which cannot give "
            "--initial-pose: leave one of them out"
        )
    reference = load_reference(args.reference, args, values)
    if reference.trajectory.stamps_s is None and values.get("start_s"):
        raise InputError(
            f"{args.reference} has no stamps and pairs with scans by row: leave out --start"
        )
    return reference


def _peek(events: Iterator[Any], config: Config) -> tuple[float, Iterator[Any]]:
    """The first scan's stamp, and an iterator over all the events from the start."""
    seen = []
    for event in events:
        seen.append(event)
        if isinstance(event, CloudEvent):
            return event.stamp_s, itertools.chain(seen, events)
    remedy = "lower --start" if config.start_s else "check --points-topic"
    raise InputError(f"the recording holds no scan to replay: {remedy}")


def _check_overlap(reference: Reference, first_scan_s: float) -> None:
    stamps_s = reference.trajectory.stamps_s
    if stamps_s is None:
        return
    if not stamps_s[0] - _MAX_CLOCK_OFFSET_S < first_scan_s < stamps_s[-1] + 1:
        raise no_overlap(first_scan_s, first_scan_s, stamps_s)


def _inputs(
    recordings: list[Path], playback: Playback, config: Config, from_reference: bool
) -> dict[str, Any]:
    """The part of the summary that is known before the run."""
    start = "global search"
    if config.set_initial_pose:
        start = "the reference's pose" if from_reference else "the given pose"
    return {
        "recordings": [str(path) for path in recordings],
        "map": config.map_path,
        "points_topic": playback.points_topic,
        "sensor_frame": playback.sensor_frame,
        "base_frame": playback.base_frame,
        "odometry": playback.odom_source,
        "lidars": playback.lidars,
        "imu": playback.imu_source,
        "gnss": playback.gnss_source,
        "start": start,
    }
