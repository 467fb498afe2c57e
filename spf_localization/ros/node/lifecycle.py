"""`spf_node`: the lifecycle, parameters, services and initial poses. One thread runs it all."""

import logging
import time
from concurrent.futures import wait
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from std_srvs.srv import Empty

from spf_localization.errors import InputError
from spf_localization.io.transforms import frame_name
from spf_localization.ros import conversions
from spf_localization.ros.node.declared_parameters import declare, updated_config
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.outputs import Outputs
from spf_localization.ros.node.session import Session
from spf_localization.ros.node.startup import Startup
from spf_localization.ros.node.worker import Command
from spf_localization.ros.process import StopFlag, forward_logs
from spf_localization.ros.qos import MatchedSubscription

_log = logging.getLogger(__name__)
_TICK_S = 0.2
# Nav2's simple commander repeats its pose every second until it gets an answer.
_REPEAT_S = 2.5
_SUCCESS = TransitionCallbackReturn.SUCCESS


class LocalizationNode(LifecycleNode):
    """Configuring prepares the map and the filter; activating subscribes."""

    def __init__(self, stop: StopFlag) -> None:
        super().__init__("spf_localization")
        forward_logs(self)
        self._stop = stop
        self._config = declare(self)
        self.add_on_set_parameters_callback(self._on_parameters)
        self._diagnostics = Diagnostics(self)
        self._autostarting = self._config.autostart
        self._startup = Startup(self._config) if self._autostarting else None
        self._outputs: Outputs | None = None
        self._session: Session | None = None
        self._active_services: list[Any] = []

        # Open from the start: a pose that is sent while the map loads is kept.
        self._initialpose = MatchedSubscription(
            self, PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 5
        )
        self._pending_pose: Command | None = None
        self._last_pose: tuple[Any, float] = (None, 0.0)
        # Steady time: the node must report even when simulated time is not running.
        self.create_timer(_TICK_S, self._tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def run(self) -> int:
        """Spin until asked to stop. Returns the exit status."""
        executor = SingleThreadedExecutor()
        executor.add_node(self)
        try:
            while not self._stop.requested:
                if self._session and self._session.worker.failed:
                    return 1
                try:
                    executor.spin_once()
                except rclpy_implementation.RCLError as error:
                    # Before Kilted, an impossible lifecycle request or a client that has gone
                    # away raises here, and would end localization.
                    _log.error("A request failed: %s", " ".join(str(error).split()))
            return 0
        finally:
            self.on_deactivate(None)

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        self._startup = self._startup or Startup(self._config)
        while not wait([self._startup.result], _TICK_S).done:
            self._diagnostics.tick(self._startup.stage, "none")
            if self._stop.requested:
                return TransitionCallbackReturn.FAILURE
        if error := self._startup.result.exception():
            trace = None if isinstance(error, InputError) else error
            _log.error("Cannot configure: %s", error, exc_info=trace)
            self._startup = None
            return TransitionCallbackReturn.FAILURE
        self._autostarting = False
        self._outputs = Outputs(self, frame_name(self._config.global_frame_id))
        return _SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        assert self._startup and self._outputs
        point_map, localizer = self._startup.result.result()
        # First, because thinning a large map would hold up the first scans.
        self._outputs.publish_map(point_map, self.get_clock().now().to_msg())
        localizer.config = self._config
        self._session = Session(self, localizer, self._outputs, self._diagnostics)
        if self._pending_pose:
            self._session.worker.submit(self._pending_pose)
            self._pending_pose = None
        self._active_services = [
            self.create_service(Empty, "reinitialize_global_localization", self._on_reinitialize),
            self.create_service(Empty, "request_nomotion_update", self._on_nomotion_update),
        ]
        _log.info("Ready for point clouds on %s", self.resolve_topic_name("points"))
        return _SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        while self._active_services:
            self.destroy_service(self._active_services.pop())
        if self._session:
            self._session.close()
            self._session = None
        self._last_pose = (None, 0.0)
        self._diagnostics.reset()
        return _SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.on_deactivate(state)
        for publisher in self._outputs.publishers if self._outputs else ():
            self.destroy_publisher(publisher)
        self._outputs = self._startup = None
        self._autostarting = False
        return _SUCCESS

    on_shutdown = on_error = on_cleanup

    def _tick(self) -> None:
        if self._autostarting and self._startup and self._startup.result.done():
            self._startup.result.result()  # Raises what went wrong: nobody is there to retry.
            if not (self.trigger_configure() == _SUCCESS and self.trigger_activate() == _SUCCESS):
                raise RuntimeError("the node could not start itself")
        self._initialpose.match()
        if self._session:
            self._session.match_publishers()
            self._diagnostics.tick(
                self._session.waiting_for(), self._session.frames.odometry_source
            )
        elif self._startup and not self._outputs:
            self._diagnostics.tick(self._startup.stage, "none")
        else:
            transition = "activate" if self._outputs else "configure"
            self._diagnostics.tick(f"a lifecycle manager to {transition} this node", "none")

    def _on_parameters(self, requested: list[Any]) -> SetParametersResult:
        try:
            self._config = updated_config(self._config, requested, configured=bool(self._startup))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        if self._session:
            self._session.apply_config(self._config)
        return SetParametersResult(successful=True)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            map_frame = frame_name(self._config.global_frame_id)
            T_map_base, covariance = conversions.initial_pose(message, map_frame)
        except InputError as error:
            self._diagnostics.report_refusal(
                f"Refused the pose on {self._initialpose.topic}: {error}"
            )
            return
        previous, previous_s = self._last_pose
        now_s = time.monotonic()
        self._last_pose = (message.pose, now_s)
        # Starting over at each repeat would keep the filter from ever converging.
        if previous is not None and message.pose == previous and now_s - previous_s < _REPEAT_S:
            return
        _log.info("Starting from x = %.2f m, y = %.2f m", *T_map_base[:2, 3])

        def set_pose(localizer: Any) -> None:
            localizer.set_pose(T_map_base, covariance)

        if self._session:
            self._session.worker.submit(set_pose)
        else:
            self._pending_pose = set_pose

    def _on_reinitialize(self, request: Any, response: Any) -> Any:
        _log.info("Searching the whole map")
        self._last_pose = (None, 0.0)
        if self._session:
            self._session.worker.submit(lambda localizer: localizer.start_global_search())
        return response

    def _on_nomotion_update(self, request: Any, response: Any) -> Any:
        if self._session:
            self._session.worker.submit(lambda localizer: localizer.refine())
        return response
