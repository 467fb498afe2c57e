"""Localize a robot: ros2 launch spf_localization localization.launch.py map:=site.pcd"""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, SetLaunchConfiguration
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import Parameter, ParameterValue

from spf_localization.io.settings.presets import preset
from spf_localization.ros.rviz import missing_rviz

SHARE = Path(get_package_share_directory("spf_localization"))
# Argument: (parameter, type). An argument that is left empty leaves the parameter file's value.
OVERRIDES = {
    "map": ("map_path", str),
    "base_frame": ("base_frame_id", str),
    "autostart": ("autostart", bool),
    "use_sim_time": ("use_sim_time", bool),
    "publish_grid": ("publish_grid", bool),
    "planar_tf": ("planar_tf", bool),
    "last_pose_path": ("last_pose_path", str),
}


def check_rviz(context):
    """Without RViz the rest still runs. launch would give up."""
    if IfCondition(LaunchConfiguration("rviz")).evaluate(context) and (notice := missing_rviz()):
        return [LogInfo(msg=notice), SetLaunchConfiguration("rviz", "false")]
    return None


def nodes(context):
    given = context.launch_configurations
    params_file = Path(given["params_file"]).expanduser()
    if not params_file.is_file():
        # launch_ros would only warn, and run on the defaults.
        raise FileNotFoundError(f"params_file {params_file} does not exist: check the path")
    overrides = {
        name: ParameterValue(LaunchConfiguration(argument), value_type=kind).evaluate(context)
        for argument, (name, kind) in OVERRIDES.items()
        if given[argument]
    }
    points, _, extra_points = given["points"].partition(",")
    if extra_points:
        overrides["extra_points_topics"] = extra_points
    settings = (preset(given["preset"]) if given["preset"] else {}) | overrides
    # ROS merges each section into the first of its name, so a later section of the file would win.
    # Hence the settings go in twice: under `/**`, and under the node's full name.
    for_any_node = [Parameter(name, value) for name, value in settings.items()]
    return [
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=given["namespace"] or None,
            arguments=["-d", str(SHARE / "config/localization.rviz")],
            parameters=[{"use_sim_time": overrides.get("use_sim_time", False)}],
            condition=IfCondition(given["rviz"]),
        ),
        Node(
            package="spf_localization",
            executable="spf_node",
            name=given["node_name"],
            # Never None: launch would not know the node's full name.
            namespace=given["namespace"],
            parameters=[params_file, *for_any_node, settings],
            remappings=[
                ("points", points),
                ("odom", given["odom"]),
                ("imu", given["imu"]),
                ("fix", given["fix"]),
            ],
            respawn=IfCondition(given["use_respawn"]).evaluate(context),
            respawn_delay=2.0,
            output="screen",
        ),
    ]


def generate_launch_description():
    arguments = [
        ("map", "", "Map file or folder of tiles; needed unless params_file sets map_path"),
        ("points", "points", "The LiDAR's topic, or several separated by commas"),
        ("odom", "odom", "The Odometry topic; odometry on /tf, or none, also works"),
        ("imu", "imu", "The Imu topic, if there is one"),
        ("fix", "fix", "The NavSatFix topic, if there is one and the map is georeferenced"),
        ("base_frame", "", "The frame whose pose is estimated, if not the parameter file's"),
        ("params_file", str(SHARE / "config/localization.yaml"), "Parameter file"),
        ("preset", "", "Settings for a public data set, applied over the parameter file"),
        ("namespace", "", "Namespace for the nodes and their topics"),
        ("autostart", "", "false leaves configuring and activating to a lifecycle manager"),
        ("use_sim_time", "", "true takes the time from /clock"),
        ("publish_grid", "", "true publishes a 2D occupancy grid on map"),
        ("planar_tf", "", "true keeps height, roll and pitch out of map -> odom"),
        ("last_pose_path", "", "A file to store the pose in, and to resume from"),
        ("node_name", "spf_localization", "The node's name"),
        ("use_respawn", "false", "Start the node again if it dies"),
        ("rviz", "false", "Open RViz"),
    ]
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, default, text in arguments
    ]
    steps = [OpaqueFunction(function=check_rviz), OpaqueFunction(function=nodes)]
    return LaunchDescription([*declared, *steps])
