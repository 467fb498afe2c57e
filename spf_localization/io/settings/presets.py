"""Settings for public data sets, shared by the command line and the launch files."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from spf_localization.errors import InputError


def _mount(name: str, xyz_m: Sequence[float], yaw_deg: float) -> dict[str, Any]:
    pose = dict(zip("xyz", xyz_m, strict=True), roll=0.0, pitch=0.0, yaw=math.radians(yaw_deg))
    return {f"set_{name}": True} | {f"{name}.{axis}": value for axis, value in pose.items()}


# The ground truth is of `base`, which the bags' TF does not hold.
PRESETS: dict[str, dict[str, Any]] = {
    "newer-college-2020": {
        "points_topic": "/os1_cloud_node/points",
        "imu_topic": "/os1_cloud_node/imu",
        "base_frame_id": "base",
        **_mount("sensor_pose", (-0.084, -0.025, 0.05), 135),
        **_mount("imu_pose", (-0.088, -0.038, 0.022), -45),
    },
    "newer-college-2021": {
        "points_topic": "/os_cloud_node/points",
        "imu_topic": "/os_cloud_node/imu",
        "base_frame_id": "base",
        **_mount("sensor_pose", (0.001, 0.0, 0.091), 0),
        **_mount("imu_pose", (-0.014, 0.012, 0.015), 0),
    },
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
    """The name of the preset whose values all appear in these settings, or None.

    The IMU's values do not count, as files from before there were any lack them.
    """
    for name, values in PRESETS.items():
        if all("imu" in key or settings.get(key) == value for key, value in values.items()):
            return name
    return None
