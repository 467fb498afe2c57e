"""A map with all that the node derives from it, and the settings that describe it."""

import logging
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from std_msgs.msg import Header

from spf_localization.errors import InputError
from spf_localization.io.files import printable, user_path
from spf_localization.io.maps.loading import load_map
from spf_localization.io.transforms import frame_name
from spf_localization.limits import SHOWN_MAP_POINTS
from spf_localization.localization.config import MAP_SETTINGS, SETTINGS, Config
from spf_localization.mapping.occupancy import occupancy_grid
from spf_localization.mapping.point_map import PointMap
from spf_localization.ros.conversions import cloud_message, grid_message
from spf_localization.ros.node.last_pose import map_identity

_log = logging.getLogger(__name__)
_T = TypeVar("_T")


class MissingMapError(InputError):
    """Nothing is at the map's path."""


@dataclass(frozen=True, eq=False)
class LoadedMap:
    """Making one takes long, so it is done by `in_background`."""

    # What it was loaded with.
    config: Config
    point_map: PointMap
    # The latched messages that show the map, by topic.
    messages: dict[str, Any]
    # With links resolved.
    real_path: str
    # For the stored pose; empty if none is stored.
    map_id: str

    @classmethod
    def load(cls, config: Config) -> "LoadedMap":
        """The map at `map_path`, or an InputError."""
        _log.info("Loading the map %s", config.map_path)
        path = user_path(config.map_path)
        try:
            point_map = load_map(config.map_path, config)
        except InputError as error:
            raise (error if os.path.exists(path) else MissingMapError(error)) from None
        if config.planar_tf and point_map.up[2] != 1:
            _log.warning("planar_tf takes +z to be up, unlike this map: see `spfloc map check`")
        header = Header(frame_id=frame_name(config.global_frame_id))
        messages = {"map_cloud": cloud_message(header, point_map.overview(SHOWN_MAP_POINTS))}
        map_id = map_identity(config.map_path) if config.last_pose_path else ""
        return cls(config, point_map, messages, os.path.realpath(path), map_id).with_grid(config)

    def with_grid(self, config: Config) -> "LoadedMap":
        """The same map with the grid that the settings ask for."""
        messages = dict(self.messages)
        if config.publish_grid:
            height_m = config.grid_height_m if config.set_grid_height else None
            header = Header(frame_id=frame_name(config.global_frame_id))
            messages["map"] = grid_message(header, occupancy_grid(self.point_map, height_m))
        return replace(self, config=config, messages=messages)


def map_settings(config: Config) -> dict[str, Any]:
    """The values that describe the map, by parameter name."""
    return {name: getattr(config, SETTINGS[name].attribute) for name in MAP_SETTINGS}


def with_map_of(source: Config, config: Config) -> Config:
    """`config`, but for the settings that describe the map, which are those of `source`."""
    return config.updated(map_settings(source))


def cause_of(error: BaseException) -> str:
    """An error as one line that ROS can carry: a file's name need not be UTF-8."""
    return printable(str(error) or repr(error), 1000)


def in_background(work: Callable[[], _T]) -> Future[_T]:
    """Start work on a thread that, unlike a pool's, does not hold up the process's exit."""
    result: Future[_T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, name="prepare", daemon=True).start()
    return result
