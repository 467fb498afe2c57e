"""The tests' own conversions, so that a mistake in the node's cannot cancel out."""

import array

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Imu, PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from spf_localization.simulation.bag import cloud_fields_and_data


def header(stamp_s, frame):
    sec, microseconds = divmod(round(stamp_s * 1e6), 10**6)
    return Header(stamp=Time(sec=sec, nanosec=1000 * microseconds), frame_id=frame)


def seconds(message):
    return message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec


def _parts(pose):
    if hasattr(pose, "position"):
        return pose.position, pose.orientation
    return pose.translation, pose.rotation


def matrix(pose):
    """From a Pose or a Transform."""
    p, q = _parts(pose)
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), (p.x, p.y, p.z)
    return T


def _fill(pose, T):
    p, q = _parts(pose)
    p.x, p.y, p.z = T[:3, 3].tolist()
    q.x, q.y, q.z, q.w = Rotation.from_matrix(T[:3, :3].copy()).as_quat().tolist()


def cloud(scan, frame="lidar"):
    fields, step, data = cloud_fields_and_data(scan)
    return PointCloud2(
        header=header(scan.stamp_s, frame),
        height=1,
        width=len(data) // step,
        fields=[PointField(name=n, offset=at, datatype=kind, count=1) for n, at, kind, _ in fields],
        point_step=step,
        row_step=len(data),
        data=array.array("B", data),
    )


def livox(scan, frame="lidar"):
    from livox_ros_driver2.msg import CustomMsg, CustomPoint

    valid = np.isfinite(scan.points_sensor[:, 0])
    rows = zip(scan.points_sensor[valid].tolist(), scan.offsets_s[valid].tolist(), strict=True)
    points = [CustomPoint(offset_time=round(1e9 * t), x=x, y=y, z=z) for (x, y, z), t in rows]
    return CustomMsg(header=header(scan.stamp_s, frame), point_num=len(points), points=points)


def imu(stamp_s, angular_velocity, acceleration, frame="imu"):
    message = Imu(header=header(stamp_s, frame))
    rate = message.angular_velocity
    force = message.linear_acceleration
    rate.x, rate.y, rate.z = angular_velocity.tolist()
    force.x, force.y, force.z = acceleration.tolist()
    return message


def points(message):
    """Of a cloud that starts each point with float32 x, y and z."""
    assert [(f.name, f.offset, f.datatype) for f in message.fields[:3]] == [
        (name, 4 * column, PointField.FLOAT32) for column, name in enumerate("xyz")
    ]
    return np.frombuffer(message.data, "<f4").reshape(-1, message.point_step // 4)[:, :3]


def odometry(stamp_s, T_odom_base):
    message = Odometry(header=header(stamp_s, "odom"), child_frame_id="base_link")
    _fill(message.pose.pose, T_odom_base)
    return message


def transform(stamp_s, parent, child, T_parent_child):
    message = TransformStamped(header=header(stamp_s, parent), child_frame_id=child)
    _fill(message.transform, T_parent_child)
    return TFMessage(transforms=[message])


def initial_pose(T_map_base, frame="map"):
    """With zero covariance and no stamp, as Nav2's simple commander may send it."""
    message = PoseWithCovarianceStamped(header=Header(frame_id=frame))
    _fill(message.pose.pose, T_map_base)
    return message


def clicked(T_map_base, dx_m=0.8, dy_m=-0.6, yaw_rad=0.12):
    """What RViz's 2D Pose Estimate makes of a true pose: level, at z = 0, and somewhat off."""
    T = np.eye(4)
    yaw_rad += np.arctan2(T_map_base[1, 0], T_map_base[0, 0])
    T[:3, :3] = Rotation.from_euler("z", yaw_rad).as_matrix()
    T[:2, 3] = T_map_base[:2, 3] + (dx_m, dy_m)
    message = initial_pose(T)
    message.pose.covariance = np.diag([0.25, 0.25, 0, 0, 0, 0.0685]).ravel().tolist()
    return message
