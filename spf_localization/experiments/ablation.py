"""What each part of the filter is worth: switch it off, and measure again."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from spf_localization.experiments import occlusion, occlusion_scene, sines
from spf_localization.experiments.datasets import Dataset
from spf_localization.experiments.plots import Contender, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.toy import QUICK_OPTIONS
from spf_localization.experiments.trials import global_trials, pooled, tracking_trials
from spf_localization.stein import Options

_SPF = Contender("spf")
_TOY_PARTS = {
    "nothing": {},
    "L-BFGS": {"lbfgs": False},
    "Hessian kernel": {"hessian_kernel": False},
}
_LIDAR_PARTS = {
    **_TOY_PARTS,
    "ICP prediction": {"icp_prediction": False},
    "re-projection": {"reprojection": False},
}


def run(data: Dataset, seeds: range, quick: bool) -> Results:
    """Each seed is a run of both toy problems and a global start. The first also tracks."""
    toys = [{"without": part, **_toys(off, seeds, quick)} for part, off in _TOY_PARTS.items()]
    lidar = [{"without": part, **_lidar(off, data, seeds)} for part, off in _LIDAR_PARTS.items()]
    tables = {
        "toys": Table(
            toys,
            "SPF with 50 particles on the toy problems, stopping once converged. Iterations are "
            "the mean per update.",
        ),
        "lidar": Table(
            lidar,
            "SPF on LiDAR: one pass from the true first pose with recovery off, and global starts "
            "from the paper's uniform spread.",
        ),
    }
    return Results(tables, {"overview": _figure(lidar)})


def _toys(off: dict, seeds: range, quick: bool) -> Row:
    options, crossings, sets = replace(QUICK_OPTIONS if quick else Options(), **off), [], []
    for seed in seeds:
        problem = occlusion_scene.problem(seed)
        track, iterations = problem.track(_SPF, options)
        errors_m = occlusion.errors_m(problem, track)
        crossings.append((errors_m.mean(), errors_m[0], iterations))
        waves = sines.draw_waves(4 if quick else 20, seed, quick)
        track, iterations = waves.problem.track(_SPF, options)
        sets.append((waves.value_rmse(track), iterations))
    names = ["occlusion (m)", "at step 1 (m)", "occlusion iterations"]
    names += ["sines RMSE", "sines iterations"]
    return dict(zip(names, np.hstack([crossings, sets]).mean(axis=0), strict=True))


def _lidar(off: dict, data: Dataset, seeds: range) -> Row:
    tracked = pooled(tracking_trials(data, seeds[:1], method="spf", **off))
    starts = global_trials(data, seeds, method="spf", initialization="uniform", **off)
    return {
        "RMSE (m)": tracked.rmse_m,
        "worst (m)": float(np.nanmax(tracked.position_m)),
        "iterations": tracked.iterations.mean(),
        "median (ms)": tracked.median_ms,
        "global starts": len(starts),
        "found": sum(bool(trial.right[-1]) for trial in starts),
    }


def _figure(rows: list[Row]) -> Figure:
    columns = ("RMSE (m)", "iterations", "median (ms)", "found")
    figure, axes = panels(1, len(columns), height_in=2.6)
    for panel, column in zip(axes, columns, strict=True):
        parts = [f"without {row['without']}" for row in rows]
        panel.barh(parts, [row[column] for row in rows], color=_SPF.style["color"])
        panel.set_title(column)
        panel.tick_params(labelleft=panel is axes[0])
        panel.invert_yaxis()
    return figure
