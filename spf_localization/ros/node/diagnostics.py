"""/diagnostics, and the log lines that say what the node is waiting for."""

import logging
import statistics
import threading
import time
from collections import Counter, deque

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from rclpy.node import Node

from spf_localization.localization.motion.health import any_fault
from spf_localization.localization.types import Estimate, Reason, State

_log = logging.getLogger(__name__)
_COUNTERS = ("scans", "dropped_scans", "skipped_scans", "unusable_scans")
_NO_INPUTS = dict.fromkeys(("odometry", "imu", "lidars"), "none")
_NO_MAP = dict.fromkeys(("map", "map_loading", "map_error", "configure_error"), "")
_PERIOD_S = 1.0
# A wait is logged once it has lasted this long, and then again now and then.
_LOG_DELAY_S = 2.0
_LOG_PERIOD_S = 30.0
# A reason can flicker, so within one state it is logged at most this often.
_REASON_PERIOD_S = 5.0
_RECENT_S = 10.0


class Diagnostics:
    """The node's status, published each second and when it changes. Both threads report to it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._lock = threading.RLock()
        self._counts: Counter[str] = Counter()
        self._estimate: Estimate | None = None
        # (When it was finished, how long after its arrival) for the latest scans.
        self._recent_s: deque[tuple[float, float]] = deque(maxlen=50)
        self._waiting_for = ""
        self._last_refusal = ""
        self._inputs = _NO_INPUTS
        self._map = _NO_MAP
        self._has_tracked = False
        self._logged_reason: Reason | None = None
        self._log_reason_at_s = 0.0
        self._publish_at_s = 0.0
        self._log_at_s = 0.0
        self._warn_nav2_at_s = 0.0

    def reset(self) -> None:
        """Forget the estimate and the counts, and say so at the next tick."""
        with self._lock:
            self._estimate = None
            self._last_refusal = ""
            self._publish_at_s = 0.0
            self._counts.clear()
            self._recent_s.clear()

    def forget_estimate(self) -> None:
        """Go back to `searching`, as on another map."""
        with self._lock:
            self._estimate = None

    def report_map(self, **values: str) -> None:
        """Set any of `map`, `map_loading`, `map_error` and `configure_error`, and publish."""
        with self._lock:
            if (merged := self._map | values) != self._map:
                self._map = merged
                self._publish()

    def flush(self) -> None:
        """Give subscribers a moment to receive what was published, before the process ends."""
        self._publisher.wait_for_all_acked(Duration(seconds=1))

    def count(self, counter: str) -> None:
        """Add one to the count of dropped, skipped or unusable scans."""
        with self._lock:
            self._counts[counter] += 1

    def report_refusal(self, text: str) -> None:
        """Report input that cannot be used; a repeat of the last report is not logged again."""
        if text != self._last_refusal:
            self._last_refusal = text
            _log.warning("%s", text)

    def record(self, estimate: Estimate, received_s: float | None = None) -> None:
        """Note the newest estimate, and when its scan arrived."""
        with self._lock:
            previous = self._estimate
            self._estimate = estimate
            self._has_tracked |= estimate.state is State.TRACKING
            now_s = time.monotonic()
            if received_s is not None:
                self._recent_s.append((now_s, now_s - received_s))
                self._counts.update(scans=1, unusable_scans=int(not estimate.usable))
            if previous is None or previous.state != estimate.state:
                self._log_state(estimate)
                self._publish()
            elif estimate.reason != self._logged_reason and now_s >= self._log_reason_at_s:
                self._log_state(estimate)

    def tick(self, waiting_for: str, **inputs: str) -> None:
        """Publish and log when due. `waiting_for` names what the node lacks, or is empty."""
        with self._lock:
            now_s = time.monotonic()
            if waiting_for != self._waiting_for:
                self._publish_at_s = now_s
                self._log_at_s = now_s + _LOG_DELAY_S
            self._waiting_for = waiting_for
            self._inputs = _NO_INPUTS | inputs
            if waiting_for and now_s >= self._log_at_s:
                self._log_at_s = now_s + _LOG_PERIOD_S
                _log.warning("Waiting for %s", waiting_for)
            if now_s >= self._publish_at_s:
                self._publish_at_s = now_s + _PERIOD_S
                self._publish()
                if not self._has_tracked and now_s >= self._warn_nav2_at_s:
                    self._warn_if_nav2_waits(now_s)

    def _log_state(self, estimate: Estimate) -> None:
        self._logged_reason = estimate.reason
        self._log_reason_at_s = time.monotonic() + _REASON_PERIOD_S
        level = logging.WARNING if estimate.state is State.LOST else logging.INFO
        _log.log(
            level, "State: %s (fit %.2f): %s", estimate.state, estimate.fit, estimate.reason.text
        )

    def _warn_if_nav2_waits(self, now_s: float) -> None:
        """Nav2's own log says only that a transform is missing, and then that it has given up."""
        costmap = ("global_costmap", f"{self._node.get_namespace().rstrip('/')}/global_costmap")
        if costmap not in self._node.get_node_names_and_namespaces():
            return
        self._warn_nav2_at_s = now_s + _LOG_PERIOD_S
        _log.warning(
            "Nav2 has no pose yet (%s). From Jazzy on, its global costmap aborts the bring-up "
            "after initial_transform_timeout, 60 s by default: raise that, or start navigation "
            "again once the state is tracking",
            self._summary(),
        )

    def _summary(self) -> str:
        if error := self._map["configure_error"]:
            return f"cannot configure: {error}"
        if error := self._map["map_error"]:
            return f"{self._state_summary()}; the map was not changed: {error}"
        return self._state_summary()

    def _state_summary(self) -> str:
        if self._waiting_for:
            return f"waiting for {self._waiting_for}"
        if self._estimate is None:
            return str(State.SEARCHING)
        return f"{self._estimate.state}: {self._estimate.reason.text}"

    def _publish(self) -> None:
        estimate = self._estimate
        state = estimate.state if estimate else State.SEARCHING
        sensors = estimate.sensors if estimate else {}
        recent_s = [row for row in self._recent_s if row[0] > time.monotonic() - _RECENT_S]
        span_s = recent_s[-1][0] - recent_s[0][0] if recent_s else 0.0
        latency_ms = f"{1e3 * statistics.median(r[1] for r in recent_s):.1f}" if recent_s else ""
        values = {
            "state": state,
            "waiting_for": self._waiting_for,
            "reason": estimate.reason if estimate else "",
            "map_support": f"{estimate.map_support:.3f}" if estimate else "",
            "fit": f"{estimate.fit:.3f}" if estimate else "",
            "hypotheses": len(estimate.hypotheses) if estimate else 0,
            "rate_hz": f"{(len(recent_s) - 1) / span_s if span_s else 0:.1f}",
            "latency_ms": latency_ms,
            **{name: self._counts[name] for name in _COUNTERS},
            **self._inputs,
            **self._map,
            "sensors": "; ".join(f"{name}: {status}" for name, status in sensors.items()),
            "last_refusal": self._last_refusal,
        }
        needs_attention = self._waiting_for or self._map["map_error"]
        if state is State.LOST or self._map["configure_error"]:
            level = DiagnosticStatus.ERROR
        elif state is State.SEARCHING or needs_attention or any_fault(sensors):
            level = DiagnosticStatus.WARN
        else:
            level = DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=level,
            name=f"{self._node.get_fully_qualified_name().lstrip('/')}: localization",
            hardware_id="none",
            message=self._summary(),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
