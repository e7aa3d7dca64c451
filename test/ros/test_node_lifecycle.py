"""Transitions, the bond and parameters, as Nav2's manager and `ros2 param` use them."""

import os
import signal
import subprocess
import time

import psutil
import pytest
import rclpy
from bond.msg import Status
from lifecycle_msgs.srv import GetState
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import parameter_value_to_python
from rclpy.signals import SignalHandlerOptions

from mcl_localizer.offline.simulator import Route, office
from mcl_localizer.parameters import SPECS, read_settings
from support.ros_network import NODE
from support.ros_robot import AT_START, Player, office_map
from support.simulated import OFFICE_MAP, office_drive


def beats(robot):
    return [status for status in robot.heard["bond"] if status.id == "amcl" and status.instance_id != "manager"]


def test_the_managers_protocol_with_its_real_time_limits(start_node):
    robot = start_node({"use_sim_time": True}, name="amcl")  # the clock never ticks: the bond runs on wall time
    instances = set()
    for _ in range(2):
        robot.change("configure")
        assert robot.state(seconds=2) == "inactive"
        robot.change("activate")
        assert robot.state(seconds=2) == "active"
        robot.heard["bond"].clear()
        subscription = robot.node.create_subscription(Status, "bond", robot.heard["bond"].append, 100)
        robot.wait(lambda: beats(robot), seconds=2)
        assert beats(robot)[0].heartbeat_timeout == 4.0

        robot.connect("bond")
        robot.send("bond", Status(id="amcl", instance_id="earlier manager", active=False))
        robot.send("bond", Status(id="map_server", instance_id="manager", active=False))
        robot.send("bond", Status(id="amcl", instance_id="manager", active=True))
        for count in range(2, 9):
            robot.wait(lambda count=count: len(beats(robot)) > count, seconds=4)
        assert all(status.active for status in beats(robot)[-5:])
        instances.add(beats(robot)[-1].instance_id)

        if len(instances) == 1:
            robot.change("deactivate")
        else:
            robot.send("bond", Status(id="amcl", instance_id="manager", active=False))
        robot.wait(lambda: not beats(robot)[-1].active, seconds=2)
        robot.node.destroy_subscription(subscription)
        if len(instances) == 1:
            robot.clean_up()
    robot.change("active_shutdown")
    assert len(instances) == 2 and robot.state() == "finalized"


def test_a_client_that_is_still_being_discovered_gets_its_answer(start_node):
    robot = start_node()
    robot.wait_for_log("Unconfigured")
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    # Meeting many readers at once, as in a container full of Nav2, the node learns of the reply's reader last.
    robot.localizer.process.send_signal(signal.SIGSTOP)
    try:
        manager = rclpy.create_node("manager", namespace=robot.namespace, context=context)
        for number in range(600):
            manager.create_subscription(Status, f"other{number}", lambda _: None, 1)
        client = manager.create_client(GetState, "mcl_localizer/get_state")
    finally:
        robot.localizer.process.send_signal(signal.SIGCONT)
    executor = SingleThreadedExecutor(context=context)
    try:
        robot.wait(client.service_is_ready)
        answer = client.call_async(GetState.Request())
        rclpy.spin_until_future_complete(manager, answer, executor, timeout_sec=30)
    finally:
        executor.shutdown()
        manager.destroy_node()
        rclpy.shutdown(context=context)
    assert answer.done() and answer.result().current_state.label == "unconfigured", robot.localizer.log


def test_twenty_rounds_with_scans_flowing(start_node):
    robot = start_node({**AT_START, "recovery_enabled": False, "start_without_pose": False})
    robot.send("map", office_map())
    robot.change("configure", "activate")
    player = Player(robot, office_drive(Route(office.START).visit(office.TOUR)))
    process, usage = psutil.Process(robot.localizer.process.pid), []
    for _ in range(20):
        player.start()
        assert player.tracks(player.play(8)), robot.localizer.log
        usage.append((process.num_threads(), process.num_fds()))
        robot.change("deactivate")
        robot.wait(lambda: robot.last("localization_lock") and robot.last("localization_state") == "unlocalized")
        answers = len(robot.heard["tf"])
        player.unanswered(2)
        assert len(robot.heard["tf"]) == answers
        robot.clean_up()
        robot.change("configure", "activate")
        robot.connect("scan", "tf")
    assert all(late <= early + 2 for early, late in zip(usage[4], usage[-1], strict=True)), usage
    for topic in ("amcl_pose", "particlecloud", "localization_lock", "bond"):
        robot.wait(lambda topic=topic: robot.node.count_publishers(topic) == 1)
    robot.wait(lambda: robot.node.count_subscribers("scan") == 1)


