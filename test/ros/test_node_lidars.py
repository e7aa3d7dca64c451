"""3D lidars over DDS: on a walking robot, with Livox's type, on their own clock, and too large for best effort."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rclpy
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2

from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import stamp_of, transform_of
from mcl_localizer.offline.bags.records import CLOUD
from mcl_localizer.offline.simulator import Lidar, Route, office
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.offline.simulator.sway import Sway
from support.lidars import livox_points
from support.ros_network import ROOT
from support.ros_robot import AT_START, to_ros
from support.simulated import OFFICE_MAP, office_drive

SETTINGS = {**AT_START, "cloud_topic": "points", "map_file": str(OFFICE_MAP)}
DRIVER = """
import array, sys, time, rclpy
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2
rclpy.init()
publisher = rclpy.create_node("driver").create_publisher(PointCloud2, sys.argv[1], qos_profile_sensor_data)
for _ in sys.stdin:
    publisher.publish(PointCloud2(data=array.array("B", bytes(3_000_000))))
rclpy.shutdown()
"""


@pytest.fixture
def robot(start_node):
    robot = start_node(SETTINGS)
    robot.change("configure", "activate")
    return robot


def drive_of(**lidar):
    return office_drive(Route(office.START).move(3, forward=0.7), sensors=[Lidar(columns=240, **lidar)])


def median_error(robot, drive, records, convert=lambda cloud: cloud):
    """Play the records in step with the node. Return how far TF puts the base from the truth."""
    robot.connect("tf", "tf_static", "points")
    robot.let_node_finish()
    odometry, errors = {}, []
    for _, topic, kind, message in records:
        if topic == "/tf":
            link = message.transforms[0]
            odometry[stamp_of(link)] = transform_of(link.transform.translation, link.transform.rotation)
        if topic != "/odom":
            robot.send(topic[1:], convert(message) if kind == CLOUD else message)
        if kind == CLOUD:
            robot.let_node_finish()
            wanted = stamp_of(message) + SECOND
            robot.until(lambda wanted=wanted: wanted in robot.corrections, 5.0 if robot.corrections else 0.1)
    stamps = np.array(list(odometry))
    for link in robot.heard["tf"]:
        stamp = stamp_of(link) - SECOND
        before, after = stamps[stamps <= stamp][-1], stamps[stamps > stamp][0]
        base = rigid.interpolate(odometry[before], odometry[after], (stamp - before) / (after - before))
        place = rigid.compose(transform_of(link.transform.translation, link.transform.rotation), base).translation
        errors.append(np.linalg.norm(np.subtract(place, (*drive.truth([stamp])[0, :2], 0.0))))
    assert len(errors) >= 20 and robot.last("localization_state") == "tracking", robot.localizer.log
    return np.median(errors)


def test_a_robot_that_tilts_by_ten_degrees(robot):
    drive = drive_of(driver="ouster", sway=Sway())
    robot.advertise("points", PointCloud2, 10)
    assert median_error(robot, drive, Sway().in_odometry(drive, drive.records())) < 0.01


def test_livoxs_own_message(robot):
    if not importlib.util.find_spec("ros_wheels_bootstrapper"):  # With the wheels, `make setup` has generated it.
        pytest.importorskip("livox_ros_driver2")
    from livox_ros_driver2.msg import CustomMsg, CustomPoint

    def convert(cloud):
        message = CustomMsg(timebase=stamp_of(cloud), points=livox_points(cloud, CustomPoint))
        to_ros(cloud.header, message.header)
        return message

    drive = drive_of(driver="livox", rings=4)
    robot.advertise("points", CustomMsg, 10)
    assert median_error(robot, drive, drive.records(), convert) < 0.01


def test_a_lidar_on_its_own_clock(robot):
    robot.advertise("points", PointCloud2, 10)
    robot.connect("tf", "tf_static", "points")
    for _, topic, kind, message in office_drive(Route(office.START).park(0.3), sensors=[Lidar(columns=60)]).records():
        if kind == CLOUD:
            message.header.stamp.sec = 812
        if topic != "/odom":
            robot.send(topic[1:], message)
    robot.wait_for_log("own clock. Have its driver stamp with the computer's time: timestamp_mode: TIME_FROM_ROS_TIME")
    assert "use_sim_time" not in robot.localizer.log


def test_clouds_that_are_lost_are_attributed_to_their_size_and_qos(robot):
    robot.advertise("points", PointCloud2, qos_profile_sensor_data)
    robot.wait_for_log("with best effort QoS, and no cloud has come")
    cloud = next(record.message for record in drive_of(driver="ouster", rings=50).records() if record.type == CLOUD)
    for _ in range(40):
        for _ in range(5):  # Sooner or later, one gets through.
            robot.send("points", cloud)
            robot.idle(0.02)
        if robot.until(lambda: "its clouds have 0.6 MB" in robot.localizer.log, 2.0):
            break
    assert "its clouds have 0.6 MB" in robot.localizer.log and "large_clouds.xml" in robot.localizer.log


def test_each_cloud_is_taken_once_while_its_driver_changes_reliability(robot):
    robot.listen("/diagnostics")
    clouds = [record.message for record in drive_of().records() if record.type == CLOUD]

    def asked():
        return [reader.qos_profile.reliability for reader in robot.node.get_subscriptions_info_by_topic("points")]

    def taken():
        return int({pair.key: pair.value for pair in robot.statuses()[-1].values}["scans"])

    for count, qos in enumerate([qos_profile_sensor_data, 10, qos_profile_sensor_data], 1):
        offered = robot.advertise("points", PointCloud2, qos).qos_profile.reliability
        robot.wait(lambda offered=offered: asked() == [offered])
        robot.connect("points")
        robot.send("points", clouds[count])
        robot.wait(lambda count=count: robot.statuses() and taken() >= count)
        assert taken() == count
        robot.node.destroy_publisher(robot.publishers.pop("points"))


def test_the_shipped_profile_delivers_large_best_effort_clouds(network):
    node, got = rclpy.create_node("listener"), []
    node.create_subscription(PointCloud2, "large", got.append, qos_profile_sensor_data, raw=True)
    variable = next(name for name in os.environ if name.endswith("_DEFAULT_PROFILES_FILE"))
    environment = {**os.environ, variable: str(Path(ROOT, "config", "large_clouds.xml"))}
    words = [sys.executable, "-c", DRIVER, "large"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, env=environment, bufsize=0) as driver:

        def is_delivered(seconds):
            before = len(got)
            driver.stdin.write(b"\n")
            for _ in range(round(seconds / 0.05)):
                if len(got) == before:
                    rclpy.spin_once(node, timeout_sec=0.05)
            return len(got) > before

        assert any(is_delivered(1) for _ in range(60))  # The first are sent before DDS discovery is complete.
        assert all(is_delivered(10) for _ in range(15))
    node.destroy_node()
