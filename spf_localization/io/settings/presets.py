"""Settings for public data sets, shared by the command line and the launch files."""

import math
from collections.abc import Mapping
from typing import Any

from spf_localization.errors import InputError


def _handheld(topic: str, x_m: float, y_m: float, z_m: float, yaw_rad: float) -> dict[str, Any]:
    # The ground truth is of `base`, which the bags' TF does not hold.
    settings = {"points_topic": topic, "base_frame_id": "base", "set_sensor_pose": True}
    mount = {"x": x_m, "y": y_m, "z": z_m, "roll": 0.0, "pitch": 0.0, "yaw": yaw_rad}
    return settings | {f"sensor_pose.{axis}": value for axis, value in mount.items()}


PRESETS: dict[str, dict[str, Any]] = {
    "newer-college-2020": _handheld(
        "/os1_cloud_node/points", -0.084, -0.025, 0.05, math.radians(135)
    ),
    "newer-college-2021": _handheld("/os_cloud_node/points", 0.001, 0.0, 0.091, 0.0),
}

# A row of the 2020 ground truth fits best as the pose at the end of its sweep. That is a fact
# about the published `sec,nsec` file and not about the recording, so it is kept out of PRESETS:
# a converted or re-estimated reference must not be shifted as well.
PUBLISHED_CSV_OFFSET_S = {"newer-college-2020": 0.1}


def preset(name: str) -> dict[str, Any]:
    """A preset's settings by parameter name."""
    if name not in PRESETS:
        raise InputError(f"unknown preset {name!r}: choose one of {', '.join(PRESETS)}")
    return dict(PRESETS[name])


def matching_preset(settings: Mapping[str, Any]) -> str | None:
    """The name of the preset whose values all appear in these settings, or None."""
    held = (name for name, values in PRESETS.items() if values.items() <= settings.items())
    return next(held, None)
