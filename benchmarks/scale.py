"""The first fix, the tracked scan and the memory on 1.5 x 1.5 km of streets, against 300 x 300 m.

Run it as `python benchmarks/scale.py`. Maps and scans are simulated. The maps and their caches take
3.5 GB in `--folder`, where they are kept for the next run. Times are processor time. Linux only.
"""

import argparse
import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from spf_localization import Config, Localizer, PointMap, State, load_map
from spf_localization.io.maps.map_file import write_map
from spf_localization.simulation import city
from spf_localization.simulation.run import Run

SMALL_BLOCKS = 3
FIX_SCANS = 10
WRONG_M = 1.0


@dataclass
class Result:
    """What one process measured on one map."""

    voxels: int
    load_s: float
    # For each start, up to its first tracking scan. One that is not found counts a scan more.
    fix_s: list[float]
    fix_scans: list[int]
    wrong: int
    tracked_scan_s: float
    peak_gb: float


def surveyed(folder: Path, blocks: int) -> Path:
    """The folder of a city's map files, written unless it is there."""
    path = folder / f"city_{blocks}"
    if not path.is_dir():
        unfinished = path.with_suffix(".partial")
        unfinished.mkdir(parents=True, exist_ok=True)
        for number, points in enumerate(city.survey(blocks)):
            write_map(unfinished / f"{number:04}.pcd", points)
        unfinished.rename(path)
    return path


def record(run: Run, file: BinaryIO) -> None:
    """Store a run scan by scan, so that the measured process holds one scan and no simulator."""
    pickle.dump((run.odometry, run.T_base_sensor, run.T_map_base(run.stamps_s)), file)
    for index in range(len(run.stamps_s)):
        pickle.dump(run.scan(index), file)


def play(point_map: PointMap, file: BinaryIO, known_start: bool) -> np.ndarray:
    """For each scan of the next stored run: its seconds, whether it tracked, and if wrongly."""
    odometry, T_base_sensor, truths = pickle.load(file)
    localizer = Localizer(point_map)
    for sample in odometry:
        localizer.add_odometry(*sample)
    if known_start:
        localizer.set_pose(truths[0])
    rows = []
    for truth in truths:
        scan = pickle.load(file)
        began_s = time.process_time()
        estimate = localizer.update(scan, T_base_sensor)
        seconds = time.process_time() - began_s
        tracking = estimate.state is State.TRACKING
        wrong = tracking and np.linalg.norm((estimate.T_map_base - truth)[:3, 3]) > WRONG_M
        rows.append((seconds, tracking, wrong))
    return np.array(rows, float)


def measure(path: Path, runs: Path, starts: int) -> Result:
    """The work of the child process."""
    began_s = time.process_time()
    point_map = load_map(path, Config(map_cache_dir=str(path.parent / "cache")))
    load_s = time.process_time() - began_s
    Localizer(point_map).warm_up()
    with runs.open("rb") as file:
        tracked = play(point_map, file, known_start=True)
        searched = [play(point_map, file, known_start=False) for _ in range(starts)]
    if tracked[:, 1].mean() < 0.9:
        sys.exit("Fewer than 90 % of the scans were tracked, so their times would mislead.")
    fix_scans = [int(np.append(rows[:, 1], 1).argmax()) + 1 for rows in searched]
    # Not getrusage, whose peak starts at the parent's.
    peak_kb = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return Result(
        voxels=len(point_map),
        load_s=load_s,
        fix_s=[rows[:scans, 0].sum() for rows, scans in zip(searched, fix_scans, strict=True)],
        fix_scans=fix_scans,
        wrong=int(sum(rows[:, 2].sum() for rows in [tracked, *searched])),
        tracked_scan_s=float(np.median(tracked[:, 0])),
        peak_gb=peak_kb * 1024e-9,
    )


def measure_apart(path: Path, blocks: int, starts: int) -> Result:
    """Prepare and compile here, then measure in a process of its own."""
    Localizer(load_map(path, Config(map_cache_dir=str(path.parent / "cache")))).warm_up()
    with tempfile.NamedTemporaryFile() as runs:
        # The small city is a corner of the large one, so both track the same scans.
        record(city.drive(SMALL_BLOCKS, seed=0, seconds=10), runs)
        for seed in range(starts):
            record(city.drive(blocks, seed, seconds=FIX_SCANS / 10), runs)
        runs.flush()
        words = [__file__, "--starts", str(starts), "--child", path, runs.name]
        return Result(**json.loads(subprocess.check_output([sys.executable, *words])))


def verdicts(small: Result, large: Result) -> list[tuple[str, bool]]:
    """Each target's line, and whether it is met."""
    fix_s = np.median(large.fix_s)
    figures = [
        ("first fix, large over small", fix_s / np.median(small.fix_s), 5),
        ("first fix, in tracked scans", fix_s / large.tracked_scan_s, 600),
        ("scans to the slowest first fix", max(small.fix_scans + large.fix_scans), FIX_SCANS),
        ("scans tracking over 1 m off", small.wrong + large.wrong, 0),
        ("peak memory, large over small", large.peak_gb / small.peak_gb, 2),
        ("tracked scan, large over small", large.tracked_scan_s / small.tracked_scan_s, 1.2),
    ]
    return [(f"{name}: {n:.3g} (at most {limit})", n <= limit) for name, n, limit in figures]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "spf_cities"))
    parser.add_argument("--blocks", type=int, default=15, help="of 100 m, along the large map")
    parser.add_argument("--starts", type=int, default=10, help="with no pose, on each map")
    parser.add_argument("--child", type=Path, nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(vars(measure(*args.child, args.starts))))
        return 0
    print("| Streets | Voxels | Load | First fix, median / worst | Scans | Tracked scan | Peak |")
    print("|---|---|---|---|---|---|---|")
    results = []
    for blocks in (SMALL_BLOCKS, args.blocks):
        result = measure_apart(surveyed(args.folder, blocks), blocks, args.starts)
        results.append(result)
        cells = [
            f"{blocks * city.BLOCK_M} x {blocks * city.BLOCK_M} m",
            f"{result.voxels:,}",
            f"{result.load_s:.1f} s",
            f"{np.median(result.fix_s):.2f} / {max(result.fix_s):.2f} s",
            f"{min(result.fix_scans)} to {max(result.fix_scans)}",
            f"{1e3 * result.tracked_scan_s:.1f} ms",
            f"{result.peak_gb:.2f} GB",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    lines = verdicts(*results)
    for text, met in lines:
        print(f"{'met' if met else 'MISSED'}: {text}")
    return not all(met for _, met in lines)


if __name__ == "__main__":
    sys.exit(main())
