import numpy as np
import pytest
from localizer_runs import walk, yard_map
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from spf_localization import Config, Scan
from spf_localization.geometry import invert, local
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import thin
from spf_localization.localization.registration import pairs
from spf_localization.localization.registration.degeneracy import remove_degenerate
from spf_localization.localization.registration.icp import linearize_at, register
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.update.likelihood import SharedPairs
from spf_localization.localization.update.map_surfaces import MapSurfaces

SIZES = np.repeat([0.02, 0.002, 0.2, 0.02], 3)


@pytest.fixture(scope="module")
def scene():
    run = walk(2)
    now, later = run.T_map_base(run.stamps_s[10:12])
    points = thin([(run.scan(10), run.T_base_sensor)], Config()).points
    points = pairs.deskew(points, local(np.eye(4), invert(now) @ later) / 0.1)
    now[:3, 3] -= yard_map().origin_m
    return points, now


@pytest.mark.parametrize("residual", ["plane", "point"])
def test_the_particles_gradients_match_finite_differences(scene, residual):
    surfaces = MapSurfaces(yard_map(), Config(residual=residual))
    likelihood = SharedPairs(register(surfaces, *scene, np.diag(SIZES**2), NoiseModel(0.05), 1000))
    steps = np.diag(0.02 * SIZES[:6])
    for here in SIZES[:6] * np.random.default_rng(0).normal(size=(5, 6)):
        rise = likelihood(here + steps).cost - likelihood(here - steps).cost
        analytic = likelihood(here[None]).gradient[0] * SIZES[:6]
        assert analytic == pytest.approx(rise / 0.04, abs=0.005 * np.abs(analytic).max())


def test_the_particles_share_icps_posterior_when_twist_and_pose_err_together(scene):
    prior = np.kron([[1, 0.9], [0.9, 1]], np.eye(6)) * np.outer(SIZES, SIZES)
    found = register(MapSurfaces(yard_map(), Config()), *scene, prior, NoiseModel(0.05), 1000)
    likelihood, precision = SharedPairs(found), np.linalg.inv(prior[:6, :6])
    covariance = np.linalg.inv(likelihood.curvature + precision)
    assert covariance.diagonal() == pytest.approx(found.covariance.diagonal()[:6], rel=1e-6)
    gradient = likelihood(found.correction[None, :6]).gradient[0] + precision @ found.correction[:6]
    assert gradient @ covariance @ gradient < 0.1


def test_the_pairs_predict_how_residuals_change_when_the_scan_really_moves(scene):
    surfaces, change = MapSurfaces(yard_map(), Config()), SIZES * np.linspace(-1, 1, 12)
    before, after = (linearize_at(surfaces, *scene, c, 0.05) for c in (np.zeros(12), change))
    same = (before.planes[3:] == after.planes[3:]).all(axis=0) & (before.pairs[pairs.ROUGH] == 0)
    same &= np.linalg.norm(before.planes[:3] - after.planes[:3], axis=0) < 0.2
    predicted = change[:6] @ before.pairs[:6] + change[6:] @ before.pairs[:6] * scene[0][3]
    seen = after.pairs[pairs.RESIDUAL] - before.pairs[pairs.RESIDUAL]
    assert same.sum() > 500 and seen[same].std() > 0.01
    # Neighbouring surfels can share a normal, so a few points have changed theirs unnoticed.
    assert np.quantile(np.abs(predicted - seen)[same], 0.95) < 1e-3


def test_the_normal_equations_are_those_of_weighted_least_squares(scene):
    found = linearize_at(MapSurfaces(yard_map(), Config()), *scene, SIZES, 0.05)
    rows = found.pairs.astype(float)
    distances2 = rows[pairs.RESIDUAL] ** 2 + rows[pairs.OFF_EDGE2]
    weights = rows[pairs.WEIGHT] / (1 + distances2 / rows[pairs.WIDTH2]) ** 2
    jacobian = np.vstack([rows[:6], rows[:6] * rows[pairs.TIME]])
    assert found.hessian == pytest.approx(jacobian * weights @ jacobian.T, rel=1e-3, abs=1)
    assert found.gradient == pytest.approx(jacobian * weights @ rows[pairs.RESIDUAL], rel=1e-2)


class ThickWalls:
    """Walls through the points at the identity. The nearest layer shows only part of an offset."""

    def __init__(self, shown):
        self.shown = shown

    def planes(self, T_map_base, points, noise_m):
        count = points.shape[1]
        planes = np.zeros((9, count), np.float32)
        planes[3:6] = np.eye(3)[:, np.arange(count) % 3]
        offsets = pairs.transform(T_map_base, points) - points[:3]
        planes[:3] = self.shown * offsets * planes[3:6]
        return points, planes


@pytest.mark.parametrize("shown", [1.0, 0.6, 0.4])
def test_icp_ends_at_the_optimum_also_where_its_steps_fall_short(shown):
    points = np.zeros((4, 900), np.float32)
    points[:3] = np.random.default_rng(0).uniform(-20, 20, (3, 900))
    walls, noise = ThickWalls(shown), NoiseModel(0.3, 0.2)
    for offset_m in np.linspace(0.005, 0.1, 20):
        start = se3.moved(np.eye(4), np.eye(6)[0] * offset_m)
        found = register(walls, points, start, np.eye(12), noise, 1000)
        left_m = offset_m + found.correction[0]
        assert abs(left_m) < 0.5 * np.sqrt(found.covariance[0, 0])


