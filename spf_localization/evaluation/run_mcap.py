"""`run.mcap`: a replay on the node's topics, for Foxglove and `ros2 bag play`."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spf_localization.evaluation.run_folder import MCAP_FILE, MCAP_LIBRARY
from spf_localization.geometry import transform_points
from spf_localization.io.mcap_writer import McapWriter
from spf_localization.io.message_builder import XYZ_FIELDS, MessageBuilder, stamp_ns
from spf_localization.io.transforms import frame_name
from spf_localization.limits import SHOWN_HYPOTHESES, SHOWN_MAP_POINTS, SHOWN_PARTICLES
from spf_localization.localization.config import Config
from spf_localization.localization.motion.health import any_fault
from spf_localization.localization.types import Estimate, Hypothesis, State
from spf_localization.mapping.point_map import PointMap

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_TOPICS = {
    "/tf_static": "tf2_msgs/msg/TFMessage",
    "/map_cloud": "sensor_msgs/msg/PointCloud2",
    "/tf": "tf2_msgs/msg/TFMessage",
    "/pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/thinned_points": "sensor_msgs/msg/PointCloud2",
    "/aligned_points": "sensor_msgs/msg/PointCloud2",
    "/particles": "geometry_msgs/msg/PoseArray",
    "/hypotheses": "visualization_msgs/msg/MarkerArray",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
}
_LATCHED = ("/tf_static", "/map_cloud", "/pose")
# Further out, float32 is coarser than a millimetre.
_FAR_M = 10_000.0
# A player would sit through a gap, which is decades if a clock is set from boot time to the date.
_MAX_GAP_NS = 3600 * 10**9
# A header's seconds are an int32. This leaves a month for the run.
_LATEST_NS = (2**31 - 30 * 86_400) * 10**9
_LEAST_STEP_NS = 1000
# LiDARs whose clouds are a little out of order need no notice.
_NOTICED_SHIFT_NS = 10**8
_ARROW, _TEXT_VIEW_FACING = 0, 9
_ADD, _DELETEALL = 0, 3
_OK, _WARN, _ERROR = 0, 1, 2


class _PlayableClock:
    """Gives each scan its own stamp if a player can take that, and else carries on from the last.

    Players sort by time and tf2 drops what is old, so times must rise. They cannot be negative.
    """

    def __init__(self) -> None:
        self._last: tuple[int, int] | None = None
        self._noticed = False

    def time_ns(self, stamp_s: float) -> int:
        own_ns = stamp_ns(stamp_s)
        is_valid = 0 <= own_ns < _LATEST_NS
        time_ns = own_ns if is_valid else 0
        if self._last:
            last_own_ns, last_ns = self._last
            if not (is_valid and 0 < own_ns - last_ns <= _MAX_GAP_NS):
                step_ns = own_ns - last_own_ns
                time_ns = last_ns + (step_ns if 0 < step_ns <= _MAX_GAP_NS else _LEAST_STEP_NS)
        self._last = own_ns, time_ns
        if abs(time_ns - own_ns) > _NOTICED_SHIFT_NS and not self._noticed:
            self._noticed = True
            _log.warning(
                "The stamps jump or are out of range at %.6f, so %s goes on at %.6f: its "
                "/diagnostics has each scan's own stamp",
                *(stamp_s, MCAP_FILE, time_ns / 1e9),
            )
        return time_ns


class RunMcap:
    """Appends estimates to a run's `run.mcap`, which must not exist yet. Close it."""

    def __init__(self, folder: Path, point_map: PointMap, config: Config) -> None:
        self._map = point_map
        self._map_frame = frame_name(config.global_frame_id)
        # A recording's clouds may have no frame id, or the map's.
        base = frame_name(config.base_frame_id)
        self._base_frame = "base_link" if base in ("", self._map_frame) else base
        self._center_frame = f"{self._map_frame}_center"
        is_far = np.abs(point_map.origin_m).max() > _FAR_M
        self._cloud_frame = self._center_frame if is_far else self._map_frame
        self._cloud_origin_m = point_map.origin_m if is_far else np.zeros(3)
        self._clock = _PlayableClock()
        self._scans = 0
        self._build = MessageBuilder()
        library = f"{MCAP_LIBRARY} {FORMAT_VERSION}"
        self._writer = McapWriter(folder / MCAP_FILE, library, self._build.store, _TOPICS, _LATCHED)

    def add(self, estimate: Estimate, ms: float) -> None:
        """Record one scan's estimate and the time it took, and with the first one the map."""
        at_ns = self._clock.time_ns(estimate.stamp_s)
        header = self._build.header(at_ns, self._map_frame)
        messages = {} if self._scans else self._map_messages(at_ns)
        self._scans += 1
        if estimate.state is State.TRACKING:
            messages |= self._pose_messages(header, estimate)
        messages["/thinned_points"] = self._cloud(at_ns, self._base_frame, estimate.points_base)
        # Without a pose it is empty, so that a viewer drops the last one.
        points_map = np.empty((0, 3))
        if estimate.T_map_base is not None:
            points_map = transform_points(estimate.T_map_base, estimate.points_base)
        messages["/aligned_points"] = self._cloud_on_map(at_ns, points_map)
        step = math.ceil(len(estimate.particles) / SHOWN_PARTICLES) or 1
        particles = self._build.poses(estimate.particles[::step])
        messages["/particles"] = self._build.geometry("PoseArray", header, particles)
        messages["/hypotheses"] = self._markers(header, estimate.hypotheses[:SHOWN_HYPOTHESES])
        messages["/diagnostics"] = self._diagnostics(at_ns, estimate, ms)
        self._writer.write(at_ns, messages)

    def close(self) -> None:
        """Finish the file."""
        self._writer.close()

    def _map_messages(self, at_ns: int) -> dict[str, Any]:
        # For a near map too: it makes the map's frame known to viewers before the first fix.
        T_map_center = np.eye(4)
        T_map_center[:3, 3] = self._map.origin_m
        header = self._build.header(at_ns, self._map_frame)
        return {
            "/tf_static": self._build.transforms(header, [(self._center_frame, T_map_center)]),
            "/map_cloud": self._cloud_on_map(at_ns, self._map.overview(SHOWN_MAP_POINTS)),
        }

    def _pose_messages(self, header: Any, estimate: Estimate) -> dict[str, Any]:
        assert estimate.T_map_base is not None and estimate.covariance is not None
        make = self._build.geometry
        (pose,) = self._build.poses(estimate.T_map_base[None])
        uncertain = make("PoseWithCovariance", pose, estimate.covariance.astype(float).ravel())
        return {
            "/tf": self._build.transforms(header, [(self._base_frame, estimate.T_map_base)]),
            "/pose": make("PoseWithCovarianceStamped", header, uncertain),
        }

    def _cloud_on_map(self, at_ns: int, points_map: np.ndarray) -> Any:
        return self._cloud(at_ns, self._cloud_frame, points_map - self._cloud_origin_m)

    def _cloud(self, at_ns: int, frame: str, points: np.ndarray) -> Any:
        header, data = self._build.header(at_ns, frame), points.astype("<f4").tobytes()
        return self._build.point_cloud(header, XYZ_FIELDS, 12, data, is_dense=True)

    def _markers(self, header: Any, hypotheses: Sequence[Hypothesis]) -> Any:
        """An arrow and a probability for each hypothesis, replacing all earlier markers."""
        make, geometry = self._build.make, self._build.geometry
        nothing = np.empty(0, np.uint8)
        blank = {
            "header": header,
            "ns": "",
            "id": 0,
            "type": _ARROW,
            "action": _ADD,
            "pose": self._build.poses(np.eye(4)[None])[0],
            "scale": geometry("Vector3", 0.0, 0.0, 0.0),
            "color": make("std_msgs/ColorRGBA", 0.0, 0.0, 0.0, 0.0),
            "lifetime": make("builtin_interfaces/Duration", 0, 0),
            "frame_locked": False,
            "points": [],
            "colors": [],
            "texture_resource": "",
            "texture": make("sensor_msgs/CompressedImage", self._build.header(0, ""), "", nothing),
            "uv_coordinates": [],
            "text": "",
            "mesh_resource": "",
            "mesh_file": make("visualization_msgs/MeshFile", "", nothing),
            "mesh_use_embedded_materials": False,
        }
        changes: list[dict[str, Any]] = [{"action": _DELETEALL}]
        for index, hypothesis in enumerate(hypotheses):
            probability = float(hypothesis.probability)
            at_arrow, at_label = self._build.poses(np.stack([hypothesis.T_map_base] * 2))
            at_label.position.z += 1.5
            color = make("std_msgs/ColorRGBA", 1.0 - probability, 0.5 + 0.5 * probability, 0.2, 1.0)
            arrow = {"ns": "pose", "pose": at_arrow, "scale": geometry("Vector3", 2.0, 0.15, 0.15)}
            label = {
                "ns": "probability",
                "type": _TEXT_VIEW_FACING,
                "pose": at_label,
                "scale": geometry("Vector3", 0.0, 0.0, 1.0),
                "text": f"{probability:.2f}",
            }
            changes += [{"id": index, "color": color, **own} for own in (arrow, label)]
        markers = [make("visualization_msgs/Marker", **(blank | change)) for change in changes]
        return make("visualization_msgs/MarkerArray", markers)

    def _diagnostics(self, at_ns: int, estimate: Estimate, ms: float) -> Any:
        make = self._build.make
        sensors = "; ".join(f"{name}: {status}" for name, status in estimate.sensors.items())
        values = {
            "state": estimate.state,
            "reason": estimate.reason,
            "map_support": f"{estimate.map_support:.3f}",
            "fit": f"{estimate.fit:.3f}",
            "hypotheses": len(estimate.hypotheses),
            "sensors": sensors,
            "scans": self._scans,
            "stamp": f"{estimate.stamp_s:.6f}",
            "ms": f"{ms:.3f}",
        }
        level = {State.TRACKING: _OK, State.SEARCHING: _WARN, State.LOST: _ERROR}[estimate.state]
        status = make(
            "diagnostic_msgs/DiagnosticStatus",
            level=max(level, _WARN) if any_fault(estimate.sensors) else level,
            name="spf_localization: localization",
            message=f"{estimate.state}: {estimate.reason.text}",
            hardware_id="none",
            values=[make("diagnostic_msgs/KeyValue", k, str(v)) for k, v in values.items()],
        )
        return make("diagnostic_msgs/DiagnosticArray", self._build.header(at_ns, ""), [status])
