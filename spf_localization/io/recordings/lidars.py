"""The LiDARs of a recording: which there are, their point times, and the clock they set."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from spf_localization.errors import InputError
from spf_localization.io.clocks import MAX_LATENCY_S, Clocks
from spf_localization.io.cloud import decode_cloud, stamp_s
from spf_localization.io.lidar_units import LidarUnits
from spf_localization.io.point_times import PointTimes
from spf_localization.io.recordings.containers.messages import Message
from spf_localization.io.recordings.events import RecordedCloud
from spf_localization.io.recordings.recording import Recording
from spf_localization.io.transforms import frame_name

# A topic whose first clouds all fail to decode is refused.
_MAX_TRIED_CLOUDS = 20
# This many clouds of each topic are read ahead, to learn its sensors and their clocks.
_PREVIEW_CLOUDS = 6
_PREVIEW_POINTS = 1000
# Stamps within this of each other, but logged further apart, come from bags that were merged.
_MERGED_BAGS_S = 3600.0


def sensor_name(topic: str, frame: str) -> str:
    """What tells one LiDAR from another, in words."""
    return f"{topic} in frame {frame}"


class Lidars:
    """Reads clouds. The first topic's first sensor is the main one: every stamp is on its clock."""

    def __init__(self, recording: Recording, topics: list[str]) -> None:
        self.topics = topics
        self._recording = recording
        self._point_times: dict[str, PointTimes] = {}
        self._units: dict[str, LidarUnits] = {}
        self._clocks = Clocks()
        self._streams: set[str] = set()
        firsts = [self._first_cloud(topic) for topic in topics]
        # Each topic's latest frame, which its empty clouds may lack.
        self._frames = {m.topic: frame_name(c.header.frame_id) or "unnamed" for c, m in firsts}
        cloud, message = firsts[0]
        self.frame = self._frames[topics[0]]
        self.first_s = stamp_s(cloud.header.stamp)
        self.first_log_ns = message.log_ns
        self._main = sensor_name(topics[0], self.frame)
        self._start_s = (self.first_s, message.log_ns * 1e-9)

    def preview(self, from_ns: int = 0) -> dict[str, set[str]]:
        """Learn the clocks at a log time. Returns the frames that each topic has there."""
        self._clocks = Clocks()
        self._streams = set()
        frames: dict[str, set[str]] = {}
        for topic in self.topics:
            frames[topic] = {self._frames[topic]}
            for cloud, message in islice(self._parsed(topic, from_ns), _PREVIEW_CLOUDS):
                frames[topic].add(self._observe(cloud, message)[0])
        return frames

    def stamp_at(self, from_ns: int) -> float | None:
        """The stamp of the first cloud that is read from this log time on."""
        clouds = self._parsed(self.topics[0], from_ns)
        return next((stamp_s(cloud.header.stamp) for cloud, _ in clouds), None)

    def read(self, message: Message) -> RecordedCloud | None:
        """The message's cloud; None if it is damaged."""
        if (cloud := message.parse()) is None:
            return None
        frame, sensor = self._observe(cloud, message)
        at_s = stamp_s(cloud.header.stamp) + self.offset_s(sensor)
        point_times = self._point_times[sensor]
        if sensor not in self._units:
            self._units[sensor] = LidarUnits(sensor)
        unit = self._units[sensor].name_of(at_s, cloud.data, point_times.sweep_s)
        return RecordedCloud(at_s, frame, unit, cloud, message, point_times)

    def observe(self, stream: str, at_s: float, log_ns: int) -> None:
        """Take note of when a message of any stream was stamped and logged."""
        if not at_s:
            return
        log_s = log_ns * 1e-9
        self._clocks.observe(stream, at_s, log_s)
        if stream in self._streams:
            return
        self._streams.add(stream)
        if stream == self._main:
            self._start_s = (at_s, log_s)
        apart_s = abs(at_s - self._start_s[0])
        merged = apart_s < _MERGED_BAGS_S < abs(log_s - self._start_s[1])
        if self._main in self._streams and (merged or apart_s <= MAX_LATENCY_S):
            self._clocks.join(stream, self._main)

    def offset_s(self, stream: str) -> float:
        """What to add to a stream's stamps to have them on the main LiDAR's clock."""
        return self._clocks.offset_s(stream, self._main)

    def _observe(self, cloud: Any, message: Message) -> tuple[str, str]:
        """Note a cloud's times. Returns its frame and its sensor's name."""
        frame = frame_name(cloud.header.frame_id)
        if not cloud.width:
            frame = frame or self._frames[message.topic]
        self._frames[message.topic] = frame = frame or "unnamed"
        sensor = sensor_name(message.topic, frame)
        if sensor not in self._point_times:
            self._point_times[sensor] = PointTimes(sensor)
            with suppress(InputError):
                decode_cloud(cloud, _PREVIEW_POINTS, self._point_times[sensor])
        end_s = stamp_s(cloud.header.stamp) + self._point_times[sensor].sweep_end_s
        self.observe(sensor, end_s, message.log_ns)
        return frame, sensor

    def _parsed(self, topic: str, from_ns: int = 0) -> Iterator[tuple[Any, Message]]:
        messages = self._recording.messages([topic], from_ns)
        return ((cloud, m) for m in messages if (cloud := m.parse()) is not None)

    def _first_cloud(self, topic: str) -> tuple[Any, Message]:
        first = None
        cause = "none of its clouds is readable: record or copy it again"
        for cloud, message in islice(self._parsed(topic), _MAX_TRIED_CLOUDS):
            # Drivers may start with empty clouds that have no frame yet.
            if first is None or not first[0].header.frame_id:
                first = cloud, message
            try:
                decode_cloud(cloud, _PREVIEW_POINTS)
            except InputError as error:
                cause = str(error)
                continue
            if cloud.width:
                return first
            cause = ""
        if first is None or cause:
            raise InputError(f"{self._recording.name}, {topic}: {cause}")
        return first
