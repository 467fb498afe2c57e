"""The thread that runs the filter, so that odometry, TF and services never wait for it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io.cloud import decode_cloud, stamp_s
from spf_localization.io.transforms import frame_name
from spf_localization.localization.inputs.thinning import decode_budget
from spf_localization.localization.localizer import Localizer
from spf_localization.localization.types import Estimate
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.robot_frames import RobotFrames

_log = logging.getLogger(__name__)
_POLL_S = 0.003
_SLOW_POLL_S = 0.05
# A search gets half of the time between two clouds, within these bounds.
_MIN_SLICE_S, _MAX_SLICE_S = 0.05, 1.0

# Work on the localizer, in the worker's thread. An estimate that it returns is published.
Command = Callable[[Localizer], Estimate | None]


class _Cloud(NamedTuple):
    message: Any
    received_s: float
    # The time since the previous cloud.
    period_s: float


class Worker:
    """Runs the localizer. It holds the current cloud, which may wait for TF, and the newest."""

    def __init__(
        self,
        localizer: Localizer,
        frames: RobotFrames,
        diagnostics: Diagnostics,
        publish: Callable[[Estimate, Any], None],
    ) -> None:
        self._localizer = localizer
        self._frames = frames
        self._diagnostics = diagnostics
        self._publish = publish
        self._commands: deque[Command] = deque()
        self._newest: _Cloud | None = None
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._stamp: Any = None
        # When the last cloud arrived.
        self.received_s: float | None = None
        # The cloud's frame while TF does not link it to the base.
        self.unlinked_frame: str | None = None
        self.failed = False
        self._thread = threading.Thread(target=self._run, name="filter", daemon=True)
        self._thread.start()

    def offer(self, message: Any) -> None:
        """Hand over a cloud. It replaces one that is still queued."""
        now_s = time.monotonic()
        cloud = _Cloud(message, now_s, now_s - (self.received_s or now_s))
        self.received_s = now_s
        with self._lock:
            replaced, self._newest = self._newest, cloud
        if replaced:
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
                    cloud, self._newest = self._newest, None
                self._run_commands()
                if cloud:
                    self._handle(cloud)
                else:
                    self._wake.wait()
            self._run_commands()
        except Exception:
            _log.exception("The filter failed. This is a bug: please report it")
            self.failed = True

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

    def _handle(self, cloud: _Cloud) -> None:
        header = cloud.message.header
        try:
            scan = decode_cloud(cloud.message, decode_budget(self._localizer.config))
        except InputError as error:
            self._diagnostics.report_refusal(f"Refused a cloud: {error}")
            self._diagnostics.count("unusable_scans")
            return
        T_base_sensor = self._wait_for_transforms(cloud)
        if T_base_sensor is None:
            self._diagnostics.count("dropped_scans")
            return
        self._localizer.search_slice_s = min(max(cloud.period_s / 2, _MIN_SLICE_S), _MAX_SLICE_S)
        estimate = self._localizer.update(scan, T_base_sensor)
        if estimate is None:
            self._diagnostics.count("skipped_scans")
            return
        self._stamp = header.stamp
        self._publish(estimate, header.stamp)
        self._diagnostics.record(estimate, cloud.received_s)

    def _wait_for_transforms(self, cloud: _Cloud) -> np.ndarray | None:
        """`T_base_sensor`, once odometry has caught up or the wait is over.

        Without a mount the cloud is kept until a newer one comes. During the brief wait it is
        kept even then: if TF is always more than a scan behind, no cloud would ever be used.
        """
        header = cloud.message.header
        sensor = frame_name(header.frame_id)
        scan_s = stamp_s(header.stamp)
        deadline_s = cloud.received_s + self._localizer.config.transform_wait_s
        while not self._stopping:
            self._run_commands()
            T_base_sensor = self._frames.mount(sensor, scan_s)
            late = time.monotonic() >= deadline_s
            if T_base_sensor is not None:
                self.unlinked_frame = None
                if not self._frames.odometry_is_behind(scan_s):
                    return T_base_sensor
                if late:
                    self._frames.give_up_waiting()
                    return T_base_sensor
            elif late:
                self.unlinked_frame = sensor
                if self._newest:
                    break
            time.sleep(_SLOW_POLL_S if late else _POLL_S)
        return None