class MisleadingWalls(ThickWalls):
    """Blurred, they seem to stand 1 m on. Seen sharply, a third of them stand there too."""

    def planes(self, T_map_base, points, noise_m):
        points, planes = super().planes(T_map_base, points, noise_m)
        has_twin = (np.arange(points.shape[1]) % 9 == 0) & (planes[0] > 0.5)
        planes[0] -= planes[3] * (has_twin | (noise_m > 0.1))
        return points, planes


def test_a_blurred_view_does_not_lead_icp_away_from_a_better_fit():
    points = np.zeros((4, 900), np.float32)
    points[:3] = np.random.default_rng(0).uniform(-20, 20, (3, 900))
    found = register(MisleadingWalls(1.0), points, np.eye(4), np.eye(12), NoiseModel(0.05), 1000)
    assert abs(found.correction[0]) < 0.01


@pytest.mark.parametrize(("facing", "open_directions"), [(0, 1), (12, 0)])
def test_a_tube_leaves_its_axis_open_until_a_few_points_face_along_it(facing, open_directions):
    rng = np.random.default_rng(0)
    normals = np.eye(3)[np.append(rng.integers(1, 3, 1000 - facing), [0] * facing).astype(int)]
    points = np.zeros((4, 1000), np.float32)
    points[:3] = (rng.uniform((-9, -2, -2), (9, 2, 2), (1000, 3)) * (1 - normals) + 2 * normals).T
    planes = np.zeros((9, 1000), np.float32)
    planes[3:6] = (normals + rng.normal(0, 0.04, normals.shape)).T
    rows = pairs.linearize(np.eye(4), points, planes, 0.02)
    faked = np.sum(rows[0, : 1000 - facing] ** 2)
    directions = remove_degenerate(rows, points).directions
    assert directions.shape[1] == open_directions and (np.abs(directions[0]) > 0.99).all()
    assert np.sum(rows[0, : 1000 - facing] ** 2) < 0.05 * faked


def test_the_poor_normals_of_edges_do_not_move_the_centre_of_a_ring():
    rng = np.random.default_rng(0)
    bearings, on_wall = rng.uniform(0, 2 * np.pi, 1000), np.arange(1000) < 600
    outward = np.array([np.cos(bearings), np.sin(bearings), np.zeros(1000)])
    points = np.zeros((4, 1000), np.float32)
    points[:3] = outward * np.where(on_wall, 15, rng.uniform(0, 15, 1000)) - [[6], [0], [0]]
    points[2] = on_wall * rng.uniform(0, 4, 1000)
    planes = np.zeros((9, 1000), np.float32)
    planes[3:6] = np.where(on_wall, outward, [[0], [0], [1]])
    planes[3:6, :100] += rng.normal(0, 0.15, (3, 100))
    planes[pairs.THICKNESS, :100] = 0.1
    rows = pairs.linearize(np.eye(4), points, planes, 0.02)
    (direction,) = remove_degenerate(rows, points).directions.T
    centre_m = np.cross(direction[3:], direction[:3]) / np.sum(direction[3:] ** 2)
    assert centre_m[:2] == pytest.approx([-6, 0], abs=0.01)
    assert direction @ rows[:6] == pytest.approx(0, abs=1e-5)


def test_deskewing_matches_scipy(scene):
    twist = np.array([9, -2, 1, 0.5, -1, 2])
    points, times_s = scene[0][:3].T, scene[0][3, :, None].astype(float)
    expected = Rotation.from_rotvec(times_s * twist[3:]).apply(points) + times_s * twist[:3]
    assert pytest.approx(expected, abs=1e-3) == pairs.deskew(scene[0], twist)[:3].T


def test_exponential_coordinates_match_the_matrix_exponential():
    steps = np.random.default_rng(0).uniform(-1.7, 1.7, (20, 6)) * np.logspace(-7, 0, 20)[:, None]
    for step, pose in zip(steps, se3.exp(steps), strict=True):
        generator = np.zeros((4, 4))
        generator[:3] = np.column_stack([se3.cross_matrix(step[3:]), step[:3]])
        assert pose == pytest.approx(expm(generator), abs=1e-9)
    assert se3.log(se3.exp(steps)) == pytest.approx(steps, abs=1e-8)
    move = se3.exp(steps[-1:])[0]
    for step, pose in zip(steps, move @ se3.exp(steps), strict=True):
        assert se3.between(move, pose) == pytest.approx(step, abs=1e-8)
    carried = move @ se3.exp(steps @ se3.transport(move).T)
    assert carried == pytest.approx(se3.exp(steps) @ move, abs=1e-8)


def test_thinning_drops_bad_returns_with_their_times_and_spreads_the_rest():
    rng = np.random.default_rng(2)
    points = np.vstack([rng.normal(3, 0.1, (20_000, 3)), rng.uniform(5, 50, (300, 3))])
    points[:400] = np.repeat([[np.nan, 1, 1], [np.inf, 1, 1], [0, 0, 0], [500, 0, 0]], 100, axis=0)
    scan = Scan(0.0, points, np.nan_to_num(points[:, 0], posinf=9) / 100)
    kept = thin([(scan, np.eye(4))], Config()).points
    assert np.isfinite(kept).all() and 2 < kept[:3].min() < kept.max() < 50
    assert kept[3] == pytest.approx(kept[0] / 100)
    assert np.sum(kept[0] > 5) > 270
