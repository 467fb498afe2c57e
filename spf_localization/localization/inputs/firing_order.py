"""Point times for a spinning LiDAR's cloud that has none, from the order of its azimuths."""

import math

import numpy as np

# Where in its sweep a cloud is stamped, by the `sweep_stamp` setting.
_STAMP_SHARES = {"first": 0.0, "middle": 0.5, "last": 1.0}
# In firing order, or ring by ring, nearly all neighbours are this close in azimuth.
_MAX_TURN_RAD = 0.35
_MIN_CLOSE_SHARE = 0.9
_MIN_POINTS = 100


def inferred_times(points: np.ndarray, period_s: float, sweep_stamp: str) -> np.ndarray | None:
    """The times of (N, 3) points after their stamp, if they go round the sensor in order."""
    valid = np.flatnonzero(np.isfinite(points[:, 0]) & ((points[:, 0] != 0) | (points[:, 1] != 0)))
    if len(valid) < _MIN_POINTS:
        return None
    azimuths = np.nan_to_num(np.arctan2(points[valid, 1], points[valid, 0]))
    turns = np.diff(azimuths)
    turns -= math.tau * np.round(turns / math.tau)
    close = np.abs(turns) < _MAX_TURN_RAD
    turned = float(turns[close].sum())
    if close.mean() < _MIN_CLOSE_SHARE or abs(turned) < 1:
        return None
    sense = math.copysign(1, turned)
    angles = (sense * (azimuths - azimuths[0])) % math.tau
    if abs(turned) < 1.5 * math.tau:
        # One turn in firing order: beams that lead or lag the seam belong to its own side.
        share = np.linspace(0, 1, len(angles))
        angles += math.tau * ((share > 0.9) & (angles < 0.5) & (abs(turned) > math.pi))
        angles -= math.tau * ((share < 0.1) & (angles > math.tau - 0.5))
    offsets_s = np.zeros(len(points), np.float32)
    offsets_s[valid] = period_s / math.tau * (angles - _STAMP_SHARES[sweep_stamp] * angles.max())
    return offsets_s
