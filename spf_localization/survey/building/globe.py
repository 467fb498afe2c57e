"""Places a survey on the globe by its GNSS fixes."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import invert, pose_from_xyz_rpy
from spf_localization.localization.belief.gnss import GEOREFERENCE_STD_M
from spf_localization.mapping.georeference import Georeference
from spf_localization.survey.building.chain import Chain
from spf_localization.survey.building.pose_graph import GATE_3D, Sightings
from spf_localization.survey.building.vertical import shares_of

_log = logging.getLogger(__name__)
_UNKNOWN_HEIGHT_STD_M = 1e3
# With the heading less sure than this, a georeference would mislead the search.
_MAX_HEADING_STD_RAD = 0.2
# The fixes' errors are first taken this much larger, so that they can pull in the odometry's drift.
# The last is what a fix's stamp and its antenna's place leave open.
_SLACKS_M = (10.0, 3.0, 1.0, 0.3, 0.1, 0.05)
# Twice the median of a chi-square with three degrees of freedom.
_MAX_MEDIAN_DISTANCE2 = 4.7


class Placed(NamedTuple):
    """The nodes' poses along a CRS's axes, and that frame's place on the globe."""

    poses: np.ndarray
    georeference: Georeference
    note: str
    # The scans of the fixes that were used, and which of those lie too far from the path.
    scans: np.ndarray
    are_off: np.ndarray
    # The standard deviation, by the heading's, of where the far end of the path is placed.
    far_std_m: float


def fixed_scans(chain: Chain, nodes: np.ndarray) -> np.ndarray:
    """For each of the keyframes, the first of its scans that has a fix, if any has."""
    scans = np.flatnonzero([link.fix is not None and link.is_placed for link in chain.links])
    scans = scans[np.isin(chain.nodes[scans], nodes)]
    return scans[np.unique(chain.nodes[scans], return_index=True)[1]]


def placed_on_globe(
    chain: Chain,
    nodes: np.ndarray,
    T_level_node: np.ndarray,
    crs: str,
    solve: Callable[[np.ndarray, Sightings], np.ndarray],
) -> Placed | None:
    """Fit the nodes' level poses to their fixes, in the CRS or else their UTM zone, if they can."""
    scans = fixed_scans(chain, nodes)
    fixes, frame = _fixes(chain, scans, crs)
    T_crs_level, heading_std_rad = _aligned(_with_slack(fixes, _SLACKS_M[-1]), T_level_node)
    if not heading_std_rad < _MAX_HEADING_STD_RAD:
        _log.warning(
            "The map gets no georeference, as the GNSS fixes do not show its heading: "
            "survey further under an open sky"
        )
        return None
    poses, agreed_m = T_crs_level @ T_level_node, math.inf
    for slack_m in _SLACKS_M:
        slack = _with_slack(fixes, slack_m)
        tighter = solve(poses, slack)
        # A receiver that claims too much must not bend the map.
        if np.median(slack.distances2(tighter)) > _MAX_MEDIAN_DISTANCE2:
            break
        poses, agreed_m = tighter, slack_m
    if agreed_m >= _SLACKS_M[0]:
        _log.warning(
            "The map gets no georeference, as most GNSS fixes disagree with its path: check the "
            "receiver's clock and covariance, or add --no-gnss"
        )
        return None
    miss_m = np.median(np.linalg.norm(fixes.misses(poses)[:, :2], axis=1))
    note = f"{frame.name}, by {len(fixes.nodes):,} fixes that lie {miss_m:.2f} m from the path"
    used = scans[np.isin(chain.nodes[scans], fixes.nodes)]
    are_off = _with_slack(fixes, max(agreed_m, GEOREFERENCE_STD_M)).distances2(poses) > GATE_3D
    middle_m = poses[fixes.nodes, :2, 3].mean(axis=0)
    far_m = np.linalg.norm(poses[nodes, :2, 3] - middle_m, axis=1).max()
    return Placed(poses, frame, note, used, are_off, heading_std_rad * far_m)


