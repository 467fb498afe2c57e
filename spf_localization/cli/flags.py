"""The flags that commands share, and the order defaults < preset < parameter file < flags."""

import argparse
import itertools
import logging
from pathlib import Path
from typing import Any

from spf_localization.errors import InputError
from spf_localization.io.files import user_path
from spf_localization.io.settings.parameter_file import (
    allowed_values,
    parse_setting,
    read_parameters,
)
from spf_localization.io.settings.presets import PRESETS, preset
from spf_localization.localization.config import SETTINGS

_log = logging.getLogger(__name__)


class _CommaJoined(argparse.Action):
    """Joins the values of a repeated flag into one setting."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, f"{earlier},{value}" if earlier else value)


def path_argument(text: str) -> Path:
    """A path with `~` expanded, which the shell does not do in `--flag=~/file`."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return user_path(text)


def add_setting_flag(group: Any, flag: str, name: str, metavar: str) -> None:
    """A flag that sets one setting, described by the setting itself."""
    setting = SETTINGS[name]
    text = setting.description.removeprefix("Replay: ").rstrip(".")
    if setting.choices:
        text += f": {allowed_values(setting)}"
    if setting.default and name != "base_frame_id":
        text += f" (default {setting.default})"
    group.add_argument(flag, dest=name, metavar=metavar, help=text[0].lower() + text[1:])


def add_ignoring_flag(group: Any, flag: str, name: str, sensor: str) -> None:
    """A flag that turns off the setting by which a sensor is used."""
    text = f"ignore the recording's {sensor}"
    group.add_argument(flag, dest=name, action="store_const", const="false", help=text)


def add_source_flags(parser: argparse.ArgumentParser) -> Any:
    """--preset, --config and --set. Returns their group."""
    group = parser.add_argument_group("settings (defaults < preset < parameter file < flags)")
    group.add_argument("--preset", metavar="NAME", help=" or ".join(PRESETS))
    group.add_argument("--config", type=path_argument, metavar="PARAMS.yaml", help="parameter file")
    group.add_argument(
        "--set",
        action="append",
        metavar="NAME=VALUE",
        help="any setting that `spfloc parameters` lists; may be repeated",
    )
    return group


def add_output_flags(parser: Any, default: str = "") -> None:
    """Add --output and --overwrite. `default` describes the folder that is taken without them."""
    text = "for the results" + (f" (default: the first free one of {default})" if default else "")
    path = path_argument
    parser.add_argument("--output", type=path, required=not default, metavar="DIR", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace results that DIR holds")


def output_folder(args: argparse.Namespace, prefix: str) -> Path:
    """The --output folder, or else the first of PREFIX-1, PREFIX-2, ... that does not exist."""
    numbered = (Path(f"{prefix}-{number}") for number in itertools.count(1))
    return args.output or next(path for path in numbered if not path.exists())


def add_filter_flags(group: Any) -> None:
    """The flags that tune the filter."""
    add_setting_flag(group, "--particles", "particles", "N")
    add_setting_flag(group, "--method", "method", "NAME")
    add_setting_flag(group, "--seed", "seed", "N")
    add_setting_flag(group, "--threads", "threads", "N")


def add_recording_arguments(parser: argparse.ArgumentParser) -> Any:
    """The recording, and the flags that choose from it. Returns their group."""
    parser.add_argument(
        "recordings",
        nargs="*",
        action="extend",
        default=[],
        type=path_argument,
        metavar="RECORDING",
        help="ROS 1 or ROS 2 bags, a folder of bags, or a folder of scans",
    )
    group = parser.add_argument_group("recording")
    add_setting_flag(group, "--start", "start_s", "SECONDS")
    add_setting_flag(group, "--max-scans", "max_scans", "N")
    group.add_argument(
        "--points-topic",
        dest="points_topic",
        action=_CommaJoined,
        metavar="TOPIC",
        help="the cloud topic, if there are several; repeat it for several LiDARs",
    )
    add_setting_flag(group, "--imu-topic", "imu_topic", "TOPIC")
    add_setting_flag(group, "--odom-topic", "odom_topic", "TOPIC")
    add_setting_flag(group, "--base-frame", "base_frame_id", "FRAME")
    add_ignoring_flag(group, "--no-odometry", "use_odometry", "odometry")
    add_ignoring_flag(group, "--no-imu", "use_imu", "IMU")
    return group


def add_gnss_flags(group: Any) -> None:
    """The flags that choose a recording's fixes."""
    add_setting_flag(group, "--gnss-topic", "gnss_topic", "TOPIC")
    add_ignoring_flag(group, "--no-gnss", "use_gnss", "GNSS fixes")


def chosen_recordings(args: argparse.Namespace) -> list[Path]:
    """The recordings on the command line: at least one."""
    if not args.recordings:
        raise InputError("no RECORDING is named: give a bag, several, or a folder")
    return list(args.recordings)


def chosen_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Only the settings that the user chose, by parameter name."""
    given = vars(args)
    values = preset(args.preset) if given.get("preset") is not None else {}
    if given.get("config"):
        from_file = read_parameters(args.config)
        if undone := [name for name in values if from_file.get(name, values[name]) != values[name]]:
            _log.warning("%s overrides the preset's %s", args.config, ", ".join(undone))
        values |= from_file
    for assignment in given.get("set") or ():
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value: write --set NAME=VALUE")
        name = name.strip().removesuffix(":")  # ROS spells it name:=value.
        values[name] = parse_setting(name, text.strip())
    flags = {name: given[name] for name in SETTINGS if given.get(name) is not None}
    return values | {name: parse_setting(name, str(text)) for name, text in flags.items()}
