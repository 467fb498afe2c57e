"""The report page of long runs against a short one's: its size, and how fast it opens and answers.

Run it as `python benchmarks/report_page.py`. It needs chromium, which draws in software here. The
map is a simulated city of as many points as a report takes. The estimates are made up: laps of its
streets with noise, a loss and a sensor's fault in every 2,000 scans.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from spf_localization import Estimate, Hypothesis, Reason, State
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.io.trajectories.trajectory import Trajectory
from spf_localization.simulation import city

sys.path.append(str(Path(__file__).resolve().parents[1] / "test/evaluation"))

from browser import Browser
from made_up_run import write_files

BLOCKS = 5
MAP_POINTS = 2_000_000
STEP_M = 0.5
ROUNDS = 5


def laps(scans: int) -> Trajectory:
    """Round and round the city's inner streets, over its hills."""
    low_m, high_m = city.BLOCK_M, (BLOCKS - 1) * city.BLOCK_M
    side = np.arange(scans) * STEP_M / (high_m - low_m) % 4
    x = np.interp(side, range(5), [low_m, high_m, high_m, low_m, low_m])
    y = np.interp(side, range(5), [low_m, low_m, high_m, high_m, low_m])
    z = 3 * np.sin(x / 110) * np.cos(y / 140)
    rows = np.column_stack([x, y, z, 0 * x, 0 * x, np.floor(side) * np.pi / 2])
    return Trajectory(1.7e9 + 0.1 * np.arange(scans), pose_from_xyz_rpy(rows))


def estimates(truth: Trajectory) -> Iterator[tuple[Estimate, float]]:
    """Estimates in which every figure is noisy, as that is what costs space."""
    rng = np.random.default_rng(0)
    noise = pose_from_xyz_rpy(rng.normal(0, [0.03] * 3 + [0.005] * 3, (len(truth.poses), 6)))
    points_base = rng.normal(0, [15, 15, 2], (4000, 3))
    for row, pose in enumerate(truth.poses @ noise):
        lost, frozen = 300 <= row % 2000 < 330, 100 <= row % 2000 < 200
        wheels = "set aside: it contradicts the LiDAR" if frozen else "in use"
        estimate = Estimate(
            stamp_s=1.7e9 + 0.1 * row,
            state=State.LOST if lost else State.TRACKING,
            T_map_base=pose,
            covariance=np.cov(rng.normal(0, 0.03, (6, 50))),
            particles=pose @ noise[rng.integers(len(noise), size=50)],
            hypotheses=(Hypothesis(pose, rng.uniform(0.98, 1), 50),),
            fit=rng.uniform(0.8, 1),
            usable=True,
            points_base=points_base[row % 3000 :],
            T_odom_base=None,
            iterations=3,
            map_support=rng.uniform(0.9, 1),
            reason=Reason.POOR_FIT if lost else Reason.ON_MAP,
            sensors=dict.fromkeys(("lidar", "gyro", "accelerometer", "gnss"), "in use")
            | {"wheels": wheels},
        )
        yield estimate, rng.uniform(5, 15)


def measure(browser: Browser, page: Path, rng: np.random.Generator) -> dict[str, float]:
    """Milliseconds from each action until the page has been painted."""

    def timed(action: Callable[[], None]) -> float:
        began_s = time.perf_counter()
        action()
        browser.settle()
        return 1e3 * (time.perf_counter() - began_s)

    def seek() -> None:
        browser.click("#slider", (rng.uniform(20, 800), 8))

    times_ms = {"open": timed(partial(browser.open, page))}
    actions = {
        "step": partial(browser.press, "ArrowRight"),
        "seek": seek,
        "zoom the map": partial(browser.zoom_in, "#map"),
        "zoom the charts": partial(browser.zoom_in, "#charts"),
    }
    for name, action in actions.items():
        times_ms[name] = float(np.median([timed(action) for _ in range(3)]))
    browser.click("#cut")
    times_ms["seek, cut"] = float(np.median([timed(seek) for _ in range(3)]))
    assert not browser.errors
    return times_ms


def main() -> None:
    """Print a table with a row for each length of run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, nargs="+", default=[400, 20_000, 100_000])
    parser.add_argument("--folder", type=Path, help="keep the runs here")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    map_points = rng.permutation(np.concatenate(list(city.survey(BLOCKS))))[:MAP_POINTS]
    with tempfile.TemporaryDirectory() as scratch:
        pages = [(args.folder or Path(scratch)) / f"{n}/report.html" for n in args.scans]
        for scans, page in zip(args.scans, pages, strict=True):
            page.parent.mkdir(parents=True)
            write_files(page.parent, estimates(laps(scans)), laps(scans), map_points)
        browser = Browser(Path(scratch) / "profile")
        try:
            rounds = [[measure(browser, page, rng) for page in pages] for _ in range(ROUNDS)]
        finally:
            browser.close()
        sizes_mb = [page.stat().st_size / 1e6 for page in pages]
    names = list(rounds[0][0])
    medians_ms = np.median([[list(times.values()) for times in each] for each in rounds], axis=0)
    print(f"{len(map_points):,} map points. Median ms, and the ratio to the first run.")
    print(f"| Scans | MB | {' | '.join(names)} |\n{'|---' * (len(names) + 2)}|")
    for scans, size_mb, row in zip(args.scans, sizes_mb, medians_ms, strict=True):
        cells = (
            f"{ms:.0f} ({ms / first:.1f}x)" for ms, first in zip(row, medians_ms[0], strict=True)
        )
        print(f"| {scans:,} | {size_mb:.1f} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
