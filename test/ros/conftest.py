import importlib.util
import os

import pytest

if importlib.util.find_spec("rclpy") is None:
    if os.environ.get("CI"):
        raise RuntimeError("rclpy is missing, and CI must test the node. Run `make setup`.")
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def network():
    from support.ros_network import private_network

    with private_network():
        yield


@pytest.fixture
def start_node(network, tmp_path):
    """Start a node as its own process, and return the Robot that talks to it. It must end cleanly on Ctrl-C."""
    from support.ros_network import NodeProcess, new_namespace
    from support.ros_robot import Robot

    robots = []

    def start(parameters=(), namespace=None, name="mcl_localizer", **options):
        namespace = namespace or new_namespace()
        robots.append(Robot(namespace, NodeProcess(tmp_path, namespace, dict(parameters), name, **options), name))
        robots[-1].listen("tf", "amcl_pose", "localization_state", "localization_lock")
        return robots[-1]

    yield start
    codes = [robot.localizer.stop() for robot in robots if robot.localizer.process.returncode is None]
    for robot in robots:
        robot.close()
    logs = "".join(robot.localizer.log for robot in robots)
    assert not any(codes) and "Traceback" not in logs, logs


@pytest.fixture
def start_tracking(start_node):
    """Start a node that follows a drive from its true start, and return the Robot and the Player."""
    from support.ros_robot import AT_START, Player, office_map
    from support.simulated import office_drive

    def start(drive=None, **parameters):
        robot = start_node({**AT_START, **parameters})
        robot.send("map", office_map())
        robot.change("configure", "activate")
        player = Player(robot, drive or office_drive())
        player.start()
        return robot, player

    return start
