"""Reads a reference trajectory and applies its time offset."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from spf_localization.cli.flags import add_setting_flag
from spf_localization.io.settings.presets import PUBLISHED_CSV_OFFSET_S, matching_preset
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory

FORMATS = "TUM, KITTI, Newer College CSV or LIO-SAM's transformations.pcd"


@dataclass(frozen=True)
class Reference:
    """A trajectory whose stamps have `offset_s` added already."""

    path: Path
    trajectory: Trajectory
    offset_s: float
    note: str

    def as_summary(self) -> dict[str, Any]:
        """The `reference` block of a summary."""
        return {"path": str(self.path), "offset_s": self.offset_s, "note": self.note}


def add_reference_flags(group: Any, *, align: bool) -> None:
    """--reference-offset and, where errors are computed, --align."""
    add_setting_flag(group, "--reference-offset", "reference_offset_s", "SECONDS")
    if align:
        text = "fit one rigid transform first, for a reference in another frame than the map"
        group.add_argument("--align", action="store_true", help=text)


def load_reference(path: Path, args: argparse.Namespace, settings: dict[str, Any]) -> Reference:
    """The reference, shifted by the user's offset, or by the preset's for a published CSV."""
    trajectory = read_trajectory(path)
    if trajectory.stamps_s is None:
        return Reference(path, trajectory, 0.0, "no stamps: paired by row")
    published = trajectory.format == "newer-college"
    preset = args.preset or matching_preset(settings) or ""
    preset_s = PUBLISHED_CSV_OFFSET_S.get(preset, 0.0)
    offset_s, why = 0.0, ""
    # A complete parameter file spells out the default 0, which must not cancel the preset's shift.
    if settings.get("reference_offset_s") or args.reference_offset_s is not None:
        offset_s = settings["reference_offset_s"]
        why = ", as reference_offset_s says" if offset_s else ""
    elif preset_s and published:
        offset_s, why = preset_s, f", as {preset} does for the published CSV"
    elif preset_s:
        why = f"; the preset's {preset_s:+g} s is only for the published sec,nsec CSV"
    elif published and not preset:
        why = "; for Newer College 2020, add --preset newer-college-2020"
    note = f"stamps shifted by {offset_s:+.12g} s" if offset_s else "stamps not shifted"
    if trajectory.is_of_lidar:
        note = f"LIO-SAM's keyframes, which are poses of the LiDAR's frame; {note}"
    shifted = replace(trajectory, stamps_s=trajectory.stamps_s + offset_s)
    return Reference(path, shifted, offset_s, note + why)
