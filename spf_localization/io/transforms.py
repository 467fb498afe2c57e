"""A transform buffer like tf2's that works without ROS."""

import bisect
import logging
import math
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spf_localization.geometry import interpolate, invert
from spf_localization.io.cloud import stamp_s as header_stamp_s
from spf_localization.io.files import MAX_COORDINATE_M, printable

_log = logging.getLogger(__name__)
# A stamp this much older than the one before means that time has jumped back.
JUMP_BACK_S = 1.0
_HISTORY_S = 30.0
_MAX_SAMPLES = 5_000
_MAX_FRAMES = 2_000
_MAX_CONFLICTS = 10
# Stamps that left as the same ROS time may differ by rounding.
_STAMP_TOLERANCE_S = 1e-6


def frame_name(text: str) -> str:
    """A frame id without the leading slash of ROS 1."""
    return text.strip().lstrip("/")


def pose_from_message(message: Any) -> np.ndarray | None:
    """A Pose or Transform as a matrix; None if it is NaN, absurd or has no rotation."""
    if hasattr(message, "position"):
        p, q = message.position, message.orientation
    else:
        p, q = message.translation, message.rotation
    norm = math.hypot(q.x, q.y, q.z, q.w)
    if not (1e-3 < norm < 1e3 and math.hypot(p.x, p.y, p.z) < MAX_COORDINATE_M):
        return None
    # Written out because scipy takes ten times as long, and /tf can carry thousands a second.
    x, y, z, w = q.x / norm, q.y / norm, q.z / norm, q.w / norm
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), p.x],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), p.y],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), p.z],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


@dataclass
class _Link:
    """One frame's poses in its parent, oldest first; never empty once in the tree."""

    parent: str
    static: bool
    former_parent: str = ""
    stamps_s: list[float] = field(default_factory=list)
    poses: list[np.ndarray] = field(default_factory=list)

    def add(self, stamp_s: float, T_parent_child: np.ndarray) -> None:
        index = bisect.bisect_left(self.stamps_s, stamp_s)
        end = bisect.bisect_right(self.stamps_s, stamp_s)
        self.stamps_s[index:end], self.poses[index:end] = [stamp_s], [T_parent_child]
        if len(self.poses) > _MAX_SAMPLES or self.stamps_s[0] < stamp_s - _HISTORY_S:
            del self.stamps_s[0], self.poses[0]

    def at(self, stamp_s: float | None, nearest: bool) -> np.ndarray | None:
        if self.static or stamp_s is None:
            return self.poses[-1]
        after = bisect.bisect_left(self.stamps_s, stamp_s)
        if 0 < after < len(self.poses):
            start_s, end_s = self.stamps_s[after - 1 : after + 1]
            fraction = (stamp_s - start_s) / (end_s - start_s)
            return interpolate(self.poses[after - 1], self.poses[after], fraction)
        end = -1 if after else 0
        close = abs(stamp_s - self.stamps_s[end]) <= _STAMP_TOLERANCE_S
        return self.poses[end] if nearest or close else None


