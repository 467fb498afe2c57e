"""What `spfloc replay --mcap` costs in memory, disk and time.

python benchmarks/replay_mcap.py [SECTION ...]      exits 1 if a target is missed
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
from cases import report

from spf_localization import Config, Localizer, PointMap
from spf_localization.evaluation.run_mcap import RunMcap
from spf_localization.simulation.bag import write_bag
from spf_localization.simulation.demo_walk import demo_map_path, demo_run

SHORT_SCANS, LONG_SCANS = 2_000, 100_000
ROUNDS = 5


def _memory_mb(name):
    (line,) = (row for row in Path("/proc/self/status").read_text().splitlines() if name in row)
    return int(line.split()[1]) / 1024


def _written(scans):
    """The peak memory that writing adds, the file's size and the time for a scan."""
    walk = demo_run(20)
    point_map = PointMap.from_points(walk.map_points)
    localizer = Localizer(point_map)
    # More than a chunk of them, so that repeating them does not flatter the compression.
    estimates = [localizer.update(walk.scan(i)) for i in range(len(walk.stamps_s))]
    with tempfile.TemporaryDirectory() as folder:
        # Resets the peak.
        Path("/proc/self/clear_refs").write_text("5")
        before_mb, began_s = _memory_mb("VmRSS"), time.process_time()
        with closing(RunMcap(Path(folder), point_map, Config())) as file:
            for i in range(scans):
                file.add(replace(estimates[i % len(estimates)], stamp_s=0.1 * i), 1.0)
        ms = 1e3 * (time.process_time() - began_s) / scans
        file_mb = Path(folder, "run.mcap").stat().st_size / 1e6
        return before_mb, _memory_mb("VmHWM"), file_mb, ms


def memory():
    """The writer's peak memory, index included, for the demo walk's estimates over and over."""
    peaks_mb = []
    for scans in (SHORT_SCANS, LONG_SCANS):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            before_mb, peak_mb, file_mb, ms = fresh.apply(_written, [scans])
        peaks_mb.append(peak_mb)
        text = f"{before_mb:.0f} MB before, peak {peak_mb:.0f} MB; file {file_mb:.0f} MB"
        report(f"{scans:,} scans", f"{text}; {ms:.2f} ms a scan")
    ratio = peaks_mb[1] / peaks_mb[0]
    report("long to short", f"{ratio:.3f} x the peak", ratio < 1.05)


def timing():
    """The median time for a scan in summary.json, with and without the flag in turns."""
    with tempfile.TemporaryDirectory() as folder:
        write_bag(demo_run(20), Path(folder, "walk"))
        command = [sys.executable, "-m", "spf_localization", "replay", Path(folder, "walk")]
        command += ["--map", demo_map_path(), "--output", Path(folder, "run"), "--overwrite"]

        def median_ms(*flags):
            subprocess.run([*command, *flags], capture_output=True, check=True)
            return json.loads(Path(folder, "run/summary.json").read_text())["timing"]["median_ms"]

        plain_ms, mcap_ms = np.median(
            [(median_ms(), median_ms("--mcap")) for _ in range(ROUNDS)], 0
        )
    report("with to without", f"{mcap_ms / plain_ms:.2f} x {plain_ms:.2f} ms")


if __name__ == "__main__":
    cases.run_sections(__doc__, memory, timing)
