"""Rigid ICP from many poses at once, each with its own correspondences on the prior map."""

import math
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import centre, inverse, plus, product, put, scaled, solve, transposed
from spf_localization.localization import se3
from spf_localization.localization.registration import pairs
from spf_localization.localization.registration.surfels import surfel_planes
from spf_localization.mapping.grid import NearestGrid, look_up
from spf_localization.mapping.point_map import PointMap

# Poses this close have met, and repel each other no further.
_TOUCHING = np.repeat([0.1, 0.01], 3) ** 2
_WHOLE = slice(0, 4)


class Schedule(NamedTuple):
    """How the poses descend. Its numbers are floats, and its arrays contiguous."""

    # The noise that each step assumes, and that for counting the inliers at the end.
    noises_m: np.ndarray
    inlier_m: float
    # A robust cost is flatter than its Gauss-Newton matrix, so that a plain step falls short.
    gain: float
    # What is added to each step's curvature, and the precision of a prior at no move.
    damping: np.ndarray
    precision: np.ndarray
    point_weight: float = 1.0
    # The poses repel each other while the noise is above this.
    repelling_m: float = math.inf
    # No step is longer than this many times the noise.
    max_step_std: float = math.inf


def descended(
    point_map: PointMap,
    T_local_base: np.ndarray,
    points: np.ndarray,
    schedule: Schedule,
    moves: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 4, 4) moves from a pose after ICP, and how many of the (4, M) points each then fits."""
    grids = (point_map.fine, point_map.coarse)
    return _descend(T_local_base, moves.copy(), points, *grids, point_map.surfels, schedule)


@compiled
def _descend(
    T_local_base: np.ndarray,
    moves: np.ndarray,
    points: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
    schedule: Schedule,
) -> tuple[np.ndarray, np.ndarray]:
    inliers = np.empty(len(moves))
    for stage in range(len(schedule.noises_m) + 1):
        is_last = stage == len(schedule.noises_m)
        noise_m = schedule.inlier_m if is_last else schedule.noises_m[stage]
        forces, stiffness = _forces(se3.log(moves), schedule, noise_m > schedule.repelling_m)
        for n in range(len(moves)):
            pose = product(T_local_base, moves[n])
            placed = pairs.transform(pose, points)
            planes = surfel_planes(placed, look_up(fine, coarse, placed), surfels, fine.cell_m)
            paired = pairs.linearize(pose, points, planes, noise_m)
            if is_last:
                inliers[n] = pairs.count_inliers(paired, planes, noise_m)[0]
                continue
            hessian, gradient = pairs.normal_equations(paired, 6)
            for i in range(6):
                forces[n, i] -= schedule.point_weight * gradient[i]
            step = solve(plus(stiffness, schedule.point_weight / schedule.gain, hessian), forces[n])
            length_m = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
            for i in range(6):
                step[i] /= max(length_m / (schedule.max_step_std * noise_m), 1.0)
            put(moves[n], _WHOLE, _WHOLE, se3.moved(moves[n], step))
    return moves, inliers


@compiled
def _forces(steps: np.ndarray, schedule: Schedule, repels: bool) -> tuple[np.ndarray, np.ndarray]:
    """The prior's pull and the repulsion on each of (N, 6) steps, and the curvature they add."""
    forces = scaled(-1.0, product(steps, schedule.precision))
    if not repels:
        return forces, schedule.damping
    # The linear kernel's. It cancels the prior's pull wherever the scan says nothing.
    centre(steps)
    spread = scaled(1 / len(steps), product(transposed(steps), steps))
    for i in range(6):
        spread[i, i] += _TOUCHING[i]
    crowding = inverse(spread)
    return plus(forces, 1.0, product(steps, crowding)), plus(schedule.damping, 1.0, crowding)
