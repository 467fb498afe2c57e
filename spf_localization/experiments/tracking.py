"""The paper's tracking and run-time tables: every method with 5, 20 and 50 particles."""

import numpy as np
from matplotlib.figure import Figure

from spf_localization.experiments.datasets import SPARSE_GAP_S, SPARSE_SCANS, Dataset, sparse
from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import METHOD_NAMES, Results, Row, Table
from spf_localization.experiments.trials import Trial, pooled, short_trials, tracking_trials
from spf_localization.experiments.wide_updates import VARIANTS

_PARTICLES = (5, 20, 50)
# RMSE, 10 % and 90 % quantiles in metres; milliseconds per update and per iteration.
_PAPER = {
    FilterSpec("spf", 5): (1.19, 0.31, 1.76, 42.88, 0.13),
    FilterSpec("spf", 20): (1.02, 0.28, 1.41, 89.80, 0.37),
    FilterSpec("spf", 50): (0.62, 0.18, 0.88, 143.0, 1.74),
    FilterSpec("pf", 5): (106.19, 1.38, 194.54, 40.28, None),
    FilterSpec("pf", 20): (1.75, 0.21, 2.82, 82.40, None),
    FilterSpec("pf", 50): (0.72, 0.17, 0.91, 108.20, None),
}
_NOT_IN_PAPER = (None,) * 5
_STRETCHES_PER_RUN = 10


def run(data: Dataset, seeds: range) -> Results:
    """Track the same scans with every filter, once per seed."""
    specs = [FilterSpec(method, count) for method in METHOD_NAMES for count in _PARTICLES]
    trials = {c: pooled(tracking_trials(data, seeds, **c._asdict())) for c in specs}
    tables = {
        "errors": Table(
            [_error_row(*item) for item in trials.items()],
            "Position error over all scans of all runs, from the true first pose and with "
            "recovery off. The paper's figures are for the Newer College data set.",
        ),
        "times": Table(
            [_time_row(c, trials[c], trials[FilterSpec("pf", c.particles)]) for c in specs],
            "Processor time per scan, without decoding. As in the paper, an iteration's "
            "cost is the median time beyond PF's, divided by the iterations.",
        ),
        "wide": Table(
            _wide_rows(sparse(data), seeds),
            f"Stretches of up to {SPARSE_SCANS} scans that are {SPARSE_GAP_S:g} s or more apart, "
            "with no odometry, so that predictions are wide. A stretch is kept if it ends at the "
            "right pose. Wrong scans are tracking at another.",
        ),
    }
    return Results(tables, {"overview": _figure(trials)})


def _wide_rows(data: Dataset, seeds: range) -> list[Row]:
    filters = [(FilterSpec("spf", count), "whole filter") for count in _PARTICLES[:-1]]
    filters += [(FilterSpec("spf"), variant) for variant in VARIANTS]
    count = min(_STRETCHES_PER_RUN * len(seeds), len(data.stamps_s))
    seeds = range(seeds.start, seeds.start + count)
    rows: list[Row] = []
    for spec, variant in [*filters, (FilterSpec("pf"), "one ICP")]:
        settings = spec._asdict() | VARIANTS[variant]
        runs = short_trials(data, seeds, SPARSE_SCANS, given=True, **settings)
        trial = pooled(runs)
        rows.append(
            {
                **spec.columns,
                "variant": variant,
                "stretches": len(runs),
                "kept": sum(bool(run.correct[-1]) for run in runs),
                "tracking (%)": 100 * trial.tracking.mean(),
                "wrong scans": int(np.sum(trial.tracking & ~trial.correct)),
                "median (m)": float(np.nanmedian(trial.position_m)),
            }
        )
    return rows


def _error_row(spec: FilterSpec, trial: Trial) -> Row:
    rmse_m, q10_m, q90_m, *_ = _PAPER.get(spec, _NOT_IN_PAPER)
    return {
        **spec.columns,
        "RMSE (m)": trial.rmse_m,
        "sd (m)": float(np.nanstd(trial.position_m)),
        "10 % (m)": float(np.nanquantile(trial.position_m, 0.1)),
        "90 % (m)": float(np.nanquantile(trial.position_m, 0.9)),
        "tracking (%)": 100 * trial.tracking.mean(),
        "paper RMSE": rmse_m,
        "paper 10 %": q10_m,
        "paper 90 %": q90_m,
    }


def _time_row(spec: FilterSpec, trial: Trial, pf: Trial) -> Row:
    *_, update_ms, iteration_ms = _PAPER.get(spec, _NOT_IN_PAPER)
    iterations = trial.iterations.mean()
    extra_ms = trial.median_ms - pf.median_ms
    iterates = spec.method != "pf" and iterations > 0
    return {
        **spec.columns,
        "median (ms)": trial.median_ms,
        "mean (ms)": trial.ms.mean(),
        "iterations": iterations if iterates else None,
        "iteration (ms)": extra_ms / iterations if iterates else None,
        "paper mean": update_ms,
        "paper iteration": iteration_ms,
    }


def _figure(trials: dict[FilterSpec, Trial]) -> Figure:
    figure, axes = panels(1, len(_PARTICLES))
    worst_m = max(np.nanmax(trial.position_m) for trial in trials.values())
    for spec, trial in trials.items():
        panel = axes[_PARTICLES.index(spec.particles)]
        errors_m = np.sort(trial.position_m)
        style = {**spec.style, "label": METHOD_NAMES[spec.method]}
        panel.semilogx(errors_m, np.linspace(0, 100, len(errors_m)), **style)
        panel.set(title=f"{spec.particles} particles", xlabel="position error (m)")
        panel.set_xlim(1e-3, max(worst_m, 0.1))
    axes[0].set_ylabel("scans within that error (%)")
    axes[0].legend(fontsize="small")
    return figure
