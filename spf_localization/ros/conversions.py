"""Conversions between arrays and ROS messages. `tolist` gives the Python floats rclpy needs."""

import array
import struct
from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseWithCovarianceStamped,
    Quaternion,
    TransformStamped,
    Vector3,
)
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import NavSatFix, NavSatStatus, PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from spf_localization.errors import InputError
from spf_localization.geometry import xyz_quat_from_pose
from spf_localization.io.livox import read_livox
from spf_localization.io.transforms import frame_name, pose_from_message
from spf_localization.localization.types import Estimate, Extrapolation, Hypothesis
from spf_localization.mapping import occupancy
from spf_localization.mapping.georeference import Georeference

_COLUMNS = ("x", "y", "z", "time")


def time_message(stamp_s: float) -> Time:
    """A stamp from seconds."""
    sec = int(stamp_s // 1)
    return Time(sec=sec, nanosec=min(round((stamp_s - sec) * 1e9), 999_999_999))


def pose_messages(poses: np.ndarray) -> list[Pose]:
    """One message for each of (N, 4, 4) poses."""
    if not len(poses):
        return []
    return [
        Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))
        for x, y, z, qx, qy, qz, qw in xyz_quat_from_pose(poses).tolist()
    ]


def transform_message(header: Header, child: str, T_parent_child: np.ndarray) -> TransformStamped:
    """The transform from the header's frame to `child`."""
    (pose,) = pose_messages(T_parent_child[None])
    message = TransformStamped(header=header, child_frame_id=child)
    message.transform.translation = Vector3(x=pose.position.x, y=pose.position.y, z=pose.position.z)
    message.transform.rotation = pose.orientation
    return message


def cloud_message(header: Header, rows: np.ndarray) -> PointCloud2:
    """A float32 cloud from rows of `x y z`, or of `x y z time`."""
    count, columns = rows.shape
    return PointCloud2(
        header=header,
        height=1,
        width=count,
        fields=[
            PointField(name=name, offset=4 * column, datatype=PointField.FLOAT32, count=1)
            for column, name in enumerate(_COLUMNS[:columns])
        ],
        point_step=4 * columns,
        row_step=4 * columns * count,
        # Any other sequence would be checked byte by byte.
        data=array.array("B", rows.astype("<f4").tobytes()),
        is_dense=True,
    )


def livox_cloud_message(data: bytes) -> PointCloud2:
    """A serialized Livox CustomMsg as a cloud, or an InputError."""
    try:
        stamp_ns, frame, records = read_livox(data)
    except (ValueError, struct.error):
        raise InputError(
            "it is not laid out as Livox's CustomMsg: set the driver's xfer_format to 0"
        ) from None
    sec, nanosec = divmod(stamp_ns, 10**9)
    rows = np.column_stack(
        [records["x"], records["y"], records["z"], 1e-9 * records["offset_time"]]
    )
    return cloud_message(Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame), rows)


def grid_message(header: Header, grid: occupancy.OccupancyGrid) -> OccupancyGrid:
    """The grid, lying in the plane z = 0 as a map server's does."""
    message = OccupancyGrid(header=header, data=array.array("b", grid.cells.tobytes()))
    message.info.resolution = float(grid.resolution_m)
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin.position.x, message.info.origin.position.y = grid.origin_m.tolist()
    return message


def odometry_message(moved: Extrapolation, map_frame: str, base_frame: str) -> Odometry:
    """The pose in the map frame and the twist in the base frame, with their covariances."""
    header = Header(stamp=time_message(moved.stamp_s), frame_id=map_frame)
    message = Odometry(header=header, child_frame_id=base_frame)
    (message.pose.pose,) = pose_messages(moved.T_map_base[None])
    message.pose.covariance = moved.covariance.astype(float).ravel()
    linear, angular = (Vector3(x=x, y=y, z=z) for x, y, z in moved.twist.reshape(2, 3).tolist())
    message.twist.twist.linear = linear
    message.twist.twist.angular = angular
    message.twist.covariance = moved.twist_covariance.astype(float).ravel()
    return message


def fix_message(header: Header, estimate: Estimate, georeference: Georeference) -> NavSatFix:
    """A tracked position in WGS 84, with its covariance along east, north and up."""
    assert estimate.T_map_base is not None and estimate.covariance is not None
    latitude_deg, longitude_deg, altitude_m = georeference.to_wgs84(estimate.T_map_base[:3, 3])
    R_map_enu = georeference.R_map_enu(latitude_deg, longitude_deg)
    covariance_enu = R_map_enu.T @ estimate.covariance[:3, :3] @ R_map_enu
    return NavSatFix(
        header=header,
        status=NavSatStatus(status=NavSatStatus.STATUS_FIX),
        latitude=latitude_deg,
        longitude=longitude_deg,
        altitude=altitude_m,
        position_covariance=covariance_enu.ravel().tolist(),
        position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN,
    )


def hypothesis_markers(header: Header, hypotheses: Sequence[Hypothesis]) -> MarkerArray:
    """An arrow and a probability for each hypothesis, replacing all earlier markers."""
    markers = [Marker(header=header, action=Marker.DELETEALL)]
    for index, hypothesis in enumerate(hypotheses):
        probability = float(hypothesis.probability)
        at_arrow, at_label = pose_messages(np.stack([hypothesis.T_map_base] * 2))
        at_label.position.z += 1.5
        color = ColorRGBA(r=1.0 - probability, g=0.5 + 0.5 * probability, b=0.2, a=1.0)
        shared = {"header": header, "id": index, "color": color}
        arrow = Marker(ns="pose", type=Marker.ARROW, pose=at_arrow, **shared)
        arrow.scale = Vector3(x=2.0, y=0.15, z=0.15)
        label = Marker(ns="probability", type=Marker.TEXT_VIEW_FACING, pose=at_label, **shared)
        label.scale = Vector3(z=1.0)
        label.text = f"{probability:.2f}"
        markers += [arrow, label]
    return MarkerArray(markers=markers)


def initial_pose(
    message: PoseWithCovarianceStamped, map_frame: str
) -> tuple[np.ndarray, np.ndarray]:
    """`T_map_base` and its covariance, or an InputError that says why they cannot be used."""
    frame = frame_name(message.header.frame_id)
    if frame not in ("", map_frame):
        raise InputError(
            f"it is in the frame {frame!r}: send it in {map_frame!r} (RViz's Fixed Frame)"
        )
    T_map_base = pose_from_message(message.pose.pose)
    if T_map_base is None:
        raise InputError(
            "it holds NaN, an absurd position or a zero quaternion: send a finite pose with a "
            "unit quaternion"
        )
    covariance = np.array(message.pose.covariance, dtype=float).reshape(6, 6)
    if not np.isfinite(covariance).all():
        raise InputError("its covariance holds NaN or Inf: send zeros if it is unknown")
    return T_map_base, covariance
