"""Which way is up in a survey: by the IMU, held against the ground, or else by the ground."""

import logging
import math

import numpy as np

from spf_localization.mapping.up import Z_UP
from spf_localization.survey.building import submaps
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.building.pose_graph import Sightings
from spf_localization.survey.levelling import ground_up, levelled

_log = logging.getLogger(__name__)
# An accelerometer's scale and axis errors, which the odometry does not estimate, tilt it this much.
_MIN_UP_STD_RAD = 0.002
# The ground of a site with nothing upright may slope by about this much, and hardly by 30 degrees.
_GROUND_STD_RAD, _MAX_SLOPE_RAD = 0.03, 0.52
# How long the error of a receiver, or of the odometry's estimate of gravity, lasts.
_CORRELATION_S = 30.0
_MAX_NODES = 200
_MOUNT = "publish the IMU's mount on TF, or set imu_pose"


def vertical(
    chain: Chain, nodes: np.ndarray, poses: np.ndarray, is_needed: bool
) -> tuple[Sightings, str]:
    """Sightings of up at some of the keyframes, and what gave them; nothing if they are a guess.

    The ground is looked at only if up `is_needed`.
    """
    ups = _gravity(chain, nodes)
    if not is_needed:
        return ups, "the IMU" if len(ups.nodes) else ""
    nodes = nodes[:_MAX_NODES]
    # Where a site looks the same on its head, the ground agrees with the z that it is given.
    T_level_map = levelled(mean_up(ups, poses)) if len(ups.nodes) else np.eye(4)
    poses = T_level_map @ poses
    points_m = np.vstack([submaps.points_of(chain, node, poses[node]) for node in nodes])
    up = ground_up(points_m)
    if len(ups.nodes):
        apart_rad = 0.0 if up is None else math.acos(np.clip(up[2], -1, 1))
        text = f"Up by the IMU and by the ground are {math.degrees(apart_rad):.0f} degrees apart"
        if apart_rad < _MAX_SLOPE_RAD:
            if apart_rad > 2 * _GROUND_STD_RAD:
                _log.warning("%s. The IMU is believed: unless the site slopes, %s", text, _MOUNT)
            return ups, "the IMU"
        _log.warning("%s. The ground is believed: %s", text, _MOUNT)
    source = "" if up is None else "the ground"
    if up is None:
        up = submaps.mean_floor(chain, nodes, poses[nodes])
    middle = nodes[len(nodes) // 2, None]
    ups_base = up / np.linalg.norm(up) @ poses[middle, :3, :3]
    return _sightings(middle, ups_base, np.array([_GROUND_STD_RAD]), np.ones(1)), source


def mean_up(ups: Sightings, poses: np.ndarray) -> np.ndarray:
    """The unit vector that points up in the frame of the poses."""
    up = (ups.shares / ups.covariances[:, 0, 0]) @ (ups.misses(poses) + Z_UP)
    return up / np.linalg.norm(up)


def shares_of(stamps_s: np.ndarray) -> np.ndarray:
    """What readings with a slow error are each worth: all together at least one."""
    gaps_s = abs(np.diff(stamps_s, prepend=stamps_s[:1]))
    return np.minimum(gaps_s / (2 * _CORRELATION_S) + 1 / max(len(stamps_s), 1), 1.0)


def _gravity(chain: Chain, nodes: np.ndarray) -> Sightings:
    links = [chain.links[scan] for scan in chain.keyframes[nodes]]
    rows = [row for row, link in enumerate(links) if link.up_base is not None]
    ups = np.array([links[row].up_base for row in rows]).reshape(-1, 3)
    stds_rad = np.hypot([links[row].up_std_rad for row in rows], _MIN_UP_STD_RAD)
    shares = shares_of(chain.stamps_s[chain.keyframes[nodes[rows]]])
    return _sightings(nodes[rows], ups, stds_rad, shares)


def _sightings(
    nodes: np.ndarray, ups_base: np.ndarray, stds_rad: np.ndarray, shares: np.ndarray
) -> Sightings:
    vectors = np.column_stack([ups_base, np.zeros(len(nodes))])
    covariances = stds_rad[:, None, None] ** 2 * np.eye(3)
    return Sightings(nodes, vectors, np.tile(Z_UP, (len(nodes), 1)), covariances, shares)
