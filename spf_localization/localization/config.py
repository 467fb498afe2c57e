"""The one typed configuration, shared by the library, the replay and the node."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from spf_localization.errors import InputError
from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.limits import MAX_PARTICLES, MAX_STEIN_PARTICLES
from spf_localization.mapping.georeference import Georeference

CONFIG_VERSION = 1
POSE_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@dataclass(frozen=True)
class Setting:
    """What one setting means and accepts. `live` ones may change while the localizer runs."""

    name: str
    attribute: str
    default: Any
    description: str
    unit: str = ""
    bounds: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    live: bool = False

    def checked(self, value: Any) -> Any:
        """The value in this setting's type, or an InputError that says what is allowed."""
        kind = type(self.default)
        if isinstance(value, np.generic):
            value = value.item()
        if kind is float and type(value) is int and abs(value) < 2**63:
            value = float(value)
        if type(value) is not kind or (kind is float and not math.isfinite(value)):
            raise InputError(f"{self.name} is {value!r}: set it to {_KINDS[kind]}")
        if self.bounds and not self.bounds[0] <= value <= self.bounds[1]:
            allowed = f"{self.bounds[0]:.12g} to {self.bounds[1]:.12g} {self.unit}".strip()
            raise InputError(f"{self.name} is {value!r}: choose a value from {allowed}")
        if self.choices and value not in self.choices:
            raise InputError(f"{self.name} is {value!r}: choose one of {', '.join(self.choices)}")
        return value


def _setting(default: Any, description: str, unit: str = "", **rules: Any) -> Any:
    return field(default=default, metadata={"description": description, "unit": unit, **rules})


def _tuning(default: Any, description: str, unit: str, low: float, high: float) -> Any:
    return _setting(default, description, unit, bounds=(low, high), live=True)


def _position(description: str) -> Any:
    return _setting(0.0, description, "m", bounds=(-1e8, 1e8))


def _angle(description: str) -> Any:
    return _setting(0.0, description, "rad", bounds=(-7.0, 7.0))


