"""Re-projection: an unlikely particle borrows a likelier one's pairs and follows their gradient."""

import numpy as np
from scipy.spatial import cKDTree

from spf_localization.geometry import retract
from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.registration.pairs import transform
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.mapping.surfaces import POSITION

_POINTS = 400
_POINTS_PER_PARTICLE = 150
_MAX_STEPS = 60
_CONVERGED = 1e-3


def borrowed_pairs(
    surfaces: MapSurfaces, T_local_donor: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scan points in the base frame and their map points, matched where the donor is.

    Matching has a fourth coordinate, the distance to the scan's centroid, which no turn changes.
    """
    placed = transform(T_local_donor, subsample(points, _POINTS))
    voxel_m = surfaces.point_map.voxel_m
    steps_m = voxel_m * np.hstack([np.eye(3), -np.eye(3)])
    around = (placed[:, None] + steps_m[..., None]).astype(np.float32)
    ids = np.unique(surfaces.nearest(np.hstack([placed, around.reshape(3, -1)])))
    points_map = surfaces.point_map.surfels[ids[ids >= 0], POSITION]
    points_scan = placed.T
    if not len(points_map):
        return np.empty((0, 3)), np.empty((0, 3))
    centroid = points_scan.mean(axis=0)

    def lifted(points: np.ndarray) -> np.ndarray:
        return np.column_stack([points, np.linalg.norm(points - centroid, axis=1)])

    distances_m, nearest = cKDTree(lifted(points_map)).query(lifted(points_scan))
    kept = distances_m <= max(np.median(distances_m), 2 * voxel_m)
    points_base = (points_scan[kept] - T_local_donor[:3, 3]) @ T_local_donor[:3, :3]
    return points_base, points_map[nearest[kept]].astype(float)


def reproject(
    surfaces: MapSurfaces,
    poses: np.ndarray,
    T_local_donor: np.ndarray,
    points: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """The poses after descending the donor's pairs; None if it has none to lend.

    Each takes its own sample of the pairs, so they end near the donor and not on it. One that
    has left the map, and has no pairs of its own, comes back the same way.
    """
    points_base, points_map = borrowed_pairs(surfaces, T_local_donor, points)
    if len(points_base) < 6:
        return None
    sample = rng.integers(len(points_base), size=(len(poses), _POINTS_PER_PARTICLE))
    sources, targets = points_base[sample], points_map[sample]
    source_mean, target_mean = sources.mean(axis=1), targets.mean(axis=1)
    sources, targets = sources - source_mean[:, None], targets - target_mean[:, None]
    # Point-to-point gradients and curvature depend on the pairs only through these moments.
    crossed, scatter = (np.einsum("nki,nkj->nij", sources, b) for b in (targets, sources))
    inertia = np.trace(scatter, axis1=1, axis2=2)[:, None, None] * 1.001 * np.eye(3) - scatter
    for _ in range(_MAX_STEPS):
        rotations = poses[:, :3, :3]
        turned = rotations @ crossed
        torque = (turned - turned.transpose(0, 2, 1))[:, (1, 2, 0), (2, 0, 1), None]
        turns = rotations @ np.linalg.solve(inertia, rotations.transpose(0, 2, 1) @ torque)
        shifts = target_mean - (rotations @ source_mean[..., None])[..., 0] - poses[:, :3, 3]
        steps = np.hstack([shifts, turns[..., 0]])
        poses = retract(poses, steps)
        if np.abs(steps).max() < _CONVERGED:
            break
    return poses
