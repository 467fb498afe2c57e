"""Loading the map and compiling, on a thread, so that the node answers meanwhile."""

import logging
import threading
import time
from concurrent.futures import Future

from spf_localization.errors import InputError
from spf_localization.io import cloud
from spf_localization.io.maps.loading import load_map
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.mapping.point_map import PointMap

_log = logging.getLogger(__name__)


class Startup:
    """Starts the loading thread. `result` is a future of the map and a warmed-up localizer."""

    def __init__(self, config: Config) -> None:
        self.result: Future[tuple[PointMap, Localizer]] = Future()
        self.stage = f"the map {config.map_path} to load"
        threading.Thread(target=self._run, args=(config,), name="prepare", daemon=True).start()

    def _run(self, config: Config) -> None:
        try:
            self.result.set_result(self._prepare(config))
        except Exception as error:
            self.result.set_exception(error)

    def _prepare(self, config: Config) -> tuple[PointMap, Localizer]:
        if not config.map_path:
            raise InputError("map_path is not set: launch with map:=FILE, or -p map_path:=FILE")
        frames = (config.global_frame_id, config.odom_frame_id, config.base_frame_id)
        if len({frame_name(frame) for frame in frames} - {""}) < len(frames):
            raise InputError(
                f"global_frame_id, odom_frame_id and base_frame_id are {frames}: "
                "give them three different names"
            )
        started_s = time.monotonic()
        _log.info("Loading the map %s", config.map_path)
        point_map = load_map(config.map_path, config)
        self.stage = "the filter to compile, which is slow only at the first start"
        _log.info("Compiling the filter, or loading it from the cache")
        localizer = Localizer(point_map, config)
        localizer.warm_up()
        cloud.warm_up()
        _log.info("Prepared in %.1f s", time.monotonic() - started_s)
        return point_map, localizer
