import numpy as np
import pytest
from scipy.linalg import logm
from scipy.optimize import least_squares

from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.localization import se3
from spf_localization.survey.building.pose_graph import Edge, Edges, Sightings, solved

STD = np.array([0.05, 0.02, 0.03, 0.004, 0.006, 0.01])
COVARIANCE = np.diag(STD**2)


def ring(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    x, y, wave = 20 * np.cos(angles), 20 * np.sin(angles), np.sin(2 * angles)
    return pose_from_xyz_rpy(np.column_stack([x, y, wave, wave / 5, -wave / 7, angles]))


def measured(truth, pairs, rng):
    return [
        Edge(a, b, se3.moved(invert(truth[a]) @ truth[b], STD * rng.normal(size=6)), COVARIANCE)
        for a, b in pairs
    ]


def miss(T_expected, T_found):
    """By the matrix logarithm, and so apart from `se3`."""
    m = logm(np.linalg.solve(T_expected, T_found)).real
    return np.array([*m[:3, 3], m[2, 1], m[0, 2], m[1, 0]])


def test_the_solution_is_that_of_dense_least_squares():
    truth, rng = ring(5), np.random.default_rng(0)
    listed = measured(truth, [(0, 1), (1, 2), (3, 2), (3, 4), (0, 4), (1, 3)], rng)
    edges = Edges(5, listed)
    poses = solved(edges.projected(0).T_root_node, edges, np.zeros(6, bool))
    poses = invert(poses[0]) @ poses

    def residuals(steps):
        moved = poses @ se3.exp(np.vstack([np.zeros(6), steps.reshape(-1, 6)]))
        return np.hstack([miss(moved[a] @ move, moved[b]) / STD for a, b, move, _ in listed])

    before = residuals(np.zeros(24))
    assert before @ before > 3
    assert before @ before - 2 * least_squares(residuals, np.zeros(24), max_nfev=2).cost < 0.01


def test_a_projection_has_the_spread_of_sampled_chains():
    truth, rng = ring(8), np.random.default_rng(1)
    # Edges run both ways, node 7 has none, and the edge from 0 to 6 is too unsure to be taken.
    pairs = [(0, 1), (2, 1), (2, 3), (3, 4), (5, 4), (5, 6)]
    useless = Edge(0, 6, np.eye(4), 1e4 * COVARIANCE)
    runs = [Edges(8, [*measured(truth, pairs, rng), useless]).projected(6) for _ in range(400)]
    assert runs[0].are_linked.tolist() == [True] * 7 + [False]
    errors = se3.log(np.array([run.T_root_node[0] @ invert(truth[0]) @ truth[6] for run in runs]))
    whitened = errors @ np.linalg.cholesky(np.linalg.inv(runs[0].covariances[0]))
    np.testing.assert_allclose(whitened.T @ whitened / len(runs), np.eye(6), atol=0.2)


def test_a_false_closure_and_a_false_fix_hardly_pull():
    truth, rng, nodes = ring(40), np.random.default_rng(2), np.arange(40)
    edges = Edges(40, measured(truth, [(n, (n + 1) % 40) for n in nodes], rng))
    antenna = np.tile([0.5, 0, 1, 1], (40, 1))
    fixes_m = np.einsum("nij,nj->ni", truth[:, :3], antenna)
    fixes_m[10:14] += 15
    fixes = Sightings(nodes, antenna, fixes_m, np.tile(np.eye(3), (40, 1, 1)), np.ones(40))
    start = truth[0] @ edges.projected(0).T_root_node
    edges = edges.plus(Edge(5, 25, np.eye(4), COVARIANCE))

    def worst_m(are_doubted):
        return abs(solved(start, edges, are_doubted, [fixes]) - truth)[:, :3, 3].max()

    assert worst_m(np.arange(41) == 40) == pytest.approx(0, abs=0.3)
    assert worst_m(np.zeros(41, bool)) > 5
