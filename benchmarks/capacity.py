"""What the heavier work costs: wide scans, searches and many particles, on one thread and on two.

python benchmarks/capacity.py [SECTION ...]      exits 1 if a target is missed

Settings that are compared take turns on each scan. Times run from the cloud's bytes.
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import cases
import numpy as np
from cases import label, report

from spf_localization import Config, Localizer
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.cloud import decode_cloud
from spf_localization.io.point_times import PointTimes
from spf_localization.simulation import scenarios
from spf_localization.simulation.bag import BagMessages, write_bag

WIDE = np.diag(np.repeat([1.5, 0.15], 3) ** 2)
SCANS = 200
# `spfloc`, which also prints the seconds of each search that verifies a given or tracked place.
TIMED_SPFLOC = """
import sys, time
from spf_localization.cli.main import main
from spf_localization.localization.search.job import Search

def timed(search, *arguments, run=Search.run):
    began_s = time.perf_counter()
    findings = run(search, *arguments)
    is_warm_up = len(search._surfaces.point_map.stands) == 1
    if any(place.was_tracked or place.is_given for place in search._known) and not is_warm_up:
        print("verified", time.perf_counter() - began_s)
    return findings

Search.run = timed
sys.exit(main())
"""


@cache
def undecoded(name):
    """A case whose scans are functions that decode them."""
    if name in cases.REAL:
        clouds, _ = cases.read_events(cases.REAL[name][0])
        return replace(cases.load(name), scans=[cloud.decode for cloud in clouds][:SCANS])
    run, messages, times = scenarios.campus_handheld(SCANS / 10), BagMessages(), PointTimes()
    clouds = (messages.cloud(run.scan(index)) for index in range(SCANS))
    scans = [partial(decode_cloud, cloud, point_times=times) for cloud in clouds]
    truth = run.T_map_base(run.stamps_s)
    return cases.Case(cases.campus_map(), scans, [], run.T_base_sensor, truth)


def timed(case, contenders, before=lambda localizer, index: None, scans=SCANS):
    """(scans, contenders) milliseconds, for a list of settings."""
    localizers = [Localizer(case.point_map, Config(**settings)) for settings in contenders]
    for localizer in localizers:
        localizer.warm_up()
        localizer.set_pose(case.truth[0])
        for sample in case.odometry:
            localizer.add_odometry(*sample)
    ms, rng = np.zeros((min(scans, len(case.scans)), len(localizers))), np.random.default_rng(0)
    for index, decode in enumerate(case.scans[:scans]):
        for turn in rng.permutation(len(localizers)):
            before(localizers[turn], index)
            began_s = time.perf_counter()
            localizers[turn].update(decode(cases.BUDGET), case.T_base_sensor)
            ms[index, turn] = 1e3 * (time.perf_counter() - began_s)
    return ms


def report_scaling(name, ms, most_ms=np.inf):
    """Of the times on one thread and on two."""
    (one, two), (slow, _) = np.median(ms, axis=0), np.percentile(ms, 99, axis=0)
    text = f"{one:.1f} ms, 99 % {slow:.1f} ms; two threads {two:.1f} ms: {one / two:.2f} times"
    report(name, text, two < one <= most_ms)


def wide():
    """Whole scans whose prediction is widened to 1.5 m and 0.15 rad."""

    def widen(localizer, index):
        if index % 5 == 4:
            places = localizer._supervisor.hypotheses.places
            places[0] = replace(places[0], track=replace(places[0].track, forgetting=WIDE))

    for name in cases.available("KITTI drive", "handheld campus"):
        for count, most_ms in ((50, 10), (500, np.inf)):
            contenders = [{"particles": count, "threads": threads} for threads in (1, 2)]
            ms = timed(undecoded(name), contenders, widen)
            report_scaling(f"{label(name)}, {count}", ms[4::5], most_ms)


def search():
    """Scans that search the whole map with no pose."""
    for name in cases.available("Quad, map.pcd", "KITTI drive", "handheld campus"):
        contenders = [{"threads": threads} for threads in (1, 2)]
        ms = timed(undecoded(name), contenders, lambda each, _: each.start_global_search(), 24)
        report_scaling(label(name), ms)


@patch("spf_localization.localization.config.MAX_STEIN_PARTICLES", 10**5)
def particles():
    """The most particles with which 95 % of the tracked scans take under 0.1 s, with no limit."""
    counts = range(1000, 20_000, 1000)
    for name in cases.available("KITTI drive", "handheld campus"):
        contenders = [{"particles": 2000, "threads": threads} for threads in (1, 2)]
        report_scaling(f"{label(name)}, 2000", timed(undecoded(name), contenders)[5:])
        for threads in (1, 2):
            text = f"under {counts[0]}"
            for count in counts:
                ms = timed(undecoded(name), [{"particles": count, "threads": threads}], scans=45)
                if np.percentile(ms[5:], 95) > 100:
                    break
                text = f"{count}, in a median of {np.median(ms[5:]):.0f} ms"
            report(f"{label(name)}, {threads} thread(s)", text)


def verifying():
    """What the searches that only verify a pose add to the command `spfloc replay`."""

    def replay(name, *words):
        words = [*words, "--output", folder / "run", "--overwrite"]
        # The first replay fills the caches.
        for _ in range(2):
            began_s = time.perf_counter()
            command = [sys.executable, "-c", TIMED_SPFLOC, "replay", *map(str, words)]
            printed = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        seconds = [float(line.split()[1]) for line in printed.splitlines() if "verified " in line]
        rest_s = time.perf_counter() - began_s - sum(seconds)
        text = f"{len(seconds)} of {np.mean(seconds):.2f} s add {sum(seconds) / rest_s:.0%}"
        report(name, f"{text} to {rest_s:.1f} s", sum(seconds) < 0.1 * rest_s)

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in cases.available("Quad, map.pcd", "KITTI drive"):
            recording, map_path, _ = cases.REAL[name]
            pose = [f"{value:.6f}" for value in xyz_quat_from_pose(cases.load(name).truth[0])]
            bags = recording if isinstance(recording, list) else [recording]
            replay(label(name), *bags, "--map", map_path, "--initial-pose", *pose)
        walk = scenarios.campus_handheld(60)
        write_bag(walk, folder / "walk")
        np.savetxt(folder / "map.xyz", walk.map_points, "%.3f")
        pose = [f"{value:.6f}" for value in xyz_quat_from_pose(walk.T_map_base(walk.stamps_s[0]))]
        words = ["--map", folder / "map.xyz", "--set", f"map_cache_dir={folder}"]
        replay(label("handheld campus"), folder / "walk", *words, "--initial-pose", *pose)


if __name__ == "__main__":
    cases.run_sections(__doc__, wide, search, particles, verifying)
