import numpy as np
import pytest

from spf_localization.experiments import occlusion, occlusion_scene, sines
from spf_localization.experiments.plots import FilterSpec
from spf_localization.experiments.results import Table
from spf_localization.stein import Options


@pytest.mark.parametrize(
    "problem", [occlusion_scene.problem(0), sines.draw_waves(6, 0, True).problem]
)
def test_gradients_match_finite_differences(problem):
    size, likelihood = len(problem.start_mean), problem.likelihoods[3]
    rng = np.random.default_rng(0)
    states = rng.multivariate_normal(problem.start_mean, problem.start_covariance, 5)
    slopes = [
        (likelihood(states + h).cost - likelihood(states - h).cost) / 2e-6
        for h in 1e-6 * np.eye(size)
    ]
    assert likelihood(states).gradient == pytest.approx(np.transpose(slopes), rel=1e-4, abs=1e-3)


def test_the_robot_forks_round_the_first_obstacle_and_turns_unseen_at_the_second():
    near, far = (occlusion_scene.problem(seed) for seed in (0, 1))
    for problem, times_hidden in ((near, 1), (far, 2)):
        hidden = np.array([likelihood is None for likelihood in problem.likelihoods])
        assert np.sum(np.diff(hidden.astype(int)) == 1) == times_hidden
        for *centre_m, radius_m in occlusion_scene.OBSTACLES_M:
            assert np.linalg.norm(problem.truth - centre_m, axis=1).min() > radius_m + 0.3
    assert np.abs(near.truth - far.truth).max() > 2
    dx, dy = np.diff(near.truth, axis=0).T
    first, *_, last = [n for n, likelihood in enumerate(near.likelihoods) if likelihood is None]
    assert np.degrees(np.arctan2(dy, dx))[[first, last]] == pytest.approx([0, -70])


@pytest.mark.parametrize("seed", [0, 1])
def test_spf_is_on_the_robot_from_each_first_sighting(seed):
    problem = occlusion_scene.problem(seed)
    errors_m = occlusion.errors_m(problem, problem.track(FilterSpec("spf"), Options())[0])
    assert errors_m.max() < 0.6
    assert errors_m.data.max() > 1.5


@pytest.mark.parametrize("dimension", [4, 20])
def test_spf_follows_waves_that_pf_cannot(dimension):
    waves = sines.draw_waves(dimension, 0, quick=True)
    spf, pf = (waves.problem.track(FilterSpec(method), Options())[0] for method in ("spf", "pf"))
    assert waves.value_rmse(spf) < 3 < 8 < waves.value_rmse(pf)


def test_tables_round_numbers_and_leave_gaps_empty():
    table = Table([{"a": "x, y", "b": 1234.5678, "c": 10_000, "d": None, "e": np.nan}])
    assert table.as_csv() == 'a,b,c,d,e\n"x, y",1234.57,10000,,\n'
    assert table.as_markdown().splitlines()[2] == "| x, y | 1230 | 10000 |   |   |"
