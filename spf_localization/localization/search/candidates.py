"""The fine stages: refines the lattice's poses, and keeps the distinct ones that fit best."""

import math
from collections.abc import Generator, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.registration.pairs import (
    transform,
)
from spf_localization.localization.registration.swarm import Schedule, descended
from spf_localization.localization.scoring.evidence import MODEL
from spf_localization.localization.scoring.point_classes import (
    BEHIND_M,
    COLUMNS,
    GROUND,
    ON,
    SHORT,
    THROUGH,
    count_classes,
)
from spf_localization.localization.scoring.view import View
from spf_localization.localization.search.lattice import best_placings
from spf_localization.localization.search.levelling import Levelling
from spf_localization.localization.update.nearness import distinct
from spf_localization.mapping.point_map import PointMap
from spf_localization.mapping.rays import cast
from spf_localization.threads import in_turns

# Poses taken in, scan points used, and the noise assumed at each Gauss-Newton step.
_STAGES = (
    (1000, 100, (0.6, 0.5)),
    (300, 150, (0.5, 0.4, 0.3, 0.25)),
    (80, 400, (0.4, 0.3, 0.2, 0.15, 0.1, 0.1)),
)
_CLASSIFIED = 48
_MIN_OVERSHOOTS = 3
_POSES_PER_SLICE = 50
_DISTRICT_M = 100.0
_DISTRICTS_PER_SLICE = 6
_INLIER_M = 0.25
# Keeps a step from running along a direction that the scan leaves open.
_DAMPING = np.diag([2.0] * 3 + [200.0] * 3)
_GAIN = 1.3


class Candidates(NamedTuple):
    """(N, 4, 4) distinct poses, and the counts of the view's classes under each."""

    poses: np.ndarray
    counts: np.ndarray


def joined(parts: list[Candidates]) -> Candidates:
    """The distinct candidates of several searches of one view."""
    if len(parts) == 1:
        return parts[0]
    return best_first(Candidates(*map(np.concatenate, zip(*parts, strict=True))))


def best_first(found: Candidates) -> Candidates:
    """The candidates by score. Of those that ended at the same place, only the best is kept."""
    poses, counts = found
    order = np.argsort(-MODEL.scores(counts), kind="stable")
    kept = order[distinct(poses[order], len(poses))]
    return Candidates(poses[kept], counts[kept])


def stands_near(
    point_map: PointMap, position_m: np.ndarray, radius_m: float, up: np.ndarray | None = None
) -> np.ndarray:
    """The stands round a position, on every floor along `up`, which is by default the map's."""
    up = point_map.up if up is None else up
    stands, position_m = point_map.stands, position_m.astype(np.float32)
    # A city has a million, so one level axis sifts them first.
    for axis in np.flatnonzero(up == 0)[:1]:
        stands = stands[np.abs(stands[:, axis] - position_m[axis]) <= radius_m]
    gaps = stands[:, :3] - position_m
    distances2 = np.einsum("ij,ij->i", gaps, gaps) - (gaps @ up.astype(np.float32)) ** 2
    return stands[distances2 < radius_m**2]


