"""Plays a recording as odometry, IMU, GNSS and cloud events, in the order the localizer needs."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from spf_localization.io.cloud import stamp_s
from spf_localization.io.cloud_merger import CloudMerger
from spf_localization.io.gnss import fix_reading
from spf_localization.io.imu import imu_reading
from spf_localization.io.recordings import topics
from spf_localization.io.recordings.containers.messages import Message
from spf_localization.io.recordings.events import (
    CloudEvent,
    Event,
    FixEvent,
    ImuEvent,
    OdometryEvent,
    RecordedCloud,
)
from spf_localization.io.recordings.lidars import Lidars, sensor_name
from spf_localization.io.recordings.recording import Recording
from spf_localization.io.recordings.rig import Rig
from spf_localization.io.recordings.sample_queue import SampleQueue
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config

__all__ = ["CloudEvent", "Event", "ImuEvent", "OdometryEvent", "Playback"]

# Clouds wait for odometry, IMU samples and TF that were logged after them, up to these bounds.
_MAX_PENDING_STEPS = 50
_MAX_PENDING_BYTES = 96 << 20
_MAX_PENDING_NS = 10 * 10**9
# They wait for this long past their stamp, and past their sweep for an IMU that stamps late.
_MIN_LEAD_S = 0.25
_IMU_DELAY_S = 0.06
# Fixes stop under every roof, so a cloud waits for them only this long after it was logged.
_FIX_WAIT_NS = 10**8
# --start reads from this long before the wanted scan, for its odometry and TF.
_LEAD_IN_S = 10.0
_LEAD_IN_SAMPLES = 4000

_Step = list[RecordedCloud]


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
        self._recording = recording = Recording(paths)
        try:
            points = topics.points_topics(recording, config.points_topic)
            self._lidars = Lidars(recording, points)
            self._rig = Rig(recording, config, base_frame, self._lidars)
            # The topics that IMU samples, fixes and odometry come from; None if there is none.
            self.imu_source = None
            if config.use_imu:
                self.imu_source = topics.imu_topic(recording, points[0], config.imu_topic)
            self.gnss_source = None
            if config.use_gnss:
                self.gnss_source = topics.gnss_topic(recording, config.gnss_topic)
            self.odom_source = self._rig.odom_source
            frames = self._lidars.preview()
        except BaseException:
            self.close()
            raise
        self.points_topic = ",".join(points)
        self.sensor_frame = self._rig.sensor_frame
        self.base_frame = self._rig.base_frame
        # The LiDARs that the recording starts with.
        self.lidars = [sensor_name(t, frame) for t in points for frame in sorted(frames[t])]
        count = max(recording.topics[topic].count // len(frames[topic]) for topic in points)
        self.expected_scans: int | None = min(count, config.max_scans or count)
        if config.start_s and not config.max_scans:
            self.expected_scans = None
        self._odometry = SampleQueue()
        self._imu = SampleQueue()
        self._fixes = SampleQueue()
        self._queues = (self._odometry, self._imu, self._fixes)

    def __iter__(self) -> Iterator[Event]:
        """Yield the events, each cloud after the odometry and IMU samples past its sweep."""
        start_s = self._lidars.first_s + self._config.start_s - 1e-6
        events = self._events(self._seek_ns(start_s))
        lead_in: deque[Event] = deque(maxlen=_LEAD_IN_SAMPLES)
        for first in events:
            if not isinstance(first, CloudEvent):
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

    def _seek_ns(self, start_s: float) -> int:
        """The log time to start reading at for `start_s`; 0 if log times and stamps disagree."""
        if self._config.start_s <= _LEAD_IN_S:
            return 0
        from_ns = self._lidars.first_log_ns + int((self._config.start_s - _LEAD_IN_S) * 1e9)
        there_s = self._lidars.stamp_at(from_ns)
        if there_s is None or there_s >= start_s:
            return 0
        self._lidars.preview(from_ns)
        return from_ns

    def _events(self, from_ns: int) -> Iterator[Event]:
        pending: deque[_Step] = deque()
        merger = CloudMerger[RecordedCloud]()
        sources = filter(None, [self.imu_source, self.gnss_source])
        names = [*self._lidars.topics, *self._rig.topics, *sources]
        for message in self._recording.messages(names, from_ns):
            if message.topic == self.imu_source:
                self._take_imu(message)
            elif message.topic == self.gnss_source:
                self._take_fix(message)
            elif message.topic not in self._lidars.topics:
                self._take_odometry(message)
            elif cloud := self._lidars.read(message):
                pending += merger.add(cloud.sensor, cloud.stamp_s, cloud)
            oldest_ns = (pending[0][0].message if pending else message).log_ns
            for queue in self._queues:
                yield from queue.stale(oldest_ns)
            while pending and self._is_due(pending, message.log_ns):
                yield from self._release(pending.popleft())
        for queue in self._queues:
            queue.end()
        for step in chain(pending, merger.flush()):
            yield from self._release(step)

    def _take_odometry(self, message: Message) -> None:
        for at_s, T_odom_base in self._rig.take(message):
            self.odom_source = message.topic
            event = OdometryEvent(self._on_cloud_clock(at_s, message), T_odom_base)
            self._odometry.add(message.log_ns, event)

    def _take_imu(self, message: Message) -> None:
        if (sample := message.parse()) is None:
            return
        if (reading := imu_reading(sample)) is None:
            message.channel.notice(
                f"has samples on {message.topic} whose rates are marked as absent: they are skipped"
            )
            return
        at_s = self._on_cloud_clock(stamp_s(sample.header.stamp), message)
        frame = frame_name(sample.header.frame_id)
        self._imu.add(message.log_ns, ImuEvent(at_s, *reading, self._rig.imu_mount(frame), frame))

    def _take_fix(self, message: Message) -> None:
        if (fix := message.parse()) is None or (reading := fix_reading(fix)) is None:
            return
        at_s = self._on_cloud_clock(stamp_s(fix.header.stamp), message)
        mount = self._rig.antenna_mount(frame_name(fix.header.frame_id))
        self._fixes.add(message.log_ns, FixEvent(at_s, reading, mount))

    def _on_cloud_clock(self, at_s: float, message: Message) -> float:
        self._lidars.observe(message.topic, at_s, message.log_ns)
        return at_s + self._lidars.offset_s(message.topic)

    def _is_due(self, pending: deque[_Step], now_ns: int) -> bool:
        """Whether the oldest step has its samples and mounts, or can wait no longer for them."""
        step = pending[0]
        first = step[0]
        size = len(pending) * sum(len(cloud.cloud.data) for cloud in step)
        full = len(pending) > _MAX_PENDING_STEPS or size > _MAX_PENDING_BYTES
        overdue = full or now_ns - first.message.log_ns > _MAX_PENDING_NS
        queues = ((self.odom_source, self._odometry), (self.imu_source, self._imu))
        missing = [s for s, queue in queues if s and not queue.covers(first.stamp_s, _end_s(step))]
        if overdue:
            for source in missing:
                first.message.channel.notice(
                    f"has scans for which {source} is missing or late: "
                    "they are predicted without it"
                )
            return True
        if self.gnss_source and now_ns - first.message.log_ns < _FIX_WAIT_NS:
            return False
        return not missing and not any(
            self._rig.mount_is_pending(c.frame, self._tf_time_s(c), c.point_times.span_s)
            for c in step
        )

    def _release(self, step: _Step) -> Iterator[Event]:
        for queue in self._queues:
            yield from queue.before(step[0].stamp_s, _end_s(step), step[0].message.log_ns)
        mounts = [
            self._rig.mount(c.message.topic, c.frame, self._tf_time_s(c), c.point_times.span_s)
            for c in step
        ]
        yield CloudEvent(step, mounts)

    def _tf_time_s(self, cloud: RecordedCloud) -> float:
        """The cloud's stamp on the odometry's clock, which TF shares."""
        return cloud.stamp_s - self._lidars.offset_s(self.odom_source or "")


def _end_s(step: _Step) -> float:
    """The time up to which odometry and IMU samples go before the step."""
    sweep_end_s = max(cloud.stamp_s + cloud.point_times.sweep_end_s for cloud in step)
    return max(step[0].stamp_s + _MIN_LEAD_S, sweep_end_s + _IMU_DELAY_S)
