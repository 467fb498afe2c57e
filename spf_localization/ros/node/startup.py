"""Loading the first map and compiling, on a thread, so that the node answers meanwhile."""

import gc
import logging
import time
from dataclasses import dataclass

import numpy as np

from spf_localization.errors import InputError
from spf_localization.io import cloud
from spf_localization.io.transforms import frame_name
from spf_localization.localization.config import Config
from spf_localization.localization.localizer import Localizer
from spf_localization.ros.node.given_poses import Prior
from spf_localization.ros.node.last_pose import LastPose
from spf_localization.ros.node.loaded_map import LoadedMap, in_background, with_map_of

_log = logging.getLogger(__name__)


@dataclass
class Prepared:
    """What configuring gives. While the node is active, only the worker calls its methods."""

    localizer: Localizer
    # The one that the localizer is on.
    map: LoadedMap
    last_pose: LastPose | None
    # Where the robot is tracked, or was said to be since the last scan.
    T_map_base: np.ndarray | None

    def start_from(self, prior: Prior | None) -> None:
        """Start from a given pose, or search the whole map."""
        if prior:
            self.localizer.set_pose(*prior)
        else:
            self.localizer.start_global_search()
        self.T_map_base = prior.T_map_base if prior else None

    def set_map(self, loaded: LoadedMap, prior: Prior | None) -> None:
        """Change maps. The same file read again is in the same frame, so the pose is its prior."""
        if not prior and self.T_map_base is not None and loaded.real_path == self.map.real_path:
            prior = Prior(self.T_map_base, None)
        config = self.localizer.config
        self.localizer.config = with_map_of(loaded.config, config)
        try:
            self.localizer.set_map(loaded.point_map)
        except InputError:
            self.localizer.config = config
            raise
        self.map = loaded
        if self.last_pose:
            self.last_pose.map_id = loaded.map_id
        self.start_from(prior)

    def set_grid(self, loaded: LoadedMap) -> None:
        """Take the same map with another grid."""
        self.localizer.config = with_map_of(loaded.config, self.localizer.config)
        self.map = loaded


class Startup:
    """Starts the loading thread. `result` is the future of what it prepares."""

    def __init__(self, config: Config) -> None:
        self.stage = f"the map {config.map_path} to load"
        self.result = in_background(lambda: self._prepare(config))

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
        if gc.get_freeze_count():
            # What an earlier configuration left, its map above all, must not be frozen again.
            gc.unfreeze()
            gc.collect()
        loaded = LoadedMap.load(config)
        self.stage = "the filter to compile, which is slow only at the first start"
        _log.info("Compiling the filter, or loading it from the cache")
        localizer = Localizer(loaded.point_map, config)
        localizer.warm_up()
        cloud.warm_up()
        # A full collection would walk all of numba's objects, and delay a pose by a scan period.
        gc.freeze()
        last_pose = LastPose(config, loaded.map_id) if config.last_pose_path else None
        prepared = Prepared(localizer, loaded, last_pose, config.T_map_start)
        if last_pose and (T_map_base := last_pose.read()) is not None:
            _log.info("Resuming from x = %.2f m, y = %.2f m", *T_map_base[:2, 3])
            # With no covariance: the robot may have rolled on, or been moved.
            prepared.start_from(Prior(T_map_base, None))
        _log.info("Prepared in %.1f s", time.monotonic() - started_s)
        return prepared
