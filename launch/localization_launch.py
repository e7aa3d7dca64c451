"""Stands in for nav2_bringup's localization_launch.py, with its arguments and node names, on Humble and later."""

import atexit
import os
import tempfile

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import LoadComposableNodes, Node, PushRosNamespace
from launch_ros.descriptions import ComposableNode, ParameterFile

from launch import LaunchDescription

TF_REMAPPINGS = [("/tf", "tf"), ("/tf_static", "tf_static")]


def generate_launch_description():
    arguments = {
        "namespace": ("", "The robot's namespace"),
        "map": ("", "A map YAML. If empty, the parameter file's yaml_filename is used"),
        "use_sim_time": ("false", "Take the time from /clock"),
        "params_file": (default_params_file(), "The parameter file of all three nodes"),
        "autostart": ("true", "Have the lifecycle manager activate the nodes at once"),
        "use_composition": ("False", "Load the map server and manager into a container. The localizer never is"),
        "use_intra_process_comms": ("False", "Let the composed nodes pass messages within their process"),
        "container_name": ("nav2_container", "That container's name"),
        "use_respawn": ("False", "Restart a process that dies"),
        "log_level": ("info", "The processes' log level"),
    }
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def default_params_file():
    try:
        return os.path.join(get_package_share_directory("nav2_bringup"), "params", "nav2_params.yaml")
    except PackageNotFoundError:
        return os.path.join(get_package_share_directory("mcl_localizer"), "config", "localization.yaml")


def start(context):
    def is_on(name):
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    given = context.launch_configurations
    namespace = given["namespace"].strip("/")
    # Up to Kilted, Nav2 has the including file push the namespace. Later, this file does. Either way it applies once.
    pushed = given.get("ros_namespace", "").rstrip("/")
    to_push = "" if pushed.endswith(f"/{namespace}") else namespace
    root = f"{pushed}/{to_push}".rstrip("/")

    clock = {"use_sim_time": is_on("use_sim_time")}
    map_file = {"yaml_filename": os.path.expanduser(given["map"])} if given["map"] else {}
    # Only on Humble does the argument overrule a use_sim_time in the file. Our clock must be the rest of the stack's.
    forced_clock = clock if os.environ.get("ROS_DISTRO") == "humble" else {}
    with open(os.path.expanduser(given["params_file"]), "rb") as source:
        text = source.read()
    if not isinstance(sections := yaml.safe_load(text), dict):
        raise ValueError(f"params_file: {given['params_file']} holds no parameters")
    file = parameter_file(given["params_file"], for_nav2(sections, root if namespace else "", map_file | forced_clock))
    # The localizer gets each value as it was spelt, to read it as replay does. A comment must not be substituted.
    own_file = parameter_file(given["params_file"], yaml.serialize(yaml.compose(text, yaml.SafeLoader), width=2**20))
    managed = {"autostart": is_on("autostart"), "node_names": ["map_server", "amcl"]}

    own_parameters = [own_file, clock] if forced_clock else [clock, own_file]
    localizer = {"package": "mcl_localizer", "name": "amcl", "parameters": own_parameters, "remappings": TF_REMAPPINGS}
    server = {
        "package": "nav2_map_server",
        "name": "map_server",
        "parameters": [{**clock, **map_file}, file],
        "remappings": TF_REMAPPINGS,
    }
    manager = {
        "package": "nav2_lifecycle_manager",
        "name": "lifecycle_manager_localization",
        "parameters": [clock, file, managed],
    }
    process = {"output": "screen", "arguments": ["--ros-args", "--log-level", given["log_level"]]}
    respawn = is_on("use_respawn")

    actions = [PushRosNamespace(to_push)] if to_push else []
    # With no delay: the manager hangs unless the new node answers within 4 s of the old one's last heartbeat.
    actions.append(Node(executable="mcl_localizer_node", **localizer, **process, respawn=respawn))
    if is_on("use_composition"):
        extra = [{"use_intra_process_comms": is_on("use_intra_process_comms")}]
        components = [
            ComposableNode(plugin="nav2_map_server::MapServer", **server, extra_arguments=extra),
            ComposableNode(plugin="nav2_lifecycle_manager::LifecycleManager", **manager, extra_arguments=extra),
        ]
        container = f"{root if namespace else ''}/{given['container_name']}"
        actions.append(LoadComposableNodes(target_container=container, composable_node_descriptions=components))
    else:
        actions.append(Node(executable="map_server", **server, **process, respawn=respawn, respawn_delay=2.0))
        actions.append(Node(executable="lifecycle_manager", **manager, **process))
    return [GroupAction(actions)]


def for_nav2(sections, root, forced):
    """Return the text of a parameter file, moved under a namespace, in which the forced values replace the file's."""

    def copy(tree):
        if isinstance(tree, dict):
            return {key: forced[key] if key in forced else copy(value) for key, value in tree.items()}
        if isinstance(tree, list):  # ROS refuses a whole file for one list that mixes integers and floats
            return list(map(float if set(map(type, tree)) == {int, float} else copy, tree))
        return tree

    return yaml.safe_dump({f"{root}/{key.lstrip('/')}": copy(value) for key, value in sections.items()})


def parameter_file(original, text):
    with tempfile.NamedTemporaryFile("w", suffix=f"_{os.path.basename(original)}", delete=False) as target:
        atexit.register(os.unlink, target.name)
        target.write(text)
    return ParameterFile(target.name, allow_substs=True)
