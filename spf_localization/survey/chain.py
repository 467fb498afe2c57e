"""The odometry's steps through the recordings, and the keyframes that the pose graph moves."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.localization.lidar_odometry import PlacedScan
from spf_localization.localization.motion.sensors import LIDAR
from spf_localization.survey.pose_graph import Edge, adjoints
from spf_localization.survey.scans import Fan, ScanStore

# The odometry ties together scans that lie this near each other along the way.
MEMORY_M = 30.0
# A step that is unsure by a metre parts two scans as much as that whole way does.
_APART_M_PER_M2 = MEMORY_M
_BREAK_M = 1e4
# Keyframes lie this far apart, and a second. At speed they lie no further apart than the second.
_SPACING_M, _PERIOD_S, _MAX_SPACING_M = 2.5, 0.95, 10.0
# No move between keyframes is known better than this, in metres and radians.
_FLOOR = np.diag(np.repeat([1e-3, 1e-4], 3) ** 2)
# No lift changes floors faster.
_RIDE_S = 3.0


class Link(NamedTuple):
    """What is kept of one scan's odometry."""

    recording: int
    T_odom_base: np.ndarray
    # What the error of the sum of all steps gains by the step to this scan.
    drift: np.ndarray
    # Whether nothing ties it to the scan before; whether not even a guess does.
    is_break: bool
    is_first: bool
    # Whether its points are placed well enough to go into the map.
    is_placed: bool
    # How often the sensor has been shut in, as in a lift, for long enough to change floors.
    rides: int
    up_base: np.ndarray | None
    up_std_rad: float
    fix: Fix | None


@dataclass(eq=False)
class ChainMaker:
    """Takes the odometry's scans. A chain breaks where the position is unsure past `max_std_m`."""

    store: ScanStore
    max_std_m: float
    links: list[Link] = field(default_factory=list)
    # Since the LiDAR last witnessed a step: the drift, and whether some step had no witness at all.
    _adrift_m2: float = 0.0
    _was_unseen: bool = False
    _open_s: float = math.inf
    _rides: int = 0

    def add(self, recording: int, scan: PlacedScan, fix: Fix | None = None) -> None:
        """Append a scan of the recording with this number."""
        motion, step = scan.motion, scan.motion.step
        if LIDAR in step.witnesses:
            self._adrift_m2, self._was_unseen = 0.0, False
        else:
            self._adrift_m2 += se3.position_std_m(step.drift) ** 2
            self._was_unseen |= not step.witnesses
        is_adrift = self._was_unseen or self._adrift_m2 > self.max_std_m**2
        # A scan that still fits the local map of before is its own witness.
        is_break = motion.is_first or (scan.starts_afresh and is_adrift)
        if is_break:
            self._adrift_m2, self._was_unseen = 0.0, False
        if not motion.thinned.is_enclosed:
            self._open_s = motion.stamp_s
        elif motion.stamp_s - self._open_s > _RIDE_S:
            self._rides, self._open_s = self._rides + 1, math.inf
        is_placed = motion.thinned.usable and (is_break or not is_adrift)
        self.store.add(scan.stamp_s, [Fan(*cloud) for cloud in scan.clouds])
        flags = (is_break, motion.is_first, is_placed, self._rides)
        readings = (motion.up_base, scan.up_std_rad, fix)
        self.links.append(Link(recording, scan.T_odom_base, step.drift, *flags, *readings))


class Chain:
    """Scans are numbered as in the store. A node is a keyframe's number among the keyframes."""

    def __init__(self, store: ScanStore, links: list[Link]) -> None:
        self.store, self.links = store, links
        self.stamps_s = np.array(store.stamps_s)
        self.T_odom_base = poses = np.array([link.T_odom_base for link in links])
        self.are_breaks = np.array([link.is_break for link in links])
        self.are_placed = np.array([link.is_placed for link in links])
        self._drifts = np.array([link.drift for link in links])
        steps_m = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
        self.steps_m = np.where(self.are_breaks, 0.0, steps_m)
        doubts_m = _APART_M_PER_M2 * np.einsum("nii->n", self._drifts[:, :3, :3])
        # The way travelled, to which each unsure step adds. Scans that are near by it are rigid.
        self.along_m = np.where(self.are_breaks, _BREAK_M, steps_m + doubts_m).cumsum()
        self.keyframes = self._keyframes()

    def edges(self) -> list[Edge]:
        """The witnessed moves between keyframes."""
        nodes = np.flatnonzero(~self.are_breaks[self.keyframes])
        return [self.edge_to(node) for node in nodes.tolist()]

    def edge_to(self, node: int) -> Edge:
        """The odometry from the node before. Across a break it is what the robot could have done."""
        first, last = self.keyframes[node - 1 : node + 1].tolist()
        T_last_odom = invert(self.T_odom_base[last])
        to_last = adjoints(T_last_odom @ self.T_odom_base[first + 1 : last + 1])
        drifts = to_last @ self._drifts[first + 1 : last + 1] @ to_last.transpose(0, 2, 1)
        move = invert(T_last_odom @ self.T_odom_base[first])
        return Edge(node - 1, node, move, drifts.sum(axis=0) + _FLOOR)

    def is_guessed(self, node: int) -> bool:
        """Whether `edge_to` says anything: the clock ran on from the node before."""
        return not self.links[self.keyframes[node]].is_first

    def looseness(self, node: int) -> np.ndarray:
        """The covariance by which the scans next to a keyframe may be misplaced against it."""
        at_m = self.along_m[self.keyframes[node]]
        first, end = np.searchsorted(self.along_m, (at_m - _SPACING_M, at_m + _SPACING_M))
        return self._drifts[first + 1 : end].sum(axis=0) / 2 + _FLOOR

    def scan_poses(self, T_map_node: np.ndarray) -> np.ndarray:
        """Every scan's pose, with the keyframes' corrections shared out along the way."""
        scans = np.arange(len(self.links))
        before = np.searchsorted(self.keyframes, scans, "right") - 1
        after = np.searchsorted(self.keyframes, scans)
        T_map_odom = T_map_node @ invert(self.T_odom_base[self.keyframes])
        first, second = T_map_odom[before] @ self.T_odom_base, T_map_odom[after] @ self.T_odom_base
        from_m, to_m = self.along_m[self.keyframes[before]], self.along_m[self.keyframes[after]]
        shares = (self.along_m - from_m) / np.maximum(to_m - from_m, 1e-9)
        return first @ se3.exp(shares[:, None] * se3.log(invert(first) @ second))

    def _keyframes(self) -> np.ndarray:
        """The scans at both ends of each unbroken stretch, and evenly spaced ones between."""
        keyframes = [0]
        along_m, stamps_s = self.along_m.tolist(), self.stamps_s.tolist()
        for scan in range(1, len(along_m)):
            way_m = along_m[scan] - along_m[keyframes[-1]]
            is_due = way_m > _SPACING_M and stamps_s[scan] - stamps_s[keyframes[-1]] > _PERIOD_S
            next_m = along_m[scan + 1] - along_m[keyframes[-1]] if scan + 1 < len(along_m) else 1e9
            if is_due or next_m > _MAX_SPACING_M:
                keyframes.append(scan)
        return np.array(keyframes)
