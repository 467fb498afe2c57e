"""Watch the node find and track a simulated walker: ros2 launch spf_localization demo.launch.py"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription

SHARE = Path(get_package_share_directory("spf_localization"))


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("rviz", default_value="true", description="Open RViz"),
            DeclareLaunchArgument("loop", default_value="true", description="Walk again and again"),
            IncludeLaunchDescription(
                str(SHARE / "launch/replay.launch.py"),
                # In place of a recording, the player's flag for the simulator.
                launch_arguments=[("bag", "--demo"), ("map", str(SHARE / "maps/yard.pcd"))],
            ),
        ]
    )
