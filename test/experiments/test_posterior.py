import csv

import numpy as np
import pytest
from matplotlib.image import imread

from spf_localization.cli.main import main
from spf_localization.experiments import shapes
from spf_localization.experiments.grid_filter import grid_posteriors
from spf_localization.experiments.plots import FilterSpec
from spf_localization.experiments.posterior import wasserstein
from spf_localization.experiments.toy import Problem
from spf_localization.stein import Evaluation, Options


def test_the_grid_is_a_kalman_filter_on_a_linear_problem():
    def x_is_one(states):
        return Evaluation(2 * (states[:, 0] - 1) ** 2, None)

    # Round numbers would put the moved cells on cell edges, which all round one way.
    F, Q = np.array([[0.913, 0.307], [-0.211, 0.971]]), np.diag([0.04, 0.01])
    mean, P = np.array([0.0, 1]), np.array([[1, 0.3], [0.3, 0.5]])
    problem = Problem(None, [x_is_one] * 4, mean, P, lambda states: states @ F.T, Q, 0)
    rng = np.random.default_rng(0)
    for grid in grid_posteriors(problem):
        gain = P[0] / (P[0, 0] + 0.25)
        mean, P = mean + gain * (1 - mean[0]), P - np.outer(gain, P[0])
        assert grid.masses @ grid.points == pytest.approx(mean, abs=1e-3)
        assert np.cov(grid.points.T, aweights=grid.masses) == pytest.approx(P, abs=1e-3)
        outside = grid.share_outside(rng.multivariate_normal(mean, P, 10_000))
        assert outside == pytest.approx(0.01, abs=0.004)
        mean, P = F @ mean, F @ P @ F.T + Q


def test_the_distance_is_how_far_the_mass_must_move():
    cloud = np.random.default_rng(0).normal(size=(20, 2))
    assert wasserstein(cloud, np.tile(cloud, (3, 1)) + np.array([3, 4])) == pytest.approx(5)
    corners = np.array([[0.0, 0], [8, 0]])
    assert wasserstein(corners[[0, 1] * 8], corners[[0, 0, 0, 1]]) == pytest.approx(2)


@pytest.mark.parametrize("name", shapes.SHAPES)
def test_gradients_match_finite_differences(name):
    likelihood = shapes.SHAPES[name](0).likelihoods[0]
    states = np.random.default_rng(0).normal(size=(5, 2))
    slopes = [likelihood(states + h).cost - likelihood(states - h).cost for h in 1e-6 * np.eye(2)]
    assert likelihood(states).gradient == pytest.approx(np.transpose(slopes) / 2e-6, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_one_update_spreads_a_wide_cloud_round_the_ring(seed):
    particles = next(shapes.ring(seed).updates(FilterSpec("spf"), Options())).particles
    assert np.linalg.norm(particles, axis=1) == pytest.approx(3, abs=0.6)
    assert len(np.unique(particles > 0, axis=0)) == 4


def test_the_command_ranks_the_filters(tmp_path):
    assert main(["experiment", "posterior", "--quick", "--output", str(tmp_path)]) == 0
    rows = csv.DictReader((tmp_path / "posterior-distances.csv").read_text().splitlines())
    last_m = {(row["shape"], row["method"]): float(row["last (m)"]) for row in rows}
    assert 2 * last_m["ring", "SPF 50"] < last_m["ring", "PF 50"]
    for shape in ("ring", "two modes"):
        assert 2 * last_m[shape, "SPF 50"] < last_m[shape, "Laplace"]
    # Sampling and the grid have only the model in common.
    assert last_m["arc", "PF 5,000"] < 0.25
    hall, _, ground, _ = csv.DictReader((tmp_path / "posterior-lidar.csv").read_text().splitlines())
    assert float(hall["on the curve (%)"]) >= 90
    assert float(hall["widest gap (deg)"]) < 45
    assert hall["runs tracking"] == "0"
    # Particles that all stood at the arc's middle would be 0.3 m from it.
    assert float(ground["distance (m)"]) < 0.2
    assert imread(tmp_path / "posterior-overview.png").std() > 0.05
