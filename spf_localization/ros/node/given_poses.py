"""Poses that a user gives, on `initialpose` or through Nav2's `set_initial_pose` service."""

import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from spf_localization.errors import InputError
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config
from spf_localization.ros import conversions
from spf_localization.ros.node.diagnostics import Diagnostics
from spf_localization.ros.optional_types import optional_type
from spf_localization.ros.qos import MatchedSubscription

_log = logging.getLogger(__name__)
# Nav2's simple commander repeats its pose every second until it gets an answer.
_REPEAT_S = 2.5


class Prior(NamedTuple):
    """The arguments of `Localizer.set_pose`."""

    T_map_base: np.ndarray
    covariance: np.ndarray | None


class GivenPoses:
    """Checks each pose, and submits it."""

    def __init__(
        self,
        node: Node,
        config: Callable[[], Config],
        diagnostics: Diagnostics,
        submit: Callable[[Prior], None],
    ) -> None:
        self._config = config
        self._diagnostics = diagnostics
        self._submit = submit
        self._previous: Any = None
        self._previous_s = 0.0
        self.subscription = MatchedSubscription(
            node, PoseWithCovarianceStamped, "initialpose", self._on_messages, 5
        )
        if service_type := optional_type("nav2_msgs/srv/SetInitialPose"):
            node.create_service(service_type, "set_initial_pose", self._on_request)

    def forget(self) -> None:
        """Let the next pose count, even if it repeats the last."""
        self._previous = None

    def _on_messages(self, batch: list[PoseWithCovarianceStamped]) -> None:
        for message in batch:
            self._take_unless_repeated(message)

    def _take_unless_repeated(self, message: PoseWithCovarianceStamped) -> None:
        now_s = time.monotonic()
        recent = self._previous is not None and now_s - self._previous_s < _REPEAT_S
        # Starting over at each repeat would keep the filter from ever converging.
        if not (recent and message.pose == self._previous):
            self._take(message, self.subscription.topic)
        self._previous = message.pose
        self._previous_s = now_s

    def _on_request(self, request: Any, response: Any) -> Any:
        self._take(request.pose, "set_initial_pose")
        return response

    def _take(self, message: PoseWithCovarianceStamped, source: str) -> None:
        config = self._config()
        map_frame = frame_name(config.global_frame_id)
        try:
            T_map_base, covariance = conversions.initial_pose(message, map_frame)
        except InputError as error:
            self._diagnostics.report_refusal(f"Refused the pose on {source}: {error}")
            return
        # The grid lies at z = 0, as does every click on it. They mean the storey that it shows.
        if config.set_grid_height and T_map_base[2, 3] == 0 and covariance[2, 2] == 0:
            T_map_base[2, 3] = config.grid_height_m
        self._submit(Prior(T_map_base, covariance))
        _log.info("Starting from x = %.2f m, y = %.2f m", *T_map_base[:2, 3])