class TransformBuffer:
    """The last half minute of /tf and all of /tf_static. Thread-safe."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}
        # For each frame with two parents, the cause and the remedy.
        self._conflicts: dict[str, str] = {}
        self._lock = threading.RLock()

    def add(
        self,
        parent: str,
        child: str,
        stamp_s: float,
        T_parent_child: np.ndarray,
        static: bool = False,
    ) -> None:
        """Store one transform. A new parent, or a jump back in time, replaces the child's past."""
        parent, child = frame_name(parent), frame_name(child)
        if not parent or not child or parent == child:
            return
        with self._lock:
            link = self._links.pop(child, None)
            jumped_back = link and stamp_s < link.stamps_s[-1] - JUMP_BACK_S
            if link and link.parent != parent:
                # One change on /tf is no conflict: a gripper may have picked the frame up.
                if static or link.static or parent == link.former_parent:
                    self._report_conflict(child, parent, link.parent)
                link = _Link(parent, static, link.parent)
            elif link is None or static or link.static or jumped_back:
                link = _Link(parent, static)
            link.add(stamp_s, np.array(T_parent_child, dtype=float))
            self._links[child] = link
            if len(self._links) > _MAX_FRAMES:
                # Trackers invent a frame per object. Static frames are sent once, so go last.
                del self._links[min(self._links, key=lambda name: self._links[name].static)]

    def add_message(self, message: Any, static: bool) -> None:
        """Store the valid transforms of a TFMessage."""
        for stamped in message.transforms:
            self.add_transform(stamped, static)

    def add_transform(self, stamped: Any, static: bool) -> None:
        """Store a TransformStamped, if it is valid."""
        pose = pose_from_message(stamped.transform)
        header = stamped.header
        if pose is not None:
            stamp_s = header_stamp_s(header.stamp)
            self.add(header.frame_id, stamped.child_frame_id, stamp_s, pose, static)

    def lookup(
        self, target: str, source: str, stamp_s: float | None = None, *, nearest: bool = False
    ) -> np.ndarray | None:
        """`T_target_source` at a time, or the latest. None if nothing links the frames then.

        With `nearest`, a time outside what is stored takes the closest transform.
        """
        with self._lock:
            chains = self.ancestry(target), self.ancestry(source)
            common = next((frame for frame in chains[0] if frame in chains[1]), None)
            if common is None:
                return None
            T_common_ends = []
            for chain in chains:
                T_frame_end = np.eye(4)
                for frame in chain[: chain.index(common)]:
                    T_parent_frame = self._links[frame].at(stamp_s, nearest)
                    if T_parent_frame is None:
                        return None
                    T_frame_end = T_parent_frame @ T_frame_end
                T_common_ends.append(T_frame_end)
        if chains[0][0] == common:
            return T_common_ends[1]
        return invert(T_common_ends[0]) @ T_common_ends[1]

    def parent_of(self, frame: str) -> str | None:
        """The frame's parent, if it has one."""
        with self._lock:
            link = self._links.get(frame_name(frame))
        return link.parent if link else None

    def ancestry(self, frame: str) -> list[str]:
        """The frame and its ancestors up to the root, or to where a faulty tree loops."""
        chain = [frame_name(frame)]
        with self._lock:
            while (link := self._links.get(chain[-1])) and link.parent not in chain:
                chain.append(link.parent)
        return chain

    def conflict_above(self, frame: str) -> str:
        """Which of the frame and its ancestors has two parents, with the remedy; empty if none."""
        with self._lock:
            return next(filter(None, map(self._conflicts.get, self.ancestry(frame))), "")

    def moves_under(self, frame: str, other: str) -> bool:
        """Whether a link on /tf lies between a frame and its common ancestor with another."""
        with self._lock:
            chain, others = self.ancestry(frame), self.ancestry(other)
            own = [name for name in chain if name not in others]
            return len(own) < len(chain) and not all(self._links[name].static for name in own)

    def frames(self) -> list[str]:
        """Every frame that a transform names."""
        with self._lock:
            return sorted({*self._links, *(link.parent for link in self._links.values())})

    def moving_children_of(self, frame: str) -> list[str]:
        """The frame's direct children on /tf, leaving out those on /tf_static."""
        parent = frame_name(frame)
        with self._lock:
            return sorted(c for c, k in self._links.items() if k.parent == parent and not k.static)

    def _report_conflict(self, child: str, *parents: str) -> None:
        if child in self._conflicts or len(self._conflicts) >= _MAX_CONFLICTS:
            return
        first, second = sorted(map(printable, parents))
        self._conflicts[child] = (
            f"TF gives {printable(child)!r} two parents, {first!r} and {second!r}, and a frame can "
            "have only one: publish only one of the two. If a sensor's driver sends the other on "
            "/tf, as Unitree's does, start it with -r /tf:=/tf_unused. For a LiDAR in a "
            "recording, set set_sensor_pose and sensor_pose"
        )
        _log.warning("%s", self._conflicts[child])
