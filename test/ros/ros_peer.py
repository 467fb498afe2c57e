"""The rest of the robot: a real rclpy node that feeds the localizer and listens to it."""

import os
import time

import numpy as np
import pytest
import rclpy
import ros_messages as messages
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from ros_process import PATIENCE_S, ROOT, YARD_MAP
from std_srvs.srv import Empty
from tf2_msgs.msg import TFMessage

from spf_localization.localization.config import Config

DEEP = QoSProfile(depth=1000)
LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
BEST_EFFORT = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)
# With these settings, only a given pose can lead to the robot.
NO_SEARCH = {"initialization": "uniform", "particles": 5, "recovery": False}
_ANSWER_S = 60.0


def _start_ros():
    """With the shipped DDS profile, as a driver should run. Child processes go without it."""
    # Where there is no network namespace, this keeps two test runs on one machine apart.
    os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"):
            patch.setenv(name, str(ROOT / "config/fastdds_large_clouds.xml"))
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        rclpy.create_node("first").destroy_node()


class Peer:
    """Spins only inside `wait_for`, so a test sees nothing change between its lines."""

    def __init__(self, namespace):
        if not rclpy.ok():
            _start_ros()
        self.namespace = namespace
        self.process = None
        self.node = rclpy.create_node("peer", namespace=namespace, start_parameter_services=False)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._clients, self._publishers, self._extra = {}, {}, []
        self.poses, self.particles, self.transforms, self.reports = [], [], [], []
        subscribe = self.node.create_subscription
        subscribe(PoseWithCovarianceStamped, "pose", self.poses.append, DEEP)
        subscribe(PoseArray, "particles", self.particles.append, DEEP)
        subscribe(TFMessage, "/tf", self._on_tf, DEEP)
        subscribe(DiagnosticArray, "/diagnostics", self._on_diagnostics, DEEP)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._executor.shutdown()
        self.node.destroy_node()

    def _on_tf(self, message):
        self.transforms += [item for item in message.transforms if item.header.frame_id == "map"]

    def _on_diagnostics(self, message):
        for status in message.status:
            if status.name.startswith(f"{self.namespace[1:]}/"):
                values = {item.key: item.value for item in status.values}
                self.reports.append(
                    values
                    | {
                        "level": status.level,
                        "message": status.message,
                        "s": messages.seconds(message),
                    }
                )

    def wait_for(self, condition, patience_s=_ANSWER_S, outlives_node=False):
        """Spin until the condition gives something true, and return that."""
        deadline_s = time.monotonic() + patience_s
        while not (result := condition()):
            if time.monotonic() > deadline_s or not (outlives_node or self.process.running):
                pytest.fail(f"waited in vain; {self.reports[-1:]}\n{self.process.output[-3000:]}")
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def pause(self, duration_s):
        """For pacing input. No assertion may depend on the node having done something by then."""
        end_s = time.monotonic() + duration_s
        self.wait_for(lambda: time.monotonic() >= end_s)

    def report(self, patience_s=_ANSWER_S, **wanted):
        """The newest diagnostics, once each value equals the wanted text or passes its check."""

        def fits(report):
            return all(
                check(report[key]) if callable(check) else report[key] == str(check)
                for key, check in wanted.items()
            )

        self.wait_for(lambda: self.reports and fits(self.reports[-1]), patience_s)
        return self.reports[-1]

    def listen(self, kind, topic, qos=DEEP):
        """A list that fills with a topic's messages, until the next restart."""
        received = []
        self._extra.append(self.node.create_subscription(kind, topic, received.append, qos))
        return received

    def publisher(self, kind, topic, qos=None):
        """A publisher that the node has subscribed to."""
        if topic not in self._publishers:
            qos = qos or (LATCHED if topic == "/tf_static" else DEEP)
            publisher = self._publishers[topic] = self.node.create_publisher(kind, topic, qos)
            own_subscriptions = int(topic == "/tf")
            self.wait_for(lambda: publisher.get_subscription_count() > own_subscriptions)
        return self._publishers[topic]

    def publish(self, topic, message):
        self.publisher(type(message), topic).publish(message)

    def stop_publishing(self, topic):
        self.node.destroy_publisher(self._publishers.pop(topic))

    def request(self, kind, name, **fields):
        """Call a service, and return the future of its answer."""
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        self.wait_for(self._clients[name].service_is_ready)
        return self._clients[name].call_async(kind.Request(**fields))

    def result(self, future):
        self.wait_for(future.done, PATIENCE_S)
        return future.result()

    def call(self, kind, name, **fields):
        return self.result(self.request(kind, name, **fields))

    def set_parameters(self, values):
        parameters = [Parameter(name, value=v).to_parameter_msg() for name, v in values.items()]
        name = "spf_localization/set_parameters_atomically"
        return self.call(SetParametersAtomically, name, parameters=parameters).result

    def parameter(self, name):
        (value,) = self.call(GetParameters, "spf_localization/get_parameters", names=[name]).values
        return parameter_value_to_python(value)

    def lifecycle_state(self):
        return self.call(GetState, "spf_localization/get_state").current_state.label

    def request_transition(self, label):
        name = "spf_localization/change_state"
        return self.request(ChangeState, name, transition=Transition(label=label))

    def transition(self, label):
        return self.result(self.request_transition(label)).success

    def clean_up(self):
        """Leave the node unconfigured, and nothing of the last test behind."""
        for state, label in (("active", "deactivate"), ("inactive", "cleanup")):
            if self.lifecycle_state() == state:
                assert self.transition(label)
        for topic in list(self._publishers):
            self.stop_publishing(topic)
        while self._extra:
            self.node.destroy_subscription(self._extra.pop())
        self.reports.clear()
        self.report(waiting_for=lambda text: "to configure" in text)
        for received in (self.poses, self.particles, self.transforms):
            received.clear()

    def set_defaults(self, parameters, map_path):
        """Set every parameter: to its default, unless it is given."""
        # A busy machine must not make odometry that was sent first count as late.
        config = Config(map_path=str(map_path), autostart=False, transform_wait_s=3.0)
        defaults = config.as_parameters() | {"use_sim_time": False}
        result = self.set_parameters(defaults | (parameters or {}))
        assert result.successful, result.reason

    def activate(self, parameters=None, map_path=YARD_MAP):
        """A fresh filter in the running process, which is far quicker than a fresh process."""
        self.set_defaults(parameters, map_path)
        assert self.transition("configure") and self.transition("activate"), self.process.output

    def answer_to(self, received, stamp_s):
        """The newest message with this stamp, once there is one."""

        def find():
            return next((m for m in received[::-1] if abs(messages.seconds(m) - stamp_s) < 1e-5), 0)

        return self.wait_for(find)

    def scan(self, cloud):
        """Publish in lock-step: return when the node has answered with particles."""
        self.particles.clear()
        self.publish("points", cloud)
        return self.answer_to(self.particles, messages.seconds(cloud))

    def set_pose(self, message):
        """Returns when the node has taken the pose, so that no scan can overtake it."""
        log = self.new_output()
        self.publish("initialpose", message)
        self.wait_for(lambda: "Starting from" in log())

    def new_output(self):
        """A function that gives what the node has logged since."""
        before = len(self.process.output)
        return lambda: self.process.output[before:]


