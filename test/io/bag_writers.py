"""Small recordings for the tests, written by the rosbags and mcap libraries."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from mcap import writer as mcap
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

T0 = 1_600_000_000.0
_LIVOX_POINT = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 a\nuint8 b\nuint8 c"
_LIVOX = (
    "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
    "livox_ros_driver2/CustomPoint[] points"
)


def pose(x=0.0, y=0.0, z=0.0, roll=0.0, pitch=0.0, yaw=0.0):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", [roll, pitch, yaw]).as_matrix()
    matrix[:3, 3] = x, y, z
    return matrix


@cache
def _store(ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for name, text in [
        ("tf2_msgs/msg/TFMessage", "geometry_msgs/TransformStamped[] transforms"),
        ("livox_ros_driver2/msg/CustomPoint", _LIVOX_POINT),
        ("livox_ros_driver2/msg/CustomMsg", _LIVOX),
    ]:
        if name not in store.types:
            store.register(get_types_from_msg(text, name))
    return store


class _Maker:
    def __init__(self, ros1):
        self.ros1, self.store = ros1, _store(ros1)

    def __call__(self, name, *values):
        package, kind = name.split("/")
        return self.store.types[f"{package}/msg/{kind}"](*values)

    def header(self, stamp_s, frame):
        time = self("builtin_interfaces/Time", *divmod(round(stamp_s * 1e6) * 1000, 10**9))
        return self("std_msgs/Header", *[0] * self.ros1, time, frame)

    def place(self, kind, position_kind, matrix):
        quat = self("geometry_msgs/Quaternion", *Rotation.from_matrix(matrix[:3, :3]).as_quat())
        position = self(f"geometry_msgs/{position_kind}", *matrix[:3, 3])
        return self(f"geometry_msgs/{kind}", position, quat)


@dataclass
class Entry:
    """A message that can be made for either ROS version. Times are seconds after T0."""

    topic: str
    log_s: float
    make: object

    @property
    def log_ns(self):
        return round((T0 + self.log_s) * 1e6) * 1000


def points_at(at_s, count=300):
    """The points of the cloud with this stamp: different for each, and hard to compress."""
    rng = np.random.default_rng(abs(round(at_s * 1000)))
    return rng.uniform(-20, 20, (count, 3)).astype("f4")


def cloud(at_s, log_s=None, frame="lidar", topic="/points", points=None, times_s=None, extra=0):
    """`extra` points are declared but not sent."""
    rows = points_at(at_s) if points is None else points
    rows = np.column_stack([rows] + ([] if times_s is None else [times_s])).astype("f4")

    def make(m):
        names = ["x", "y", "z", "time"][: rows.shape[1]]
        fields = [m("sensor_msgs/PointField", name, 4 * i, 7, 1) for i, name in enumerate(names)]
        layout = 1, len(rows) + extra, fields, False, 4 * len(names), rows.nbytes
        data = rows.ravel().view("u1")
        return m("sensor_msgs/PointCloud2", m.header(T0 + at_s, frame), *layout, data, True)

    return Entry(topic, at_s + 0.1 if log_s is None else log_s, make)


def livox(at_s, frame, points, offsets_ns):
    def make(m):
        rows = zip(offsets_ns.tolist(), points.tolist(), strict=True)
        items = [m("livox_ros_driver2/CustomPoint", t, *xyz, 7, 8, 9) for t, xyz in rows]
        start = m.header(T0 + at_s, frame), round((T0 + at_s) * 1e9)
        return m("livox_ros_driver2/CustomMsg", *start, len(items), 0, np.zeros(3, "u1"), items)

    return Entry("/livox/lidar", at_s + 0.1, make)


def odometry(at_s, matrix=None, log_s=None, child="base_link", topic="/odom"):
    """By default x is the time. The covariances are all zero."""

    def make(m):
        zero = m("geometry_msgs/Vector3", 0.0, 0.0, 0.0)
        place = m.place("Pose", "Point", pose(at_s) if matrix is None else matrix)
        twist = m("geometry_msgs/Twist", zero, zero)
        return m(
            "nav_msgs/Odometry",
            m.header(T0 + at_s, "odom"),
            child,
            m("geometry_msgs/PoseWithCovariance", place, np.zeros(36)),
            m("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
        )

    return Entry(topic, at_s if log_s is None else log_s, make)


def fix(at_s, log_s=None, frame="gnss", topic="/fix", status=0, position=None):
    """Without a `position`, its latitude in degrees is 48 plus its time."""

    def make(m):
        return m(
            "sensor_msgs/NavSatFix",
            m.header(T0 + at_s, frame),
            m("sensor_msgs/NavSatStatus", status, 1),
            *(position or (48 + at_s, 9.0, 300.0)),
            np.diag([4.0, 4.0, 16.0]).ravel(),
            2,
        )

    return Entry(topic, at_s if log_s is None else log_s, make)


def imu(at_s, log_s=None, frame="imu", topic="/imu", absent=False, sample=None):
    """Without a `sample` of rates and forces, its rate about z in rad/s equals its time."""
    rate, force = sample or ((0.0, 0.0, at_s), (0.0, 0.0, 9.8))

    def make(m):
        return m(
            "sensor_msgs/Imu",
            m.header(T0 + at_s, frame),
            m("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 0.0),
            np.full(9, -1.0),
            m("geometry_msgs/Vector3", *rate),
            np.full(9, -float(absent)),
            m("geometry_msgs/Vector3", *(np.zeros(3) if force is None else force)),
            np.full(9, -float(absent or force is None)),
        )

    return Entry(topic, at_s if log_s is None else log_s, make)


def tf(parent, child, matrix, at_s=0.0, log_s=None, topic="/tf"):
    def make(m):
        header, place = m.header(T0 + at_s, parent), m.place("Transform", "Vector3", matrix)
        return m("tf2_msgs/TFMessage", [m("geometry_msgs/TransformStamped", header, child, place)])

    return Entry(topic, at_s if log_s is None else log_s, make)


def static(parent, child, matrix, log_s=0.0):
    return tf(parent, child, matrix, 0.0, log_s, "/tf_static")


def _serialized(entries, ros1):
    maker = _Maker(ros1)
    serialize = maker.store.serialize_ros1 if ros1 else maker.store.serialize_cdr
    for entry in sorted(entries, key=lambda entry: entry.log_s):
        message = entry.make(maker)
        yield entry, message.__msgtype__, bytes(serialize(message, message.__msgtype__))


def _write_rosbags(writer, entries, ros1):
    with writer:
        connections = {}
        for entry, kind, data in _serialized(entries, ros1):
            if entry.topic not in connections:
                added = writer.add_connection(entry.topic, kind, typestore=_store(ros1))
                connections[entry.topic] = added
            writer.write(connections[entry.topic], entry.log_ns, data)


def write_ros1(path, entries, compression=None, chunk_bytes=10_000):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = chunk_bytes
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    _write_rosbags(writer, entries, ros1=True)
    return path


def write_ros2(folder, entries, storage="SQLITE3", compression=None):
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    _write_rosbags(writer, entries, ros1=False)
    return folder


def write_mcap(path, entries, compression="NONE", ros1=False, chunk_size=10_000, **options):
    with path.open("wb") as file:
        writer = mcap.Writer(file, chunk_size, mcap.CompressionType[compression], **options)
        writer.start("ros1" if ros1 else "ros2")
        channels = {}
        for entry, kind, data in _serialized(entries, ros1):
            if entry.topic not in channels:
                name = kind.replace("/msg/", "/") if ros1 else kind
                schema = writer.register_schema(name, "ros1msg" if ros1 else "ros2msg", b"")
                encoding = "ros1" if ros1 else "cdr"
                channels[entry.topic] = writer.register_channel(entry.topic, encoding, schema)
            writer.add_message(channels[entry.topic], entry.log_ns, data, entry.log_ns)
        writer.finish()
    return path


def _lone(folder):
    return next(path for path in folder.iterdir() if path.name != "metadata.yaml")


# Each writes one file below a folder, and returns it.
CONTAINERS = {
    "ros1": lambda at, entries: write_ros1(at / "a.bag", entries),
    "ros1-lz4": lambda at, entries: write_ros1(at / "a.bag", entries, "LZ4"),
    "ros1-bz2": lambda at, entries: write_ros1(at / "a.bag", entries, "BZ2"),
    "sqlite": lambda at, entries: _lone(write_ros2(at / "a", entries)),
    "sqlite-zstd-file": lambda at, entries: _lone(
        write_ros2(at / "a", entries, compression="FILE")
    ),
    "sqlite-zstd-messages": lambda at, entries: _lone(
        write_ros2(at / "a", entries, compression="MESSAGE")
    ),
    "mcap": lambda at, entries: _lone(write_ros2(at / "a", entries, "MCAP")),
    "mcap-zstd-file": lambda at, entries: _lone(write_ros2(at / "a", entries, "MCAP", "FILE")),
    "mcap-zstd": lambda at, entries: write_mcap(at / "a.mcap", entries, "ZSTD"),
    "mcap-lz4": lambda at, entries: write_mcap(at / "a.mcap", entries, "LZ4"),
    "mcap-no-chunks": lambda at, entries: write_mcap(at / "a.mcap", entries, use_chunking=False),
    "mcap-no-index": lambda at, entries: write_mcap(
        at / "a.mcap", entries, index_types=mcap.IndexType.NONE, use_statistics=False
    ),
    "mcap-ros1": lambda at, entries: write_mcap(at / "a.mcap", entries, "ZSTD", ros1=True),
}


def damage(data, rng):
    """The bytes cut short, or with a few of them changed, favouring the headers at both ends."""
    data = bytearray(data)
    if rng.random() < 0.3:
        return data[: rng.integers(len(data))]
    for _ in range(rng.integers(1, 5)):
        reach = min(len(data), rng.choice([300, 5000, len(data)]))
        at = rng.integers(reach) if rng.random() < 0.7 else len(data) - 1 - rng.integers(reach)
        data[at] = rng.choice([0, 255, 127, ord("9"), rng.integers(256)])
    return data
