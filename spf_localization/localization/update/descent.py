"""The wide update: each particle descends with its own correspondences, under the Stein update."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spf_localization.jit import compiled
from spf_localization.linalg import inverse
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.registration.swarm import Schedule, descended
from spf_localization.localization.update.cloud import MIN_SPANNING, ParticleCloud
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.threads import in_shares

# ICP finds its way from a prediction that misplaces a typical point by about this much: where the
# surfaces are mostly flat, and in foliage.
_FLAT_BASIN_M, BASIN_M = 0.5, 0.3
_POINTS = 100
# The last step's noise. Ends that lie closer than this differ only by chance.
FINEST_NOISE_M = 0.15
# The noise that each step assumes. The first reaches as far as the map's look-up does. Those above
# the prediction's own spread are left out: a blurred view can fit best far from the sharp one.
_NOISES_M = np.geomspace(1.2, FINEST_NOISE_M, 9)
# Below this noise the repulsion ends, in time for each particle to sink to its basin's bottom.
_SINKING_M = 0.3
_GAIN = 1.8
# No step is longer than this many times the noise: pairs say nothing of what lies farther, and the
# prior would sweep particles that see nothing into the prediction's basin.
_MAX_STEP_STD = 3.0
# Particles repel each other in groups of up to this many, so that threads need not wait for each
# other's steps. Half as many still span the six dimensions.
_GROUP = 2 * MIN_SPANNING + 1
# A particle is dead if it puts under this share of the best one's points on the map.
_LIVE_SHARE = 0.85
_DONORS = 3
# What a re-projected particle keeps of its offset. A wrong basin mostly has the right attitude.
_KEPT_OFFSET = np.repeat([0.7, 0.3], 3)


class Ends(NamedTuple):
    """(N, 6) steps from the predicted pose."""

    # Where the particles ended, those that fit best first.
    steps: np.ndarray
    # Where they had come to before any was re-projected: a fair sample of the basins.
    unaided: np.ndarray


def is_wide(cloud: ParticleCloud, points: np.ndarray, rough_share: float) -> bool:
    """Whether a prediction is wider than ICP's basin."""
    return _spread_m(cloud.covariance, points) > (BASIN_M if rough_share > 0.5 else _FLAT_BASIN_M)


@compiled
def _spread_m(covariance: np.ndarray, points: np.ndarray) -> float:
    """How far apart the particles put a typical one of (4, M) points."""
    total_m = 0.0
    for k in range(points.shape[1]):
        total_m += abs(points[0, k]) + abs(points[1, k]) + abs(points[2, k])
    return math.sqrt(se3.point_variance(covariance, (total_m / points.shape[1]) ** 2 / 2))


def descend(surfaces: MapSurfaces, cloud: ParticleCloud, points: np.ndarray, worth: float) -> Ends:
    """Let the predicted particles descend, re-project the dead ones, and let those descend again.

    The (4, M) points count as `worth` independent ones at most.
    """
    points = subsample(points, _POINTS)
    weight = min(worth / points.shape[1], 1.0)
    starts = cloud.offsets.copy()
    # The prediction itself is the likeliest start.
    starts[np.abs(starts).sum(axis=1).argmin()] = 0
    noises_m = _NOISES_M[max(_spread_m(cloud.covariance, points), BASIN_M) > _NOISES_M]
    precision = inverse(cloud.covariance)
    repelling_m = _SINKING_M if surfaces.config.repulsion else math.inf
    schedule = Schedule(
        noises_m, noises_m.item(-1), _GAIN, precision, precision, weight, repelling_m, _MAX_STEP_STD
    )
    anneal = partial(_anneal, surfaces, cloud, points, schedule)
    moves, inliers = anneal(se3.exp(starts))
    unaided = se3.log(moves)
    dead = inliers < _LIVE_SHARE * inliers.max()
    if surfaces.config.reprojection and dead.any():
        donors = moves[np.resize(np.argsort(-inliers)[:_DONORS], dead.sum())]
        moves[dead], inliers[dead] = anneal(donors @ se3.exp(starts[dead] * _KEPT_OFFSET))
    return Ends(se3.log(moves[np.argsort(-inliers, kind="stable")]), unaided)


def _anneal(
    surfaces: MapSurfaces,
    cloud: ParticleCloud,
    points: np.ndarray,
    schedule: Schedule,
    moves: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 4, 4) moves from the prediction after Stein steps on an ever sharper posterior.

    Also returns how many points each then puts on the map.
    """
    work = partial(descended, surfaces.point_map, cloud.T_local_base, points, schedule)
    groups = np.array_split(moves, math.ceil(len(moves) / _GROUP))
    ends, inliers = zip(*in_shares(work, groups, surfaces.config.threads), strict=True)
    return np.concatenate(ends), np.concatenate(inliers)
