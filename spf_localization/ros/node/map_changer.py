"""Changing maps: one loads on a thread while the old one serves, then takes its place."""

import gc
import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from spf_localization.errors import InputError
from spf_localization.geometry import invert
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.node.given_poses import Prior
from spf_localization.ros.node.loaded_map import LoadedMap, cause_of, in_background
from spf_localization.ros.node.outputs import Outputs
from spf_localization.ros.node.session import Session
from spf_localization.ros.node.startup import Prepared

_log = logging.getLogger(__name__)
_POLL_S = 0.02
# A pose that is sent just after a request may be taken this much before it: DDS orders messages
# only within a topic, and rclpy serves subscriptions before services. It is counted in polls,
# since a request also waits while this thread stalls.
_OVERTAKING_POLLS = round(0.1 / _POLL_S)

# Gets the map once it serves, or why it does not; None if the request was dropped.
Listener = Callable[[LoadedMap | BaseException | None], None]


class _GivenPose(NamedTuple):
    prior: Prior
    T_odom_base: np.ndarray | None


@dataclass(eq=False)
class _Change:
    config: Config
    # False if only the grid changes, and the filter goes on undisturbed.
    reloads: bool
    pose: _GivenPose | None = None
    listeners: list[Listener] = field(default_factory=list)

    def end(self, outcome: LoadedMap | BaseException | None) -> None:
        while self.listeners:
            self.listeners.pop()(outcome)


class _Job(NamedTuple):
    change: _Change
    result: Future[LoadedMap]


