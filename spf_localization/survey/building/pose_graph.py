"""A pose graph: measured moves between poses, and what gravity and GNSS say of single ones.

Errors are in exponential coordinates along the base's axes, as in `localization.se3`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve

from spf_localization.geometry import invert, invert_poses
from spf_localization.jit import compiled
from spf_localization.linalg import product, sandwich
from spf_localization.localization import se3
from spf_localization.localization.registration.icp import METRES

# The 99.9 % regions of three and of six dimensions, as squared Mahalanobis distances.
GATE_3D, GATE_6D = 16.3, 22.5
_MAX_ITERATIONS = 20
_CONVERGED = 1e-2
# The stiffness, per metre and radian, that holds a graph which nothing else holds in place.
_GAUGE = np.repeat([1e-3, 10.0], 3)


class Edge(NamedTuple):
    """A measured `T_first_second` of two nodes. The covariance is along the second's axes."""

    first: int
    second: int
    T_first_second: np.ndarray
    covariance: np.ndarray


class Sightings(NamedTuple):
    """Vectors that N nodes have along their own axes, and what they are in the world."""

    nodes: np.ndarray
    # (N, 4): a last entry of 1 for a point, such as an antenna, and of 0 for a direction.
    vectors_base: np.ndarray
    vectors_world: np.ndarray
    # (N, 3, 3), along the world's axes: of one alone, as a gate takes it.
    covariances: np.ndarray
    # The share of an independent measurement that each is worth.
    shares: np.ndarray

    def misses(self, poses: np.ndarray) -> np.ndarray:
        """The (N, 3) residuals under the nodes' poses."""
        placed = np.einsum("nij,nj->ni", poses[self.nodes, :3], self.vectors_base)
        return placed - self.vectors_world

    def distances2(self, poses: np.ndarray) -> np.ndarray:
        """The residuals' squared Mahalanobis lengths."""
        return lengths2(self.misses(poses), np.linalg.inv(self.covariances))


class Projection(NamedTuple):
    """Every node as seen from one, along the surest way between them."""

    T_root_node: np.ndarray
    # Of the root's pose relative to each node, along the root's axes.
    covariances: np.ndarray
    are_linked: np.ndarray


