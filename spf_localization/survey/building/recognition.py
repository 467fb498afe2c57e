"""Finds a keyframe in a region by the localizer's search, and judges the place by its score."""

import math

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.belief.states import SURE
from spf_localization.localization.scoring.evidence import MODEL, Comparison
from spf_localization.localization.search.candidates import Candidates
from spf_localization.survey.building import submaps
from spf_localization.survey.building.chain import WEAK_STD_M, Chain
from spf_localization.survey.building.measuring import CAUTION
from spf_localization.survey.building.pose_graph import GATE_6D, Edge, Projection, lengths2
from spf_localization.survey.building.regions import FOUND_COVARIANCE, Region
from spf_localization.survey.levelling import levelled

# The search takes a floor that leans by up to 30 degrees: three such standard deviations.
_UPRIGHT_RAD = 0.17
# A gate that holds more than this share of the search's places has room for a look-alike.
_NARROW_GATE = 0.1
# The chance that a room has a twin on the next floor.
_TWIN_STOREY = 0.1
# A ramp for wheelchairs, the gentlest, climbs well over half a storey along this way.
_RAMP_M = 25.0
# A brisk climb of stairs.
_CLIMB_M_S = 0.5


def recognized(region: Region, node: int, seen: Projection) -> Edge | None:
    """Where a keyframe lies in a region, if one place that the odometry allows stands out.

    `seen` is the graph from that keyframe.
    """
    if (found := _candidates(region, node, seen)) is None:
        return None
    targets, T_target_node = region.nearest(found.poses)
    misses = se3.log(seen.T_root_node[targets] @ T_target_node)
    precisions = np.linalg.inv(CAUTION * seen.covariances[targets] + FOUND_COVARIANCE)
    distances2, fits = lengths2(misses, precisions), MODEL.scores(found.counts)
    scores = fits - 0.5 * np.minimum(distances2, GATE_6D)
    best = int(scores.argmax())
    edge = Edge(int(targets[best]), node, T_target_node[best], FOUND_COVARIANCE)

    no_rivals = np.zeros(len(scores), bool)
    verdict = MODEL.judge(Comparison(found.counts[best][None], found.counts, no_rivals))
    # The best of chance fits would lie in the gate no more often than any other does.
    coincidence = np.mean(distances2 <= GATE_6D) if fits.argmax() == best else 1.0
    odds_against = coincidence * math.exp(verdict.elsewhere_evidence)
    odds_against += np.exp(scores - scores[best]).sum() - 1
    odds_against += _twin_storey_odds(region, edge, found.poses[best], seen)
    is_sure = distances2[best] <= GATE_6D and 1 / (1 + odds_against) >= SURE
    if not is_sure or region.sees_through(node, found.poses[best]):
        return None
    is_singled_out = coincidence < _NARROW_GATE or region.stands_out(node, found.poses[best], found)
    return edge if is_singled_out else None


def _candidates(region: Region, node: int, seen: Projection) -> Candidates | None:
    """The keyframe's poses in the gate, and round it, where they show what chance achieves."""
    row = np.linalg.norm(seen.T_root_node[region.nodes, :3, 3], axis=1).argmin()
    T_local_guess = region.T_local_node[row] @ invert(seen.T_root_node[region.nodes[row]])
    covariance = CAUTION * seen.covariances[region.nodes[row]]
    T_upright_node = T_local_guess
    if covariance[3:, 3:].trace() > _UPRIGHT_RAD**2:
        T_upright_node = levelled(
            submaps.mean_floor(region.chain, np.array([node]), np.eye(4)[None])
        )
    radius_m = submaps.VIEW_M + 4 * se3.position_std_m(covariance)
    return region.candidates(node, T_local_guess, T_upright_node, radius_m)


def _twin_storey_odds(
    region: Region, edge: Edge, T_local_node: np.ndarray, seen: Projection
) -> float:
    """The odds that the keyframe is on the floor above or below, which the map may lack."""
    rise_m, up = region.storey_rise_m(edge.second, T_local_node), T_local_node[2, :3]
    between = np.arange(edge.first, edge.second + 1)
    heights_m = seen.T_root_node[between, :3, 3] @ up
    if not (rise_m and _may_have_climbed(region.chain, between, heights_m, rise_m)):
        return 0.0
    rises = se3.exp(np.outer((0, rise_m, -rise_m), np.append(up, (0, 0, 0))))
    misses = se3.log(seen.T_root_node[edge.first] @ edge.T_first_second @ rises)
    precision = np.linalg.inv(seen.covariances[edge.first] + FOUND_COVARIANCE)
    distances2 = lengths2(misses, np.array([precision] * 3))
    return _TWIN_STOREY * np.exp(np.minimum(distances2[0] - distances2[1:], GATE_6D) / 2).sum()


def _may_have_climbed(
    chain: Chain, nodes: np.ndarray, heights_m: np.ndarray, rise_m: float
) -> bool:
    """Whether a way has stairs or a ramp, which are far steeper than drift, or time to hide one."""
    scans = chain.keyframes[nodes]
    along_m, steps = chain.along_m[scans], slice(scans[0] + 1, scans[-1] + 1)
    ahead_m = np.interp(along_m + _RAMP_M, along_m, heights_m)
    are_unsure = chain.are_breaks[steps] | (chain.step_stds_m[steps] > WEAK_STD_M)
    unsure_s = abs(np.diff(chain.stamps_s[scans[0] : scans[-1] + 1])) @ are_unsure
    return bool(abs(ahead_m - heights_m).max() > rise_m / 2 or _CLIMB_M_S * unsure_s > rise_m)
