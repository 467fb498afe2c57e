"""`spfloc parameters`: every setting, as a commented file or as the manual's page."""

import argparse

from spf_localization.cli import flags
from spf_localization.io.settings.parameter_file import (
    allowed_values,
    parameter_file_text,
    yaml_value,
)
from spf_localization.localization.config import GRID_SETTINGS, MAP_SETTINGS, SETTINGS, Config

_INTRODUCTION = """\
# Parameters

<!-- Generated: spfloc parameters --markdown > docs/parameters.md -->

The library, the replay and the node share one set of settings. `spfloc parameters > params.yaml`
writes them all as a commented file, valid both for `spfloc replay --config` and for the node. A
file needs only the settings that it changes:

```yaml
/**:
  ros__parameters:
    particles: 100
    max_range_m: 60.0
    set_initial_pose: true
    initial_pose: {x: 12.0, y: -3.5, yaw: 1.57}
```

- Keys may be nested or dotted (`initial_pose.x`). Relative paths start at the working directory.
- `/**` matches any node name and namespace. In a file shared with other nodes, `--config` reads
  the wildcard sections and then the one for `spf_localization`, in any namespace.
- `--config` also takes a flat file of `name: value` lines. ROS does not.
- `--config` refuses an unknown key, naming the nearest valid one. It passes over ROS's own keys,
  such as `use_sim_time`, and over unknown keys in the wildcard section of a shared file.
- On the command line, later sources win: defaults, `--preset`, `--config`, then `--set NAME=VALUE`
  and the other flags. A complete file therefore undoes a preset, with a notice: start it from
  `spfloc parameters --preset NAME` instead.

*Live* settings can be changed while the node runs, with `ros2 param set`. Those marked
`map` then [load the map](ros.md#changing-maps), and those marked `grid` make its grid again.

| Name | Default | Allowed | Live | Meaning |
|---|---|---|---|---|
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `parameters`."""
    parser.add_argument("--markdown", action="store_true", help="print the manual's page instead")
    flags.add_source_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Print the settings."""
    values = Config().updated(flags.chosen_settings(args)).as_parameters()
    print(_manual_page() if args.markdown else parameter_file_text(values, commented=True), end="")
    return 0


def _manual_page() -> str:
    return _INTRODUCTION + "".join(
        f"| `{name}` | `{yaml_value(setting.default)}` | {allowed_values(setting)} | "
        f"{_live(name)} | {setting.description} |\n"
        for name, setting in SETTINGS.items()
    )


def _live(name: str) -> str:
    if name in MAP_SETTINGS:
        return "grid" if name in GRID_SETTINGS else "map"
    return "yes" if SETTINGS[name].live else ""
