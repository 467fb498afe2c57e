"""The odometry's steps through the recordings, and the keyframes that the pose graph moves."""

import math
from typing import NamedTuple

import numpy as np

from spf_localization.geometry import invert
from spf_localization.localization import se3
from spf_localization.localization.inputs.fix_buffer import Fix
from spf_localization.localization.inputs.thinning import MIN_POINTS
from spf_localization.localization.lidar_odometry import PlacedScan
from spf_localization.localization.motion.sensors import LIDAR
from spf_localization.localization.motion.types import Motion
from spf_localization.survey.building.pose_graph import Edge, adjoints
from spf_localization.survey.scans import Fan, ScanStore

# The odometry ties together scans that lie this near each other along the way.
MEMORY_M = 30.0
# A step that is unsure by a metre parts two scans as much as that whole way does.
_APART_M_PER_M2 = MEMORY_M
# A step that is less sure than ICP's basin is weak.
WEAK_STD_M = 0.3
_BREAK_M = 1e4
# Keyframes lie this far apart, and a second. At speed they lie no further apart than the second.
_SPACING_M, _PERIOD_S, _MAX_SPACING_M = 2.5, 0.95, 10.0
# No move between keyframes is known better than this, in metres and radians.
_FLOOR = np.diag(np.repeat([1e-3, 1e-4], 3) ** 2)
# No lift changes floors faster.
_RIDE_S = 3.0
# The mean of the directions in a half space is this long, and that of a wider view shorter.
_ALL_ROUND = 0.5
# A fix is carried to its scan at a steady speed, over no longer than this.
_MAX_FIX_GAP_S = 0.5


class Link(NamedTuple):
    """What is kept of one scan's odometry."""

    # The number of its recording, and the time since that one's first scan.
    recording: int
    elapsed_s: float
    T_odom_base: np.ndarray
    # What the error of the sum of all steps gains by the step to this scan.
    drift: np.ndarray
    # Whether nothing ties it to the scan before; whether not even a guess does.
    is_break: bool
    is_first: bool
    # Whether its pose is witnessed, so that it may go into the map.
    is_placed: bool
    # How often the sensor has been shut in, as in a lift, for long enough to change floors.
    rides: int
    up_base: np.ndarray | None
    up_std_rad: float
    fix: Fix | None


class ChainMaker:
    """Takes the odometry's scans. A chain breaks where the position is unsure past `max_std_m`."""

    def __init__(self, store: ScanStore, max_std_m: float) -> None:
        self.links: list[Link] = []
        self._store, self._max_std_m = store, max_std_m
        self._recording, self._stamp_s, self._elapsed_s = -1, 0.0, 0.0
        # Since the LiDAR last witnessed a step: the variance, and whether one had no witness.
        self._adrift_m2, self._was_unseen = 0.0, False
        # Since the last link: the drift, and whether the clock started again.
        self._drift, self._is_first = np.zeros((6, 6)), False
        self._shut_s, self._rides = math.inf, 0

    def add(self, recording: int, scan: PlacedScan) -> None:
        """Append a scan of the recording with this number."""
        motion, step, fix = scan.motion, scan.motion.step, scan.fix
        if recording != self._recording:
            self._recording, self._stamp_s, self._elapsed_s = recording, scan.stamp_s, 0.0
        # A clock may jump back.
        self._elapsed_s += max(scan.stamp_s - self._stamp_s, 0.0)
        self._stamp_s = scan.stamp_s
        has_ridden = self._ends_a_ride(motion)
        self._rides += has_ridden
        self._drift, self._is_first = self._drift + step.drift, self._is_first or motion.is_first
        if LIDAR in step.witnesses:
            self._adrift_m2, self._was_unseen = 0.0, False
        else:
            self._adrift_m2 += se3.position_std_m(step.drift) ** 2
            self._was_unseen |= not step.witnesses
        is_adrift = self._was_unseen or self._adrift_m2 > self._max_std_m**2
        # Until the local map is given up, a later scan may still fit it and so witness the way.
        is_break = self._is_first or has_ridden or (scan.starts_afresh and is_adrift)
        if is_break and motion.thinned.far_points.shape[1] < MIN_POINTS:
            return
        if fix and abs(late_s := fix.stamp_s - scan.stamp_s) < _MAX_FIX_GAP_S:
            fix = fix._replace(antenna_base_m=fix.antenna_base_m + late_s * motion.twist[:3])
        else:
            fix = None
        self._store.add(scan.stamp_s, [Fan(*cloud) for cloud in scan.clouds])
        self.links.append(
            Link(
                recording=recording,
                elapsed_s=self._elapsed_s,
                T_odom_base=scan.T_odom_base,
                drift=self._drift,
                is_break=is_break,
                is_first=self._is_first,
                is_placed=is_break or not is_adrift,
                rides=self._rides,
                up_base=motion.up_base,
                up_std_rad=scan.up_std_rad,
                fix=fix,
            )
        )
        self._drift, self._is_first = np.zeros((6, 6)), False
        if is_break:
            self._adrift_m2, self._was_unseen = 0.0, False

    def _ends_a_ride(self, motion: Motion) -> bool:
        """Whether doors have just opened, after a time in which no sensor could feel a rise."""
        thinned = motion.thinned
        if thinned.far_points.shape[1] >= MIN_POINTS:
            shut_s, self._shut_s = motion.stamp_s - self._shut_s, math.inf
            return shut_s > _RIDE_S
        if thinned.is_enclosed and motion.up_base is None:
            rays = thinned.points[:3] - thinned.origins
            # A wall in front of a narrow view is no cabin.
            if np.linalg.norm((rays / np.linalg.norm(rays, axis=0)).mean(axis=1)) < _ALL_ROUND:
                self._shut_s = min(self._shut_s, motion.stamp_s)
        return False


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
        self.step_stds_m = np.sqrt(abs(np.einsum("nii->n", self._drifts[:, :3, :3])))
        doubts_m = _APART_M_PER_M2 * self.step_stds_m**2
        # The way travelled, to which each unsure step adds. Scans that are near by it are rigid.
        self.along_m = np.where(self.are_breaks, _BREAK_M, steps_m + doubts_m).cumsum()
        self.keyframes = self._keyframes()
        # For each scan, the last keyframe up to it.
        self.nodes = np.searchsorted(self.keyframes, np.arange(len(links)), "right") - 1

    def edges(self) -> list[Edge]:
        """The witnessed moves between keyframes."""
        nodes = np.flatnonzero(~self.are_breaks[self.keyframes])
        return [self.edge_to(node) for node in nodes.tolist()]

    def edge_to(self, node: int) -> Edge:
        """The odometry from the node before. Across a break it is only a guess."""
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
        before, after = self.nodes, np.searchsorted(self.keyframes, np.arange(len(self.links)))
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
