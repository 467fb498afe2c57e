"""Plays a recording as odometry and cloud events, in the order that the localizer needs."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud, stamp_s
from spf_localization.io.recordings import topics
from spf_localization.io.recordings.containers.messages import Message, Notices
from spf_localization.io.recordings.odometry_queue import OdometryEvent, OdometryQueue
from spf_localization.io.recordings.recording import Recording
from spf_localization.io.recordings.rig import Rig, cloud_frame
from spf_localization.localization.config import Config
from spf_localization.localization.types import Scan

__all__ = ["CloudEvent", "OdometryEvent", "Playback"]

# Clouds wait for odometry and TF that were logged after them, up to these bounds.
_MAX_PENDING_CLOUDS = 50
_MAX_PENDING_BYTES = 96 << 20
_MAX_PENDING_NS = 10 * 10**9
# A topic whose first clouds all fail to decode is refused.
_MAX_TRIED_CLOUDS = 20
# --start reads from this long before the wanted scan, for its odometry and TF.
_LEAD_IN_S = 10.0
_LEAD_IN_SAMPLES = 2000
_MAX_CLOCK_OFFSET_S = 3600.0


@dataclass(frozen=True, eq=False)
class CloudEvent:
    """A cloud that has not been decoded yet, and where its sensor was on the robot."""

    stamp_s: float
    T_base_sensor: np.ndarray
    _cloud: Any
    _notice: Notices

    def decode(self, max_points: int | None = None) -> Scan:
        """The scan. A malformed cloud gives an empty one and a notice, and does not end the run."""
        try:
            return decode_cloud(self._cloud, max_points)
        except InputError:
            self._notice("has malformed clouds: they are taken as empty")
            return Scan(self.stamp_s, np.empty((0, 3), np.float32))


class _PendingCloud(NamedTuple):
    stamp_s: float
    cloud: Any
    message: Message


class Playback:
    """A recording's events, to be iterated once. Close it, or use it in `with`.

    Without `base_frame`, the base is the odometry's child frame, else `base_link` if TF links
    that to the cloud, else the cloud's own frame.
    """

    def __init__(
        self,
        paths: str | Path | Sequence[str | Path],
        config: Config | None = None,
        base_frame: str | None = None,
    ) -> None:
        self._config = config = config or Config()
        self._recording = Recording(paths)
        try:
            self.points_topic = topics.points_topic(self._recording, config.points_topic)
            self._first = self._first_cloud()
            self._rig = Rig(self._recording, config, base_frame, self._first.message)
        except BaseException:
            self.close()
            raise
        self.sensor_frame, self.base_frame = self._rig.sensor_frame, self._rig.base_frame
        # The topic that odometry comes from; None if there is none.
        self.odom_source = self._rig.odom_source
        self._clock_checked = False
        count = self._recording.topics[self.points_topic].count
        self.expected_scans: int | None = min(count, config.max_scans or count)
        if config.start_s and not config.max_scans:
            self.expected_scans = None

    def __iter__(self) -> Iterator[CloudEvent | OdometryEvent]:
        """Yield the events, each cloud after the odometry up to the end of its sweep."""
        start_s = self._first.stamp_s + self._config.start_s - 1e-6
        events = self._events(self._seek_ns(start_s))
        lead_in: deque[OdometryEvent] = deque(maxlen=_LEAD_IN_SAMPLES)
        for first in events:
            if isinstance(first, OdometryEvent):
                lead_in.append(first)
            elif first.stamp_s >= start_s or not self._config.start_s:
                break
        else:
            return
        scans = 0
        for event in chain(lead_in, [first], events):
            yield event
            scans += isinstance(event, CloudEvent)
            if scans and scans == self._config.max_scans:
                return

    def close(self) -> None:
        """Release the recording."""
        self._recording.close()

    def __enter__(self) -> "Playback":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _clouds(self, from_ns: int = 0) -> Iterator[_PendingCloud]:
        messages = self._recording.messages([self.points_topic], from_ns)
        return filter(None, map(_parse_cloud, messages))

    def _first_cloud(self) -> _PendingCloud:
        first = None
        cause = "none of its clouds is readable: record or copy it again"
        for pending in islice(self._clouds(), _MAX_TRIED_CLOUDS):
            # Drivers may start with empty clouds that have no frame yet.
            if first is None or not first.cloud.header.frame_id:
                first = pending
            try:
                decode_cloud(pending.cloud, 1000)
            except InputError as error:
                cause = str(error)
                continue
            if pending.cloud.width:
                return first
            cause = ""
        if first is None or cause:
            raise InputError(f"{self._recording.name}, {self.points_topic}: {cause}")
        return first

    def _seek_ns(self, start_s: float) -> int:
        """The log time to start reading at for `start_s`; 0 if log times and stamps disagree."""
        if self._config.start_s <= _LEAD_IN_S:
            return 0
        from_ns = self._first.message.log_ns + int((self._config.start_s - _LEAD_IN_S) * 1e9)
        there = next(self._clouds(from_ns), None)
        return from_ns if there and there.stamp_s < start_s else 0

    def _events(self, from_ns: int) -> Iterator[CloudEvent | OdometryEvent]:
        pending: deque[_PendingCloud] = deque()
        odometry = OdometryQueue()
        for message in self._recording.messages([self.points_topic, *self._rig.topics], from_ns):
            if message.topic != self.points_topic:
                for at_s, T_odom_base in self._rig.take(message):
                    self._check_clock(message, at_s)
                    odometry.add(message.log_ns, OdometryEvent(at_s, T_odom_base))
            elif cloud := _parse_cloud(message):
                pending.append(cloud)
            yield from odometry.stale((pending[0].message if pending else message).log_ns)
            while pending and self._is_due(pending, odometry, message.log_ns):
                yield from self._release(pending.popleft(), odometry)
        odometry.end()
        while pending:
            yield from self._release(pending.popleft(), odometry)

    def _is_due(self, pending: deque[_PendingCloud], odometry: OdometryQueue, now_ns: int) -> bool:
        """Whether the oldest cloud has its odometry and mount, or can wait no longer for them."""
        at_s, cloud, message = pending[0]
        full = len(pending) > _MAX_PENDING_CLOUDS
        full |= len(pending) * len(cloud.data) > _MAX_PENDING_BYTES
        overdue = full or now_ns - message.log_ns > _MAX_PENDING_NS
        if not self.odom_source or odometry.covers(at_s):
            return overdue or not self._rig.mount_is_pending(self._frame(cloud), at_s)
        if overdue:
            message.channel.notice(
                f"has scans for which {self.odom_source} is missing or late: "
                "they are predicted without it"
            )
        return overdue

    def _release(
        self, pending: _PendingCloud, odometry: OdometryQueue
    ) -> Iterator[CloudEvent | OdometryEvent]:
        at_s, cloud, message = pending
        yield from odometry.before(at_s, message.log_ns)
        T_base_sensor = self._rig.mount(self._frame(cloud), at_s)
        yield CloudEvent(at_s, T_base_sensor, cloud, message.channel.notice)

    def _frame(self, cloud: Any) -> str:
        return cloud_frame(cloud) if cloud.width else self.sensor_frame

    def _check_clock(self, message: Message, odometry_s: float) -> None:
        """Warn if the first odometry is on another clock. Later stamps may jump, as bags loop."""
        if self._clock_checked or not odometry_s:
            return
        self._clock_checked = True
        self.odom_source = message.topic
        first = self._first
        apart_s = odometry_s - first.stamp_s
        logged_apart_s = (message.log_ns - first.message.log_ns) * 1e-9
        if min(abs(apart_s), abs(apart_s - logged_apart_s)) > _MAX_CLOCK_OFFSET_S:
            message.channel.notice(
                f"stamps {message.topic} and {self.points_topic} on clocks {abs(apart_s):,.0f} s "
                "apart, so the odometry cannot be used: set the LiDAR's driver to ROS time"
            )


def _parse_cloud(message: Message) -> _PendingCloud | None:
    cloud = message.parse()
    return None if cloud is None else _PendingCloud(stamp_s(cloud.header.stamp), cloud, message)
