"""Loading the map and compiling, on a thread, so that the node answers meanwhile."""

import gc
import logging
import threading
import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from std_msgs.msg import Header

from spf_localization.errors import InputError
from spf_localization.io import cloud
from spf_localization.io.maps.loading import load_map
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.mapping.occupancy import occupancy_grid
from spf_localization.ros.conversions import cloud_message, grid_message
from spf_localization.ros.node.last_pose import LastPose

_log = logging.getLogger(__name__)
# 3.6 MB, which RViz draws easily.
_MAX_MAP_POINTS = 300_000


class Prepared(NamedTuple):
    """What configuring gives."""

    localizer: Localizer
    # The latched messages that show the map, by topic.
    maps: dict[str, Any]
    last_pose: LastPose | None


class Startup:
    """Starts the loading thread. `result` is the future of what it prepares."""

    def __init__(self, config: Config) -> None:
        self.result: Future[Prepared] = Future()
        self.stage = f"the map {config.map_path} to load"
        threading.Thread(target=self._run, args=(config,), name="prepare", daemon=True).start()

    def _run(self, config: Config) -> None:
        try:
            self.result.set_result(self._prepare(config))
        except Exception as error:
            self.result.set_exception(error)

    def _prepare(self, config: Config) -> Prepared:
        if not config.map_path:
            raise InputError("map_path is not set: launch with map:=FILE, or -p map_path:=FILE")
        frames = (config.global_frame_id, config.odom_frame_id, config.base_frame_id)
        if len({frame_name(frame) for frame in frames} - {""}) < len(frames):
            raise InputError(
                f"global_frame_id, odom_frame_id and base_frame_id are {frames}: "
                "give them three different names"
            )
        started_s = time.monotonic()
        gc.unfreeze()
        _log.info("Loading the map %s", config.map_path)
        point_map = load_map(config.map_path, config)
        header = Header(frame_id=frame_name(config.global_frame_id))
        maps: dict[str, Any] = {
            "map_cloud": cloud_message(header, point_map.overview(_MAX_MAP_POINTS))
        }
        if config.publish_grid:
            height_m = config.grid_height_m if config.set_grid_height else None
            maps["map"] = grid_message(header, occupancy_grid(point_map, height_m))
        self.stage = "the filter to compile, which is slow only at the first start"
        _log.info("Compiling the filter, or loading it from the cache")
        localizer = Localizer(point_map, config)
        localizer.warm_up()
        cloud.warm_up()
        # A full collection would walk all of numba's objects, and delay a pose by a scan period.
        gc.freeze()
        last_pose = LastPose(config) if config.last_pose_path else None
        if last_pose and (T_map_base := last_pose.read()) is not None:
            _log.info("Resuming from x = %.2f m, y = %.2f m", *T_map_base[:2, 3])
            # With no covariance: the robot may have rolled on, or been moved.
            localizer.set_pose(T_map_base)
        _log.info("Prepared in %.1f s", time.monotonic() - started_s)
        return Prepared(localizer, maps, last_pose)
