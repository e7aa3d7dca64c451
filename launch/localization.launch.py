"""Bring the node to its active state, with a map server and RViz if they are wanted. It needs no Nav2 stack."""

import os

from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from launch import LaunchDescription

CONFIG = os.path.join(get_package_share_directory("mcl_localizer"), "config")
ARGUMENTS = {
    "map": ("", "A map YAML. If empty, the node waits for the map topic"),
    "map_server": ("true", "Publish the map with Nav2's map server, if installed. Otherwise the node reads it itself"),
    "mask": ("", "The YAML of a mask of where the map is not to be trusted. It sets ignore_mask_file"),
    "params_file": (os.path.join(CONFIG, "localization.yaml"), "The parameter file"),
    "namespace": ("", "The robot's namespace. TF is moved into it too"),
    "use_sim_time": ("false", "Take the time from /clock, for a simulator or ros2 bag play --clock"),
    "rviz": ("false", "Open RViz"),
}


def generate_launch_description():
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=start)])


def start(context):
    def is_on(name):
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    def file(name):
        path = os.path.abspath(os.path.expanduser(context.launch_configurations[name]))
        if not os.path.isfile(path):  # launch_ros would go on without a missing parameter file
            raise FileNotFoundError(f"{name}: there is no file {path}")
        return path

    def node(package, executable, name, *files, arguments=(), **settings):
        return Node(
            package=package,
            executable=executable,
            name=name,
            namespace=context.launch_configurations["namespace"] or None,
            parameters=[*files, {"use_sim_time": is_on("use_sim_time"), **settings}],
            arguments=list(arguments),
            remappings=[("/tf", "tf"), ("/tf_static", "tf_static")],
            output="screen",
        )

    actions, settings = [], {"autostart_node": True}
    params_file = file("params_file")
    if context.launch_configurations["map"]:
        if is_on("map_server") and {"nav2_map_server", "nav2_lifecycle_manager"} <= set(get_packages_with_prefixes()):
            manager = ("nav2_lifecycle_manager", "lifecycle_manager", "lifecycle_manager_map")
            actions.append(node("nav2_map_server", "map_server", "map_server", yaml_filename=file("map")))
            actions.append(node(*manager, autostart=True, node_names=["map_server"]))
            settings["map_file"] = ""  # the argument wins over the parameter file
        else:
            actions.append(LogInfo(msg="With no map server, the node reads the map itself. RViz will not show it."))
            settings["map_file"] = file("map")
    if context.launch_configurations["mask"]:
        settings["ignore_mask_file"] = file("mask")
    if is_on("rviz"):
        actions.append(node("rviz2", "rviz2", None, arguments=["-d", os.path.join(CONFIG, "localization.rviz")]))
    return [*actions, node("mcl_localizer", "mcl_localizer_node", "mcl_localizer", params_file, **settings)]
