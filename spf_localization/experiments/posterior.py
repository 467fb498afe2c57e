"""How far each filter's belief is from the true posterior, where that is curved or split."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from spf_localization.experiments.grid_filter import Grid, grid_posteriors
from spf_localization.experiments.lidar_shapes import SCENES, Scene
from spf_localization.experiments.plots import FilterSpec, panels
from spf_localization.experiments.results import Results, Row, Table
from spf_localization.experiments.shapes import SHAPES
from spf_localization.experiments.toy import Problem
from spf_localization.localization.types import Estimate, State
from spf_localization.stein import Options

_SPF = FilterSpec("spf")
_FILTERS = (_SPF, FilterSpec("pf"), FilterSpec("pf", 5000))
# One particle finds the mode, and its covariance is the inverse curvature there.
_LAPLACE = FilterSpec("spf", 1)
_EXACT = "50 exact draws"
# Distributions are compared as this many equally weighted points.
_POINTS = 1000
_QUICK_POINTS = 200
_LIDAR_FILTERS = _FILTERS[:2]
_LIDAR_SECONDS = 3.0
_QUICK_LIDAR_SECONDS = 0.5


def run(seeds: range, quick: bool) -> Results:
    """Filter each shape with every method, once per seed."""
    count = _QUICK_POINTS if quick else _POINTS
    distances, overview = _in_the_plane(seeds, count)
    lidar, clouds = _on_lidar(seeds, count, _QUICK_LIDAR_SECONDS if quick else _LIDAR_SECONDS)
    return Results(
        {"distances": distances, "lidar": lidar}, {"overview": overview, "lidar": clouds}
    )


def _in_the_plane(seeds: range, count: int) -> tuple[Table, Figure]:
    rows = []
    examples: dict[str, tuple[Grid, dict[str, np.ndarray]]] = {}
    for shape, make_problem in SHAPES.items():
        scores: dict[str, list] = {}
        for seed in seeds:
            problem = make_problem(seed)
            first, *_, last = grids = grid_posteriors(problem)
            beliefs = _beliefs(problem, grids)
            examples.setdefault(shape, (last, {name: b[-1] for name, b in beliefs.items()}))
            for name, clouds in beliefs.items():
                score = (
                    wasserstein(clouds[0], first.quantize(count)),
                    wasserstein(clouds[-1], last.quantize(count)),
                    last.share_outside(clouds[-1]),
                )
                scores.setdefault(name, []).append(score)
        rows += [_row(shape, name, np.array(runs)) for name, runs in scores.items()]
    caption = (
        "Mean Wasserstein distance from the posterior of a dense grid, after the first step and "
        "the last. Outside is the share of the last belief beyond the posterior's 99 % region."
    )
    return Table(rows, caption), _figure(examples)


def _on_lidar(seeds: range, count: int, seconds: float) -> tuple[Table, Figure]:
    rows: list[Row] = []
    figure, axes = panels(1, len(SCENES) * len(_LIDAR_FILTERS), height_in=2.9)
    for name, make_scene in SCENES.items():
        scene = make_scene(seconds)
        exact = scene.posterior(count)
        for spec in _LIDAR_FILTERS:
            estimates = [scene.localize(spec, seed) for seed in seeds]
            panel = axes[len(rows)]
            panel.plot(*exact.T, ".", color="0.8")
            panel.plot(*estimates[0].particles[:, :2, 3].T, ".", markersize=4, **spec.style)
            panel.set(title=f"{name}, {spec.label}", xlabel="x (m)")
            panel.axis("equal")
            rows.append({"scene": name, **spec.columns, **_lidar_scores(scene, exact, estimates)})
    caption = (
        f"The localizer after {seconds:g} s of simulated scans, against the curve that the site's "
        "symmetry leaves. A particle is on it within 0.1 m. A gap is an empty stretch of it."
    )
    return Table(rows, caption), figure


def _lidar_scores(scene: Scene, exact: np.ndarray, estimates: Sequence[Estimate]) -> Row:
    radius_m = np.linalg.norm(exact[0] - scene.pivot_m)
    clouds = [e.particles[:, :2, 3] for e in estimates if len(e.particles)]
    scores = []
    for cloud in clouds:
        x, y = (cloud - scene.pivot_m).T
        angles_deg = np.sort(np.degrees(np.arctan2(y, x)))
        gap_deg = np.diff(angles_deg, append=angles_deg[0] + 360).max()
        on_curve = np.mean(np.abs(np.hypot(x, y) - radius_m) < 0.1)
        scores.append((wasserstein(cloud, exact), 100 * on_curve, gap_deg))
    distance_m, on_curve, gap_deg = np.mean(scores, axis=0) if scores else [None] * 3
    return {
        "distance (m)": distance_m,
        "on the curve (%)": on_curve,
        "widest gap (deg)": gap_deg if scene.given_covariance is None else None,
        "runs with particles": len(clouds),
        "runs tracking": sum(estimate.state is State.TRACKING for estimate in estimates),
    }


def wasserstein(cloud: np.ndarray, reference: np.ndarray) -> float:
    """The earth mover's distance. The cloud is repeated or thinned to the reference's size."""
    picks = np.arange(len(reference)) * len(cloud) // len(reference)
    distances = cdist(cloud[np.argsort(cloud[:, 0])][picks], reference)
    return float(distances[linear_sum_assignment(distances)].mean())


def _beliefs(problem: Problem, grids: Sequence[Grid]) -> dict[str, list[np.ndarray]]:
    """Each method's belief after each step, as equally weighted points."""
    rng = np.random.default_rng(problem.seed)
    beliefs = {
        spec.label: [tracker.particles for tracker in problem.updates(spec, Options())]
        for spec in _FILTERS
    }
    modes = [tracker.modes[0] for tracker in problem.updates(_LAPLACE, Options())]
    beliefs["Laplace"] = [rng.multivariate_normal(m.mean, m.covariance, _POINTS) for m in modes]
    beliefs[_EXACT] = [grid.draw(_SPF.particles, rng) for grid in grids]
    return beliefs


def _row(shape: str, name: str, scores: np.ndarray) -> Row:
    first_m, last_m, outside = scores.T
    return {
        "shape": shape,
        "method": name,
        "first (m)": first_m.mean(),
        "last (m)": last_m.mean(),
        "sd over runs (m)": last_m.std(),
        "outside (%)": 100 * outside.mean(),
    }


def _figure(examples: dict[str, tuple[Grid, dict[str, np.ndarray]]]) -> Figure:
    colours = {spec.label: spec.style["color"] for spec in _FILTERS} | {"Laplace": "#009e73"}
    figure, axes = panels(len(examples), len(colours), height_in=2.5)
    for row, (shape, (grid, clouds)) in enumerate(examples.items()):
        region = grid.region()
        centre = (region.min(axis=0) + region.max(axis=0)) / 2
        x_range, y_range = centre[:, None] + 0.6 * np.ptp(region, axis=0).max() * np.array([-1, 1])
        for column, (name, colour) in enumerate(colours.items()):
            panel = axes[row * len(colours) + column]
            panel.plot(*region.T, "s", color="0.8", markersize=2.5)
            size = 3 if len(clouds[name]) < _POINTS else 0.6
            panel.plot(*clouds[name].T, "o", color=colour, markersize=size, markeredgewidth=0)
            panel.set(xlim=x_range, ylim=y_range, aspect="equal")
            panel.set_title(name if row == 0 else "")
            panel.set_ylabel(f"{shape} (m)" if column == 0 else "")
    figure.suptitle("The first run's last step. Grey holds 99 % of the true posterior.")
    return figure
