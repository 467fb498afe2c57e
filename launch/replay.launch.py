"""Play a recording into the node: ros2 launch ... replay.launch.py bag:=drive map:=site.pcd"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
)
from launch.conditions import IfCondition
from launch.event_handlers import OnProcessExit
from launch_ros.actions import Node

from spf_localization.io.settings.presets import preset

SHARE = Path(get_package_share_directory("spf_localization"))


def player(context):
    given = context.launch_configurations
    from_preset = preset(given["preset"]) if given["preset"] else {}
    words = [
        given["bag"],
        f"--rate={given['rate']}",
        f"--start={given['start']}",
        f"--points-topic={given['points_topic'] or from_preset.get('points_topic', '')}",
        f"--imu-topic={given['imu_topic'] or from_preset.get('imu_topic', '')}",
        f"--gnss-topic={given['gnss_topic']}",
        f"--odom-topic={given['odom_topic']}",
    ]
    if IfCondition(given["loop"]).evaluate(context):
        words.append("--loop")
    return [
        Node(
            package="spf_localization",
            executable="spf_player",
            namespace=given["namespace"] or None,
            arguments=words,
            remappings=[
                ("points", given["points"].partition(",")[0]),
                ("odom", given["odom"]),
                ("imu", given["imu"]),
                ("fix", given["fix"]),
            ],
            output="screen",
        )
    ]


def end_with_the_recording(event, context):
    """RViz stays open after the last scan, unless something has failed."""
    watching = IfCondition(context.launch_configurations["rviz"]).evaluate(context)
    if not context.is_shutdown and (event.returncode or not watching):
        return Shutdown(reason=f"{event.process_name} has ended")
    return None


def generate_launch_description():
    arguments = [
        ("bag", None, "A ROS 1 or ROS 2 bag, a folder of bags or scans, or a pattern with *"),
        ("rate", "1.0", "Playback speed"),
        ("start", "0.0", "Seconds to skip after the first scan"),
        ("loop", "false", "Start again at the end"),
        ("points_topic", "", "The cloud topics in the recording, separated by commas"),
        ("imu_topic", "", "The IMU topic in the recording, if it has several"),
        ("gnss_topic", "", "The GNSS topic in the recording, if it has several"),
        ("odom_topic", "", "The odometry topic in the recording, if it has several"),
    ]
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=text)
                for name, default, text in arguments
            ),
            RegisterEventHandler(OnProcessExit(on_exit=end_with_the_recording)),
            IncludeLaunchDescription(
                str(SHARE / "launch/localization.launch.py"),
                launch_arguments=[("use_sim_time", "true")],
            ),
            OpaqueFunction(function=player),
        ]
    )
