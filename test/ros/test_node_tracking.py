"""The node as its own process, following a simulated drive over DDS."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from sensor_msgs.msg import LaserScan

from mcl_localizer.core.numerics.se2 import between, compose
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Laser, Route, messages, office
from mcl_localizer.offline.simulator.messages import SECOND
from support.ros_robot import AT_START, SENT, Player, is_near, office_map, planar
from support.simulated import OFFICE_MAP, office_drive

# As on an rclpy without the semi-private calls, and a robot without Nav2.
BARE = """
import sys
sys.modules["nav2_msgs"] = sys.modules["bond"] = None
from mcl_localizer.cli.main import node_main
from mcl_localizer.ros import polling
polling.DIRECT, polling._rclpy = False, None
sys.exit(node_main())
"""


@pytest.mark.parametrize("odometry", ["tf", "odom"])
def test_transform_pose_and_clouds_follow_the_truth(start_node, odometry):
    robot = start_node({"use_sim_time": True})
    robot.listen("particlecloud", "particle_cloud", "/diagnostics", "localization_fit", "localization_confidence")
    assert robot.state() == "unconfigured"
    robot.change("configure", "activate")
    assert robot.state() == "active"
    robot.send("map", office_map())
    player = Player(robot, office_drive(), ("tf_static", odometry, "scan"), clock=True)
    robot.wait(lambda: robot.last("localization_lock"))
    player.drive_until_answered()  # with no initial pose
    stamps = player.play(120)
    assert player.tracks(stamps)
    assert "Another localizer" not in robot.localizer.log  # its own transform comes back to it on /tf

    # With the laser dead, the robot must not drive on. By then, everything about the drive has arrived.
    earlier = len(robot.statuses())
    player.topics = (odometry,)
    player.unanswered(18)
    starved = f"waiting for a scan on {robot.namespace}/scan"
    robot.wait(lambda: any(starved in status.message for status in robot.statuses()[earlier:]))
    robot.wait(lambda: robot.last("localization_lock"))

    poses = [pose for pose in robot.heard["amcl_pose"] if stamp_of(pose) in stamps]
    assert 15 <= len(poses) < 60  # one for each filter update
    for pose in poses:
        assert pose.header.frame_id == "map"
        assert is_near(planar(pose.pose.pose.position, pose.pose.pose.orientation), player.truth(stamp_of(pose)))
        assert all(0 < pose.pose.covariance[index] < 0.05 for index in (0, 7, 35))

    assert (DiagnosticStatus.OK, "tracking") in [(status.level, status.message) for status in robot.statuses()]
    values = {pair.key: pair.value for pair in robot.statuses()[-1].values}
    assert all(float(values[key]) > 0 for key in ("fit", "particles", "scan rate (Hz)", "update time (ms)"))
    assert robot.last("localization_state") == "tracking" and robot.last("localization_fit") > 0.8
    assert robot.last("localization_confidence") > 0.95 and float(values["confidence"]) > 0.95
    assert {lock.data for lock in robot.heard["localization_lock"]} == {True, False}

    truth = player.truth(stamp_of(robot.heard["amcl_pose"][-1]))
    arrows, cloud = robot.heard["particlecloud"][-1], robot.heard["particle_cloud"][-1]
    assert arrows.header.frame_id == cloud.header.frame_id == "map"
    assert [particle.pose for particle in cloud.particles] == list(arrows.poses)
    weights = np.array([particle.weight for particle in cloud.particles])
    assert len(weights) >= 500 and weights.sum() == pytest.approx(1)
    assert is_near(weights @ [planar(pose.position, pose.orientation) for pose in arrows.poses], truth, 0.2, 6)


def test_without_wheel_odometry_the_node_sends_odometry_that_never_jumps(start_node):
    route = Route((4.5, 2.2, 0.0)).visit([(8.2, 2.3), (8.3, 4.2)], speed=0.8)
    route.carry((13.4, 3.6, -1.57)).visit(office.TOUR[5:8], speed=0.8)
    robot = start_node({"odom_source": "laser", "map_file": str(OFFICE_MAP)})
    robot.change("configure", "activate")
    player = Player(robot, office_drive(route), ("tf_static", "scan"))
    stamps = [player.drive_until_answered()]
    while player.now < player.drive.stamp(route.kidnapped_at[0] - 0.2):
        stamps += player.play(1)
    after = player.play_unhurried(40)
    assert len(stamps) > 40
    for stamp in stamps + after[-10:]:
        assert is_near(compose(robot.corrections[stamp + SECOND], robot.odometry[stamp]), player.truth(stamp))
    odometry = np.array([robot.odometry[stamp] for stamp in stamps + after])
    assert np.abs(between(odometry[:-1], odometry[1:])).max() < 0.2
    assert "The pose jumped" in robot.localizer.log and "Another localizer" not in robot.localizer.log


def test_without_wheel_odometry_an_empty_odom_topic_leaves_only_tf(start_node):
    robot = start_node({**AT_START, "odom_source": "laser", "odom_topic": "", "map_file": str(OFFICE_MAP)})
    robot.change("configure", "activate")
    player = Player(robot, office_drive(Route(office.START).move(8, 0.3)), ("tf_static", "scan"))
    player.drive_until_answered()
    stamp = player.play_unhurried(10)[-1]
    assert is_near(compose(robot.corrections[stamp + SECOND], robot.odometry[stamp]), player.truth(stamp))
    assert robot.node.count_publishers("odom") == 0 and "A bug" not in robot.localizer.log


def test_without_wheel_odometry_the_node_sends_its_speed_and_goes_on_between_scans(start_node):
    robot = start_node({**AT_START, "odom_source": "laser", "map_file": str(OFFICE_MAP), "use_sim_time": True})
    robot.node.create_subscription(Odometry, "odom", (heard := robot.heard["odom"]).append, 200)
    robot.change("configure", "activate")
    robot.connect("tf_static", "scan", "clock", "tf")
    assert robot.node.count_subscribers("odom") == 1
    robot.let_node_finish()
    drive = office_drive(Route(office.START).move(4, 0.6, turn=0.25), sensors=[Laser(rate=5.0)], odometry_rate=25)
    between_scans = []
    for time, topic, _, message in drive.records():
        if topic in ("/tf_static", "/scan"):
            robot.send(topic[1:], message)
            robot.until(lambda time=time: time in robot.odometry, 5.0 if robot.odometry else 0.1)
        elif topic == "/tf":
            robot.send("clock", SimpleNamespace(clock=messages.header(time, "").stamp))
            if time > drive.stamp(1.5):
                robot.wait(lambda time=time: time in robot.odometry)  # So a look-up at "now" succeeds.
                between_scans.append(time)
    correction = robot.corrections[max(robot.corrections)]
    for stamp in between_scans:
        assert is_near(compose(correction, robot.odometry[stamp]), drive.truth([stamp])[0], 0.03, 1)
    robot.wait(lambda: stamp_of(heard[-1]) == between_scans[-1])
    assert (np.diff([stamp_of(message) for message in heard]) > 0).all()
    for message in heard[-len(between_scans) :]:
        assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_footprint")
        assert (message.twist.twist.linear.x, message.twist.twist.angular.z) == pytest.approx((0.6, 0.25), rel=0.1)

    assert "Another node" not in robot.localizer.log
    robot.send("tf", messages.tf(0, [messages.transform(time + 1, "odom", "base_footprint", (0,) * 6)]).message)
    robot.wait_for_log("Another node publishes odom -> base_footprint")
    assert "not a valid topic" in robot.set(odom_topic="no spaces").reason
    assert robot.set(odom_source="auto").successful
    robot.wait(lambda: not robot.node.count_publishers("odom"))


def test_the_grid_filter_finds_and_follows_the_robot(start_node):
    robot = start_node({"filter_type": "grid", "map_file": str(OFFICE_MAP)})
    robot.listen("particle_cloud")
    robot.change("configure", "activate")
    player = Player(robot, office_drive())
    player.drive_until_answered()
    assert player.tracks(player.play(30))
    robot.wait(lambda: robot.last("localization_state") == "tracking" and robot.heard["particle_cloud"])
    assert sum(cell.weight for cell in robot.heard["particle_cloud"][-1].particles) == pytest.approx(1)
    assert "cannot change" in robot.set(filter_type="particle").reason


def test_with_public_calls_only_and_no_nav2_packages(start_node):
    parameters = {**AT_START, "map_file": str(OFFICE_MAP), "autostart_node": True, "use_sim_time": True}
    robot = start_node(parameters, command=(sys.executable, "-c", BARE))
    robot.wait(lambda: "Active" in robot.localizer.log, seconds=600)  # it may have to compile
    player = Player(robot, office_drive(), clock=True)
    player.start()
    assert player.tracks(player.play(30))
    for words in ("nav2_msgs is not installed", "bond is not installed", "starts by itself", "moves the pose"):
        assert words in robot.localizer.log


def test_a_planner_can_look_up_the_robot_at_the_newest_odometry(start_tracking):
    robot, player = start_tracking(office_drive(Route(office.START).move(5, 0.5).park(60)))
    for _ in range(80):
        player.play(1)
        first = min(robot.corrections)
        # tf2 never extrapolates. Until the first stamp is reached a look-up fails with AMCL too.
        assert player.now <= max(robot.corrections)
        if player.now >= first:
            stamps = sorted(robot.corrections)
            columns = np.array([robot.corrections[stamp] for stamp in stamps]).T
            correction = [np.interp(player.now, stamps, column) for column in columns]
            assert is_near(compose(correction, player.odometry(player.now)), player.truth(player.now))
    assert player.now > first + 6 * SECOND


def test_a_looped_bag_in_simulated_time_with_static_tf_sent_once(start_node):
    robot = start_node({**AT_START, "use_sim_time": True})
    robot.change("configure", "activate")
    robot.send("map", office_map())
    drive = office_drive(Route(office.START).move(15, 0.4, turn=0.42), start_stamp=100 * SECOND)
    for topics in (("tf_static", "tf", "scan"), ("tf", "scan"), ("tf", "scan")):
        robot.idle(0.1)
        robot.corrections.clear()
        player = Player(robot, drive, topics, clock=True)
        player.start()
        stamps = player.play(10)
        while player.now < drive.stamp(14.7):
            stamps += player.play(1)
        assert len(stamps) > 100 and player.tracks(stamps[10:])


def test_two_lasers_on_two_topics_and_a_live_change_of_topic(start_node):
    front = Laser(field_of_view=3.1, beams=180, frame="front", topic="/front")
    rear = replace(front, mount=(-0.2, 0, 0.3, 0, 0, 3.14), frame="rear", topic="/rear", offset=0.063)
    robot = start_node({**AT_START, "scan_topics": ["front", "rear"], "map_file": str(OFFICE_MAP)})
    robot.change("configure", "activate")
    for topic in ("front", "rear"):
        robot.advertise(topic, LaserScan, SENT["scan"][1])
    player = Player(robot, office_drive(sensors=[front, rear]), ("tf_static", "tf", "front", "rear"))
    player.start()
    assert player.tracks(player.play(60))

    assert "not a valid topic" in robot.set(scan_topics=["no spaces"]).reason
    assert robot.set(scan_topics=["rear"]).successful
    robot.wait(lambda: robot.publishers["front"].get_subscription_count() == 0)
    stamps = [player.drive_until_answered() for _ in range(3)]
    assert player.tracks(stamps) and {(stamp - player.drive.stamp(0.063)) % 10**8 for stamp in stamps} == {0}


def test_two_lasers_that_only_laser_mounts_places(start_node):
    front = Laser(field_of_view=3.1, beams=180, mount=(0.3, 0, 0.3, 0, 0, 0), frame="front", topic="/front")
    rear = replace(front, mount=(-0.2, 0, 0.3, 0, 0, 3.14), frame="rear", topic="/rear", offset=0.063)
    given = {"scan_topics": ["front", "rear"], "laser_mounts": ["front 0.3 0 0.3 0 0 0", "rear -0.2 0 0.3 0 0 3.14"]}
    robot = start_node({**AT_START, **given, "map_file": str(OFFICE_MAP)})
    robot.change("configure", "activate")
    for topic in ("front", "rear"):
        robot.advertise(topic, LaserScan, SENT["scan"][1])
    player = Player(robot, office_drive(sensors=[front, rear]), ("tf", "front", "rear"))
    player.start()
    assert player.tracks(player.play(30))
    assert "FRAME x y z" in robot.set(laser_mounts=["front 0.3"]).reason


def test_another_localizers_transform_is_named_and_does_no_harm(start_tracking):
    robot, player = start_tracking()
    for _ in range(120):
        robot.send("tf", messages.tf(0, [messages.transform(player.now, "map", "odom", (9, 9, 0, 0, 0, 1))]).message)
        assert player.tracks(player.play(1))
    robot.wait_for_log("Another localizer")
