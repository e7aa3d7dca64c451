"""The launch files under the real `ros2 launch`, with the real node. Nav2's programs and RViz are stand-ins."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import yaml

from mcl_localizer.files.saved_pose import load_pose
from support.features import write_grid
from support.ros_network import ROOT, new_namespace
from support.ros_robot import PATIENCE, Player, Robot, is_near
from support.simulated import OFFICE_MAP, office_drive
from support.worlds import mask_of

pytest.importorskip("launch_ros")  # not `launch`, which this repository's folder of that name would satisfy

STAND_IN = f'"{Path(__file__).with_name("stand_ins.py")}"'
PROGRAMS = {
    "mcl_localizer": ("mcl_localizer_node", "-m mcl_localizer node"),
    "nav2_map_server": ("map_server", f"{STAND_IN} map_server"),
    "nav2_lifecycle_manager": ("lifecycle_manager", f"{STAND_IN} lifecycle_manager"),
    "nav2_bringup": ("container", f"{STAND_IN} container"),
    "rviz2": ("rviz2", f"{STAND_IN} rviz2"),
}
HUMBLE = {"ROS_DISTRO": "humble"}  # where the use_sim_time argument wins
NAV2_PARAMS = f"""
amcl:
  ros__parameters:
    use_sim_time: true
    max_beams: $(eval '30 + 3')
    resample_interval: 010  # ten, as in replay. Not substituted: $(var absent)
    alpha_matrix: [0.02, 0, 0.005, 0, 0.02, 0.005, 0.01, 0.01, 0.02]
map_server:
  ros__parameters: {{yaml_filename: "{OFFICE_MAP}"}}
"""
# Shaped like Nav2's up to Kilted: it pushes the namespace, starts a container and includes the localization.
BRINGUP = """
from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node, PushRosNamespace

def generate_launch_description():
    return LaunchDescription([GroupAction([
        PushRosNamespace(LaunchConfiguration("namespace")),
        Node(package="nav2_bringup", executable="container", name="nav2_container", output="screen"),
        IncludeLaunchDescription(PythonLaunchDescriptionSource("/nav2/launch/localization_launch.py")),
    ])])
