"""The fine stages: refines the lattice's placings, and keeps the distinct ones that fit best."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.geometry import local, retract
from spf_localization.jit import compiled
from spf_localization.localization.belief.inspection import Inspection, inspect, mark
from spf_localization.localization.inputs.thinning import Sweep
from spf_localization.localization.inputs.timeline import Frame
from spf_localization.localization.search.lattice import best_placings
from spf_localization.localization.search.levelling import levellings
from spf_localization.localization.update.correspondences import NO_AXIS, pair, place
from spf_localization.localization.update.likelihood import costs_and_gradients, gauss_newton
from spf_localization.localization.update.state import DIMENSION, states_at
from spf_localization.mapping.grid import NearestGrid, look_up
from spf_localization.mapping.point_map import PointMap
from spf_localization.stein.lbfgs import factorize, precondition

# Poses taken in, scan points used, and the noise assumed at each Gauss-Newton step.
_STAGES = (
    (1000, 100, (0.6, 0.5)),
    (300, 150, (0.5, 0.4, 0.3, 0.25)),
    (80, 400, (0.4, 0.3, 0.2, 0.15, 0.1, 0.1)),
)
_INSPECTED = 40
_POSES_PER_SLICE = 50
_SAME_PLACE_M, _SAME_HEADING_RAD = 0.7, 0.1
# Keeps a step from running along a direction that the scan leaves open.
_DAMPING = np.diag([2.0] * 3 + [200.0] * 3)


class Candidate(NamedTuple):
    """A place that fits the scan."""

    T_local_base: np.ndarray
    inspection: Inspection


def same_place(T_local_base: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the other poses would converge to this one."""
    gaps = local(T_local_base, others) ** 2
    near = gaps[..., :3].sum(axis=-1) < _SAME_PLACE_M**2
    return near & (gaps[..., 3:].sum(axis=-1) < _SAME_HEADING_RAD**2)


def stands_near(point_map: PointMap, position_m: np.ndarray, radius_m: float) -> np.ndarray:
    """The stands round a position, on every floor."""
    gaps = point_map.stands[:, :2] - position_m[:2].astype(np.float32)
    return point_map.stands[np.einsum("ij,ij->i", gaps, gaps) < radius_m**2]


def find_candidates(
    point_map: PointMap,
    frame: Frame,
    stands: np.ndarray,
    way_up: int = 0,
    guesses: np.ndarray | None = None,
) -> Generator[None, None, list[Candidate]]:
    """Distinct places, best first, from the stands and any guessed poses. Yields between slices.

    `way_up` counts through the levellings, from the likeliest.
    """
    points = frame.sweep.points.copy()
    if frame.twist is not None:
        points[:3] = place(states_at(np.eye(4), frame.twist), points)
    points[3] = 0
    sweep = Sweep(points, frame.sweep.sensor_in_base_m)
    poses = guesses = np.empty((0, 4, 4)) if guesses is None else guesses
    if len(stands):
        points_base = points[:3].T.astype(float)
        ways = levellings(points_base, sweep.sensor_in_base_m)
        levelling = ways[way_up % len(ways)]
        count = min(_STAGES[0][0], 60 + len(stands) // 2)
        placings = yield from best_placings(point_map, stands, points_base, levelling, count)
        poses = np.concatenate([guesses, placings])
    for stage, (_, count, noises_m) in enumerate(_STAGES, 1):
        scores = np.empty(len(poses))
        for start in range(0, len(poses), _POSES_PER_SLICE):
            part = slice(start, start + _POSES_PER_SLICE)
            poses[part], scores[part] = refine(
                point_map, poses[part], sweep.thinned(count), noises_m
            )
            yield
        # Guesses stay in front, so that they win ties.
        scores[: len(guesses)] = np.inf
        kept = _STAGES[stage][0] if stage < len(_STAGES) else _INSPECTED
        poses = _distinct(poses[np.argsort(-scores, kind="stable")], kept)
        yield
    candidates = []
    for pose in poses:
        candidates.append(Candidate(pose, inspect(point_map, states_at(pose), sweep)))
        yield
    return sorted(candidates, key=lambda candidate: -candidate.inspection.marks.sum())


def refine(
    point_map: PointMap, poses: np.ndarray, points: np.ndarray, noises_m: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Rigid ICP from each pose, and how many points then fit."""
    scan = (points, point_map.fine, point_map.coarse, point_map.surfels)
    for noise_m in noises_m:
        gradient, curvature, _ = _evaluate(states_at(poses), *scan, noise_m)
        poses = retract(poses, precondition(factorize(curvature + _DAMPING), -1.3 * gradient))
    return poses, _evaluate(states_at(poses), *scan, 0.0)[2]


def _distinct(poses: np.ndarray, count: int) -> np.ndarray:
    """The first `count` poses that are not the same place as an earlier one."""
    kept: list[int] = []
    covered = np.zeros(len(poses), bool)
    tree = cKDTree(poses[:, :3, 3])
    for index, near in enumerate(tree.query_ball_point(tree.data, _SAME_PLACE_M)):
        if not covered[index] and len(kept) < count:
            kept.append(index)
            if len(near) > 1:
                covered[near] |= same_place(poses[index], poses[near])
    return poses[kept]


@compiled
def _evaluate(
    states: np.ndarray,
    points: np.ndarray,
    fine: NearestGrid,
    coarse: NearestGrid,
    surfels: np.ndarray,
    noise_m: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pose's gradient and curvature or, for no noise, only its score."""
    count = len(states)
    gradients, curvatures, scores = np.zeros((count, 6)), np.zeros((count, 6, 6)), np.zeros(count)
    cost, gradient = np.empty(1), np.empty((1, DIMENSION))
    for n in range(count):
        placed = place(states[n], points)
        ids = look_up(fine, coarse, placed)
        if noise_m == 0:
            scores[n] = mark(placed, ids, surfels, np.zeros(3), fine.cell_m)[0].sum()
            continue
        pairs = pair(states[n], placed, ids, surfels, fine.cell_m, noise_m, NO_AXIS)
        costs_and_gradients(states[n], points, pairs, 1.0, states[n : n + 1], cost, gradient)
        curvature = gauss_newton(states[n], points, pairs, 1.0)
        for i in range(6):
            gradients[n, i] = gradient[0, i]
            for j in range(6):
                curvatures[n, i, j] = curvature[i, j]
    return gradients, curvatures, scores
