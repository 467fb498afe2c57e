"""A scan's likelihood at the particles, which are steps from the predicted pose."""

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import (
    applied,
    block,
    inverse,
    inverse_root,
    plus,
    product,
    scaled,
    transposed,
)
from spf_localization.localization.registration.icp import (
    Registration,
    as_predicted,
)
from spf_localization.localization.registration.noise import NoiseModel
from spf_localization.localization.registration.pairs import (
    OFF_EDGE2,
    POSE,
    RESIDUAL,
    TIME,
    TWIST,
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
        self._twist_prior, self._twist_by_pose, self.curvature = _without_twist(
            found.prior, found.point_weight, found.final.hessian
        )

    def __call__(self, steps: np.ndarray) -> Evaluation:
        found, cost, gradient = self._found, np.empty(len(steps)), np.empty((len(steps), 6))
        steps = np.ascontiguousarray(steps)

        def work(part: slice) -> None:
            _robust_costs(
                found.final.pairs,
                found.point_weight,
                found.final.correction,
                found.correction,
                self._twist_by_pose,
                self._twist_prior,
                steps[part],
                cost[part],
                gradient[part],
            )

        in_slices(work, len(steps), found.final.pairs.shape[1] // 4, self._threads)
        return Evaluation(cost, gradient, self.curvature)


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
def _without_twist(
    prior: np.ndarray, weight: float, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminates the twist from the likelihood of pose and twist.

    Returns the twist's prior given the pose, as a quadratic form in both; how the best twist
    changes with the pose; and the curvature in the pose that is left.
    """
    # The last rows of a whitening matrix whiten what the first entries do not explain.
    unexplained = inverse_root(prior)[6:]
    twist_prior = product(transposed(unexplained), unexplained)
    hessian = plus(twist_prior, weight, hessian)
    mixed = block(hessian, TWIST, POSE)
    by_pose = scaled(-1.0, product(inverse(block(hessian, TWIST, TWIST)), mixed))
    curvature = plus(block(hessian, POSE, POSE), 1.0, product(transposed(mixed), by_pose))
    return twist_prior, by_pose, curvature


@compiled
def _robust_costs(
    pairs: np.ndarray,
    weight: float,
    linearized: np.ndarray,
    optimum: np.ndarray,
    twist_by_pose: np.ndarray,
    twist_prior: np.ndarray,
    steps: np.ndarray,
    cost: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Fill in the Geman-McClure cost of each step with its best twist, and the gradient.

    The pairs were made at the correction `linearized`, and ICP ended at `optimum`.
    """
    count, f = pairs.shape[1], np.float32
    forces, state, change = np.empty(count, f), np.empty(12), np.empty(12, f)
    for n in range(len(steps)):
        for i in range(6):
            state[i], state[6 + i] = steps[n, i], optimum[6 + i]
            for j in range(6):
                state[6 + i] += twist_by_pose[i, j] * (steps[n, j] - optimum[j])
        for i in range(12):
            change[i] = state[i] - linearized[i]
        x, y, z, u, v, w, dx, dy, dz, du, dv, dw = change
        total = f(0)
        for k in range(count):
            t, residual = pairs[TIME, k], pairs[RESIDUAL, k]
            residual += pairs[0, k] * (x + dx * t) + pairs[1, k] * (y + dy * t)
            residual += pairs[2, k] * (z + dz * t) + pairs[3, k] * (u + du * t)
            residual += pairs[4, k] * (v + dv * t) + pairs[5, k] * (w + dw * t)
            distance2 = residual * residual + pairs[OFF_EDGE2, k]
            inlier = pairs[WIDTH2, k] / (pairs[WIDTH2, k] + distance2)
            total += pairs[WEIGHT, k] * distance2 * inlier
            forces[k] = residual * pairs[WEIGHT, k] * inlier * inlier
        cost[n], slope = 0.5 * weight * total, applied(twist_prior, state)
        for i in range(6):
            cost[n] += 0.5 * (state[i] * slope[i] + state[6 + i] * slope[6 + i])
            by_pose = by_twist = f(0)
            for k in range(count):
                by_pose += forces[k] * pairs[i, k]
                by_twist += forces[k] * pairs[i, k] * pairs[TIME, k]
            slope[i] += weight * by_pose
            slope[6 + i] += weight * by_twist
        for j in range(6):
            gradient[n, j] = slope[j]
            for i in range(6):
                gradient[n, j] += twist_by_pose[i, j] * slope[6 + i]
