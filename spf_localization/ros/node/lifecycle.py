"""`spf_node`: the lifecycle, parameters and services. One thread runs it all."""

import logging
import time
from concurrent.futures import wait
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Empty

from spf_localization.errors import InputError
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import GRID_SETTINGS, Config
from spf_localization.ros.node.bond import Bond
from spf_localization.ros.node.declared_parameters import declare, updated_config
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.given_poses import GivenPoses, Prior
from spf_localization.ros.node.lidars import cloud_topics
from spf_localization.ros.node.loaded_map import cause_of, map_settings, with_map_of
from spf_localization.ros.node.map_changer import MapChanger
from spf_localization.ros.node.map_service import MapService
from spf_localization.ros.node.outputs import Outputs
from spf_localization.ros.node.session import Session
from spf_localization.ros.node.startup import Prepared, Startup
from spf_localization.ros.process import StopFlag, forward_logs

_log = logging.getLogger(__name__)
_TICK_S = 0.2
# Python runs one thread at a time, and fast inputs could take most of it from an update. So during
# one, each callback is followed by a rest this many times as long. The inputs come in batches then.
_REST_RATIO = 2.0
_MAX_REST_S = 0.01
_SUCCESS = TransitionCallbackReturn.SUCCESS


class LocalizationNode(LifecycleNode):
    """Configuring prepares the map and the filter; activating subscribes."""

    def __init__(self, stop: StopFlag) -> None:
        super().__init__("spf_localization")
        forward_logs(self)
        self._stop = stop
        self._config = declare(self)
        cloud_topics(self, self._config)  # Refuses a bad name before the map loads.
        self.add_on_set_parameters_callback(self._on_parameters)
        self._diagnostics = Diagnostics(self)
        self._autostarting = self._config.autostart
        self._startup = self._start_loading() if self._autostarting else None
        self._prepared: Prepared | None = None
        self._outputs: Outputs | None = None
        self._session: Session | None = None
        self._active_services: list[Any] = []
        self._bond = Bond(self)
        self._maps = MapChanger(self, self._diagnostics, self._restore_map_settings)
        self._map_service = MapService(
            self, self._maps, self._diagnostics, lambda: bool(self._startup)
        )
        self._restoring = False

        # Open from the start: a pose that is sent while the map loads is kept.
        self._given_poses = GivenPoses(self, lambda: self._config, self._diagnostics, self._on_pose)
        self._pending_pose: Prior | None = None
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
                started_s = time.thread_time()
                _spin_once(executor)
                if self._session and self._session.worker.updating:
                    time.sleep(min(_REST_RATIO * (time.thread_time() - started_s), _MAX_REST_S))
            return 0
        finally:
            self._autostarting = False
            self.on_deactivate(None)
            self._maps.close()
            # A caller of load_map would wait for ever.
            deadline_s = time.monotonic() + _TICK_S
            while self._map_service.open_requests and time.monotonic() < deadline_s:
                _spin_once(executor, 0.0)
            # Left to the garbage collector, the executor can print a traceback at exit.
            executor.shutdown()

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        self._startup = self._startup or self._start_loading()
        while not wait([self._startup.result], _TICK_S).done:
            self._diagnostics.tick(self._startup.stage)
            if self._stop.requested:
                return TransitionCallbackReturn.FAILURE
        if error := self._startup.result.exception():
            trace = None if isinstance(error, InputError) else error
            _log.error("Cannot configure: %s", cause_of(error), exc_info=trace)
            self._report_failed_configure(error)
            self._startup = None
            return TransitionCallbackReturn.FAILURE
        self._autostarting = False
        self._prepared = self._startup.result.result()
        map_frame = frame_name(self._config.global_frame_id)
        self._outputs = Outputs(self, map_frame, self._prepared.map.messages)
        if self._pending_pose:
            self._start_from(self._pending_pose)
            self._pending_pose = None
        self._maps.open(self._prepared, self._outputs)
        return _SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        prepared = self._prepared
        assert prepared and self._outputs
        self._outputs.publish_maps()
        prepared.localizer.config = with_map_of(prepared.map.config, self._config)
        self._session = Session(self, prepared, self._outputs, self._diagnostics)
        self._maps.session = self._session
        self._active_services = [
            self.create_service(Empty, "reinitialize_global_localization", self._on_reinitialize),
            self.create_service(Empty, "request_nomotion_update", self._on_nomotion_update),
        ]
        self._bond.start()
        topics = map(self.resolve_topic_name, cloud_topics(self, self._config))
        _log.info("Ready for point clouds on %s", ", ".join(topics))
        return _SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        self._bond.end()
        while self._active_services:
            self.destroy_service(self._active_services.pop())
        if self._session:
            self._session.close()
            self._session = self._maps.session = None
        self._given_poses.forget()
        self._diagnostics.reset()
        return _SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        self.on_deactivate(state)
        self._maps.close()
        if self._outputs:
            self._outputs.close()
        self._startup = self._prepared = self._outputs = None
        self._autostarting = False
        return _SUCCESS

    on_shutdown = on_error = on_cleanup

    def _start_loading(self) -> Startup:
        self._diagnostics.report_map(map_loading=self._config.map_path, configure_error="")
        return Startup(self._config)

    def _report_failed_configure(self, error: BaseException) -> None:
        self._diagnostics.report_map(map_loading="", configure_error=cause_of(error))
        self._maps.close()

    def _tick(self) -> None:
        if self._autostarting and self._startup and self._startup.result.done():
            if error := self._startup.result.exception():
                self._report_failed_configure(error)
                self._diagnostics.flush()
                raise error  # Nobody is there to retry.
            if not (self.trigger_configure() == _SUCCESS and self.trigger_activate() == _SUCCESS):
                raise RuntimeError("the node could not start itself")
        self._given_poses.subscription.match()
        self._map_service.stand_in_for_map_server(bool(self._outputs) and self._config.publish_grid)
        if self._session:
            self._session.tick()
        elif self._startup and not self._outputs:
            self._diagnostics.tick(self._startup.stage)
        else:
            transition = "activate" if self._outputs else "configure"
            self._diagnostics.tick(f"a lifecycle manager to {transition} this node")

    def _on_parameters(self, requested: list[Any]) -> SetParametersResult:
        try:
            config = updated_config(self._config, requested, configured=bool(self._startup))
            cloud_topics(self, config)
            if self._startup and not self._restoring:
                self._request_map(config, {parameter.name for parameter in requested})
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self._config = config
        if self._session:
            self._session.apply_config(self._config)
        return SetParametersResult(successful=True)

    def _request_map(self, config: Config, names: set[str]) -> None:
        """Change maps if these settings ask for it. Setting `map_path` always does."""
        if "map_path" in names and not config.map_path:
            raise InputError("map_path is empty: give a map file or a folder of tiles")
        former = map_settings(self._config)
        changed = {name for name, value in map_settings(config).items() if value != former[name]}
        if reloads := "map_path" in names or bool(changed - GRID_SETTINGS):
            self._given_poses.forget()
        if reloads or changed:
            self._maps.request(config, reloads)

    def _restore_map_settings(self, serving: Config) -> None:
        values = map_settings(serving).items()
        self._restoring = True
        self.set_parameters_atomically([Parameter(name, value=value) for name, value in values])
        self._restoring = False

    def _on_pose(self, prior: Prior) -> None:
        if not self._maps.holds_back(prior):
            self._start_from(prior)

    def _start_from(self, prior: Prior | None) -> None:
        prepared = self._prepared
        if not prepared:
            self._pending_pose = prior
        elif self._session:
            self._session.worker.submit(lambda _: prepared.start_from(prior))
        else:
            prepared.start_from(prior)

    def _on_reinitialize(self, request: Any, response: Any) -> Any:
        _log.info("Searching the whole map")
        self._given_poses.forget()
        self._maps.holds_back(None)
        self._start_from(None)
        return response

    def _on_nomotion_update(self, request: Any, response: Any) -> Any:
        if self._session:
            self._session.worker.submit(lambda localizer: localizer.refine())
        return response


def _spin_once(executor: SingleThreadedExecutor, timeout_s: float | None = None) -> None:
    try:
        executor.spin_once(timeout_s)
    except rclpy_implementation.RCLError as error:
        # Before Kilted, an impossible lifecycle request or a client that has gone away raises
        # here, and would end localization.
        _log.error("A request failed: %s", " ".join(str(error).split()))