@dataclass(frozen=True, kw_only=True)
class Config:
    """Every setting, checked on construction. `initial_pose_x` is `initial_pose.x` in files."""

    config_version: int = _setting(
        CONFIG_VERSION, "Version of the parameter file format.", bounds=(1, CONFIG_VERSION)
    )

    map_path: str = _setting("", "Map file, or a folder of tiles.")
    map_voxel_m: float = _setting(0.2, "The map keeps one point per voxel.", "m", bounds=(0.02, 2))
    map_up: str = _setting(
        "auto",
        "The map's axis that points up; auto judges by its shape.",
        choices=("auto", "+x", "+y", "+z", "-x", "-y", "-z"),
    )
    map_cache: bool = _setting(True, "Keep the prepared map on disk for the next start.")
    map_cache_dir: str = _setting("", "Where; empty means ~/.cache/spf_localization.")
    map_crs: str = _setting(
        "", "The map's projected CRS, such as EPSG:32632; empty takes the map's own georeference."
    )
    map_in_crs_x: float = _position("Origin of the map frame in map_crs: easting.")
    map_in_crs_y: float = _position("Origin of the map frame in map_crs: northing.")
    map_in_crs_z: float = _position("Origin of the map frame: height above the ellipsoid.")
    map_in_crs_yaw: float = _angle("Angle from the easting axis of map_crs to the map's x axis.")
    nearest_search: str = _setting(
        "grid", "The fast look-up, or the exact KD-tree.", choices=("grid", "kdtree")
    )

    particles: int = _setting(
        50,
        f"How many; over {MAX_STEIN_PARTICLES} only with pf.",
        bounds=(1, MAX_PARTICLES),
    )
    method: str = _setting(
        "spf", "The Stein particle filter, or a baseline.", choices=("spf", "svgd", "svn", "pf")
    )
    seed: int = _setting(0, "The same seed gives the same trajectory.", bounds=(0, 2**31 - 1))
    threads: int = _setting(
        1, "Threads for searches, wide updates and many particles.", bounds=(1, 64)
    )
    iterations: int = _tuning(20, "Most Stein iterations per scan.", "", 1, 200)

    min_range_m: float = _tuning(0.8, "Nearer returns are dropped.", "m", 0, 100)
    max_range_m: float = _tuning(100.0, "Farther returns are dropped.", "m", 1, 1000)
    scan_points: int = _tuning(1200, "Points kept of each scan.", "", 100, 50_000)
    deskew: bool = _setting(True, "Undo sweep motion using per-point times.", live=True)
    sweep_stamp: str = _setting(
        "first",
        "Which point a cloud with no per-point times is stamped at.",
        choices=("first", "middle", "last"),
        live=True,
    )
    residual: str = _setting(
        "plane", "Point-to-plane, or point-to-point.", choices=("plane", "point"), live=True
    )
    effective_points: float = _tuning(
        1000.0, "Most independent points a scan is worth; few widen the covariance.", "", 1, 10_000
    )

    use_odometry: bool = _setting(True, "Predict from odometry when there is any.")
    odometry_drift_m: float = _tuning(
        0.02, "Random position error of odometry after one metre.", "m", 0.0001, 2
    )
    odometry_drift_rad: float = _tuning(
        0.03, "Random angle error of odometry after one metre or radian.", "rad", 0.0001, 1
    )
    acceleration_m_s2: float = _tuning(
        2.0, "Least acceleration assumed without odometry; more is learnt.", "m/s^2", 0.01, 100
    )
    acceleration_rad_s2: float = _tuning(3.0, "The same for turning.", "rad/s^2", 0.01, 100)

    use_imu: bool = _setting(True, "Predict and deskew with an IMU when there is one.")
    use_gnss: bool = _setting(True, "Let GNSS fixes guide the search of a georeferenced map.")
    max_position_std_m: float = _tuning(
        1.5, "The state is lost when the position's spread passes this.", "m", 0.01, 1000
    )

    initialization: str = _setting(
        "search",
        "Global start: a coarse-to-fine search, or the paper's uniform spread.",
        choices=("search", "uniform"),
    )
    recovery: bool = _setting(True, "Search for the robot when it is lost.", live=True)
    icp_prediction: bool = _setting(True, "Refine the prediction by ICP. Off is for ablations.")
    lbfgs: bool = _setting(True, "Precondition Stein steps by L-BFGS. Off is for ablations.")
    hessian_kernel: bool = _setting(True, "Scale the kernel by curvature. Off is for ablations.")
    own_pairs: bool = _setting(
        True, "Particles that lie far apart each match the scan. Off is for ablations."
    )
    repulsion: bool = _setting(True, "Those particles repel each other. Off is for ablations.")
    reprojection: bool = _setting(True, "Re-project unlikely particles. Off is for ablations.")

    set_initial_pose: bool = _setting(False, "Start near initial_pose instead of globally.")
    initial_pose_x: float = _position("Start of the base frame in the map frame.")
    initial_pose_y: float = _position("Start of the base frame in the map frame.")
    initial_pose_z: float = _position("Start height; the map corrects it.")
    initial_pose_roll: float = _angle("Start roll.")
    initial_pose_pitch: float = _angle("Start pitch.")
    initial_pose_yaw: float = _angle("Start heading.")

    set_sensor_pose: bool = _setting(False, "Take the sensor's mount from sensor_pose, not TF.")
    sensor_pose_x: float = _position("Origin of the cloud's frame in the base frame.")
    sensor_pose_y: float = _position("Origin of the cloud's frame in the base frame.")
    sensor_pose_z: float = _position("Origin of the cloud's frame in the base frame.")
    sensor_pose_roll: float = _angle("Mount roll.")
    sensor_pose_pitch: float = _angle("Mount pitch.")
    sensor_pose_yaw: float = _angle("Mount yaw.")

    set_imu_pose: bool = _setting(False, "Take the IMU's mount from imu_pose, not TF.")
    imu_pose_x: float = _position("Origin of the IMU's frame in the base frame.")
    imu_pose_y: float = _position("Origin of the IMU's frame in the base frame.")
    imu_pose_z: float = _position("Origin of the IMU's frame in the base frame.")
    imu_pose_roll: float = _angle("IMU roll.")
    imu_pose_pitch: float = _angle("IMU pitch.")
    imu_pose_yaw: float = _angle("IMU yaw.")

    global_frame_id: str = _setting("map", "The map's frame.")
    odom_frame_id: str = _setting("odom", "The odometry's frame.")
    base_frame_id: str = _setting("base_link", "The frame whose pose is estimated.")

    autostart: bool = _setting(True, "Node: configure and activate without a lifecycle manager.")
    tf_broadcast: bool = _setting(True, "Node: publish the estimate on /tf.", live=True)
    planar_tf: bool = _setting(
        False, "Node: map -> odom has no height, roll or pitch, as Nav2 expects.", live=True
    )
    transform_tolerance: float = _tuning(
        1.0, "Node: how far map -> odom is post-dated.", "s", 0, 60
    )
    transform_wait_s: float = _tuning(
        0.15, "Node: how long a scan waits for late TF or odometry.", "s", 0, 5
    )
    publish_grid: bool = _setting(False, "Node: publish a 2D occupancy grid on map.")
    set_grid_height: bool = _setting(
        False, "Node: grid the storey at grid_height_m, not the lowest."
    )
    grid_height_m: float = _position("Node: the robot's z on the storey of the grid and of clicks.")
    extra_points_topics: str = _setting("", "Node: more LiDARs' topics, separated by commas.")
    last_pose_path: str = _setting("", "Node: store the pose in this file, and resume from it.")

    points_topic: str = _setting("", "Replay: cloud topics, with commas; empty finds it by type.")
    imu_topic: str = _setting("", "Replay: the IMU topic; empty finds it by type.")
    gnss_topic: str = _setting("", "Replay: the GNSS topic; empty finds it by type.")
    odom_topic: str = _setting("", "Replay: the odometry topic; empty finds it by type.")
    start_s: float = _setting(
        0.0, "Replay: skip this long after the first scan.", "s", bounds=(0, 1e9)
    )
    max_scans: int = _setting(0, "Replay: stop after this many scans; 0 is all.", bounds=(0, 10**9))
    reference_offset_s: float = _setting(
        0.0, "Replay: added to the reference's stamps.", "s", bounds=(-1e10, 1e10)
    )

    def __post_init__(self) -> None:
        for setting in SETTINGS.values():
            value = setting.checked(getattr(self, setting.attribute))
            object.__setattr__(self, setting.attribute, value)
        if self.min_range_m >= self.max_range_m:
            raise InputError("min_range_m is not below max_range_m: lower it, or raise max_range_m")
        if self.method != "pf" and self.particles > MAX_STEIN_PARTICLES:
            raise InputError(
                f"particles is {self.particles}: method {self.method} takes at most "
                f"{MAX_STEIN_PARTICLES}, and 50 are usually enough"
            )

    def updated(self, values: Mapping[str, Any]) -> "Config":
        """A copy with settings changed by their parameter names, such as `initial_pose.x`."""
        for name in values:
            if name not in SETTINGS:
                nearest = difflib.get_close_matches(str(name), SETTINGS, n=1, cutoff=0)[0]
                raise InputError(f"unknown setting {name!r}: did you mean {nearest!r}?")
        return replace(self, **{SETTINGS[name].attribute: value for name, value in values.items()})

    def as_parameters(self) -> dict[str, Any]:
        """Every value by its parameter name."""
        return {name: getattr(self, setting.attribute) for name, setting in SETTINGS.items()}

    @property
    def T_map_start(self) -> np.ndarray | None:
        """The initial pose, if one is set."""
        return self._pose("initial_pose") if self.set_initial_pose else None

    @property
    def T_base_sensor(self) -> np.ndarray | None:
        """The sensor's mount, if it is set here and not left to TF."""
        return self._pose("sensor_pose") if self.set_sensor_pose else None

    @property
    def T_base_imu(self) -> np.ndarray | None:
        """The IMU's mount, if it is set here and not left to TF."""
        return self._pose("imu_pose") if self.set_imu_pose else None

    def georeference(self) -> Georeference | None:
        """The map's place on the globe, if it is set here and not left to the map's files."""
        if not self.map_crs.strip():
            return None
        origin_m = (self.map_in_crs_x, self.map_in_crs_y, self.map_in_crs_z)
        try:
            return Georeference(self.map_crs, origin_m, self.map_in_crs_yaw)
        except InputError as error:
            raise InputError(f"map_crs cannot be used, as {error}") from None

    def _pose(self, prefix: str) -> np.ndarray:
        return pose_from_xyz_rpy([getattr(self, f"{prefix}_{axis}") for axis in POSE_AXES])


def _parameter_name(attribute: str) -> str:
    prefix, _, axis = attribute.rpartition("_")
    return f"{prefix}.{axis}" if axis in POSE_AXES else attribute


SETTINGS: dict[str, Setting] = {
    _parameter_name(f.name): Setting(_parameter_name(f.name), f.name, f.default, **f.metadata)
    for f in fields(Config)
}
# Those that describe the map. A running node makes its grid again, or loads the map, for them.
GRID_SETTINGS = frozenset({"set_grid_height", "grid_height_m"})
MAP_SETTINGS = GRID_SETTINGS.union(
    ("map_path", "map_voxel_m", "map_up", "map_crs"),
    (name for name in SETTINGS if name.startswith("map_in_crs.")),
)
