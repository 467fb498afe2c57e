"""One hypothesis's update. From a wide prediction, each basin of the particles becomes a track."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spf_localization.linalg import solve_any
from spf_localization.localization import se3
from spf_localization.localization.inputs.thinning import subsample
from spf_localization.localization.motion.types import Motion
from spf_localization.localization.registration.icp import METRES, Overlap
from spf_localization.localization.scoring.evidence import CHANCE_RANK, MODEL
from spf_localization.localization.scoring.point_classes import count_classes
from spf_localization.localization.scoring.view import View
from spf_localization.localization.update.cloud import MIN_SPANNING, ParticleCloud
from spf_localization.localization.update.descent import FINEST_NOISE_M, descend, is_wide
from spf_localization.localization.update.map_surfaces import MapSurfaces
from spf_localization.localization.update.nearness import distinct, within
from spf_localization.localization.update.place import MAX_LOG_ODDS
from spf_localization.localization.update.track import Prediction, Track
from spf_localization.threads import in_shares

# An odometry's errors have the heavy tails of Student's distribution.
_DEGREES_OF_FREEDOM = 4.0
# A basin this far behind the best place is left to somewhere else. That is 0.1 %.
UNTRACKED_LOG_ODDS = 7.0
# More pieces than this add little to a score.
_PIECES = 300
# One fit is clearly worse than another if it misses the map this many times more, and by this many
# points. A scan that fits clearly worse than the last may show a slip of this size.
_WORSE_RATIO, _WORSE_POINTS = 1.2, 10
_SLIP = np.diag(np.repeat([0.5, 0.08], 3) ** 2)


class Split(NamedTuple):
    """What became of a track on one scan."""

    # The likeliest first, and the log of each one's share of the prediction.
    tracks: list[Track]
    log_shares: list[float]
    # The chance that the robot is in a basin that no track stands for.
    missed: float = 0.0
    # The share of the particles that ended in other basins than the likeliest.
    scattered: float = 0.0
    # The chance that the likeliest is only the best of a bad lot.
    by_chance: float = 0.0


class _Basins(NamedTuple):
    """Where the particles ended, likeliest first: as steps from the prediction, and as poses."""

    steps: np.ndarray
    poses: np.ndarray
    counts: np.ndarray
    log_priors: np.ndarray
    log_weights: np.ndarray


def split(track: Track, surfaces: MapSurfaces, motion: Motion, max_log_odds: float) -> Split:
    """Predict and update. Basins that are over `max_log_odds` behind the likeliest get no track."""
    prediction = track.predict(motion)
    if not motion.thinned.usable:
        return Split([track.coasted(prediction)], [0.0])
    first = _update(track, surfaces, motion, prediction, max_log_odds)
    overlap = first.tracks[0].overlap
    # A cabin's walls would fit some corner nearby.
    if motion.thinned.is_enclosed or not _is_worse(overlap, track.overlap):
        return first
    # A changed site or a slipped pose: only after a slip do particles nearby find a better place.
    slipped = _update(track, surfaces, motion, track.predict_slip(motion, _SLIP), max_log_odds)
    other = slipped.tracks[0].overlap
    if other.on_map < overlap.on_map + _WORSE_POINTS or not _is_worse(overlap, other):
        return first
    return slipped._replace(tracks=[replace(t, followed_odometry=False) for t in slipped.tracks])


def _is_worse(overlap: Overlap, other: Overlap) -> bool:
    expected = (other.miss_rate + 0.01) * overlap.paired
    return overlap.paired - overlap.on_map > _WORSE_RATIO * expected + _WORSE_POINTS


def _update(
    track: Track, surfaces: MapSurfaces, motion: Motion, prediction: Prediction, max_log_odds: float
) -> Split:
    cloud, step = prediction
    config = surfaces.config
    # The resampling baseline follows no gradients.
    descends = config.own_pairs and config.icp_prediction and config.method != "pf"
    if not (descends and is_wide(cloud, step.points, track.rough_share)):
        return Split([track.updated(surfaces, prediction)], [0.0])
    worth = track.noise.overlap * min(track.noise.patches(step.points), config.effective_points)
    ends = descend(surfaces, cloud, step.points, worth)
    basins = _weighed(surfaces, motion, cloud, ends.steps)
    tracks, owners = _tracks_of(basins, track, surfaces, prediction, max_log_odds)

    firsts = [int(np.argmax(owners == number)) for number in range(len(tracks))]
    untracked = basins.log_weights[owners < 0]
    total = np.logaddexp.reduce(np.append(basins.log_weights[firsts], untracked))
    log_shares = basins.log_priors[firsts] - basins.log_priors[0] + basins.log_weights[0] - total
    arrived = int(within(tracks[0].cloud, cloud.T_local_base @ se3.exp(ends.unaided)).sum())
    scattered = 1 - arrived / len(track)
    # Another basin that draws as many particles on average may have drawn none.
    missed = float(np.exp(untracked - total).sum()) + scattered * math.exp(-arrived)
    by_chance = MODEL.by_chance(basins.counts[0], basins.counts[owners != 0])
    return Split(tracks, log_shares.tolist(), missed, scattered, by_chance)


def _weighed(
    surfaces: MapSurfaces, motion: Motion, predicted: ParticleCloud, ends: np.ndarray
) -> _Basins:
    """The best few distinct ends, each weighed by the prediction and by the scan's score."""
    kept = distinct(predicted.T_local_base @ se3.exp(ends), CHANCE_RANK)
    # Ends jitter about their basin's bottom. On a blurred map, ICP would keep part of that.
    together = cdist(ends[kept] * METRES, ends * METRES) < FINEST_NOISE_M
    steps = together @ ends / together.sum(axis=1, keepdims=True)
    poses = predicted.T_local_base @ se3.exp(steps)
    view = View().advanced(motion, continuous=False)[0]
    rays = [subsample(part, _PIECES) for part in view.rays]
    count = partial(count_classes, surfaces.point_map, points=rays[0], origins=rays[1])
    distances2 = np.einsum("ni,in->n", steps, solve_any(predicted.covariance, steps.T))
    log_priors = -(_DEGREES_OF_FREEDOM + 6) / 2 * np.log1p(distances2 / _DEGREES_OF_FREEDOM)
    counts = np.array([count(pose, as_evidence=False) for pose in poses])
    log_weights = log_priors + MODEL.scores(counts)
    # Walking every ray takes ten times as long, and would not save a basin that is out of the race.
    racing = log_weights > log_weights.max() - MAX_LOG_ODDS
    counts[racing] = in_shares(count, list(poses[racing]), surfaces.config.threads)
    log_weights = log_priors + MODEL.scores(counts)
    order = np.argsort(-log_weights, kind="stable")
    return _Basins(*(part[order] for part in (steps, poses, counts, log_priors, log_weights)))


def _tracks_of(
    basins: _Basins,
    parent: Track,
    surfaces: MapSurfaces,
    prediction: Prediction,
    max_log_odds: float,
) -> tuple[list[Track], np.ndarray]:
    """A track in each likely basin, and for each basin the number of its track, or -1."""
    tracks: list[Track] = []
    owners = np.full(len(basins.steps), -1)
    for index, behind in enumerate(basins.log_weights[0] - basins.log_weights):
        if tracks and (behind > max_log_odds or len(tracks) * MIN_SPANNING >= len(parent)):
            break
        if owners[index] >= 0:
            continue
        child = parent.updated(surfaces, prediction, basins.steps[index])
        # The whole scan can lead two ends to one pose, and along a ridge all ends are one track's.
        twins = (n for n, t in enumerate(tracks) if within(t.cloud, child.T_local_base[None])[0])
        owners[index] = number = next(twins, len(tracks))
        owners[(owners < 0) & within(child.cloud, basins.poses)] = number
        if number == len(tracks):
            tracks.append(child)
    return tracks, owners
