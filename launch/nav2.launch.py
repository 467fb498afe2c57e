"""In place of Nav2's localization_launch.py: ros2 launch ... nav2.launch.py map:=site.pcd"""

from pathlib import Path
from tempfile import NamedTemporaryFile

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetLaunchConfiguration,
)
from launch.conditions import IfCondition
from launch_ros.actions import Node, SetRemap

SHARE = Path(get_package_share_directory("spf_localization"))


def in_namespace(params_file, namespace):
    """A parameter file whose `amcl` section reaches the node: Nav2's leave the namespace out."""
    path = Path(params_file).expanduser()
    sections = yaml.safe_load(path.read_text()) if namespace and path.is_file() else None
    if not (isinstance(sections, dict) and "amcl" in sections):
        return params_file
    sections.setdefault(f"{namespace}/amcl", sections.pop("amcl"))
    with NamedTemporaryFile("w", prefix="launch_params_", delete=False) as file:
        yaml.safe_dump(sections, file, sort_keys=False)
    return file.name


def localization(context):
    given = context.launch_configurations
    # Absolute, because a caller of Nav2's file both pushes the namespace and passes it.
    namespace = f"/{given['namespace'].strip('/')}".rstrip("/")
    manager = {
        "node_names": ["amcl"],
        "autostart": IfCondition(given["autostart"]).evaluate(context),
        "use_sim_time": IfCondition(given["use_sim_time"]).evaluate(context),
    }
    return [
        # First: if it is not installed, launch gives up without stopping what it has started.
        Node(
            package="nav2_lifecycle_manager",
            executable="lifecycle_manager",
            name="lifecycle_manager_localization",
            namespace=namespace or None,
            parameters=[manager],
            output="screen",
        ),
        # Nav2 keeps TF inside a robot's namespace.
        SetRemap("/tf", "tf"),
        SetRemap("/tf_static", "tf_static"),
        # The simple commander waits for a node called amcl, and then for this topic.
        SetRemap("pose", "amcl_pose"),
        SetLaunchConfiguration("namespace", namespace),
        SetLaunchConfiguration("params_file", in_namespace(given["params_file"], namespace)),
    ]


def generate_launch_description():
    arguments = [
        ("params_file", str(SHARE / "config/localization.yaml"), "Nav2's own file works too"),
        ("namespace", "", "Namespace for the nodes, their topics and TF"),
        ("autostart", "true", "Whether the lifecycle manager starts the node"),
        ("use_sim_time", "false", "true takes the time from /clock"),
        ("publish_grid", "true", "false leaves the 2D map to a map server"),
        ("planar_tf", "true", "false puts height, roll and pitch into map -> odom"),
    ]
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, default, text in arguments
    ]
    node = IncludeLaunchDescription(
        str(SHARE / "launch/localization.launch.py"),
        launch_arguments=[("node_name", "amcl"), ("autostart", "false")],
    )
    # A group, so that nothing set here reaches a navigation_launch.py that is included next.
    return LaunchDescription(
        [GroupAction([*declared, OpaqueFunction(function=localization), node])]
    )