def _with_slack(fixes: Sightings, slack_m: float) -> Sightings:
    """The fixes with a further error. It is as slow as their own, but for that of the stamps."""
    fresh = _SLACKS_M[-1] ** 2
    total = fixes.covariances[:, :2, :2].trace(axis1=1, axis2=2) / 2 + slack_m**2
    shares = total / ((total - fresh) / fixes.shares + fresh)
    return fixes._replace(covariances=fixes.covariances + slack_m**2 * np.eye(3), shares=shares)


def _fixes(chain: Chain, scans: np.ndarray, crs: str) -> tuple[Sightings, Georeference]:
    """The fixes in a frame along the CRS's axes that starts among them, and that frame."""
    fixes = [fix for scan in scans if (fix := chain.links[scan].fix)]
    positions = np.array([fix[1:4] for fix in fixes])
    has_height = np.isfinite(positions[:, 2])
    middle = positions[np.argsort(positions[:, 0])[len(fixes) // 2], :2].tolist()
    frame = Georeference(crs or _utm_zone(*middle))
    height_m = np.median(positions[has_height, 2]) if has_height.any() else 0.0
    origin_m = np.nan_to_num(frame.to_map(middle[0], middle[1], height_m))
    points_m = np.array([frame.to_map(*position) for position in positions.tolist()]) - origin_m
    R_crs_enu = frame.R_map_enu(*middle)
    covariances = R_crs_enu @ np.array([fix.covariance_enu for fix in fixes]) @ R_crs_enu.T
    covariances[np.isnan(points_m[:, 2]), 2, 2] = _UNKNOWN_HEIGHT_STD_M**2
    nodes = chain.nodes[scans]
    T_node_base = invert(chain.T_odom_base[chain.keyframes[nodes]]) @ chain.T_odom_base[scans]
    antennas = np.einsum("nij,nj->ni", T_node_base, [(*fix.antenna_base_m, 1) for fix in fixes])
    parts = (
        nodes,
        antennas,
        np.nan_to_num(points_m),
        covariances,
        shares_of(chain.stamps_s[scans]),
    )
    are_projected = np.isfinite(points_m[:, 0] + covariances[:, 0, 0])
    frame = Georeference(frame.crs, tuple(origin_m), is_ellipsoidal=bool(has_height.any()))
    return Sightings(*(part[are_projected] for part in parts)), frame


def _utm_zone(latitude_deg: float, longitude_deg: float) -> str:
    """Or the polar system, where UTM ends."""
    zone = int((longitude_deg + 180) % 360 // 6) + 1 if -80 <= latitude_deg <= 84 else 61
    return f"EPSG:{(32600 if latitude_deg >= 0 else 32700) + zone}"


def _aligned(fixes: Sightings, T_level_node: np.ndarray) -> tuple[np.ndarray, float]:
    """The turn about z and the shift that lay the antennas on the fixes, and that turn's error."""
    if len(fixes.nodes) < 3:
        return np.eye(4), math.inf
    antennas_m = fixes.misses(T_level_node) + fixes.vectors_world
    here, there = antennas_m[:, :2] @ (1, 1j), fixes.vectors_world[:, :2] @ (1, 1j)
    precisions = weights = fixes.shares / fixes.covariances[:, :2, :2].trace(axis1=1, axis2=2) * 2
    for _ in range(10):
        middle, mean = np.average(here, weights=weights), np.average(there, weights=weights)
        turn = np.exp(1j * np.angle(weights @ ((there - mean) * np.conj(here - middle))))
        misses_m = abs((here - middle) * turn + mean - there)
        weights = precisions / (1 + (misses_m / (2 * np.median(misses_m) + 1e-3)) ** 2) ** 2
    shift = mean - middle * turn
    rises_m = (fixes.vectors_world - antennas_m)[:, 2]
    rise_m = np.average(rises_m, weights=weights / precisions / fixes.covariances[:, 2, 2])
    T_crs_level = pose_from_xyz_rpy([shift.real, shift.imag, rise_m, 0, 0, np.angle(turn)])
    # A receiver that has frozen spans nothing, however far the robot went.
    spread = precisions @ np.minimum(abs(here - middle), abs(there - mean)) ** 2
    return T_crs_level, 1 / math.sqrt(spread + 1e-12)
