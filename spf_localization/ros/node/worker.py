"""The thread that runs the filter, so that odometry, TF and services never wait for it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from spf_localization.errors import InputError
from spf_localization.io.mounts import Mount
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate, Scan, State
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.imu import ImuInput
from spf_localization.ros.node.robot_frames import RobotFrames

_log = logging.getLogger(__name__)
_POLL_S = 0.003
_SLOW_POLL_S = 0.05
# A search runs between the updates. While there is no pose to delay, it also gets this share of the
# time between two clouds within each update, so that a short one ends on the scan that began it.
_SEARCH_SHARE = 0.8
_MIN_SLICE_S = 0.05
_MAX_SLICE_S = 1.0

# Work on the localizer, in the worker's thread. An estimate that it returns is published.
Command = Callable[[Localizer], Estimate | None]


class Cloud(NamedTuple):
    """A decoded cloud, on the robot's clock."""

    scan: Scan
    frame: str
    # The scan's stamp as a message, which a float would round.
    stamp: Any
    # The times of its first and last point, after the stamp.
    span_s: tuple[float, float]


class _Step(NamedTuple):
    # One or more of each LiDAR, the newest first.
    clouds: list[Cloud]
    received_s: float
    # The time since the previous step.
    period_s: float


class Worker:
    """Runs the localizer. It holds the current step, which may wait for TF, and the newest."""

    def __init__(
        self,
        localizer: Localizer,
        frames: RobotFrames,
        imu: ImuInput | None,
        diagnostics: Diagnostics,
        publish: Callable[[Estimate, Any], None],
    ) -> None:
        self._localizer = localizer
        self._frames = frames
        self._imu = imu
        self._diagnostics = diagnostics
        self._publish = publish
        self._commands: deque[Command] = deque()
        self._newest: _Step | None = None
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._stamp: Any = None
        self._tracking = False
        self._received_s: float | None = None
        # The clouds' frames that TF does not link to the base.
        self.unlinked_frames: set[str] = set()
        self.updating = False
        self.failed = False
        self._thread = threading.Thread(target=self._run, name="filter", daemon=True)
        self._thread.start()

    def offer(self, clouds: list[Cloud]) -> None:
        """Hand over the clouds of one step. Of two steps that wait, the later stamp stays."""
        now_s = time.monotonic()
        step = _Step(clouds, now_s, now_s - (self._received_s or now_s))
        self._received_s = now_s
        with self._lock:
            queued = self._newest
            # DDS may deliver a new publisher's first cloud after its second.
            if not queued or queued.clouds[0].scan.stamp_s <= clouds[0].scan.stamp_s:
                self._newest = step
        if queued:
            self._diagnostics.count("dropped_scans")
        self._wake.set()

    def submit(self, command: Command) -> None:
        """Run a command before the next update."""
        self._commands.append(command)
        self._wake.set()

    def stop(self) -> None:
        """Finish the current update and the queued commands, and end the thread."""
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self._stopping:
                self._wake.clear()
                with self._lock:
                    step = self._newest
                    self._newest = None
                self._run_commands()
                if step:
                    self._handle(step)
                elif not (self._stopping or self._continue_search()):
                    # A stop may have come just before its wake-up was cleared.
                    self._wake.wait()
            self._run_commands()
        except Exception:
            _log.exception("The filter failed. This is a bug: please report it")
            self.failed = True

    def _continue_search(self) -> bool:
        """Do one slice of a search that an update has begun. Returns whether there is more."""
        return self._stamp is not None and self._localizer.continue_search()

    def _run_commands(self) -> None:
        while self._commands:
            try:
                estimate = self._commands.popleft()(self._localizer)
            except InputError as error:
                self._diagnostics.report_refusal(f"Refused: {error}")
                continue
            if estimate and self._stamp:
                self._publish(estimate, self._stamp)
                self._diagnostics.record(estimate)

    def _handle(self, step: _Step) -> None:
        mounted = self._wait_for_inputs(step)
        if not mounted:
            self._diagnostics.count("dropped_scans")
            return
        slice_s = min(max(step.period_s * _SEARCH_SHARE, _MIN_SLICE_S), _MAX_SLICE_S)
        self._localizer.search_slice_s = 0.0 if self._tracking else slice_s
        self.updating = True
        estimate = self._localizer.update_together([mount.applied(c.scan) for c, mount in mounted])
        self.updating = False
        if estimate is None:
            self._diagnostics.count("skipped_scans")
            return
        self._tracking = estimate.state is State.TRACKING
        self._stamp = mounted[0][0].stamp
        self._publish(estimate, self._stamp)
        self._diagnostics.record(estimate, step.received_s)

    def _wait_for_inputs(self, step: _Step) -> list[tuple[Cloud, Mount]]:
        """The clouds that have a mount, once the other inputs are in or the wait is over.

        With no mount at all, the step is kept until a newer one comes. During the brief wait it is
        kept even then: if TF is always more than a scan behind, no cloud would ever be used.
        """
        deadline_s = step.received_s + self._localizer.config.transform_wait_s
        while not self._stopping:
            self._run_commands()
            late = time.monotonic() >= deadline_s
            turning = not late and any(
                self._frames.joint_is_behind(c.frame, c.scan.stamp_s, c.span_s) for c in step.clouds
            )
            mounts = [
                (c, self._frames.mount(c.frame, c.scan.stamp_s, c.span_s)) for c in step.clouds
            ]
            mounted = [(cloud, T) for cloud, T in mounts if T is not None]
            missing = {cloud.frame for cloud, T in mounts if T is None}
            unlinked = self.unlinked_frames - {cloud.frame for cloud, _ in mounted}
            self.unlinked_frames = unlinked | missing if late else unlinked
            # One LiDAR that is known to lack its mount must not delay the others each time.
            ready = mounted and not turning and missing <= self.unlinked_frames
            if ready and self._caught_up(step, late):
                return mounted
            if late and self._newest:
                break
            time.sleep(_SLOW_POLL_S if late else _POLL_S)
        return []

    def _caught_up(self, step: _Step, late: bool) -> bool:
        """Whether the odometry has reached the stamp and the IMU the sweep's end, or never will."""
        if self._frames.odometry_is_behind(step.clouds[0].scan.stamp_s):
            if late:
                self._frames.give_up_waiting()
            return late
        end_s = max(cloud.scan.stamp_s + cloud.span_s[1] for cloud in step.clouds)
        return late or not (self._imu and self._imu.is_behind(end_s))