class Edges:
    """A growing set of edges between `count` nodes, in arrays."""

    def __init__(self, count: int, edges: Sequence[Edge] = ()) -> None:
        self.count = count
        self.ends = np.array([edge[:2] for edge in edges], int).reshape(-1, 2)
        self.moves = np.array([edge.T_first_second for edge in edges]).reshape(-1, 4, 4)
        self.covariances = np.array([edge.covariance for edge in edges]).reshape(-1, 6, 6)

    def __len__(self) -> int:
        return len(self.ends)

    def plus(self, *edges: Edge) -> "Edges":
        """The set with more edges at its end."""
        more = Edges(self.count, edges)
        for name in ("ends", "moves", "covariances"):
            setattr(more, name, np.concatenate([getattr(self, name), getattr(more, name)]))
        return more

    def only(self, are_kept: np.ndarray) -> "Edges":
        """The set of some of the edges."""
        fewer = Edges(self.count)
        fewer.ends, fewer.moves = self.ends[are_kept], self.moves[are_kept]
        fewer.covariances = self.covariances[are_kept]
        return fewer

    def parts(self) -> np.ndarray:
        """For each node, the number of the connected part that it is in."""
        return connected_components(self._matrix(np.ones(len(self))), directed=False)[1]

    def misses(self, poses: np.ndarray) -> np.ndarray:
        """The (N, 6) residuals under the nodes' poses."""
        first, second = self.ends.T
        return se3.log(invert(poses[first] @ self.moves) @ poses[second])

    def projected(self, root: int) -> Projection:
        """The graph from one node. No pose need be solved for, and a loop helps at once."""
        costs = np.einsum("nii,i->n", self.covariances, METRES**2)
        # Of two edges between the same nodes, the surer one stands for both.
        order = np.argsort(costs, kind="stable")
        keys, firsts = np.unique(self._keys(*self.ends[order].T), return_index=True)
        rows = order[firsts]
        ways, parents = dijkstra(self._matrix(costs, rows), False, root, return_predecessors=True)
        are_linked = np.isfinite(ways)
        nodes = np.argsort(ways, kind="stable")[1 : are_linked.sum()]
        rows = rows[np.searchsorted(keys, self._keys(nodes, parents[nodes]))]
        poses, covariances = np.tile(np.eye(4), (self.count, 1, 1)), np.zeros((self.count, 6, 6))
        _spread_out(nodes, rows, self.ends, self.moves, self.covariances, poses, covariances)
        return Projection(poses, covariances, are_linked)

    def _keys(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(a, b) * self.count + np.maximum(a, b)

    def _matrix(self, costs: np.ndarray, rows: np.ndarray | slice = slice(None)) -> sparse.spmatrix:
        ends = tuple(self.ends[rows].T.astype(np.int32))
        return sparse.csr_matrix((costs[rows], ends), (self.count, self.count))


def adjoints(T_new_old: np.ndarray) -> np.ndarray:
    """The (N, 6, 6) matrices that take a pose's error along the old axes to the new."""
    matrices = np.zeros((len(T_new_old), 6, 6))
    matrices[:, :3, :3] = matrices[:, 3:, 3:] = T_new_old[:, :3, :3]
    matrices[:, :3, 3:] = _cross_matrices(T_new_old[:, :3, 3]) @ T_new_old[:, :3, :3]
    return matrices


def solved(
    poses: np.ndarray,
    edges: Edges,
    are_doubted: np.ndarray,
    sightings: Sequence[Sightings] = (),
) -> np.ndarray:
    """The likeliest (N, 4, 4) poses, by Gauss-Newton from these.

    Doubted edges have a Cauchy loss and sightings a Geman-McClure one: a wrong one hardly pulls.
    """
    if not len(edges):
        return poses
    precisions = np.linalg.inv(edges.covariances)
    gauge = np.zeros((edges.count, 6))
    gauge[np.unique(edges.parts(), return_index=True)[1]] = _GAUGE
    for _ in range(_MAX_ITERATIONS):
        misses = edges.misses(poses)
        weights = 1 / (1 + are_doubted * lengths2(misses, precisions) / GATE_6D)
        first, second = edges.ends.T
        by_first = -adjoints(invert(poses[second]) @ poses[first])
        slopes = [(first, by_first), (second, np.broadcast_to(np.eye(6), by_first.shape))]
        terms = [_whitened(misses, weights[:, None, None] * precisions, slopes, edges.count)]
        terms += [_sighted(poses, each) for each in sightings if len(each.nodes)]
        jacobian = sparse.vstack([matrix for matrix, _ in terms]).tocsr()
        gradient = jacobian.T @ np.concatenate([residuals for _, residuals in terms])
        hessian = (jacobian.T @ jacobian + sparse.diags(gauge.ravel())).tocsc()
        step = -spsolve(hessian, gradient, permc_spec="MMD_AT_PLUS_A")
        poses = poses @ se3.exp(step.reshape(-1, 6))
        if -step @ gradient < _CONVERGED:
            break
    return poses


def _sighted(poses: np.ndarray, sightings: Sightings) -> tuple[sparse.spmatrix, np.ndarray]:
    misses, precisions = sightings.misses(poses), np.linalg.inv(sightings.covariances)
    weights = sightings.shares / (1 + lengths2(misses, precisions) / GATE_3D) ** 2
    vectors, rotations = sightings.vectors_base, poses[sightings.nodes, :3, :3]
    by_turn = -rotations @ _cross_matrices(vectors[:, :3])
    slopes = [(sightings.nodes, np.concatenate([rotations * vectors[:, 3:, None], by_turn], 2))]
    return _whitened(misses, weights[:, None, None] * precisions, slopes, len(poses))


def _whitened(
    misses: np.ndarray,
    precisions: np.ndarray,
    slopes: list[tuple[np.ndarray, np.ndarray]],
    count: int,
) -> tuple[sparse.spmatrix, np.ndarray]:
    """The Jacobian and the residuals in standard deviations. A slope is by one node of each row."""
    roots = np.linalg.cholesky(precisions).transpose(0, 2, 1)
    shape, firsts = (misses.size, 6 * count), np.arange(len(misses) + 1)
    blocks = (sparse.bsr_matrix((roots @ each, nodes, firsts), shape) for nodes, each in slopes)
    return sum(block.tocsr() for block in blocks), np.einsum("nij,nj->ni", roots, misses).ravel()


@compiled
def _spread_out(
    nodes: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
    moves: np.ndarray,
    edge_covariances: np.ndarray,
    poses: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Fill in each node's pose and covariance by its edge, from a node that is filled in."""
    for n in range(len(nodes)):
        node, row = nodes[n], rows[n]
        parent = ends[row, 0] + ends[row, 1] - node
        move = moves[row] if ends[row, 1] == node else _inverse(moves[row])
        pose = product(poses[parent], move)
        for i in range(16):
            poses[node, i // 4, i % 4] = pose[i // 4, i % 4]
        own = sandwich(se3.transport(_inverse(poses[ends[row, 1]])), edge_covariances[row])
        for i in range(36):
            covariances[node, i // 6, i % 6] = (
                covariances[parent, i // 6, i % 6] + own[i // 6, i % 6]
            )


@compiled
def _inverse(pose: np.ndarray) -> np.ndarray:
    return invert_poses(pose.reshape(1, 4, 4))[0]


def lengths2(misses: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The squared Mahalanobis lengths of (N, D) residuals."""
    return np.einsum("ni,nij,nj->n", misses, precisions, misses)


def _cross_matrices(vectors: np.ndarray) -> np.ndarray:
    return np.cross(np.eye(3), vectors[:, None])
