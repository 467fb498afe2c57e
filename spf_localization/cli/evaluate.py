"""`spfloc evaluate`: errors of a trajectory against a reference."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.cli import flags
from spf_localization.cli.console import print_rows
from spf_localization.cli.reference import FORMATS, add_reference_flags, load_reference
from spf_localization.errors import InputError
from spf_localization.evaluation import metrics
from spf_localization.evaluation.scan_log import ScanTable, is_scan_log, read_scan_log
from spf_localization.evaluation.summary import SUMMARY_VERSION, figure_rows, support_statistics
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `evaluate`."""
    path = flags.path_argument
    text = f"a replay's folder or its scans.csv, or {FORMATS}"
    parser.add_argument("estimate", type=path, metavar="ESTIMATE", help=text)
    parser.add_argument("reference", type=path, metavar="REFERENCE", help=FORMATS)
    add_reference_flags(parser, align=True)
    parser.add_argument("--preset", metavar="NAME", help="shift the reference as that preset does")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def run(args: argparse.Namespace) -> int:
    """Print the figures."""
    reference = load_reference(args.reference, args, flags.chosen_settings(args))
    estimate = _read_estimate(args.estimate)
    figures: dict[str, Any] = {"summary_version": SUMMARY_VERSION}
    table = wanted = None
    if isinstance(estimate, ScanTable):
        table = estimate
        xyz_quat, wanted = table.xyz_quat, table.tracking
        figures |= metrics.tracking_statistics(table) | support_statistics(table)
    else:
        xyz_quat = xyz_quat_from_pose(estimate.poses)
    figures |= {"errors": None, "errors_note": None, "reference": reference.as_summary()}
    if wanted is None or wanted.any():
        comparison = metrics.compare(
            estimate.stamps_s, xyz_quat, reference.trajectory, wanted=wanted, align=args.align
        )
        figures["errors"] = metrics.error_statistics(comparison, table)
    else:
        figures["errors_note"] = metrics.NOTHING_TRACKED
    if args.json:
        print(json.dumps(figures, indent=2))
    else:
        print_rows(figure_rows(figures))
    return 0


def _read_estimate(path: Path) -> ScanTable | Trajectory:
    """The estimate as a ScanTable if its scans.csv is at hand, else as a Trajectory."""
    if path.is_dir():
        if not (path / "scans.csv").is_file():
            raise InputError(f"{path} holds no scans.csv: name a replay's folder or a trajectory")
        path = path / "scans.csv"
    if is_scan_log(path):
        return read_scan_log(path)
    trajectory = read_trajectory(path)
    beside = path.with_name("scans.csv")
    if path.name == "trajectory.tum" and trajectory.stamps_s is not None and is_scan_log(beside):
        # A run's trajectory.tum cannot tell how many scans it lacks, but its scans.csv can.
        table = read_scan_log(beside)
        tracked_m, given_m = table.xyz_quat[table.tracking, :3], trajectory.poses[:, :3, 3]
        same_stamps = np.array_equal(table.stamps_s[table.tracking], trajectory.stamps_s)
        if same_stamps and np.array_equal(tracked_m, given_m):
            return table
    return trajectory
