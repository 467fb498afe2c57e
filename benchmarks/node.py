"""The node under a driver's load: 3 MB clouds at 10 Hz, an IMU and odometry.

The IMU runs at 200 Hz, and the odometry at 100 Hz on a topic and on TF.
Run it as `make benchmark-node`, or as `tools/loopback-only python benchmarks/node.py`. The scans
are simulated. This process is the driver, and shares the machine's cores with the node.
The true pose is given again every few seconds, so that searches run beside the tracking.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import numpy as np
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from spf_localization.geometry import pose_from_xyz_rpy
from spf_localization.simulation import imu, routes, sites
from spf_localization.simulation.lidar import Lidar
from spf_localization.simulation.run import FIRST_STAMP_S, Run

sys.path.append(str(Path(__file__).resolve().parents[1] / "test/ros"))
import ros_messages as messages
from ros_process import ROOT, YARD_MAP, start

TICK_S = 0.005
TICKS_PER_ODOMETRY = 2
TICKS_PER_SCAN = 20
LAP_S = 20
TICKS_PER_SEARCH = 1010
LAUNCHES = 3
# Memory counts as flat if the last fifth of the run holds at most this much more than the second.
FLAT_MB = 10


def shuttle() -> Run:
    """Out and back, so that one lap's clouds serve for the whole run."""
    site = sites.yard()
    path = routes.wheeled(site, sites.YARD_PATH_M)

    def route(times_s):
        return path(5 * (1 - np.cos(2 * np.pi * times_s / LAP_S)))

    mount = pose_from_xyz_rpy([0.2, 0, 0.9, 0, 0, 0])
    return Run(site, route, LAP_S, Lidar(64, 1024), T_base_sensor=mount)


