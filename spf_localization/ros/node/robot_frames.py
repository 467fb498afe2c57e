"""The robot's frames as in REP 105: odometry and the mount in, the map's transform out."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from spf_localization.geometry import invert
from spf_localization.io.cloud import stamp_s
from spf_localization.io.transforms import TransformBuffer, frame_name, pose_from_message
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate

_log = logging.getLogger(__name__)
# Odometry on /tf takes over when the topic is this far behind it.
_TOPIC_SILENCE_S = 1.0


@dataclass(frozen=True, eq=False)
class Correction:
    """The transform that hangs the robot's TF tree under the map."""

    child: str
    T_map_child: np.ndarray
    # An odometry frame stays put while the robot moves, so its transform may be post-dated.
    is_odometry: bool


class Frames:
    """Filled by the executor's thread and read by the worker's."""

    def __init__(self, localizer: Localizer) -> None:
        config = localizer.config
        self.map = frame_name(config.global_frame_id)
        self.odom = frame_name(config.odom_frame_id)
        self.base = frame_name(config.base_frame_id)
        self.odometry_source = "none"
        self._localizer = localizer
        self._T_base_sensor = config.T_base_sensor
        self._buffer = TransformBuffer()
        self._topic_frame = self.odom
        self._topic_s: float | None = None
        self._tf_s: float | None = None
        self._given_up_on: tuple[float | None, float | None] = (None, None)
        self._warned: set[str] = set()

    def add_transforms(self, transforms: list[Any], static: bool) -> float | None:
        """Take in a TF message. Returns the stamp of the odometry in it, if there is any."""
        odometry_s = None
        for item in transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            # What hangs under the map is this node's own output, or a rival's.
            if parent == self.map or (pose := pose_from_message(item.transform)) is None:
                continue
            self._buffer.add(parent, child, stamp_s(item.header.stamp), pose, static)
            if parent == self.odom and not static and child in self._buffer.ancestry(self.base):
                odometry_s = stamp_s(item.header.stamp)
        if odometry_s is not None:
            self._tf_s = odometry_s
            silent = self._topic_s is None or abs(odometry_s - self._topic_s) > _TOPIC_SILENCE_S
            if silent and self._localizer.config.use_odometry:
                self._feed("/tf", odometry_s, self._nearest(self.odom, self.base, odometry_s))
        return odometry_s

    def add_odometry(self, message: Any, topic: str) -> float | None:
        """Take in an Odometry message. Returns its stamp if it is usable."""
        odometry_s = stamp_s(message.header.stamp)
        child = frame_name(message.child_frame_id) or self.base
        T_odom_child = pose_from_message(message.pose.pose)
        if T_odom_child is None:
            self._warn(f"Ignoring NaN or absurd odometry on {topic}")
            return None
        T_child_base = self._nearest(child, self.base, odometry_s)
        if T_child_base is None:
            self._warn(
                f"Not using {topic} until TF links its child frame {child!r} to {self.base!r}: "
                "publish that transform, or set base_frame_id"
            )
            return None
        self._topic_frame = frame_name(message.header.frame_id) or self.odom
        self._topic_s = odometry_s
        self._feed(topic, odometry_s, T_odom_child @ T_child_base)
        return odometry_s

    def mount(self, sensor: str, scan_s: float) -> np.ndarray | None:
        """`T_base_sensor` at a scan's stamp, or None while TF does not have it."""
        if self._T_base_sensor is not None:
            return self._T_base_sensor
        return self._buffer.lookup(self.base, sensor, scan_s)

    def odometry_is_due(self, scan_s: float) -> bool:
        """Whether odometry that is still running has yet to reach this stamp."""
        return any(
            newest_s is not None and newest_s != given_up_s and newest_s < scan_s - 1e-6
            for newest_s, given_up_s in zip(self._newest(), self._given_up_on, strict=True)
        )

    def give_up_waiting(self) -> None:
        """Odometry that has stopped must not delay every scan: wait again once it moves on."""
        self._given_up_on = self._newest()

    def correction(self, estimate: Estimate) -> Correction | None:
        """Where the root of the robot's tree is; None if TF cannot say at the scan's stamp.

        Always the root, because a frame has one parent: with odometry that is `odom`.
        """
        assert estimate.T_map_base is not None
        ancestry = self._buffer.ancestry(self.base)
        root = ancestry[-1]
        from_topic = estimate.T_odom_base is not None and self._topic_frame != self.map
        if root != self.base and (root in (self.odom, self._topic_frame) or self.odom in ancestry):
            # Not the estimate's odometry: the topic's may differ from what others find on TF.
            T_root_base, is_odometry = self._buffer.lookup(root, self.base, estimate.stamp_s), True
        elif from_topic:
            root, T_root_base, is_odometry = self._topic_frame, estimate.T_odom_base, True
        else:
            T_root_base, is_odometry = self._buffer.lookup(root, self.base, estimate.stamp_s), False
        if root not in (self.odom, self.base):
            self._warn(
                f"Publishing {self.map} -> {root}, since {root!r} is the top frame above "
                f"{self.base!r}. If it is the odometry's frame, set odom_frame_id to it"
            )
        if T_root_base is None:
            return None
        return Correction(root, estimate.T_map_base @ invert(T_root_base), is_odometry)

    def _newest(self) -> tuple[float | None, float | None]:
        return self._topic_s, self._tf_s

    def _nearest(self, target: str, source: str, at_s: float) -> np.ndarray | None:
        """At the stamp, else the closest: a moving joint may be reported just after odometry."""
        return self._buffer.lookup(target, source, at_s, nearest=True)

    def _feed(self, source: str, odometry_s: float, T_odom_base: np.ndarray | None) -> None:
        if T_odom_base is None:
            return
        if source != self.odometry_source:
            self.odometry_source = source
            self._warn(f"Odometry comes from {source}", logging.INFO)
        self._localizer.add_odometry(odometry_s, T_odom_base)

    def _warn(self, text: str, level: int = logging.WARNING) -> None:
        if text not in self._warned:
            self._warned.add(text)
            _log.log(level, "%s", text)
