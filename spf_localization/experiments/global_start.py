"""The paper's global localization: how often each filter finds the robot from no first pose."""

import numpy as np
from matplotlib.figure import Figure

from spf_localization.evaluation.metrics import WRONG_M
from spf_localization.experiments.datasets import SPARSE_GAP_S, SPARSE_SCANS, Dataset, sparse
from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.trials import WRONG_DEG, Trial, pooled, short_trials
from spf_localization.experiments.wide_updates import VARIANTS

_PAPER = {
    (FilterSpec("spf"), "search"): None,
    (FilterSpec("spf"), "uniform"): "9 of 10",
    (FilterSpec("pf"), "uniform"): "0 of 20",
    (FilterSpec("pf", 1000), "uniform"): "6 of 10",
}


def run(data: Dataset, seeds: range) -> Results:
    """Run every filter from the same starts, one per seed."""
    trials = {
        (spec, start): short_trials(data, seeds, **spec._asdict(), initialization=start)
        for spec, start in _PAPER
    }
    rows = [
        {**spec.columns, "start": start, **successes(runs), "paper": _PAPER[spec, start]}
        for (spec, start), runs in trials.items()
    ]
    caption = (
        f"A run has found the robot if its last pose is within {WRONG_M:g} m and {WRONG_DEG:g} "
        "degrees. A false fix is a run that reported tracking at a pose outside that."
    )
    wide = Table(
        _wide_rows(sparse(data), seeds),
        f"SPF on {SPARSE_SCANS} scans {SPARSE_GAP_S:g} s apart with no odometry, where "
        "predictions are wide.",
    )
    return Results({"successes": Table(rows, caption), "wide": wide}, {"overview": _figure(trials)})


def _wide_rows(data: Dataset, seeds: range) -> list[Row]:
    rows: list[Row] = []
    for start in ("search", "uniform"):
        for variant, off in VARIANTS.items():
            runs = short_trials(
                data, seeds, SPARSE_SCANS, initialization=start, method="spf", **off
            )
            rows.append({"start": start, "variant": variant, **successes(runs)})
    return rows


def successes(trials: list[Trial]) -> Row:
    """The table columns that summarize several global starts."""
    found = [trial for trial in trials if trial.correct[-1]]
    scans = [np.flatnonzero(~trial.correct).max(initial=-1) + 2 for trial in found]
    return {
        "runs": len(trials),
        "found": len(found),
        "found and tracking": sum(bool(trial.tracking[-1]) for trial in found),
        "false fixes": sum(bool(np.any(trial.tracking & ~trial.correct)) for trial in trials),
        "median scans to find": float(np.median(scans)) if found else None,
        "mean (ms)": pooled(trials).ms.mean(),
    }


def _figure(trials: dict[tuple[FilterSpec, str], list[Trial]]) -> Figure:
    figure, axes = panels(1, len(trials))
    for panel, ((spec, start), runs) in zip(axes, trials.items(), strict=True):
        panel.set(yscale="log", ylim=(1e-3, 1e3), title=f"{spec.label}, {start}")
        panel.set_xlabel("time (s)")
        panel.axhline(WRONG_M, color="k", linestyle=":", linewidth=1)
        for trial in runs:
            panel.plot(trial.elapsed_s, trial.position_m, linewidth=0.8, **spec.style)
    axes[0].set_ylabel("error in each run (m)")
    return figure
