"""Whether a cropped scan ever ends in a confident wrong pose, and what probabilities are worth.

python benchmarks/poor_views.py [SECTION...]      exits 1 if a target is missed

`reliability` writes docs/images/reliability.png from the starts of the sections run before it and
its own. None of these sites played a part in `fit_belief.py`.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import cases
import numpy as np
from cases import available, case_of, label, load, localize, report, wedge

from spf_localization import PointMap, load_map
from spf_localization.simulation.random_sites import KINDS, aged, random_run

REAL = ("Quad, map.pcd", "Quad, new_college.bt", "KITTI drive")
UNSEEN_SEEDS = range(500, 505)
BANDS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0001)
# Every run so far: its best hypotheses' probabilities, and whether each was right.
claims = []


def _elevation_deg(points):
    return np.degrees(np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1])))


# Which points of a scan are kept.
HARSH_VIEWS = {
    "120 degrees": wedge(120),
    "70 degrees": wedge(70),
    "30 degrees": wedge(30),
    "10 degrees": wedge(10),
    "one ring": lambda p: np.abs(_elevation_deg(p)) < 0.8,
    "within 8 m": lambda p: np.linalg.norm(p, axis=1) < 8,
}


@cache
def unseen(seed, is_aged=False):
    run = random_run(seed)
    points = run.site.survey(0.15)
    return case_of(run, PointMap.from_points(aged(points, seed) if is_aged else points))


def all_cases():
    for name in available(*REAL, "handheld campus", "warehouse"):
        yield label(name), load(name)
    for seed in UNSEEN_SEEDS:
        yield f"{KINDS[seed % 5]} (simulated)", unseen(seed)


def starts(case, count, scans, keeps, cropped_scans, given, own_map=True, stop=None):
    """Runs spread along a case. Every other one goes without odometry, if scans are close."""
    for seed, first in enumerate(np.linspace(0, len(case.scans) - scans, count).astype(int)):
        part = case.part(first, scans)
        cropped = [cases.crop(scan, keeps) for scan in part.scans[:cropped_scans]]
        part = replace(part, scans=cropped + part.scans[cropped_scans:])
        if seed % 2 and part.scans[1].stamp_s - part.scans[0].stamp_s < 1:
            part = replace(part, odometry=[])
        run = localize(part, part.truth[0] if given else None, stop, seed=seed)
        claims.append((run.probability, (run.error_m < 1) & own_map))
        yield run


def tally(runs):
    """How many runs there are, how many were ever wrong, and how many end tracking and right."""
    rows = [(1, run.wrong.any(), run.tracking[-1] and not run.wrong[-1]) for run in runs]
    return np.sum(rows, axis=0)


def narrow():
    """A 70-degree view throughout. A start with no pose ends after five tracked scans."""
    totals = np.zeros((2, 3), int)
    for name, case in all_cases():
        scans = min(40, len(case.scans) // 2)
        given = tally(starts(case, 18, min(scans, 20), wedge(70), scans, True))
        roaming = tally(starts(case, 16, scans, wedge(70), scans, False, stop=5))
        totals += [given, roaming]
        text = "true pose: {} starts, {} ever wrong, {} end right; no pose: {}, {}, {}"
        report(name, text.format(*given, *roaming), given[1] + roaming[1] == 0)
    for name, (count, wrong, right), share in zip(
        ("true pose", "no pose"), totals, (0.95, 0.75), strict=True
    ):
        text = f"{count} starts, {wrong} ever wrong, {right / count:.0%} end right"
        report(f"all, {name}", text, wrong == 0 and right >= share * count)


def harsh():
    """From the true pose: four scans cropped in one of six ways, then four whole ones."""
    for name in available(*REAL, "handheld campus", "warehouse"):
        each = [tally(starts(load(name), 6, 8, keeps, 4, True)) for keeps in HARSH_VIEWS.values()]
        count, wrong, right = np.sum(each, axis=0)
        report(label(name), f"{count} starts, {wrong} ever wrong, {right} end right", wrong == 0)


def calibration():
    """Position NEES with a full view."""
    for seed in UNSEEN_SEEDS:
        run = localize(unseen(seed), unseen(seed).truth[0])
        nees = run.nees[run.tracking].mean()
        text = f"NEES {nees:.2f}, RMSE {run.rmse_m:.3f} m, tracking {run.tracking.mean():.1%}"
        report(f"{KINDS[seed % 5]} (simulated)", text, 1.5 <= nees <= 4.5)


def reliability():
    """How often the best hypothesis is right, by the probability that it is given."""
    wrong_maps = [
        replace(unseen(s), point_map=unseen(500 + (s + 2) % 5).point_map) for s in UNSEEN_SEEDS
    ]
    if cases.DATA.is_dir():
        wrong_maps.append(replace(load(REAL[0]), point_map=load(REAL[2]).point_map))
        campus = load_map(cases.DATA / "formats" / "fr_campus.bt")
        wrong_maps += [
            replace(load(REAL[2]), point_map=m) for m in (load(REAL[1]).point_map, campus)
        ]
    for keeps in (wedge(360), wedge(70)):
        for case in wrong_maps:
            list(starts(case, 3, 10, keeps, 10, False, own_map=False))
        for seed in UNSEEN_SEEDS:
            list(starts(unseen(seed, is_aged=True), 3, 10, keeps, 10, False))
    given, right = (np.concatenate(column) for column in zip(*claims, strict=True))
    rows = []
    for low, high in pairwise(BANDS):
        if (band := (given >= low) & (given < high)).any():
            claimed, share = given[band].mean(), right[band].mean()
            rows.append((claimed, share))
            text = f"{band.sum():5} scans, claimed {claimed:.3f}, right {share:.3f}"
            report(
                f"{low} to {min(high, 1)}", text, share >= (0.99 if low >= 0.99 else claimed - 0.1)
            )
    _plot(*zip(*rows, strict=True))


def _plot(claimed, right):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(4.6, 4), layout="constrained").subplots()
    axes.fill_between((0, 1), (0, 1), 0, color="#f6dede", label="overconfident")
    axes.plot(claimed, right, "o-", color="#1f5fa8", label="measured", clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Probability given to the best place")
    axes.set_ylabel("Share within 1 m of the truth")
    axes.legend(loc="lower right")
    axes.figure.savefig(Path(__file__).parents[1] / "docs/images/reliability.png", dpi=110)


if __name__ == "__main__":
    cases.run_sections(__doc__, narrow, harsh, calibration, reliability)
