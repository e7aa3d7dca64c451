"""Stand-ins for the programs that the launch files start beside the node. Run as `stand_ins.py ROLE ARGUMENTS...`.

The map server and the lifecycle manager speak their real protocols. Each role prints how it was started.
"""

import json
import os
import signal
import sys
import time

import rclpy
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions


def tell(role, **facts):
    print("STARTED", json.dumps({"role": role, **facts}, default=list), flush=True)


def settings(node):
    return {name: parameter.value for name, parameter in node.get_parameters_by_prefix("").items()}


class MapServer(LifecycleNode):
    def on_activate(self, state):
        from nav_msgs.msg import OccupancyGrid

        from mcl_localizer.files.maps import load_map
        from support.ros_robot import LATCHED, office_map, to_ros

        grid = load_map(settings(self)["yaml_filename"])
        message = to_ros(office_map(grid.cells, grid.resolution, grid.origin), OccupancyGrid())
        self.create_publisher(OccupancyGrid, "map", LATCHED).publish(message)
        return TransitionCallbackReturn.SUCCESS


def manage(node):
    """Configure every node, then activate each. get_state has 2 s, and so has the localizer's bond."""
    from bond.msg import Status

    def call(client, seconds, **fields):
        client.wait_for_service()
        answer = client.call_async(client.srv_type.Request(**fields))
        rclpy.spin_until_future_complete(node, answer, timeout_sec=seconds)
        return answer.result()

    names = settings(node)["node_names"]
    changes = {name: node.create_client(ChangeState, f"{name}/change_state") for name in names}
    states = {name: node.create_client(GetState, f"{name}/get_state") for name in names}
    for step, label in ((Transition.TRANSITION_CONFIGURE, "inactive"), (Transition.TRANSITION_ACTIVATE, "active")):
        for name in names:
            assert call(changes[name], None, transition=Transition(id=step)).success
            assert call(states[name], 2.0).current_state.label == label
    if "amcl" in names:
        beats, deadline = [], time.monotonic() + 2.0
        node.create_subscription(Status, "bond", beats.append, 100)
        while not any(beat.id == "amcl" and beat.active for beat in beats):
            assert time.monotonic() < deadline, "no bond"
            rclpy.spin_once(node, timeout_sec=0.1)
    print("Managed nodes are active", flush=True)


def contain(node):
    """Accept components, and load none."""
    from composition_interfaces.srv import LoadNode

    def load(request, response):
        name = f"{request.node_namespace.rstrip('/')}/{request.node_name}"
        values = {message.name: Parameter.from_parameter_msg(message).value for message in request.parameters}
        tell(request.plugin_name, name=name, settings=values, remaps=request.remap_rules)
        response.success, response.full_node_name = True, name
        return response

    node.create_service(LoadNode, "~/_container/load_node", load)


def main(role):
    signal.signal(signal.SIGINT, lambda *_: os._exit(0))
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = (MapServer if role == "map_server" else Node)(role, automatically_declare_parameters_from_overrides=True)
    facts = {"name": node.get_fully_qualified_name(), "tf": node.resolve_topic_name("/tf"), "words": sys.argv[2:]}
    tell(role, settings=settings(node), **facts)
    if role == "lifecycle_manager" and settings(node)["autostart"]:
        manage(node)
    elif role == "container":
        contain(node)
    while True:
        rclpy.spin_once(node, timeout_sec=0.1)


if __name__ == "__main__":
    main(sys.argv[1])
