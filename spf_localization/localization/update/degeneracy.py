"""A position that has grown uncertain along one axis, and the first surface that pins it again."""

import numpy as np

from spf_localization.localization.belief.inspection import passes_through
from spf_localization.localization.inputs.thinning import Sweep
from spf_localization.localization.update.correspondences import NO_AXIS, place
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import SPACE, poses_of
from spf_localization.mapping.surfaces import NORMAL, PLANAR_ROUGHNESS, POSITION, ROUGHNESS
from spf_localization.stein.model import Mode

_OPEN_FROM_M, _FARTHEST_SLIDE_M = 0.12, 6.0
_FACING_COS = 0.7
_MOST_POINTS, _LEAST_HITS = 100, 4


def open_axis(prior: Mode) -> tuple[float, float, float]:
    """The long axis of a long, thin position covariance; otherwise `NO_AXIS`."""
    if prior.covariance[:3, :3].trace() < _OPEN_FROM_M**2:
        return NO_AXIS
    variances, axes = np.linalg.eigh(prior.covariance[:3, :3])
    x, y, z = axes[:, 2].tolist()
    return (x, y, z) if variances[2] > 4 * variances[1] else NO_AXIS


def slide(matcher: Matcher, sweep: Sweep, state: np.ndarray, prior: Mode) -> np.ndarray:
    """Try the whole axis: a misplaced end wall is nearer to the side walls than to itself."""
    point_map, axis = matcher.point_map, np.array(matcher.open_axis)
    voxel_m, placed = point_map.voxel_m, place(state, sweep.points)
    facing, across_m, _ = _against_map(matcher, placed)
    telling = np.flatnonzero(facing | (across_m > voxel_m))
    if len(telling) < _LEAST_HITS:
        return state
    placed = placed[:, telling[:: 1 + len(telling) // _MOST_POINTS]]

    variance = axis @ prior.covariance[:3, :3] @ axis
    reach = int(min(4 * np.sqrt(variance), _FARTHEST_SLIDE_M) / (voxel_m / 2))
    shifts_m = voxel_m / 2 * np.array(sorted(range(-reach, reach + 1), key=abs))
    tried = (placed[:, None] + np.outer(axis, shifts_m)[:, :, None]).astype(np.float32, order="C")
    facing, across_m, distance_m = _against_map(matcher, tried.reshape(3, -1))
    hits = (facing & (across_m < voxel_m / 2) & (distance_m < 2 * voxel_m)).reshape(tried.shape[1:])
    counts, sensor = hits.sum(axis=1), sweep.sensor_at(poses_of(state))
    for i in np.flatnonzero(counts >= max(_LEAST_HITS, counts.max() / 3)):
        # The far face of a wall fits as well as the near one, but cannot be seen.
        ends = np.ascontiguousarray(tried[:, i, hits[i]])
        counts[i] -= passes_through(point_map, sensor + shifts_m[i] * axis, ends, voxel_m).sum()
    if counts.max() < _LEAST_HITS + 2 * counts[0]:
        return state
    # The rest of the state follows the position, as the prior correlates them.
    along = prior.covariance[:, :3] @ axis / variance
    return SPACE.retract(state[None], shifts_m[counts.argmax()] * along[None])[0]


def _against_map(matcher: Matcher, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each point's surface faces along the axis, and how far its plane and surfel are."""
    ids = matcher.nearest(placed)
    found = matcher.point_map.surfels.take(ids, axis=0)
    gaps = placed.T - found[:, POSITION]
    facing = np.abs(found[:, NORMAL] @ matcher.open_axis) > _FACING_COS
    facing &= (ids >= 0) & (found[:, ROUGHNESS] < PLANAR_ROUGHNESS)
    across_m = np.where(ids < 0, np.inf, np.abs(np.einsum("ij,ij->i", gaps, found[:, NORMAL])))
    return facing, across_m, np.sqrt(np.einsum("ij,ij->i", gaps, gaps))
