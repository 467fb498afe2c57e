"""Ablations: the experiments repeated with one part of the filter switched off."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from spf_localization.experiments import occlusion, occlusion_scene, sines, wide_updates
from spf_localization.experiments.datasets import Dataset
from spf_localization.experiments.global_start import successes
from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.toy import QUICK_OPTIONS
from spf_localization.experiments.trials import short_trials, tracking_trials
from spf_localization.stein import Options

_SPF = FilterSpec("spf")
_STEIN_VARIANTS = {
    "whole filter": {},
    "no L-BFGS": {"lbfgs": False},
    "no Hessian kernel": {"hessian_kernel": False},
}
_TRACKING_VARIANTS = {**_STEIN_VARIANTS, "no ICP prediction": {"icp_prediction": False}}
# Re-projection acts only while there are rival hypotheses.
_GLOBAL_VARIANTS = {"whole filter": {}, "no re-projection": {"reprojection": False}}
_TRACKED_SCANS = 300
_DIMENSION = 8


def run(data: Dataset, seeds: range, quick: bool) -> Results:
    """Each seed runs the toy problems, wide updates and a global start. The first also tracks."""
    first = max(len(data.stamps_s) - _TRACKED_SCANS, 0) // 2
    middle = replace(data, stamps_s=data.stamps_s[first : first + _TRACKED_SCANS])
    tables = {
        "toys": Table(
            [{"variant": v, **_toys(off, seeds, quick)} for v, off in _STEIN_VARIANTS.items()],
            "Errors on the toy problems, and mean iterations until an update has converged.",
        ),
        "tracking": Table(
            [{"variant": v, **_track(off, middle, seeds)} for v, off in _TRACKING_VARIANTS.items()],
            f"LiDAR tracking of the middle {len(middle.stamps_s)} scans, with recovery off.",
        ),
        "wide": wide_updates.table(middle, seeds),
        "global": Table(
            [{"variant": v, **_find(off, data, seeds)} for v, off in _GLOBAL_VARIANTS.items()],
            "Global starts from the paper's uniform spread. Gathered is the share of particles "
            "that end on the robot, in the runs that find it.",
        ),
    }
    return Results(tables, {"overview": _figure(tables["tracking"].rows)})


def _toys(off: dict, seeds: range, quick: bool) -> Row:
    options = replace(QUICK_OPTIONS if quick else Options(), **off)
    occlusion_rows = []
    sines_rows = []
    for seed in seeds:
        problem = occlusion_scene.problem(seed)
        track, iterations = problem.track(_SPF, options)
        errors_m = occlusion.errors_m(problem, track)
        occlusion_rows.append((errors_m.mean(), errors_m[0], iterations))
        waves = sines.draw_waves(4 if quick else _DIMENSION, seed, quick)
        track, iterations = waves.problem.track(_SPF, options)
        sines_rows.append((waves.value_rmse(track), iterations))
    names = ["occlusion (m)", "at step 1 (m)", "occlusion iterations"]
    names += ["sines RMSE", "sines iterations"]
    return dict(zip(names, np.hstack([occlusion_rows, sines_rows]).mean(axis=0), strict=True))


def _track(off: dict, data: Dataset, seeds: range) -> Row:
    (trial,) = tracking_trials(data, seeds[:1], method="spf", **off)
    return {
        "RMSE (m)": trial.rmse_m,
        "worst (m)": float(np.nanmax(trial.position_m)),
        "iterations": trial.iterations.mean(),
        "median (ms)": trial.median_ms,
    }


def _find(off: dict, data: Dataset, seeds: range) -> Row:
    trials = short_trials(data, seeds, method="spf", initialization="uniform", **off)
    shares = [trial.gathered[-1] for trial in trials if trial.correct[-1]]
    return {**successes(trials), "gathered (%)": 100 * float(np.mean(shares)) if shares else None}


def _figure(rows: Sequence[Row]) -> Figure:
    label, *columns = rows[0]
    figure, axes = panels(1, len(columns), height_in=2.4)
    for panel, column in zip(axes, columns, strict=True):
        values = [row[column] for row in rows]
        panel.barh([row[label] for row in rows], values, color=_SPF.style["color"])
        panel.set_title(column)
        panel.tick_params(labelleft=panel is axes[0])
        panel.invert_yaxis()
    return figure