def test_failed_transitions_say_why_and_can_be_retried(start_node):
    robot = start_node({"sigma_hit": 0, "max_beams": -1, "map_file": "absent.yaml", "max_partciles": 900})
    assert not robot.try_change("activate")
    assert not robot.try_change("configure") and robot.state() == "unconfigured"
    assert robot.set(max_beams=30).successful
    assert not robot.try_change("configure")
    assert "sigma_hit" in robot.localizer.log.splitlines()[-1]
    assert robot.set(sigma_hit=1).successful
    assert not robot.try_change("configure")
    assert "absent.yaml" in robot.localizer.log.splitlines()[-1]
    assert robot.set(map_file=str(OFFICE_MAP)).successful
    robot.change("configure", "activate")
    assert robot.localizer.log.count("max_partciles") == 1


def dump(robot):
    """Return what `ros2 param dump` would."""
    values = robot.call(GetParameters, "mcl_localizer/get_parameters", names=list(SPECS)).values
    return dict(zip(SPECS, map(parameter_value_to_python, values), strict=True))


def test_loading_its_own_dump_changes_nothing_and_says_nothing(start_node):
    robot = start_node({"max_beams": 30})
    robot.change("configure")
    said, dumped = robot.localizer.log, dump(robot)
    for name, value in sorted(dumped.items()):
        assert robot.set(**{name: value}).successful
    assert robot.localizer.log == said and dump(robot) == dumped


def test_live_changes_are_checked_as_a_whole(start_tracking):
    robot, player = start_tracking()
    robot.listen("particlecloud")
    robot.connect()
    assert "z_rand" in robot.set(z_rand=float("inf")).reason
    assert "min_particles" in robot.set(min_particles=5000).reason
    assert "absent.yaml" in robot.set(map_file="absent.yaml", max_beams=10).reason
    assert robot.get("z_rand").double_value < 1
    dumped = dump(robot)
    assert None not in dumped.values()
    assert read_settings(dumped)[0] == read_settings({**dumped, "scan_topics": [], "laser_mount": []})[0]
    assert (robot.get("min_particles").integer_value, robot.get("max_beams").integer_value) == (500, 60)
    assert player.tracks(player.play(10))
    assert robot.set(min_particles=100, max_particles=300, update_min_d=0).successful
    assert player.tracks(player.play(30))
    robot.wait(lambda: robot.heard["particlecloud"] and 100 <= len(robot.heard["particlecloud"][-1].poses) <= 300)

    assert robot.get("robot_model_type").string_value == "matrix" and robot.set(alpha1=0.1).successful
    robot.wait(lambda: robot.get("robot_model_type").string_value == "differential")
    assert player.tracks(player.play(10))

    assert robot.set(tf_broadcast=False).successful
    transforms, poses = len(robot.heard["tf"]), len(robot.heard["amcl_pose"])
    while len(robot.heard["amcl_pose"]) < poses + 3:
        player.unanswered(1)
        robot.let_node_finish()
    assert len(robot.heard["tf"]) == transforms


def test_ctrl_c_may_land_on_any_thread(start_tracking):
    process = start_tracking()[0].localizer.process
    # Linux offers a process's signal first to the thread whose number was used.
    os.kill(psutil.Process(process.pid).threads()[1].id, signal.SIGINT)
    assert process.wait(30) == 0


def test_ctrl_c_may_come_again_and_again(start_node):
    robot = start_node()
    robot.change("configure")
    while robot.localizer.process.poll() is None:
        robot.localizer.process.send_signal(signal.SIGINT)
        time.sleep(0.002)
    assert robot.localizer.process.returncode == 0


def test_get_state_and_ctrl_c_work_during_the_first_compilation(start_node, tmp_path):
    robot = start_node({"autostart_node": True}, environment={"NUMBA_CACHE_DIR": str(tmp_path / "cold")})
    robot.wait_for_log("Compiling")
    robot.connect()
    for _ in range(5):
        assert robot.state(seconds=2) == "configuring"
        time.sleep(0.05)
    assert robot.localizer.stop() == 0 and "Active" not in robot.localizer.log


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["-p", "max_beams:=3"], "must follow --ros-args"),
        (["--ros-args", "--params-file", "absent.yaml"], "absent.yaml"),
        (["--ros-args", "--nonsense"], "--nonsense"),
    ],
)
def test_a_bad_command_line_is_refused(network, words, reason):
    done = subprocess.run([*NODE, *words], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and reason in done.stderr and "Traceback" not in done.stderr
