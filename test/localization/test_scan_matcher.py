"""What the scan matcher learns from a fit, and which of its attempts it believes."""

from dataclasses import replace

import numpy as np
import pytest
from localizer_runs import steps_of, walk, wedge

from spf_localization import Config, Scan
from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.localization.front_end import FrontEnd
from spf_localization.localization.inputs.thinning import thin
from spf_localization.localization.motion.attempts import Attempt, best_of
from spf_localization.localization.motion.local_map import LocalMap
from spf_localization.localization.motion.matching import match
from spf_localization.localization.motion.sensors import WHEELS, Prediction
from spf_localization.localization.motion.state import SIZE, MotionState
from spf_localization.localization.registration.noise import NoiseModel, refit
from spf_localization.localization.registration.pairs import OFF_EDGE2, RESIDUAL, WEIGHT
from spf_localization.simulation import scenarios
from spf_localization.simulation.lidar import Lidar


def matched_at_rest(run, predicted, std_m, std_rad=0.0, scans=5, width_deg=360):
    """A match of a standing sensor's scan with its own earlier scans, from a predicted pose."""
    pose = run.T_map_base(run.stamps_s[0])
    still = replace(run, route=lambda times_s: np.tile(pose, (len(times_s), 1, 1)))
    views = (wedge(width_deg)(index, still.scan(index)) for index in range(scans + 1))
    *earlier, last = (thin([(view, np.eye(4))], Config()) for view in views)
    local_map = LocalMap()
    for thinned in earlier:
        local_map.insert(np.eye(4), thinned.dense, 0.0)
    prior = np.diag(np.repeat([std_m, std_rad, 0, 0, 0, 0], 3) ** 2)
    return match(local_map, last.points, predicted, prior, NoiseModel(0.02))


def misfit_m(pairs):
    return np.median(np.abs(pairs[RESIDUAL, pairs[WEIGHT] > 0]))


def test_a_fit_that_the_prior_held_back_shows_the_same_noise_as_a_free_one():
    off = pose_from_xyz_rpy([0.05, -0.04, 0.06, 0, 0, 0.003])
    held, free = (matched_at_rest(walk(1), off, *stds).pairs for stds in [(0, 0), (0.2, 0.02)])
    assert misfit_m(held) > 3 * misfit_m(free)
    refit(held, steps=2)
    assert misfit_m(held) == pytest.approx(misfit_m(free), rel=0.2)


def test_the_noise_is_the_median_of_the_small_residuals():
    found = matched_at_rest(walk(1), pose_from_xyz_rpy([0.05, -0.04, 0.06, 0, 0, 0]), 0)
    sizes_m = np.abs(found.pairs[RESIDUAL])
    sizes_m = sizes_m[(found.pairs[WEIGHT] > 0) & (found.pairs[OFF_EDGE2] == 0) & (sizes_m < 0.4)]
    noise = NoiseModel().updated(found.points, found.pairs, found.hessian)
    assert noise.noise_m == pytest.approx(1.48 * np.sort(sizes_m)[len(sizes_m) // 2], abs=1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_blurred_view_that_fits_best_when_turned_does_not_turn_a_standing_sensor(seed):
    run = walk(1, route_start_s=16, seed=seed)
    found = matched_at_rest(run, np.eye(4), 0.01, 0.08, scans=1, width_deg=70)
    assert np.degrees(np.linalg.norm(found.correction[3:6])) < 1


def test_a_narrow_view_keeps_its_steps_through_turns_that_are_predicted_badly():
    slow = walk(2, route_start_s=18)
    run = replace(slow, route=lambda times_s: slow.route(18 + 3 * (times_s - 18)))
    truth = run.T_map_base(run.stamps_s)
    steps = np.array([step.T_last_base for step in steps_of(run, wedge(70)).steps[1:]])
    errors_m = np.linalg.norm((steps - invert(truth[:-1]) @ truth[1:])[:, :3, 3], axis=1)
    assert errors_m.mean() < 0.1


def test_a_new_local_map_does_not_inherit_the_last_ones_noise():
    run, rng, front_end = walk(1), np.random.default_rng(0), FrontEnd(Config())
    for scan in map(run.scan, range(10)):
        blurred = scan.points_sensor + rng.normal(0, 0.2, scan.points_sensor.shape)
        front_end._advance([(replace(scan, points_sensor=blurred), run.T_base_sensor)])
    matcher = front_end._odometry._matcher
    assert matcher._noise.noise_m > 0.1
    matcher.clear()
    assert matcher._noise == FrontEnd(Config())._odometry._matcher._noise


def among_posts(along_m, rng):
    """What is seen of a lane that has a post every 3 m on each side."""
    ground = rng.uniform((-12, -4, -1.01), (12, 4, -0.99), (2000, 3))
    angles = rng.uniform(0, 2 * np.pi, 4000)
    ahead_m = 3 * (rng.integers(-5, 6, 4000) + round(along_m / 3)) - along_m + 0.3 * np.cos(angles)
    aside_m = rng.choice([-2.5, 2.5], 4000) + 0.3 * np.sin(angles)
    posts = np.column_stack([ahead_m, aside_m, rng.uniform(-1, 2, 4000)])
    return np.vstack([ground, posts[np.abs(ahead_m) < 12]])


@pytest.mark.parametrize(("gap_s", "is_ambiguous"), [(0.3, False), (3.0, True)])
def test_a_scan_that_fits_at_several_posts_begins_a_new_local_map(gap_s, is_ambiguous):
    rng, front_end = np.random.default_rng(0), FrontEnd(Config())
    for stamp_s in [*np.arange(8) / 10, 0.7 + gap_s]:
        step = front_end._advance([(Scan(stamp_s, among_posts(stamp_s, rng)), np.eye(4))]).step
    assert step.witnesses == {"lidar"} and (step.covariance[0, 0] > 2**2) == is_ambiguous
    assert front_end._odometry._matcher._map.scans == (1 if is_ambiguous else 9)


@pytest.mark.parametrize(("stds_m", "winner"), [((0.02, 1), 0), ((0.02, 0.05), 1), ((1, 1), 1)])
def test_a_retry_that_slides_along_a_corridor_does_not_overrule_surer_wheels(stds_m, winner):
    run = replace(scenarios.corridor(1), route_start_s=40, lidar=Lidar(64, 512, 90, range_m=6))
    found = matched_at_rest(run, np.eye(4), 0.05)
    assert found.degeneracy.duals.size

    def attempt(sensors, ahead_m, std_m, miss_ratio):
        step = pose_from_xyz_rpy([ahead_m, 0, 0, 0, 0, 0])
        covariance = np.diag(np.resize([std_m**2, 0, 0, 0, 0, 0], SIZE))
        state = MotionState(step, step, np.zeros(SIZE), covariance)
        return Attempt(Prediction(state, None, frozenset(sensors), state), state, found, miss_ratio)

    attempts = [attempt({WHEELS}, 0.35, stds_m[0], 1.7), attempt((), 0.4, stds_m[1], 1.1)]
    assert best_of(attempts) is attempts[winner]
