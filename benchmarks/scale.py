"""Start-up and tracking on a map the size of the Newer College survey, and on ten times that.

Run it as `python benchmarks/scale.py`. Maps and scans are simulated. The maps take 4 GB in a
temporary folder (set TMPDIR to move it) and are deleted afterwards. Linux only.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from spf_localization.io.maps.loading import load_map
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import State
from spf_localization.simulation import scenarios, sites
from spf_localization.simulation.site import Site, box, canopy, trunk

TILE_M = np.array([270, 170])
CORNER_M = np.array([-60, -85])
SURFACE_M2 = 65_000
# The survey's 35 bytes a vertex.
VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3), ("others", "<f4", 5)])
PROPERTIES = {"float": "x y z", "uchar": "red green blue", "float32": "nx ny nz intensity range"}
# Seconds and gigabytes for one tile.
TARGETS = {"first": (20, 2), "cached": (3, 1)}
MOST_SCAN_GROWTH = 1.2


def tile(number: int) -> Site:
    """The campus amid buildings and trees of its own, so that all tiles are equally dense."""
    rng, campus = np.random.default_rng(number), sites.campus()
    before = campus.corner_m - CORNER_M
    after = TILE_M + 1 - before - campus.heights_m.shape
    heights_m = np.pad(campus.heights_m, list(zip(before, after, strict=True)), "edge")
    site = replace(campus, corner_m=tuple(CORNER_M), heights_m=heights_m)
    spots_m = CORNER_M + rng.uniform(12, TILE_M - 12, (150, 2))
    spots_m = spots_m[abs(spots_m[:, 1]) > 45]
    for i, ((x, y), z) in enumerate(zip(spots_m, site.ground_z_m(spots_m), strict=True)):
        if i % 8:
            site.solids += [trunk((x, y, z), 0.3, 5), canopy((x, y, z + 6), rng.uniform(2, 4), 2.5)]
        else:
            site.solids.append(box((x - 9, y - 5, -1), (x + 9, y + 5, rng.uniform(6, 14)), i))
    return site


def write_ply(path: Path, tiles: int, points_each: int) -> None:
    """Tiles in two rows, each with its points in random order."""
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {tiles * points_each}"]
    lines += [f"property {kind} {n}" for kind, names in PROPERTIES.items() for n in names.split()]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "end_header\n"]).encode())
        for number in range(tiles):
            points = tile(number).survey(spacing_m=0.9 * np.sqrt(SURFACE_M2 / points_each))
            kept = np.random.default_rng(number).choice(len(points), points_each, replace=False)
            vertices = np.zeros(points_each, VERTEX)
            vertices["xyz"] = points[kept] + (*(TILE_M * divmod(number, 2)), 0)
            vertices.tofile(file)


def localizer_on(path: Path) -> tuple[Localizer, int]:
    """A localizer that is ready for its first scan, and its map's number of voxels."""
    config = Config(map_cache_dir=str(path.parent / "cache"))
    point_map = load_map(path, config)
    localizer = Localizer(point_map, config)
    localizer.warm_up()
    return localizer, len(point_map)


def report_start(path: Path) -> None:
    """The child process: start, then say when that was done and what it took."""
    _, voxels = localizer_on(path)
    # Not getrusage, whose peak starts at the parent's.
    peak_kb = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    print(json.dumps([time.monotonic(), peak_kb * 1024e-9, voxels]))


def start(path: Path) -> tuple[float, float, int]:
    """Seconds from launching Python until ready, peak gigabytes, and voxels."""
    began_s = time.monotonic()
    ready_s, peak_gb, voxels = json.loads(
        subprocess.check_output([sys.executable, __file__, "--start", path])
    )
    return ready_s - began_s, peak_gb, voxels


def track(paths: list[Path], scans: int) -> tuple[np.ndarray, np.ndarray]:
    """Median milliseconds per scan and RMSE on each map. The maps take turns on every scan."""
    run = scenarios.campus_handheld(scans / 10)
    localizers = [localizer_on(path)[0] for path in paths]
    for localizer in localizers:
        localizer.set_pose(run.T_map_base(run.stamps_s[0]))
    ms, errors_m = np.full((2, scans, len(paths)), np.nan)
    for index in range(scans):
        scan = run.scan(index)
        for which in np.roll(range(len(paths)), index):
            began_s = time.perf_counter()
            estimate = localizers[which].update(scan, run.T_base_sensor)
            elapsed_s = time.perf_counter() - began_s
            if estimate.state is State.TRACKING:
                offset_m = (estimate.T_map_base - run.T_map_base(scan.stamp_s))[:3, 3]
                ms[index, which], errors_m[index, which] = 1e3 * elapsed_s, np.linalg.norm(offset_m)
    if np.isnan(ms).mean(axis=0).max() > 0.1:
        sys.exit("Fewer than 90 % of the scans were tracked, so their times would mislead.")
    return np.nanmedian(ms, axis=0), np.sqrt(np.nanmean(errors_m**2, axis=0))


def measure(folder: Path, points: int, times: int, scans: int) -> list[tuple[str, bool]]:
    """Print the table. Returns each target's line and whether it is met."""
    # Numba compiles once for each installation; that is not what is measured here.
    write_ply(folder / "compile.ply", 1, 100_000)
    for _ in TARGETS:
        start(folder / "compile.ply")
    print("| Points | Area | Voxels | First start | Cached start |\n|---|---|---|---|---|")
    paths, starts = [], []
    for tiles in sorted({1, times}):
        paths.append(folder / f"tiles_{tiles}.ply")
        write_ply(paths[-1], tiles, points)
        starts.append({kind: start(paths[-1]) for kind in TARGETS})
        cells = [f"{tiles * points:,}", f"{tiles} x 170 x 270 m", f"{starts[-1]['first'][2]:,}"]
        cells += [f"{s:.1f} s, {gb:.2f} GB" for s, gb, _ in starts[-1].values()]
        print(f"| {' | '.join(cells)} |", flush=True)
    ms, rmse_m = track(paths, scans)
    print(f"\nPer tracked scan: {ms.round(2)} ms (median), RMSE {rmse_m.round(3)} m")
    verdicts = [
        (
            f"{kind} start within {s} s and {gb} GB",
            np.less_equal(starts[0][kind][:2], (s, gb)).all(),
        )
        for kind, (s, gb) in TARGETS.items()
    ]
    if times > 1:
        growth, slowing = starts[1]["first"][0] / starts[0]["first"][0], ms[1] / ms[0]
        verdicts += [
            (
                f"the first start takes {growth:.1f} times as long (at most {times})",
                growth <= times,
            ),
            (f"a scan takes {slowing:.2f} times as long (under 1.2)", slowing < MOST_SCAN_GROWTH),
        ]
    return verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000_000, help="in the smaller map")
    parser.add_argument("--times", type=int, default=10, help="size of the larger map; 1 for none")
    parser.add_argument("--scans", type=int, default=400, help="tracked on each map")
    parser.add_argument("--start", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.start:
        report_start(args.start)
        return 0
    with tempfile.TemporaryDirectory() as folder:
        verdicts = measure(Path(folder), args.points, args.times, args.scans)
    for text, met in verdicts:
        print(f"{'met' if met else 'MISSED'}: {text}")
    return not all(met for _, met in verdicts)


if __name__ == "__main__":
    sys.exit(main())
