import numpy as np
import pytest
from localizer_runs import walk, yard_map
from scipy.spatial.transform import Rotation
from spf_localization.localization.update.correspondences import place
from spf_localization.localization.update.state import DIMENSION, SPACE, TWIST, poses_of, states_at

from spf_localization import Config, Scan
from spf_localization.geometry import transform_points
from spf_localization.localization.inputs.thinning import prepare
from spf_localization.localization.inputs.timeline import twist_between
from spf_localization.localization.update.likelihood import Matcher

SIZES = np.array([*[0.02] * 3, *[0.002] * 3, *[0.2] * 3, *[0.02] * 3, 0.01])


@pytest.fixture(scope="module")
def scene():
    run = walk(2)
    now, later = run.T_map_base(run.stamps_s[10:12])
    twist = twist_between(now, later, 0.1)
    now[:3, 3] -= yard_map().origin_m
    return states_at(now, twist), prepare(run.scan(10), run.T_base_sensor, Config())


@pytest.mark.parametrize("residual", ["plane", "point"])
def test_gradients_match_finite_differences(scene, residual):
    state, sweep = scene
    paired = Matcher(yard_map(), Config(residual=residual)).paired(state, sweep.points, 0.05, 0.1)
    for offset in SIZES * np.random.default_rng(0).normal(size=(5, DIMENSION)):
        here, steps = SPACE.retract(state[None], offset[None]), np.diag(0.02 * SIZES)
        rise = paired(SPACE.retract(here, steps)).cost - paired(SPACE.retract(here, -steps)).cost
        analytic = paired(here).gradient[0] * SIZES
        assert analytic == pytest.approx(rise / 0.04, abs=0.005 * np.abs(analytic).max())


def test_curvature_matches_finite_differences_where_residuals_are_small(scene):
    state, sweep = scene
    paired = Matcher(yard_map(), Config()).paired(state, sweep.points, 3.0, 1.0)
    steps = np.diag(SIZES)
    ahead, behind = (paired(SPACE.retract(state[None], s)).gradient for s in (steps, -steps))
    numeric = ((ahead - behind) / (2 * SIZES[:, None]))[:12, :12]
    scale = np.sqrt(np.outer(numeric.diagonal(), numeric.diagonal()))
    assert paired.curvature[:12, :12] / scale == pytest.approx(numeric / scale, abs=0.08)


def test_shared_pairs_give_a_tight_cloud_what_its_own_would(scene):
    state, sweep = scene
    matcher = Matcher(yard_map(), Config())
    cloud = SPACE.retract(state[None], SIZES / 2 * np.random.default_rng(1).normal(size=(20, 13)))
    shared = matcher.paired(state, sweep.points, 0.03, 0.1)(cloud).gradient * SIZES
    own = matcher.each_its_own(sweep.points, 0.03, 0.1, cloud).gradient * SIZES
    assert np.linalg.norm(shared - own) < 0.25 * np.linalg.norm(own)


def test_deskewing_matches_scipy(scene):
    state, sweep = scene
    state = state.copy()
    state[TWIST] = [9, -2, 1, 0.5, -1, 2]
    points, times_s = sweep.points[:3].T, sweep.points[3, :, None].astype(float)
    at_stamp = Rotation.from_rotvec(times_s * state[19:22]).apply(points) + times_s * state[16:19]
    expected = transform_points(poses_of(state), at_stamp)
    assert pytest.approx(expected, abs=1e-3) == place(state, sweep.points).T


def test_preparation_drops_bad_returns_with_their_times_and_spreads_the_rest():
    rng = np.random.default_rng(2)
    points = np.vstack([rng.normal(3, 0.1, (20_000, 3)), rng.uniform(5, 50, (300, 3))])
    points[:400] = np.repeat([[np.nan, 1, 1], [np.inf, 1, 1], [0, 0, 0], [500, 0, 0]], 100, axis=0)
    sweep = prepare(
        Scan(0.0, points, np.nan_to_num(points[:, 0], posinf=9) / 100), np.eye(4), Config()
    )
    assert np.isfinite(sweep.points).all() and 2 < sweep.points[:3].min() < sweep.points.max() < 50
    assert sweep.points[3] == pytest.approx(sweep.points[0] / 100)
    assert np.sum(sweep.points[0] > 5) > 270