"""


class Launch:
    """`ros2 launch`, with this tree and the stand-ins installed in a prefix of their own."""

    def __init__(self, folder, file, environment, arguments):
        prefix = folder / "install"
        index = prefix / "share/ament_index/resource_index/packages"
        index.mkdir(parents=True)
        for package, (program, command) in PROGRAMS.items():
            (index / package).touch()
            (prefix / "share" / package).mkdir()
            script = prefix / "lib" / package / program
            script.parent.mkdir(parents=True)
            script.write_text(f'#!/bin/sh\nexec "{sys.executable}" {command} "$@"\n')
            script.chmod(0o755)
        for name in ("launch", "config"):
            shutil.copytree(ROOT / name, prefix / "share/mcl_localizer" / name)
        (prefix / "share/nav2_bringup/params").mkdir()
        (prefix / "share/nav2_bringup/params/nav2_params.yaml").write_text(NAV2_PARAMS)
        (prefix / "share/nav2_bringup/launch").mkdir()
        (prefix / "share/nav2_bringup/launch/bringup_launch.py").write_text(arguments.pop("bringup", BRINGUP))
        self._log = folder / "launch.log"
        variables = {
            "AMENT_PREFIX_PATH": os.pathsep.join([str(prefix), os.environ.get("AMENT_PREFIX_PATH", sys.prefix)]),
            "PYTHONPATH": os.pathsep.join([str(ROOT / "test"), os.environ["PYTHONPATH"]]),
            "ROS_HOME": str(folder),
            "PYTHONUNBUFFERED": "1",
        }
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                ["ros2", "launch", "mcl_localizer", file, *(f"{name}:={value}" for name, value in arguments.items())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=folder,
                env={**os.environ, **variables, **environment},
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
            )

    @property
    def log(self):
        return self._log.read_text()

    def started(self):
        return {facts["role"]: facts for facts in map(json.loads, re.findall(r"STARTED (.*)\n", self.log))}

    def localizer_pids(self):
        return list(map(int, re.findall(r"mcl_localizer_node-\d+\]: process started with pid \[(\d+)", self.log)))

    def press_ctrl_c(self):
        """A terminal signals the whole group, and launch may pass the signal on again."""
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(PATIENCE)


@pytest.fixture
def launch(network, tmp_path):
    robots = []

    def start(file, name="amcl", environment=(), **arguments):
        run = Launch(tmp_path, file, dict(environment), dict(arguments))
        robots.append(Robot(arguments.get("namespace", "/"), run, name))
        robots[-1].listen("tf")
        return robots[-1], run

    yield start
    for robot in robots:
        robot.localizer.press_ctrl_c()
        robot.close()


def wait_through_compiling(robot, run, text):
    robot.until(lambda: text in run.log or "ERROR" in run.log or run.process.poll() is not None, 10 * PATIENCE)
    assert text in run.log, run.log


def assert_tracks_and_stops(robot, run):
    wait_through_compiling(robot, run, "Active")
    robot.wait(lambda: robot.state() == "active")
    player = Player(robot, office_drive(), clock=robot.namespace == "/")
    player.drive_until_answered()
    stamps = player.play(10)
    assert player.tracks(stamps)
    assert run.press_ctrl_c() == 0
    assert re.search(r"mcl_localizer_node-\d+\]: process has finished cleanly", run.log), run.log
    return player.truth(stamps[-1])


def test_the_node_alone_reads_the_map_and_the_shipped_config(launch, tmp_path):
    namespace = new_namespace()
    mask = write_grid(tmp_path, "mask", mask_of((0, 0, 1, 1)))
    arguments = {"map": OFFICE_MAP, "mask": mask.name, "namespace": namespace, "map_server": "false"}
    robot, run = launch("localization.launch.py", "mcl_localizer", **arguments)
    wait_through_compiling(robot, run, "There is no saved pose")
    assert robot.get("map_file").string_value == str(OFFICE_MAP) and not robot.get("use_sim_time").bool_value
    assert robot.get("ignore_mask_file").string_value == str(mask) and "Using a mask" in run.log
    truth = assert_tracks_and_stops(robot, run)
    assert not run.started()
    assert is_near(load_pose(tmp_path / "mcl_localizer" / namespace[1:] / "pose.yaml").pose, truth)


def test_with_a_map_server_and_rviz_and_arguments_that_win_over_the_file(launch, tmp_path):
    sections = {"/**": {"w_min": 0.5}, "amcl": {"w_min": 0.01, "use_sim_time": False, "map_file": "absent.yaml"}}
    (tmp_path / "own.yaml").write_text(yaml.dump({key: {"ros__parameters": body} for key, body in sections.items()}))
    arguments = {"map": os.path.relpath(OFFICE_MAP, tmp_path), "params_file": "own.yaml", "use_sim_time": "True"}
    robot, run = launch("localization.launch.py", "mcl_localizer", rviz="true", **arguments)
    robot.wait(lambda: len(run.started()) == 3)
    assert robot.get("w_min").double_value == 0.01 and robot.get("use_sim_time").bool_value
    assert_tracks_and_stops(robot, run)
    assert all(facts["settings"]["use_sim_time"] for facts in run.started().values())
    assert Path(run.started()["rviz2"]["words"][1]).read_text() == (ROOT / "config/localization.rviz").read_text()


@pytest.mark.parametrize(("distribution", "namespaced"), [("jazzy", False), ("humble", True)])
def test_the_replacement_for_nav2s_localization_launch(launch, distribution, namespaced):
    namespace = new_namespace() if namespaced else ""
    arguments = {"namespace": namespace[1:], "map": ROOT / "test/../maps/office.yaml"} if namespaced else {}
    robot, run = launch("localization_launch.py", environment={"ROS_DISTRO": distribution}, **arguments)
    wait_through_compiling(robot, run, "Managed nodes are active")
    server, manager = run.started()["map_server"], run.started()["lifecycle_manager"]
    assert (server["name"], server["tf"]) == (f"{namespace}/map_server", f"{namespace}/tf")
    assert server["settings"]["yaml_filename"] == str(arguments.get("map", OFFICE_MAP))
    assert manager["name"] == f"{namespace}/lifecycle_manager_localization"
    assert manager["settings"]["node_names"] == ["map_server", "amcl"]
    assert (robot.get("max_beams").integer_value, robot.get("resample_interval").integer_value) == (33, 10)
    assert robot.get("use_sim_time").bool_value == (distribution != "humble")  # there the argument wins
    assert_tracks_and_stops(robot, run)


def test_the_whole_stack_composed_in_a_namespace_and_a_respawn(launch):
    namespace = new_namespace()
    robot, run = launch("bringup_launch.py", namespace=namespace[1:], use_composition="True", use_respawn="True")
    robot.wait(lambda: len(run.started()) == 3)
    server = run.started()["nav2_map_server::MapServer"]
    manager = run.started()["nav2_lifecycle_manager::LifecycleManager"]
    assert server["name"] == f"{namespace}/map_server" and "/tf:=tf" in server["remaps"]
    assert server["settings"]["yaml_filename"] == str(OFFICE_MAP)
    assert manager["name"] == f"{namespace}/lifecycle_manager_localization" and manager["settings"]["autostart"]

    def instances():
        return {bytes(info.endpoint_gid) for info in robot.node.get_publishers_info_by_topic("amcl/transition_event")}

    robot.wait(instances)
    killed = instances()
    psutil.Process(run.localizer_pids()[0]).kill()
    robot.wait(lambda: instances() - killed)  # the dead node lingers in the graph, and would swallow a request
    robot.wait(lambda: len(run.localizer_pids()) == 2 and "Unconfigured" in run.log.rpartition("process started")[2])
    assert robot.get("max_beams").integer_value == 33


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_respawn_makes_the_stack_active_again_with_the_pose(launch, stop):
    robot, run = launch("localization_launch.py", namespace=new_namespace()[1:], use_respawn="True", environment=HUMBLE)
    wait_through_compiling(robot, run, "Managed nodes are active")
    os.kill(run.localizer_pids()[0], stop)
    robot.wait(lambda: run.log.count("Managed nodes are active") == 2)
    assert len(run.localizer_pids()) == 2
    player = Player(robot, office_drive())
    player.drive_until_answered()
    assert player.tracks(player.play(10))


@pytest.mark.parametrize(
    ("file", "arguments", "reason"),
    [
        ("localization.launch.py", {"params_file": "absent.yaml"}, "there is no file"),
        ("bringup_launch.py", {"bringup": BRINGUP.replace("localization_", "other_")}, "use_localization:=False"),
    ],
)
def test_a_launch_that_would_silently_do_something_else_is_refused(launch, file, arguments, reason):
    _, run = launch(file, **arguments)
    assert run.process.wait(PATIENCE) != 0 and reason in run.log and "process started" not in run.log
