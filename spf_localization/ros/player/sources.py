"""What the player plays: a recording, or the demo's simulated walk."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from spf_localization.errors import InputError
from spf_localization.io.cloud import stamp_s
from spf_localization.io.transforms import frame_name
from spf_localization.ros.conversions import cloud_message, time_message, transform_message
from spf_localization.simulation.demo_walk import demo_run
from spf_localization.simulation.lidar import SWEEP_S

if TYPE_CHECKING:
    from spf_localization.io.recordings.recording import Recording

# A log time further than this from the stamp is on another clock.
_MAX_CLOCK_OFFSET_S = 1.0


class Item(NamedTuple):
    """A message, or its bytes, with the topic and the simulated time to publish it at."""

    clock_s: float
    topic: str
    message: Any


class Topics(NamedTuple):
    """The topics to play from a recording. Those left empty are found by type."""

    # Separated by commas.
    points: str
    odom: str
    imu: str
    gnss: str


def simulated() -> Iterator[Item]:
    """The walk of `spfloc demo`, made as it is played."""
    run = demo_run()
    start = Header(stamp=time_message(float(run.stamps_s[0])), frame_id="base_link")
    mount = TFMessage(transforms=[transform_message(start, "lidar", run.T_base_sensor)])
    yield Item(float(run.stamps_s[0]), "/tf_static", mount)
    for index in range(len(run.stamps_s)):
        scan = run.scan(index)
        assert scan.offsets_s is not None
        rows = np.column_stack([scan.points_sensor, scan.offsets_s])
        header = Header(stamp=time_message(scan.stamp_s), frame_id="lidar")
        cloud = cloud_message(header, rows[np.isfinite(rows[:, 0])])
        yield Item(scan.stamp_s + SWEEP_S, "points", cloud)


class Recorded:
    """A recording's clouds, odometry, IMU, fixes and TF, under the node's topic names."""

    def __init__(
        self, recording: "Recording", wanted: Topics, start_s: float, map_frame: str
    ) -> None:
        # Not at the top: the demo plays without the pip packages that read bags.
        from spf_localization.io.recordings import topics

        self._recording = recording
        self._map_frame = frame_name(map_frame)
        self.topics = dict.fromkeys(topics.points_topics(recording, wanted.points), "points")
        points = next(iter(self.topics))
        if odometry := topics.odometry_topic(recording, wanted.odom):
            self.topics[odometry] = "odom"
        if imu := topics.imu_topic(recording, points, wanted.imu):
            self.topics[imu] = "imu"
        if fixes := topics.gnss_topic(recording, wanted.gnss):
            self.topics[fixes] = "fix"
        for name, static in topics.transform_topics(recording, points).items():
            self.topics[name] = "/tf_static" if static else "/tf"

        first = self._first_times(points)
        if first is None:
            raise InputError(f"{recording.name} has no readable cloud on {points}: copy it again")
        first_ns = first[0]
        # The odometry is the likeliest to share the clock of /tf, so /clock follows that.
        log_ns, header_s = (odometry and self._first_times(odometry)) or first
        offset_s = header_s - log_ns * 1e-9
        self._offset_s = offset_s if abs(offset_s) > _MAX_CLOCK_OFFSET_S else 0.0
        self._from_ns = first_ns + round(start_s * 1e9) if start_s else 0
        if not any(m.log_ns >= self._from_ns for m in recording.messages([points], self._from_ns)):
            raise InputError(f"{recording.name} has no cloud after {start_s:g} s: lower --start")

    def __call__(self) -> Iterator[Item]:
        """The messages from the start time on, in log order."""
        if self._from_ns:
            static = [name for name, topic in self.topics.items() if topic == "/tf_static"]
            for message in self._recording.messages(static):
                if message.log_ns >= self._from_ns:
                    break
                yield from self._items(message, self._from_ns)
        for message in self._recording.messages(self.topics, self._from_ns):
            if message.log_ns >= self._from_ns:
                yield from self._items(message, message.log_ns)

    def _first_times(self, topic: str) -> tuple[int, float] | None:
        """The log time and the stamp of a topic's first readable message."""
        for message in self._recording.messages([topic]):
            if parsed := message.parse():
                return message.log_ns, stamp_s(parsed.header.stamp)
        return None

    def _items(self, message: Any, log_ns: int) -> Iterator[Item]:
        topic = self.topics[message.topic]
        payload = message.cdr()
        if payload is None:
            return
        if topic.startswith("/tf"):
            payload = deserialize_message(payload, TFMessage)
            # The localizer that ran during the recording must not compete with this one.
            payload.transforms = [
                t for t in payload.transforms if frame_name(t.header.frame_id) != self._map_frame
            ]
            if not payload.transforms:
                return
        yield Item(log_ns * 1e-9 + self._offset_s, topic, payload)
