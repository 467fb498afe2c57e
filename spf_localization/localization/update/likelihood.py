"""A scan's likelihood at the particles, which are steps from the predicted pose."""

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import inverse_any, solve_any
from spf_localization.localization.registration.icp import (
    Registration,
    as_predicted,
)
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import (
    OFF_EDGE2,
    RESIDUAL,
    TIME,
    WEIGHT,
    WIDTH2,
)
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.stein.model import Evaluation
from spf_localization.threads import in_slices


class SharedPairs:
    """The likelihood with one registration's correspondences.

    Along observed directions the particles lie closer than a voxel, and along the others the
    scan looks the same from everywhere. Each particle deskews with the twist that suits it best.
    """

    def __init__(self, found: Registration, threads: int = 1) -> None:
        self._found = found
        self._threads = threads
        # The twist's prior, given the pose, as a quadratic form in both.
        precision = inverse_any(found.prior)
        self._twist_prior = precision[:, 6:] @ solve_any(precision[6:, 6:], precision[6:])
        hessian = found.point_weight * found.final.hessian + self._twist_prior
        self._twist_by_pose = -solve_any(hessian[6:, 6:], hessian[6:, :6]).T
        self.curvature = hessian[:6, :6] + self._twist_by_pose @ hessian[6:, :6]

    def __call__(self, steps: np.ndarray) -> Evaluation:
        found = self._found
        twists = found.correction[6:] + (steps - found.correction[:6]) @ self._twist_by_pose
        states = np.hstack([steps, twists])
        changes = states - found.final.correction
        cost = np.empty(len(steps))
        gradient = np.empty((len(steps), 12))

        def work(part: slice) -> None:
            _robust_costs(found.final.pairs, changes[part], cost[part], gradient[part])

        in_slices(work, len(steps), found.final.pairs.shape[1] // 4, self._threads)
        prior_gradient = states @ self._twist_prior
        gradient = found.point_weight * gradient + prior_gradient
        return Evaluation(
            found.point_weight * cost + 0.5 * (states * prior_gradient).sum(axis=1),
            gradient[:, :6] + gradient[:, 6:] @ self._twist_by_pose.T,
            self.curvature,
        )


def own_pairs(
    surfaces: MapSurfaces,
    points: np.ndarray,
    T_local_predicted: np.ndarray,
    prior: np.ndarray,
    noise: NoiseModel,
    steps: np.ndarray,
) -> Evaluation:
    """The likelihood with a nearest-neighbour search for every particle, as in the paper."""
    effective_points = surfaces.config.effective_points
    each = []
    for step in steps:
        start = np.concatenate([step, np.zeros(6)])
        found = as_predicted(
            surfaces, points, T_local_predicted, prior, noise, effective_points, start
        )
        each.append(SharedPairs(found)(step[None]))
    cost, gradient, curvature = (np.array(part) for part in zip(*each, strict=True))
    return Evaluation(cost[:, 0], gradient[:, 0], curvature)


@compiled
def _robust_costs(
    pairs: np.ndarray, changes: np.ndarray, cost: np.ndarray, gradient: np.ndarray
) -> None:
    """The Geman-McClure cost of each (N, 12) change of pose and twist, and its gradient."""
    count = pairs.shape[1]
    forces = np.empty(count, np.float32)
    for n in range(len(changes)):
        for k in range(count):
            forces[k] = pairs[RESIDUAL, k]
        for i in range(6):
            by_pose, by_twist = np.float32(changes[n, i]), np.float32(changes[n, 6 + i])
            for k in range(count):
                forces[k] += pairs[i, k] * (by_pose + by_twist * pairs[TIME, k])
        total = np.float32(0)
        for k in range(count):
            distance2 = forces[k] * forces[k] + pairs[OFF_EDGE2, k]
            inlier = pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
            total += pairs[WEIGHT, k] * distance2 * inlier
            forces[k] *= pairs[WEIGHT, k] * inlier * inlier
        cost[n] = 0.5 * total
        for i in range(6):
            by_pose = by_twist = np.float32(0)
            for k in range(count):
                by_pose += forces[k] * pairs[i, k]
                by_twist += forces[k] * pairs[i, k] * pairs[TIME, k]
            gradient[n, i] = by_pose
            gradient[n, 6 + i] = by_twist
