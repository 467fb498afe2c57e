"""The paper's multi-modal tracking: error along the path, and against iterations."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.stats.mstats import mquantiles

from spf_localization.experiments import occlusion_scene
from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.toy import PAPER_OPTIONS, QUICK_OPTIONS, Problem
from spf_localization.stein import Evaluation, Options

_PAPER = {
    FilterSpec("spf"): "converges first",
    FilterSpec("svn"): "converges second",
    FilterSpec("svgd"): "converges third",
    FilterSpec("pf"): "loses the robot",
    FilterSpec("pf", 300): "about equal, later",
}
_GRADIENT_METHODS = list(_PAPER)[:3]
_STUDIED_STEPS = (1, 15)
_STUDIED_ITERATIONS = 90
_LOST_M = 1.0
_SETTLED_M = 0.05


def run(seeds: range, quick: bool) -> Results:
    """Run every method on the same crossings, one per seed."""
    options = QUICK_OPTIONS if quick else PAPER_OPTIONS
    problems = [occlusion_scene.problem(seed) for seed in seeds]
    tracks = {c: [problem.track(c, options)[0] for problem in problems] for c in _PAPER}
    errors = {c: np.ma.stack(list(map(errors_m, problems, tracks[c]))) for c in _PAPER}
    convergence = {
        (step, c): np.mean([_convergence_m(p, c, options, step) for p in problems], axis=0)
        for step in _STUDIED_STEPS
        for c in _GRADIENT_METHODS
    }
    along = {c.label: error.mean(axis=0).filled(np.nan) for c, error in errors.items()}
    against = {f"{c.label} at step {step}": curve for (step, c), curve in convergence.items()}
    tables = {
        "errors": Table(
            [_error_row(*item) for item in errors.items()],
            "Mean position error while the robot is in sight. Reappearance is the first sighting "
            f"after the hidden turn. A run is lost if it ends over {_LOST_M:g} m off.",
        ),
        "convergence": Table(
            [_convergence_row(*key, curve) for key, curve in convergence.items()],
            "Error of the particles' mean within one update. It has settled once it stays within "
            f"{_SETTLED_M:g} m of its last value.",
        ),
        "path": _curves("step", 1, along),
        "iterations": _curves("iteration", 0, against),
    }
    return Results(tables, {"overview": _figure(problems, tracks, errors, convergence)})


def errors_m(problem: Problem, track: np.ndarray) -> np.ma.MaskedArray:
    """The position error at each step, masked where the robot is hidden."""
    hidden = [likelihood is None for likelihood in problem.likelihoods]
    return np.ma.array(np.linalg.norm(track[:, :2] - problem.truth, axis=1), mask=hidden)


def _convergence_m(problem: Problem, spec: FilterSpec, options: Options, step: int) -> np.ndarray:
    """The error after 0, 1, 2, ... iterations of one update, read off the likelihood's calls."""
    *earlier, studied = problem.likelihoods[:step]
    predictions = problem.predictions(spec, options)
    means = []

    def recording_likelihood(states: np.ndarray) -> Evaluation:
        assert studied
        means.append(states[:, :2].mean(axis=0))
        return studied(states)

    for likelihood in earlier:
        assert likelihood
        next(predictions).update(likelihood)
    tracker = next(predictions)
    tracker.options = replace(PAPER_OPTIONS, iterations=_STUDIED_ITERATIONS + 1)
    tracker.update(recording_likelihood)
    return np.linalg.norm(means - problem.truth[step - 1], axis=1)


def _error_row(spec: FilterSpec, errors: np.ma.MaskedArray) -> Row:
    reappearance = np.flatnonzero(errors.mask.any(axis=0))[-1] + 1
    return {
        **spec.columns,
        "whole path (m)": errors.mean(),
        "sd over runs (m)": errors.mean(axis=1).std(),
        "step 1 (m)": errors[:, 0].mean(),
        "reappearance (m)": errors[:, reappearance].mean(),
        "runs lost": int(np.sum(errors[:, -1] > _LOST_M)),
        "paper": _PAPER[spec],
    }


def _convergence_row(step: int, spec: FilterSpec, curve_m: np.ndarray) -> Row:
    unsettled = np.flatnonzero(np.abs(curve_m - curve_m[-1]) > _SETTLED_M)
    return {
        "step": step,
        **spec.columns,
        **{f"after {n} (m)": curve_m[n] for n in (0, 1, 3, 10, _STUDIED_ITERATIONS)},
        "iterations to settle": int(unsettled.max(initial=-1)) + 1,
    }


def _curves(axis: str, first: int, curves_m: dict[str, np.ndarray]) -> Table:
    names = [f"{label} (m)" for label in curves_m]
    points = enumerate(zip(*curves_m.values(), strict=True), first)
    return Table([{axis: n, **dict(zip(names, values, strict=True))} for n, values in points])


def _figure(
    problems: list[Problem],
    tracks: dict[FilterSpec, list[np.ndarray]],
    errors: dict[FilterSpec, np.ma.MaskedArray],
    convergence: dict[tuple[int, FilterSpec], np.ndarray],
) -> Figure:
    figure, (scene, along, *studies) = panels(2, 2)
    x, y = np.meshgrid(np.linspace(-12, 9, 420), np.linspace(-2, 11, 260))
    visible = occlusion_scene.visible(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    scene.contourf(x, y, visible, levels=[-1, 0.5], colors="0.9")
    for x_m, y_m, radius_m in occlusion_scene.OBSTACLES_M:
        scene.add_patch(Circle((x_m, y_m), radius_m, color="0.4"))
    for spec, runs in tracks.items():
        scene.plot(*runs[0][:, :2].T, linewidth=1, **spec.style)
    truths = [scene.plot(*p.truth.T, "k:", linewidth=1, zorder=4)[0] for p in problems[:2]]
    scene.legend([truths[0], *scene.plot(0, 0, "k^")], ["truth", "laser"], loc="lower left")
    scene.set(xlim=(-12, 9), ylim=(-2, 11), xlabel="x (m)", ylabel="y (m)", aspect="equal")
    scene.set_title("The first run; grey is hidden")

    for spec, error in errors.items():
        steps = np.arange(1, error.shape[1] + 1)
        along.semilogy(steps, error.mean(axis=0), **spec.style)
        shading = {"color": spec.style["color"], "alpha": 0.15, "linewidth": 0}
        along.fill_between(steps, *mquantiles(error, [0.25, 0.75], axis=0), **shading)
    along.set(title="Along the path, with quartiles", xlabel="step", ylabel="mean error (m)")
    along.legend(fontsize="small", ncol=3, loc="upper center")
    along.set_ylim(top=6 * along.get_ylim()[1])

    for (step, spec), curve in convergence.items():
        panel = studies[_STUDIED_STEPS.index(step)]
        panel.plot(curve, **spec.style)
        panel.set(title=f"Within step {step}", xlabel="iteration", ylabel="mean error (m)")
    for panel in studies:
        panel.set_xscale("symlog", linthresh=1, linscale=0.4)
        ticks = [0, 1, 3, 10, 30, _STUDIED_ITERATIONS]
        panel.set(xticks=ticks, xticklabels=ticks, xlim=(0, ticks[-1]), ylim=(0, None))
    return figure