class Driver:
    """Publishes on a fixed schedule, and times the poses that come back."""

    def __init__(self, run: Run, best_effort: bool, with_imu: bool) -> None:
        self.run = run
        self.clouds = [messages.cloud(run.scan(index)) for index in range(len(run.stamps_s))]
        T_odom_base = run.route(np.arange(0, LAP_S, TICK_S))
        T_odom_base[:, :3, 3] *= 1.02
        self._odometry = [
            (messages.odometry(0, T), messages.transform(0, "odom", "base_link", T))
            for T in T_odom_base
        ]
        readings = imu.Imu().measure(
            run.route, np.arange(0, LAP_S, TICK_S), np.random.default_rng(0)
        )
        self._samples = [messages.imu(0, row[:3], row[3:]) for row in readings if with_imu]
        self._started_s = 0.0
        self.cpu_share = 0.0
        self.sent_s = []
        self.delays_s = []
        self.received_s = []
        self.restarts_s = []
        self.poses = []
        self.memory_mb = []
        # From each input's stamp to the arrival of its map_odometry.
        self.odometry_delays_s = []

        node = rclpy.create_node("driver", namespace="/benchmark")
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        node.create_subscription(PoseWithCovarianceStamped, "pose", self._on_pose, 100)
        node.create_subscription(Odometry, "map_odometry", self._on_map_odometry, 100)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        points_qos = qos_profile_sensor_data if best_effort else 5
        self._points = node.create_publisher(PointCloud2, "points", points_qos)
        self._odom = node.create_publisher(Odometry, "odom", 100)
        self._imu = node.create_publisher(Imu, "imu", qos_profile_sensor_data)
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
        self._static = node.create_publisher(TFMessage, "/tf_static", latched)
        self._initial = node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)
        mounts = messages.transform(0, "base_link", "lidar", self.run.T_base_sensor)
        mounts.transforms += messages.transform(0, "base_link", "imu", np.eye(4)).transforms
        self._static.publish(mounts)

    def launch(self) -> float:
        """The seconds from starting a node with no pose, while clouds come, to its first pose."""
        began_s = time.monotonic()
        with start("node", "/benchmark", map_path=YARD_MAP) as process:
            while process.running and not self.poses:
                self._send_cloud()
                self._spin_until(self.sent_s[-1] + 0.1)
            process.interrupt()
        self._spin_until(time.monotonic() + 1)
        seconds = self.received_s[0] - began_s
        self.sent_s, self.delays_s, self.received_s, self.poses = [], [], [], []
        return seconds

    def drive(self, seconds: float, process) -> None:
        process.wait_for_output("Ready for point clouds")
        # What is published before DDS has matched the two ends is lost.
        inputs = (self._points, self._odom, self._imu, self._tf, self._static, self._initial)
        while process.running and not all(p.get_subscription_count() for p in inputs):
            self._spin_until(time.monotonic() + 0.1)
        self._spin_until(time.monotonic() + 1)
        self._initial.publish(messages.initial_pose(self.run.T_map_base(FIRST_STAMP_S)))
        process.wait_for_output("Starting from")
        self._started_s = time.monotonic()
        started_cpu_s = cpu_s(process.pid)
        for tick in range(round(seconds / TICK_S) + 1):
            self._spin_until(self._started_s + tick * TICK_S)
            if self._samples:
                sample = self._samples[tick % len(self._samples)]
                sample.header = messages.header(FIRST_STAMP_S + tick * TICK_S, "imu")
                self._imu.publish(sample)
            if tick % TICKS_PER_ODOMETRY == 0:
                odometry, tf = self._odometry[tick % len(self._odometry)]
                odometry.header = messages.header(FIRST_STAMP_S + tick * TICK_S, "odom")
                tf.transforms[0].header = odometry.header
                self._odom.publish(odometry)
                self._tf.publish(tf)
            if tick and tick % TICKS_PER_SEARCH == 0:
                stamp_s = FIRST_STAMP_S + len(self.sent_s) / 10
                self._initial.publish(messages.initial_pose(self.run.T_map_base(stamp_s)))
                self.restarts_s.append(time.monotonic())
            # A cloud goes out when its sweep ends.
            if tick and tick % TICKS_PER_SCAN == 0:
                self._send_cloud()
                self.memory_mb.append(resident_mb(process.pid))
        self.cpu_share = (cpu_s(process.pid) - started_cpu_s) / seconds
        self._spin_until(time.monotonic() + 1)

    def _send_cloud(self) -> None:
        index = len(self.sent_s)
        cloud = self.clouds[index % len(self.clouds)]
        cloud.header = messages.header(FIRST_STAMP_S + index / 10, "lidar")
        self.sent_s.append(time.monotonic())
        self._points.publish(cloud)

    def _spin_until(self, end_s: float) -> None:
        self._executor.spin_once(timeout_sec=0)
        while (left_s := end_s - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left_s)

    def _on_map_odometry(self, message) -> None:
        due_s = self._started_s + messages.seconds(message) - FIRST_STAMP_S
        self.odometry_delays_s.append(time.monotonic() - due_s)

    def _on_pose(self, pose) -> None:
        index = round((messages.seconds(pose) - FIRST_STAMP_S) * 10)
        self.received_s.append(time.monotonic())
        self.delays_s.append(self.received_s[-1] - self.sent_s[index])
        position = pose.pose.pose.position
        self.poses.append((messages.seconds(pose), position.x, position.y, position.z))


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def report(driver: Driver) -> bool:
    """Print the figures, and say whether they meet the targets."""
    sent, poses = len(driver.sent_s), np.array(driver.poses)
    print(f"Clouds of {len(driver.clouds[0].data) / 1e6:.1f} MB: {sent}")
    # The scan after a given pose may still be `searching`.
    due = sent - len(driver.restarts_s)
    print(f"Poses: {len(poses)} (target: 99 % of {due}, with {sent - due} poses given)")
    if not len(poses):
        return False
    print(f"Scans before the first pose: {round((poses[0, 0] - FIRST_STAMP_S) * 10)}")
    median_ms, slow_ms = 1e3 * np.quantile(driver.delays_s, [0.5, 0.99])
    errors_m = poses[:, 1:] - driver.run.T_map_base(poses[:, 0])[:, :3, 3]
    fifths_mb = [np.median(part) for part in np.array_split(driver.memory_mb, 5)]
    print(f"Cloud to pose: median {median_ms:.1f} ms (target: 50), 99 % within {slow_ms:.1f} ms")
    # A given pose's first scan holds a search near it. One of the whole map then verifies it.
    waits = 10 * np.diff(driver.received_s, prepend=driver.received_s[0])
    restarts = np.isin(np.arange(len(waits)), np.searchsorted(driver.received_s, driver.restarts_s))
    periods, after_restart = waits[~restarts].max(), waits[restarts].max(initial=0)
    print(f"Longest wait for a pose while tracking: {periods:.2f} scan periods (target: 1.5)")
    print(f"The same for the first after a given one: {after_restart:.2f}")
    if driver.odometry_delays_s:
        rate_hz = 10 * len(driver.odometry_delays_s) / sent
        usual_ms, late_ms = 1e3 * np.quantile(driver.odometry_delays_s, [0.5, 0.99])
        print(f"map_odometry: {rate_hz:.0f} Hz, median {usual_ms:.1f} ms, 99 %: {late_ms:.1f} ms")
    print(f"Position RMSE: {np.sqrt(np.mean(np.sum(errors_m**2, axis=1))):.3f} m")
    print("Node's memory by fifth of the run:", ", ".join(f"{mb:.0f}" for mb in fifths_mb), "MB")
    is_prompt = len(poses) >= 0.99 * due and median_ms < 50 and periods <= 1.5
    return is_prompt and fifths_mb[-1] < fifths_mb[1] + FLAT_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--best-effort", action="store_true", help="publish clouds best effort")
    parser.add_argument("--no-profile", action="store_true", help="leave Fast DDS at its defaults")
    parser.add_argument("--no-imu", action="store_true", help="publish no IMU")
    args = parser.parse_args()
    if os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") != "LOCALHOST":
        parser.error("this would flood the network: run it through tools/loopback-only")
    # The tests' checks on every message field are off on a robot.
    os.environ.pop("ROS_PYTHON_CHECK_FIELDS", None)
    if not args.no_profile:
        for name in ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"):
            os.environ[name] = str(ROOT / "config/fastdds_large_clouds.xml")
    rclpy.init()
    driver = Driver(shuttle(), args.best_effort, not args.no_imu)
    # The first launch fills the caches.
    launches_s = [driver.launch() for _ in range(1 + LAUNCHES)][1:]
    print("Launch to first pose:", ", ".join(f"{s:.1f}" for s in launches_s), "s (target: 3)")
    with start("node", "/benchmark", map_path=YARD_MAP) as process:
        driver.drive(args.seconds, process)
        print(f"Node's CPU: {driver.cpu_share:.0%} of a core")
        process.interrupt()
    rclpy.shutdown()
    met = report(driver) and np.median(launches_s) <= 3
    print("Targets met" if met else "Targets missed")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
