import numpy as np
import pytest

from spf_localization.errors import InputError
from spf_localization.geometry import local, pose_from_xyz_rpy, transform_points
from spf_localization.stein import Evaluation, Options, PoseSpace, SteinFilter, VectorSpace
from spf_localization.stein.kernel import stein_directions
from spf_localization.stein.lbfgs import Lbfgs, factorize, precondition
from spf_localization.stein.model import Mode
from spf_localization.stein.target import predictive_density


def linear_gaussian(H, R, z, with_curvature=True):
    weighted = np.linalg.solve(R, H)

    def likelihood(states):
        residuals = states @ H.T - z
        cost = 0.5 * np.sum(residuals * np.linalg.solve(R, residuals.T).T, axis=1)
        return Evaluation(cost, residuals @ weighted, H.T @ weighted if with_curvature else None)

    return likelihood


@pytest.mark.parametrize("with_curvature", [True, False])
@pytest.mark.parametrize(("size", "particles"), [(2, 50), (5, 50), (12, 50), (5, 3), (5, 1)])
def test_mean_and_covariance_follow_a_kalman_filter(size, particles, with_curvature):
    rng = np.random.default_rng(size)
    # The last coordinate is coupled to nothing and never observed.
    F = np.eye(size)
    F[:-1, :-1] = 0.95 * np.linalg.qr(rng.normal(size=(size - 1, size - 1)))[0]
    H = np.pad(rng.normal(size=(size // 2, size - 1)), ((0, 0), (0, 1)))
    Q, R = np.diag(rng.uniform(0.01, 0.1, size)), 0.01 * np.eye(len(H))
    truth, mean, P = rng.normal(size=size), np.zeros(size), np.eye(size)
    spf = SteinFilter(VectorSpace(size), mean, P, particles=particles)
    for step in range(100):
        if step:
            truth = F @ truth + rng.multivariate_normal(np.zeros(size), Q)
            mean, P = F @ mean, F @ P @ F.T + Q
            spf.predict(lambda states: states @ F.T, Q)
        z = H @ truth + rng.multivariate_normal(np.zeros(len(H)), R)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean, P = mean + gain @ (z - H @ mean), P - gain @ H @ P
        spf.update(linear_gaussian(H, R, z, with_curvature))

        whiten = np.linalg.inv(np.linalg.cholesky(P))
        (mode,) = spf.modes
        assert np.linalg.norm(whiten @ (spf.particles.mean(axis=0) - mean)) < 0.05
        covariance = np.cov(spf.particles.T, bias=True) if particles == 50 else mode.covariance
        assert np.linalg.eigvalsh(whiten @ covariance @ whiten.T) == pytest.approx(1, abs=0.15)
    assert mode.covariance[-1, -1] == pytest.approx(1 + 99 * Q[-1, -1], rel=0.1)


def test_a_two_mode_posterior_keeps_both_modes():
    def magnitude_is_two(states):
        residuals, slopes = (states[:, :1] ** 2 - 4) / 0.4, 2 * states[:, :1] / 0.4 * [1, 0]
        curvature = slopes[:, :, None] * slopes[:, None]
        return Evaluation(0.5 * residuals[:, 0] ** 2, residuals * slopes, curvature)

    spf = SteinFilter(VectorSpace(2), [0, 0], 4 * np.eye(2))
    for _ in range(30):
        spf.update(magnitude_is_two)
        modes = sorted(spf.modes, key=lambda mode: mode.mean[0])
        assert [mode.mean[0] for mode in modes] == pytest.approx([-2, 2], abs=0.05)
        assert min(len(mode.members) for mode in modes) >= 15
        spf.predict(lambda states: states, 0.04 * np.eye(2))
    # The scalar Riccati equation with q = 0.04 and r = 0.01.
    assert [mode.covariance[0, 0] for mode in modes] == pytest.approx([0.00828] * 2, rel=0.2)


def test_a_skewed_posterior_matches_quadrature():
    def count_of_three(states):
        rate = np.exp(states)
        return Evaluation((rate - 3 * states)[:, 0], rate - 3, rate[:, :, None])

    spf = SteinFilter(VectorSpace(1), [0], [[4]], options=Options(iterations=200, tolerance=1e-3))
    spf.update(count_of_three)
    grid = np.linspace(-8, 5, 5000)
    density = np.exp(3 * grid - np.exp(grid) - grid**2 / 8)
    below = np.cumsum(density) / density.sum()
    shares = [0.1, 0.3, 0.5, 0.7, 0.9]
    expected = np.interp(shares, below, grid)
    assert np.quantile(spf.particles, shares) == pytest.approx(expected, abs=0.08)


def test_poses_converge_to_the_least_squares_posterior():
    rng = np.random.default_rng(0)
    truth = pose_from_xyz_rpy([3, -2, 1, 2.0, 1.5, -3.0])
    landmarks_body = rng.normal(0, 5, (8, 3))
    landmarks_map = transform_points(truth, landmarks_body)

    def sightings(poses):
        arms = np.einsum("nij,kj->nki", poses[:, :3, :3], landmarks_body)
        residuals = (arms + poses[:, None, :3, 3] - landmarks_map) / 0.1
        turning = np.cross(arms[:, :, None], np.eye(3))
        J = np.concatenate([np.broadcast_to(np.eye(3), turning.shape), turning], axis=3) / 0.1
        return Evaluation(
            0.5 * np.sum(residuals**2, axis=(1, 2)),
            np.einsum("nka,nkai->ni", residuals, J),
            np.einsum("nkai,nkaj->nij", J, J),
        )

    start = truth @ pose_from_xyz_rpy([1, 1, 0, 0.3, -0.3, 0.5])
    spf = SteinFilter(PoseSpace(), start, np.diag([4, 4, 4, 0.25, 0.25, 0.25]))
    spf.update(sightings)
    whitened = local(truth, spf.particles) @ np.linalg.cholesky(sightings(truth[None]).curvature[0])
    assert np.linalg.norm(whitened.mean(axis=0)) < 0.1
    assert np.linalg.eigvalsh(np.cov(whitened.T, bias=True)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_direction_is_the_papers_formula(threads):
    rng = np.random.default_rng(1)
    x, gradient = rng.normal(size=(2, 300, 3))
    root = np.tril(rng.normal(size=(3, 3)))
    gaps = x[:, None] - x
    scaled = gaps @ root @ root.T
    kernel = np.exp(-np.sum(gaps * scaled, axis=2) / 3)
    expected = -kernel @ gradient + 2 / 3 * np.einsum("ij,ijk->ik", kernel, scaled)
    found = stein_directions(x, gradient, root, np.arange(300), threads)
    assert found == pytest.approx(expected / kernel.sum(axis=1, keepdims=True), abs=1e-8)


def test_lbfgs_is_the_papers_inverse_update():
    rng = np.random.default_rng(2)
    hessian = np.diag([1.0, 1.4, 2, 2.5])
    lbfgs, inverse = Lbfgs(), np.eye(4)
    for s in rng.normal(size=(3, 4)):
        y = hessian @ s
        lbfgs.remember(s[None], y[None])
        V = np.eye(4) - np.outer(y, s) / (y @ s)
        inverse = V.T @ inverse @ V + np.outer(s, s) / (y @ s)
    curvature, direction = np.eye(4)[None].copy(), rng.normal(size=(1, 4))
    lbfgs.refine(curvature)
    assert precondition(factorize(curvature), direction) == pytest.approx(direction @ inverse)


def test_lbfgs_makes_up_for_a_poor_curvature():
    exact = linear_gaussian(np.eye(2), 0.01 * np.eye(2), np.array([3.0, -2]))

    def too_stiff(states):
        return exact(states)._replace(curvature=2000 * np.eye(2))

    errors = {}
    for lbfgs in (True, False):
        options = Options(iterations=10, lbfgs=lbfgs)
        spf = SteinFilter(VectorSpace(2), [0, 0], 100 * np.eye(2), options=options)
        spf.update(too_stiff)
        errors[lbfgs] = np.linalg.norm(spf.particles.mean(axis=0) - [3, -2])
    assert errors[True] < 0.1 < 1 < errors[False]


def test_the_predictive_gradient_matches_finite_differences():
    rng = np.random.default_rng(3)
    modes = [
        Mode(rng.normal(size=3), np.diag(rng.uniform(0.5, 2, 3)), np.arange(n)) for n in (3, 9)
    ]
    states = rng.normal(size=(10, 3))

    def density(shift):
        return predictive_density(VectorSpace(3), modes, states + shift)

    numeric = [(density(h).cost - density(-h).cost) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert density(0).gradient == pytest.approx(np.transpose(numeric), abs=1e-6)


def test_a_broken_model_is_named():
    spf = SteinFilter(VectorSpace(2), [0, 0], np.eye(2))
    with pytest.raises(InputError, match="gradient"):
        spf.update(lambda states: Evaluation(states[:, 0], states * np.nan))
    with pytest.raises(InputError, match="2 x 2"):
        spf.predict(lambda states: states, np.eye(3))
    with pytest.raises(InputError, match="singular"):
        SteinFilter(VectorSpace(2), [0, 0], np.zeros((2, 2)))
