"""Simulated surveys of the depot at known poses, and what each point of their maps really is."""

import numpy as np

from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.simulation import routes, traffic
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.site import BOX, CANOPY, TRUNK
from spf_localization.survey.scans import Fan, PlacedScans

DEPOT = traffic.depot()
WALK = routes.handheld(DEPOT, traffic.DEPOT_PATH_M, speed_m_s=1.6)
PASSERS_BY = [traffic.passer_by((-35, 8), (1.1, -0.05)), traffic.passer_by((16, -30), (0, 1))]
STORED_POINTS = 16_000


def walked(seconds, movers, lidar=None, **settings):
    return traffic.BusyRun(DEPOT, WALK, seconds, lidar or Lidar(32, 256), movers=movers, **settings)


def driven(seconds, movers, lidar, speed_m_s, height_m):
    route = routes.wheeled(DEPOT, traffic.DEPOT_PATH_M, speed_m_s)
    mount = pose_from_xyz_rpy([0, 0, height_m, 0, 0, 0])
    return traffic.BusyRun(DEPOT, route, seconds, lidar, T_base_sensor=mount, movers=movers)


def placed(run, store, error_m=0.0):
    """The run's scans, deskewed by the truth. With `error_m`, poses are that and 0.1 degree off."""
    rng = np.random.default_rng(0)
    poses = run.T_map_base(run.stamps_s)
    for index, stamp_s in enumerate(run.stamps_s):
        sweep = run.T_map_base(stamp_s + run.lidar.offsets_s())
        moves = invert(poses[index]) @ sweep @ run.T_base_sensor
        columns = run.scan(index).points_sensor.reshape(run.lidar.columns, -1, 3)
        points = columns @ moves[:, :3, :3].transpose(0, 2, 1) + moves[:, None, :3, 3]
        points = points[np.isfinite(points[..., 0])]
        kept = np.sort(rng.permutation(len(points))[:STORED_POINTS])
        store.add(stamp_s, [Fan(run.T_base_sensor[:3, 3], points[kept])])
    if error_m:
        slow = np.sin(
            np.arange(len(poses))[:, None] * rng.uniform(0.02, 0.1, 6) + rng.random(6) * 6
        )
        errors = slow + np.sqrt(0.5) * rng.normal(size=slow.shape)
        scales = np.repeat([error_m / np.sqrt(3), np.radians(0.1)], 3)
        poses = poses @ pose_from_xyz_rpy(errors * scales)
    return PlacedScans(store, range(len(store)), poses)


def distances_m(points, solid):
    """How far each point lies outside a solid."""
    kind, centre, half, yaw = solid[0], np.array(solid[1:4]), np.array(solid[4:7]), solid[7]
    inside = np.abs((points - centre) @ pose_from_xyz_rpy([0, 0, 0, 0, 0, yaw])[:3, :3])
    if kind == BOX:
        return np.linalg.norm(np.maximum(inside - half, 0), axis=1)
    if kind == TRUNK:
        radial = np.maximum(np.hypot(inside[:, 0], inside[:, 1]) - half[0], 0)
        return np.hypot(radial, np.maximum(inside[:, 2] - half[2], 0))
    return np.maximum(np.linalg.norm(inside / half, axis=1) - 1, 0) * half[2]


def kinds_of(points):
    """The name of what each point lies on, by the site's geometry; `ghost` if 0.2 m from all."""
    things = traffic.thin_things()
    thin = {solid for solids in things.values() for solid in solids}
    for name, kind in (("walls", BOX), ("trunks", TRUNK), ("foliage", CANOPY)):
        things[name] = [s for s in DEPOT.solids if s[0] == kind and s not in thin]
    kinds = np.full(len(points), "ground", "U8")
    raised = np.flatnonzero(np.abs(points[:, 2]) > 0.1)
    above = points[raised]
    gaps = [np.min([distances_m(above, s) for s in solids], axis=0) for solids in things.values()]
    gaps = np.array([*gaps, np.abs(above[:, 2])])
    names, least = np.array([*things, "unclear"])[gaps.argmin(axis=0)], gaps.min(axis=0)
    kinds[raised] = np.where(least > 0.2, "ghost", np.where(least > 0.12, "unclear", names))
    return kinds


def judged(standing, moving):
    """The shares of ghosts before and after cleaning, and that of each real kind that is lost."""
    kept, lost = kinds_of(standing), kinds_of(moving)
    every = np.concatenate([kept, lost])
    real = sorted(set(every) - {"ghost", "unclear"})
    losses = {kind: (lost == kind).sum() / (every == kind).sum() for kind in real}
    return (every == "ghost").mean(), (kept == "ghost").mean(), losses
