"""The time and memory of `spfloc map build`, on simulated drives.

python benchmarks/map_building.py [speed] [scale]
exits 1 if it is under ten times real time, or if 10 km cost over ten times what 1 km does

Each figure is of the whole command on one core, reading a SQLite bag. The bags need 7 GB in TMPDIR.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
from cases import report

from spf_localization.evaluation.metrics import compare, error_statistics
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.trajectories.trajectory import Trajectory, read_trajectory
from spf_localization.simulation import scenarios, surveys
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.lidar import Lidar


def cost(command):
    """The CPU time and the peak memory in MB."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert not status
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def built(run, repeats):
    """The least `cost`, the CPU time for two scans, and the trajectory's RMSE after a rigid fit."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_bag(run, folder / "bag")
        command = [sys.executable, "-m", "spf_localization", "map", "build", folder / "bag"]
        command += ["--output", folder / "map.pcd", "--overwrite"]
        start_s = min(cost([*command, "--max-scans", "2"]) for _ in range(2))[0]
        cpu_s, peak_mb = min(cost(command) for _ in range(repeats))
        poses = read_trajectory(folder / "map_trajectory.tum")
    assert len(poses) == len(run.stamps_s)
    truth = Trajectory(run.stamps_s, run.T_map_base(run.stamps_s))
    errors = compare(poses.stamps_s, xyz_quat_from_pose(poses.poses), truth, align=True)
    return cpu_s, peak_mb, start_s, error_statistics(errors)["rmse_m"]


def speed():
    """Times real time, with a 64 x 1024 LiDAR at 10 Hz. The best of three runs."""
    runs = {
        "2 min on foot through the campus": scenarios.campus_handheld(),
        "round a block at 2 m/s": surveys.block(0, Lidar(), 2.0),
        "1 km at 10 m/s": surveys.tour(1, Lidar()),
    }
    for name, run in runs.items():
        cpu_s, peak_mb, start_s, _ = built(run, 3)
        text = f"{run.seconds / cpu_s:.1f} x real time, {run.seconds / (cpu_s - start_s):.1f} x "
        report(
            name,
            f"{text}without {start_s:.1f} s of start; {peak_mb:.0f} MB",
            run.seconds > 10 * cpu_s,
        )


def scale():
    """1 km and 10 km, with a 16 x 512 LiDAR that sees 30 m."""
    costs = np.array([built(surveys.tour(kilometres), 2) for kilometres in (1, 10)])
    for name, (cpu_s, peak_mb, _, rmse_m) in zip(("1 km", "10 km"), costs, strict=True):
        report(name, f"{cpu_s:.1f} s, {peak_mb:.0f} MB, RMSE {rmse_m:.3f} m")
    time_ratio, memory_ratio = costs[1, :2] / costs[0, :2]
    text = f"time x {time_ratio:.1f}, memory x {memory_ratio:.1f}"
    report("10 km over 1 km", text, max(time_ratio, memory_ratio) <= 10)


if __name__ == "__main__":
    # Children inherit it.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    cases.run_sections(__doc__, speed, scale)
