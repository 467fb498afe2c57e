import numpy as np
import pytest

from spf_localization.errors import InputError
from spf_localization.geometry import local, pose_from_xyz_rpy
from spf_localization.stein import Evaluation, Options, PoseSpace, SteinFilter, VectorSpace
from spf_localization.stein.baselines import UPDATES, _newton_blocks

GRADIENT_METHODS = ["svgd", "svn"]


def sighting(H, z):
    def likelihood(states):
        residuals = states @ H.T - z
        return Evaluation(0.5 * np.sum(residuals**2, axis=1), residuals @ H, H.T @ H)

    return likelihood


@pytest.mark.parametrize(
    ("method", "particles", "mean_sd", "variance_range"),
    [
        ("pf", 20_000, 0.15, (0.85, 1.15)),
        ("svgd", 50, 0.5, (0.5, 1.1)),
        ("svn", 50, 0.3, (0.7, 1.2)),
    ],
)
def test_each_follows_a_kalman_filter_in_any_units(method, particles, mean_sd, variance_range):
    rng, units = np.random.default_rng(0), np.array([1e-3, 1.0])
    F = np.array([[0.9, 0.3], [-0.3, 0.9]]) * units[:, None] / units
    H, Q = np.array([[3.0, 1.0]]) / units, np.diag(0.05 * units**2)
    truth, mean, P = units * rng.normal(size=2), np.zeros(2), np.diag(units**2)
    tracker = SteinFilter(VectorSpace(2), mean, P, particles=particles, update=UPDATES[method])
    for _ in range(20):
        truth = F @ truth + np.sqrt(Q.diagonal()) * rng.normal(size=2)
        mean, P, z = F @ mean, F @ P @ F.T + Q, H @ truth + rng.normal(size=1)
        gain = P @ H.T / (H @ P @ H.T + 1)
        mean, P = mean + gain @ (z - H @ mean), P - gain @ H @ P
        tracker.predict(lambda states: states @ F.T, Q)
        tracker.update(sighting(H, z))

        whiten, (mode,) = np.linalg.inv(np.linalg.cholesky(P)), tracker.modes
        assert np.linalg.norm(whiten @ (mode.mean - mean)) < mean_sd
        least, most = np.linalg.eigvalsh(whiten @ mode.covariance @ whiten.T)
        assert variance_range[0] < least <= most < variance_range[1]


@pytest.mark.parametrize("particles", [1, 2, 14, 50])
@pytest.mark.parametrize("method", ["pf", *GRADIENT_METHODS])
def test_a_sharp_likelihood_leaves_a_positive_definite_covariance(method, particles):
    units = np.logspace(-3, 0, 13)
    start = (VectorSpace(13), np.zeros(13), np.diag(units**2))
    tracker = SteinFilter(*start, particles=particles, update=UPDATES[method])
    tracker.update(sighting(1e3 * np.diag(1 / units)[:6], np.zeros(6)))
    assert np.linalg.eigvalsh(tracker.modes[0].covariance / units / units[:, None])[0] > 1e-9
    if method == "pf":
        assert len(np.unique(tracker.particles, axis=0)) == 1


def test_resampling_gives_each_particle_its_share_to_within_one_copy():
    tracker = SteinFilter(VectorSpace(1), [0], [[1]], particles=5000, update=UPDATES["pf"])
    before = tracker.particles[:, 0]
    tracker.update(sighting(np.array([[3.0]]), 2.0))
    weights = np.exp(-0.5 * (3 * before - 2) ** 2)
    copies = np.sum(before[:, None] == tracker.particles[:, 0], axis=1)
    assert np.abs(copies - 5000 * weights / weights.sum()).max() < 1


@pytest.mark.parametrize("method", GRADIENT_METHODS)
def test_poses_reach_a_measured_pose(method):
    measured = pose_from_xyz_rpy([3, -2, 1, 2.0, 1.0, -3.0])

    def near_measured(poses):
        offsets = local(measured, poses)
        return Evaluation(200 * np.sum(offsets**2, axis=1), 400 * offsets, 400 * np.eye(6))

    start = measured @ pose_from_xyz_rpy([0.3, 0.3, 0, 0.1, -0.1, 0.2])
    tracker = SteinFilter(PoseSpace(), start, 0.1 * np.eye(6), update=UPDATES[method])
    tracker.update(near_measured)
    assert np.abs(local(measured, tracker.particles).mean(axis=0)).max() < 0.03


def test_svgd_is_not_steered_by_curvature():
    exact, ends = sighting(np.diag([5.0, 1.0]), 1.0), []
    for likelihood in (exact, lambda states: exact(states)._replace(curvature=1e4 * np.eye(2))):
        settings = {"options": Options(iterations=5), "update": UPDATES["svgd"]}
        tracker = SteinFilter(VectorSpace(2), [0, 0], np.eye(2), **settings)
        tracker.update(likelihood)
        ends.append(tracker.particles)
    assert np.array_equal(*ends)


def test_newton_blocks_are_the_double_sum():
    rng = np.random.default_rng(1)
    x, root = rng.normal(size=(20, 3)), np.tril(rng.normal(size=(3, 3)))
    curvature = rng.normal(size=(20, 3, 3))
    for block, here in zip(_newton_blocks(x, curvature, root), x, strict=True):
        k = np.exp(-np.sum(((x - here) @ root) ** 2, axis=1) / 3)
        grad_k = -2 / 3 * k[:, None] * (x - here) @ root @ root.T
        expected = np.einsum("j,jab->ab", k**2, curvature) + grad_k.T @ grad_k
        assert block == pytest.approx(expected / np.sum(k**2))


def test_pf_names_a_cost_that_is_not_a_number():
    tracker = SteinFilter(VectorSpace(1), [0], [[1]], update=UPDATES["pf"])
    with pytest.raises(InputError, match="cost"):
        tracker.update(lambda states: Evaluation(states[:, 0] * np.nan, states))
