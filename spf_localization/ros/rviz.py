"""Whether the launch files can open RViz, which a robot's own computer often lacks."""

from ament_index_python.packages import PackageNotFoundError, get_package_prefix


def missing_rviz() -> str:
    """What to tell the user if RViz is not installed; empty if it is."""
    try:
        get_package_prefix("rviz2")
    except PackageNotFoundError:
        return (
            "rviz2 is not installed, so this runs without a window: follow the node's log or "
            "`ros2 topic echo /diagnostics`, or `apt install ros-$ROS_DISTRO-rviz2`"
        )
    return ""
