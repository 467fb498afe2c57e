"""How often a cropped scan ends in a confident wrong pose.

python benchmarks/poor_views.py [CASE...]      there is no target: it shows a limit
"""

import sys
from dataclasses import replace

import cases
import numpy as np
from cases import available, label, load, localize

from spf_localization import Scan

NAMES = ("Quad, map.pcd", "Quad, new_college.bt", "KITTI drive", "handheld campus", "warehouse")
STARTS = 12


def _wedge(width_deg):
    return lambda p: np.abs(np.degrees(np.arctan2(p[:, 1], p[:, 0]))) < width_deg / 2


def _elevation_deg(points):
    return np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))


# Which points of a scan are kept.
VIEWS = {
    "120 degrees": _wedge(120),
    "70 degrees": _wedge(70),
    "30 degrees": _wedge(30),
    "10 degrees": _wedge(10),
    "one ring": lambda p: np.abs(_elevation_deg(p)) < 0.8,
    "within 8 m": lambda p: np.linalg.norm(p, axis=1) < 8,
}


def cropped(case, keeps, count):
    """The case with its first `count` scans cut down to a view."""
    scans = list(case.scans)
    for index, scan in enumerate(scans[:count]):
        kept = keeps(scan.points_sensor)
        offsets_s = None if scan.offsets_s is None else scan.offsets_s[kept]
        scans[index] = Scan(scan.stamp_s, scan.points_sensor[kept], offsets_s)
    return replace(case, scans=scans)


def given_pose(case, keeps):
    """From the true pose: four cropped scans, then four whole ones."""
    for seed, first in enumerate(np.linspace(0, len(case.scans) - 8, STARTS).astype(int)):
        yield localize(cropped(case.part(first, 8), keeps, 4), case.truth[first], seed=seed)


def global_start(case, keeps):
    """With no pose, and every scan cropped."""
    count = min(40, len(case.scans) // 2)
    for seed, first in enumerate(np.linspace(0, len(case.scans) - count, STARTS).astype(int)):
        yield localize(cropped(case.part(first, count), keeps, count), seed=seed)


def report(name, runs):
    runs = list(runs)
    right = sum(run.tracking[-1] and not run.wrong[-1] for run in runs)
    ever, still = sum(run.wrong.any() for run in runs), sum(run.wrong[-1] for run in runs)
    print(f"  {name:26} {right:2} end right, {ever} ever wrong, {still} end wrong", flush=True)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(NAMES):
        sys.exit(f"{__doc__}\ncases: {'; '.join(NAMES)}")
    cases.has_real_data()
    for name in available(*(sys.argv[1:] or NAMES)):
        print(f"{label(name)}, of {STARTS} starts")
        for view, keeps in VIEWS.items():
            report(f"given pose, {view}", given_pose(load(name), keeps))
        for view in ("120 degrees", "70 degrees"):
            report(f"global start, {view}", global_start(load(name), VIEWS[view]))
