"""`spf_player`: publishes whatever `spfloc replay` reads, ROS 1 bags included, with /clock."""

import argparse
import glob
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.utilities import remove_ros_args
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu, NavSatFix, PointCloud2
from tf2_msgs.msg import TFMessage

from spf_localization.errors import InputError
from spf_localization.ros import qos
from spf_localization.ros.conversions import time_message
from spf_localization.ros.player import sources
from spf_localization.ros.process import StopFlag, forward_logs

_log = logging.getLogger(__name__)
_CLOCK_PERIOD_S = 0.025
# Further behind than this, the player slows down instead of catching up in a burst.
_MAX_LAG_S = 0.1
# Time for the last scan to be localized, since a launch file may end with the player.
_LINGER_S = 1.0


class _Player:
    def __init__(self, node: Node, stop: StopFlag, rate: float) -> None:
        self._stop = stop
        self._rate = rate
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._publishers = {
            "points": node.create_publisher(PointCloud2, "points", 10),
            "odom": node.create_publisher(Odometry, "odom", 100),
            "imu": node.create_publisher(Imu, "imu", 400),
            "fix": node.create_publisher(NavSatFix, "fix", 10),
            "/tf": node.create_publisher(TFMessage, "/tf", qos.TF),
            "/tf_static": node.create_publisher(TFMessage, "/tf_static", qos.LATCHED),
        }
        self._static: dict[str, Any] = {}
        self._clock_sent_s = 0.0

    def run(self, source: Callable[[], Iterator[sources.Item]], loop: bool) -> None:
        points = self._publishers["points"]
        # The node subscribes once its map is ready, which can take a minute.
        _log.info("Waiting for a subscriber on %s", points.topic_name)
        while not (points.get_subscription_count() or self._stop.requested):
            time.sleep(0.1)
        while not self._stop.requested:
            _log.info("Playing")
            clouds = self._play(source())
            if not (loop or self._stop.requested):
                points.wait_for_all_acked(Duration(seconds=5))
                time.sleep(_LINGER_S)
                _log.info("Played %d clouds", clouds)
                return

    def _play(self, items: Iterator[sources.Item]) -> int:
        clouds = 0
        clock_s = None
        due_s = 0.0
        for item in items:
            step_s = 0.0 if clock_s is None else max(item.clock_s - clock_s, 0.0)
            clock_s = item.clock_s if clock_s is None else clock_s + step_s
            due_s = max(due_s + step_s / self._rate, time.monotonic() - _MAX_LAG_S * bool(clouds))
            self._run_clock(clock_s, due_s)
            if self._stop.requested:
                break
            self._publish(item)
            clouds += item.topic == "points"
        return clouds

    def _run_clock(self, clock_s: float, due_s: float) -> None:
        """Keep /clock ticking until the wall time `due_s`, when it reads `clock_s`."""
        while not self._stop.requested:
            now_s = time.monotonic()
            left_s = max(due_s - now_s, 0.0)
            if now_s - self._clock_sent_s >= _CLOCK_PERIOD_S:
                self._clock_sent_s = now_s
                reading = time_message(max(clock_s - left_s * self._rate, 0.0))
                self._clock.publish(Clock(clock=reading))
            if not left_s:
                return
            time.sleep(min(left_s, _CLOCK_PERIOD_S))

    def _publish(self, item: sources.Item) -> None:
        message = item.message
        if item.topic == "/tf_static":
            # A late subscriber gets only the last message, so that one must hold them all.
            self._static |= {t.child_frame_id: t for t in message.transforms}
            message = TFMessage(transforms=list(self._static.values()))
        self._publishers[item.topic].publish(message)


def play(stop: StopFlag) -> int:
    """Play what the command line names. Returns the exit status."""
    args = _arguments()
    node = Node("spf_player", start_parameter_services=False)
    forward_logs(node)
    if args.demo:
        _Player(node, stop, args.rate).run(sources.simulated, args.loop)
        return 0
    try:
        from spf_localization.io.recordings.recording import Recording
    except ImportError as error:
        raise InputError(f"cannot read bags ({error}): pip install rosbags mcap") from None
    with Recording(
        [path for word in args.recordings for path in _expand_pattern(word)]
    ) as recording:
        points = ",".join(args.points_topic)
        wanted = sources.Topics(points, args.odom_topic, args.imu_topic, args.gnss_topic)
        source = sources.Recorded(recording, wanted, args.start, args.map_frame)
        for name, topic in source.topics.items():
            _log.info("%s plays on %s", name, node.resolve_topic_name(topic))
        _Player(node, stop, args.rate).run(source, args.loop)
    return 0


def _expand_pattern(word: str) -> list[str]:
    """The paths that a pattern matches. No shell expands a launch argument."""
    path = os.path.expanduser(word)
    return [path] if os.path.exists(path) else sorted(glob.glob(path)) or [path]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="spf_player", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("recordings", nargs="*", metavar="RECORDING", help="bags, a folder of bags or of scans")
    add("--demo", action="store_true", help="play a simulated walk through maps/yard.pcd instead")
    add("--rate", type=float, default=1.0, help="playback speed (default 1)")
    add("--start", type=float, default=0.0, metavar="SECONDS", help="skip this long")
    add("--loop", action="store_true", help="start again at the end")
    add("--points-topic", action="append", default=[], metavar="TOPIC", help="may be repeated")
    add("--gnss-topic", default="", metavar="TOPIC", help="if the recording has several")
    add("--imu-topic", default="", metavar="TOPIC", help="if the recording has several")
    add("--odom-topic", default="", metavar="TOPIC", help="if it has several; /tf plays none")
    add("--map-frame", default="map", metavar="FRAME", help="transforms under it are left out")
    args = parser.parse_args(remove_ros_args()[1:])
    if args.demo == bool(args.recordings):
        raise InputError("name a RECORDING to play, or give --demo, but not both")
    if not 0 < args.rate < math.inf:
        raise InputError(f"--rate is {args.rate:g}: choose a speed above 0")
    if not 0 <= args.start < math.inf:
        raise InputError(f"--start is {args.start:g}: choose 0 or more seconds")
    return args
