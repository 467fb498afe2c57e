"""Chains whose odometry is the truth with chosen errors, so that loops have something to mend."""

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.survey.building.chain import Chain, Link
from spf_localization.survey.scans import Fan, ScanStore


def true_scans(run, period_s, from_s=0.0, until_s=np.inf):
    """(stamp, T_map_base, fan) with no skew."""
    rng, scans = np.random.default_rng(run.seed), []
    for at_s in np.arange(from_s, min(until_s, run.seconds), period_s):
        T_map_base = run.route(np.array([at_s]))[0]
        poses = np.tile(T_map_base @ run.T_base_sensor, (run.lidar.columns, 1, 1))
        points = run.lidar.sweep(run.site, poses, rng).reshape(-1, 3)
        fan = Fan(np.zeros(3), points[np.isfinite(points[:, 0])]).moved(run.T_base_sensor)
        scans.append((at_s, T_map_base, fan))
    return scans


def chain_of(*recordings, std=(0.005, 0.0003), seed=0, change=lambda scan, link, error: link):
    """Each step errs by `std` in metres and radians. `change` may alter a link and its error."""
    store, links, rng = ScanStore(), [], np.random.default_rng(seed)
    stds = np.repeat(std, 6 // len(std))
    for number, scans in enumerate(recordings):
        for row, (at_s, T_map_base, fan) in enumerate(scans):
            first, error = row == 0, stds * rng.normal(size=6)
            drift = np.diag(stds**2)
            link = Link(
                number, at_s - scans[0][0], None, drift, first, first, True, 0, None, 0.0, None
            )
            link = change(len(links), link, error)
            pose = np.eye(4)
            if row:
                pose = se3.moved(
                    links[-1].T_odom_base @ invert(scans[row - 1][1]) @ T_map_base, error
                )
            links.append(link._replace(T_odom_base=pose))
            store.add(at_s, [fan])
    return Chain(store, links)


def rmse_m(poses, truth):
    """Of the positions, after a rigid fit."""
    a, b = (np.asarray(p)[:, :3, 3] - np.asarray(p)[:, :3, 3].mean(axis=0) for p in (poses, truth))
    u, _, vt = np.linalg.svd(b.T @ a)
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    return np.sqrt(((a @ rotation.T - b) ** 2).sum(axis=1).mean())