def find_candidates(
    point_map: PointMap,
    view: View,
    stands: np.ndarray,
    ways: list[Levelling],
    guesses: np.ndarray,
    threads: int = 1,
) -> Generator[None, None, Candidates]:
    """The places that fit a view, from the stands and any guessed poses. Yields between slices."""
    poses = guesses.copy()
    for levelling in ways if len(stands) else ():
        count = min(_STAGES[0][0], 60 + len(stands) // 2)
        points_base = view.points[:3].T.astype(float)
        placings = yield from best_placings(
            point_map, stands, points_base, levelling, count, threads
        )
        poses = np.concatenate([poses, placings])
    for stage, (_, count, noises_m) in enumerate(_STAGES, 1):
        scores = np.empty(len(poses))
        work = partial(refine, point_map, points=subsample(view.points, count), noises_m=noises_m)
        parts = list(_slices(poses))
        results = in_turns(work, (poses[part] for part in parts), threads)
        for part, result in zip(parts, results, strict=True):
            poses[part], scores[part] = result
            yield
        # Guesses stay in front, so that they win ties.
        scores[: len(guesses)] = np.inf
        kept = _STAGES[stage][0] if stage < len(_STAGES) else _CLASSIFIED
        poses = poses[np.argsort(-scores, kind="stable")]
        poses = poses[distinct(poses, kept)]
        yield

    def classified(pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pose = _without_unmapped_floor(point_map, view, pose, ways[0])
        return _on_the_near_side(point_map, view, pose)

    counts = np.empty((len(poses), COLUMNS))
    for index, outcome in enumerate(in_turns(classified, poses, threads)):
        poses[index], counts[index] = outcome
        yield
    return Candidates(poses, counts)


def _without_unmapped_floor(
    point_map: PointMap, view: View, T_local_base: np.ndarray, floor: Levelling
) -> np.ndarray:
    """The pose, refined without the view's floor if the map lacks it. Walls draw that upwards."""
    on_floor = np.abs(floor.up @ view.points[:3] + floor.height_m) < _INLIER_M
    floor_points = view.points.compress(on_floor, axis=1)
    counts = count_classes(point_map, T_local_base, floor_points, floor_points[:3], False)
    if 2 * (counts[GROUND] + counts[ON]) >= counts[GROUND:].sum() or on_floor.all():
        return T_local_base
    points = subsample(view.points.compress(~on_floor, axis=1), _STAGES[-1][1])
    return refine(point_map, T_local_base[None], points, _STAGES[-1][2])[0][0]


def _on_the_near_side(
    point_map: PointMap, view: View, T_local_base: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pose and its classes, after a step back if ICP has matched a thing's far face."""
    counts = count_classes(point_map, T_local_base, *view.rays)
    if counts[THROUGH] < max(_MIN_OVERSHOOTS, counts[SHORT]):
        return T_local_base, counts
    rays = (transform(T_local_base, view.origins), transform(T_local_base, view.points))
    vectors = cast(point_map, *rays, BEHIND_M).overshoots_m
    vectors = vectors[vectors.any(axis=1)]
    if len(vectors) < _MIN_OVERSHOOTS:
        return T_local_base, counts
    agreeing = (cdist(vectors, vectors) < _INLIER_M).sum(axis=1)
    moved = T_local_base.copy()
    moved[:3, 3] -= vectors[agreeing.argmax()]
    points = subsample(view.points, _STAGES[-1][1])
    moved = refine(point_map, moved[None], points, _STAGES[-1][2][-3:])[0][0]
    other = count_classes(point_map, moved, *view.rays)
    return (moved, other) if MODEL.costs(other) < MODEL.costs(counts) else (T_local_base, counts)


def refine(
    point_map: PointMap, poses: np.ndarray, points: np.ndarray, noises_m: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Rigid ICP from each pose, and how many points then fit."""
    schedule = Schedule(
        np.array(noises_m, float), _INLIER_M, _GAIN, _DAMPING / _GAIN, np.zeros((6, 6))
    )
    return descended(point_map, np.eye(4), points, schedule, poses)


def _slices(poses: np.ndarray) -> Iterator[np.ndarray]:
    """The poses' indices in small sets, each of which reads only a small part of a large map."""
    districts = np.unique(poses[:, :3, 3] // _DISTRICT_M, axis=0, return_inverse=True)[1].ravel()
    for first in range(0, districts.max(initial=-1) + 1, _DISTRICTS_PER_SLICE):
        rows = np.flatnonzero((first <= districts) & (districts < first + _DISTRICTS_PER_SLICE))
        yield from np.array_split(rows, math.ceil(len(rows) / _POSES_PER_SLICE))