class MapChanger:
    """The newest request wins. One map loads at a time, so at most two are in memory.

    `restore` is called with the serving map's configuration when a change has failed.
    """

    def __init__(
        self, node: Node, diagnostics: Diagnostics, restore: Callable[[Config], None]
    ) -> None:
        self.session: Session | None = None
        self._diagnostics = diagnostics
        self._restore = restore
        self._configured: tuple[Prepared, Outputs] | None = None
        # The newest request, until its swap begins.
        self._wanted: _Change | None = None
        self._loading: _Job | None = None
        self._swapping: _Job | None = None
        self._newest_pose: _GivenPose | None = None
        self._polls_since_pose = _OVERTAKING_POLLS
        self._has_garbage = False
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self._timer = node.create_timer(_POLL_S, self._poll, clock=steady)

    def open(self, prepared: Prepared, outputs: Outputs) -> None:
        """Begin to serve requests, also one that came while the first map loaded."""
        self._configured = (prepared, outputs)
        self._diagnostics.report_map(map=prepared.map.config.map_path)
        self._show_loading()
        self._timer.reset()

    def close(self) -> None:
        """Drop the request, once the worker has ended. A load runs out, and is thrown away."""
        if self._swapping:
            self._end_swap()
        if self._wanted:
            self._wanted.end(None)
        self._configured = self._wanted = self._newest_pose = None
        self._diagnostics.report_map(map="", map_loading="", map_error="")

    def request(self, config: Config, reloads: bool) -> None:
        """Ask for the map, or only the grid, that a configuration describes."""
        former = self._wanted
        if former and former.config.map_path == config.map_path:
            self._wanted = replace(former, config=config, reloads=reloads or former.reloads)
        else:
            if former:
                _log.info("Dropping the request for %s", former.config.map_path)
                former.end(None)
            self._wanted = _Change(config, reloads)
        pose = self._newest_pose
        if reloads and pose and self._polls_since_pose < _OVERTAKING_POLLS:
            self._wanted.pose = pose
        self._diagnostics.report_map(map_loading=config.map_path, map_error="")
        self._timer.reset()

    def listen(self, listener: Listener) -> None:
        """Report the outcome of the request that was just made."""
        assert self._wanted
        self._wanted.listeners.append(listener)

    def holds_back(self, prior: Prior | None) -> bool:
        """Keep a given pose if it is meant for a map that is on its way. None withdraws it."""
        self._newest_pose = prior and _GivenPose(prior, self._T_odom_base())
        self._polls_since_pose = 0
        if self._timer.is_canceled():
            self._timer.reset()
        if not (self._wanted and self._wanted.reloads):
            return False
        self._wanted.pose = self._newest_pose
        return True

    def _poll(self) -> None:
        self._polls_since_pose += 1
        if self._loading:
            if self._loading.result.done():
                self._end_load()
        elif self._swapping:
            if self._swapping.result.done():
                self._end_swap()
        elif self._has_garbage:
            # A change leaves cycles behind, and the collector does not see their arrays' size.
            gc.collect()
            self._has_garbage = False
        elif self._wanted and self._configured:
            change = self._wanted
            serving = self._configured[0].map
            work = _load_and_compile if change.reloads else serving.with_grid
            self._loading = _Job(change, in_background(partial(work, change.config)))
        elif self._polls_since_pose >= _OVERTAKING_POLLS:
            self._timer.cancel()

    def _end_load(self) -> None:
        assert self._loading
        change, result = self._loading
        self._loading = None
        self._has_garbage = True
        if change is not self._wanted:
            return
        self._wanted = self._newest_pose = None
        if error := result.exception():
            self._fail(change, error)
            return
        self._swapping = _Job(change, Future())
        swap = partial(self._swap, self._swapping, result.result(), self.session)
        if self.session:
            self.session.worker.submit(swap)
        elif self._configured:
            swap(self._configured[0].localizer)

    def _swap(
        self, job: _Job, loaded: LoadedMap, session: Session | None, localizer: Localizer
    ) -> None:
        """Runs between two scans, in the worker's thread if there is one."""
        assert self._configured
        prepared, outputs = self._configured
        if job.change.reloads:
            try:
                prepared.set_map(loaded, self._carried(job.change.pose))
            except InputError as error:
                job.result.set_exception(error)
                return
            if session:
                session.stop_tf()
            outputs.withdraw_pose()
            self._diagnostics.forget_estimate()
        else:
            prepared.set_grid(loaded)
        outputs.replace_maps(loaded.messages)
        self._diagnostics.report_map(map=loaded.config.map_path)
        job.result.set_result(loaded)

    def _end_swap(self) -> None:
        assert self._swapping
        change, result = self._swapping
        self._swapping = None
        if not result.done():  # The worker has failed.
            change.end(None)
        elif error := result.exception():
            self._fail(change, error)
        else:
            what = "Now on the map" if change.reloads else "Made the grid again for"
            _log.info("%s %s", what, change.config.map_path)
            self._show_loading()
            change.end(result.result())

    def _fail(self, change: _Change, error: BaseException) -> None:
        assert self._configured
        serving = self._configured[0].map.config
        trace = None if isinstance(error, InputError) else error
        cause = cause_of(error)
        _log.error("Staying on the map %s: %s", serving.map_path, cause, exc_info=trace)
        if change.pose:
            self._diagnostics.report_refusal("Dropped the pose for the map that did not load")
        if self._wanted:
            # It was made on top of this change.
            self._wanted.reloads |= change.reloads
        else:
            self._restore(serving)
            self._diagnostics.report_map(map_loading="", map_error=cause)
        change.end(error)

    def _show_loading(self) -> None:
        wanted = self._wanted
        self._diagnostics.report_map(map_loading=wanted.config.map_path if wanted else "")

    def _T_odom_base(self) -> np.ndarray | None:
        session = self.session
        return session.T_odom_base if session else None

    def _carried(self, pose: _GivenPose | None) -> Prior | None:
        """A given pose, moved by the odometry since: the robot may drive on while a map loads."""
        T_odom_base = self._T_odom_base()
        if pose is None or pose.T_odom_base is None or T_odom_base is None:
            return pose.prior if pose else None
        T_map_base = pose.prior.T_map_base @ invert(pose.T_odom_base) @ T_odom_base
        return pose.prior._replace(T_map_base=T_map_base)


def _load_and_compile(config: Config) -> LoadedMap:
    loaded = LoadedMap.load(config)
    # A large map has functions that a small one has not.
    Localizer(loaded.point_map, config).warm_up()
    return loaded
