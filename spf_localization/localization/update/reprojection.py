"""Re-projection: an unlikely particle borrows a likelier one's pairs and follows their gradient."""

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.geometry import retract
from spf_localization.localization.inputs.thinning import Sweep
from spf_localization.localization.update.correspondences import place
from spf_localization.localization.update.likelihood import Matcher
from spf_localization.localization.update.state import POSE, poses_of
from spf_localization.mapping.surfaces import POSITION

_POINTS, _POINTS_PER_PARTICLE = 400, 150
_MOST_STEPS, _SETTLED = 60, 1e-3


def borrowed_pairs(
    matcher: Matcher, donor: np.ndarray, sweep: Sweep
) -> tuple[np.ndarray, np.ndarray]:
    """Scan points in the base frame and their map points, matched where the donor state is.

    Matching has a fourth coordinate, the distance to the scan's centroid, which no turn changes.
    """
    placed = place(donor, sweep.thinned(_POINTS))
    voxel_m = matcher.point_map.voxel_m
    steps_m = voxel_m * np.hstack([np.eye(3), -np.eye(3)])
    around = (placed[:, None] + steps_m[..., None]).astype(np.float32)
    ids = np.unique(matcher.nearest(np.hstack([placed, around.reshape(3, -1)])))
    points_map, points_scan = matcher.point_map.surfels[ids[ids >= 0], POSITION], placed.T
    if not len(points_map):
        return np.empty((0, 3)), np.empty((0, 3))
    centroid = points_scan.mean(axis=0)

    def lifted(points: np.ndarray) -> np.ndarray:
        return np.column_stack([points, np.linalg.norm(points - centroid, axis=1)])

    distances_m, nearest = cKDTree(lifted(points_map)).query(lifted(points_scan))
    kept, pose = distances_m <= max(np.median(distances_m), 2 * voxel_m), poses_of(donor)
    return (points_scan[kept] - pose[:3, 3]) @ pose[:3, :3], points_map[nearest[kept]].astype(float)


def reproject(
    matcher: Matcher,
    particles: np.ndarray,
    donor: np.ndarray,
    sweep: Sweep,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """The particles after descending the donor's pairs; None if it has none to lend.

    Each takes its own sample of the pairs, so they end near the donor and not on it. One that
    has left the map, and has no pairs of its own, comes back the same way.
    """
    points_base, points_map = borrowed_pairs(matcher, donor, sweep)
    if len(points_base) < 6:
        return None
    sample = rng.integers(len(points_base), size=(len(particles), _POINTS_PER_PARTICLE))
    sources, targets = points_base[sample], points_map[sample]
    source_mean, target_mean = sources.mean(axis=1), targets.mean(axis=1)
    sources, targets = sources - source_mean[:, None], targets - target_mean[:, None]
    # Point-to-point gradients and curvature depend on the pairs only through these moments.
    crossed, scatter = (np.einsum("nki,nkj->nij", sources, b) for b in (targets, sources))
    inertia = np.trace(scatter, axis1=1, axis2=2)[:, None, None] * 1.001 * np.eye(3) - scatter
    poses = poses_of(particles).copy()
    for _ in range(_MOST_STEPS):
        rotations = poses[:, :3, :3]
        turned = rotations @ crossed
        torque = (turned - turned.transpose(0, 2, 1))[:, (1, 2, 0), (2, 0, 1), None]
        turns = rotations @ np.linalg.solve(inertia, rotations.transpose(0, 2, 1) @ torque)
        shifts = target_mean - (rotations @ source_mean[..., None])[..., 0] - poses[:, :3, 3]
        steps = np.hstack([shifts, turns[..., 0]])
        poses = retract(poses, steps)
        if np.abs(steps).max() < _SETTLED:
            break
    # Pairs say nothing of twist and scale, and the particle's own were learnt in the wrong place.
    moved = np.tile(donor, (len(particles), 1))
    moved[:, POSE] = poses.reshape(-1, 16)
    return moved