class Drive:
    """Plays a simulated run to the node, and compares its poses with the truth."""

    def __init__(self, peer, run, odometry_on=("odom", "/tf")):
        self.peer, self.run, self.odometry_on = peer, run, odometry_on
        self._unsent = list(run.odometry)
        self._unsent_imu = list(run.imu_samples)
        self.stamp_s = run.stamps_s[0]

    def send_mount(self):
        mount = messages.transform(0.0, "base_link", "lidar", self.run.T_base_sensor)
        if self.run.imu:
            T_base_imu = self.run.imu.T_base_imu
            mount.transforms += messages.transform(0.0, "base_link", "imu", T_base_imu).transforms
        self.peer.publish("/tf_static", mount)

    def send_click(self, **offsets):
        self.peer.set_pose(messages.clicked(self.run.T_map_base(self.stamp_s), **offsets))

    def send_odometry(self, until_s, every=1):
        due = [item for item in self._unsent if item[0] < until_s + 1e-3]
        del self._unsent[: len(due)]
        for stamp_s, T in due[::-every][::-1]:
            if "odom" in self.odometry_on:
                self.peer.publish("odom", messages.odometry(stamp_s, T))
            if "/tf" in self.odometry_on:
                self.peer.publish("/tf", messages.transform(stamp_s, "odom", "base_link", T))

    def send_imu(self, until_s):
        while self._unsent_imu and self._unsent_imu[0][0] < until_s + 1e-3:
            self.peer.publish("imu", messages.imu(*self._unsent_imu.pop(0)))

    def cloud(self, index):
        self.stamp_s = self.run.stamps_s[index]
        return messages.cloud(self.run.scan(index))

    def scans(self, indices, odometry_every=1):
        for index in indices:
            cloud = self.cloud(index)
            self.send_odometry(self.stamp_s + 0.1, odometry_every)
            self.send_imu(self.stamp_s + 0.1)
            self.peer.scan(cloud)

    def track(self, scans=12):
        """The usual start: the mount, a click in RViz, and enough scans to be tracking."""
        self.send_mount()
        self.send_click()
        self.scans([0])
        self.first_fix()
        self.scans(range(1, scans))
        assert self.error_m() < 0.1
        return self

    def first_fix(self):
        """After the first scan: no-motion updates until the search near the given pose has ended.

        A search gets a slice of wall time per update, so a busy machine needs more of them.
        """
        for _ in range(200):
            if self.peer.answer_to(self.peer.particles, self.stamp_s).poses:
                return
            self.peer.particles.clear()
            self.peer.call(Empty, "request_nomotion_update")
        pytest.fail("the search near the given pose did not end")

    def until_tracking(self, first):
        """Play from this scan until there is a pose, and return the next scan's index."""
        self.peer.poses.clear()
        for index in range(first, len(self.run.stamps_s)):
            self.scans([index])
            if self.peer.poses:
                self.pose()
                return index + 1
        pytest.fail("the run ended before the node was tracking")

    def pose(self):
        """The node's pose for the last scan."""
        return self.peer.answer_to(self.peer.poses, self.stamp_s)

    def error_m(self, pose=None):
        pose = pose or self.pose()
        truth = self.run.T_map_base(messages.seconds(pose))
        return np.linalg.norm(messages.matrix(pose.pose.pose)[:3, 3] - truth[:3, 3])
