"""Play Newer College's own ROS 1 bags: ros2 launch ... bag:=rosbag map:=survey.ply"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration

SHARE = Path(get_package_share_directory("spf_localization"))


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The folder of bags, or one of them"),
            DeclareLaunchArgument("map", description="The survey's PLY file, or another map"),
            DeclareLaunchArgument(
                "preset",
                default_value="newer-college-2020",
                choices=["newer-college-2020", "newer-college-2021"],
                description="Which release the bags are from.",
            ),
            IncludeLaunchDescription(
                str(SHARE / "launch/replay.launch.py"),
                launch_arguments=[("bag", LaunchConfiguration("bag"))],
            ),
        ]
    )
