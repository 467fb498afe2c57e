"""Ridges: the poses that a degenerate direction joins, such as a ring in a round hall."""

from dataclasses import replace

import numpy as np

from spf_localization.localization.registration.icp import LEVER_M
from spf_localization.localization.update.track import Track

# How far from a ridge a pose may lie: this much, and a share of the way along it.
_WIDTH_M = 0.4
_WIDTH_SHARE = 0.03
_METRES = np.repeat([1.0, LEVER_M / 3], 3)


def on_ridge(track: Track, poses: np.ndarray) -> np.ndarray:
    """Which poses the track reaches along its degenerate directions."""
    directions, duals = track.degeneracy
    steps = track.cloud.steps_to(poses)
    along = steps @ duals @ directions.T
    aside_m = np.linalg.norm((steps - along) * _METRES, axis=1)
    near = aside_m < _WIDTH_M + _WIDTH_SHARE * np.linalg.norm(along * _METRES, axis=1)
    return near & (0 < duals.shape[1] < 6)


def spread_along_ridge(track: Track, poses: np.ndarray) -> Track:
    """The track with its particles evenly over the stretch of its ridge that the poses cover."""
    directions, duals = track.degeneracy
    coordinates = track.cloud.steps_to(poses) @ duals
    low, high = coordinates.min(axis=0, initial=0), coordinates.max(axis=0, initial=0)
    even = np.linspace(low, high, len(track))
    even[:, 1:] = track.rng.permuted(even[:, 1:], axis=0)
    cloud = track.cloud.stretched(directions, even - track.cloud.offsets @ duals)
    return replace(track, cloud=cloud)
