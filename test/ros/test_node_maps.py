"""Maps, and the ways in which an input can fail to arrive."""

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import QoSProfile

from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Route, office
from support.ros_robot import AT_START, LATCHED, Player, is_near, office_map, planar
from support.simulated import office_drive


def shifted_map(cells=40):
    """The same walls in a grid of another size and origin."""
    x, y, _ = np.array(office.ORIGIN) - cells * office.RESOLUTION
    return office_map(np.pad(office.cells(), cells, constant_values=-1), origin=(x, y, 0.0))


def test_new_maps_are_taken_and_bad_ones_refused(start_tracking):
    robot, player = start_tracking(office_drive(Route(office.START).visit(office.TOUR)))
    short, flat = office_map(), office_map(resolution=0.0)
    short.data = short.data[:-1]
    for message in (office_map(), shifted_map()):
        robot.send("map", message)
        assert player.tracks(player.play(15))
    for message, reason in [(short, "cells, not"), (flat, "resolution"), (office_map(np.zeros((9, 9))), "occupied")]:
        robot.send("map", message)
        robot.wait(lambda reason=reason: reason in robot.localizer.log.rpartition("[ERROR]")[2])
        assert player.tracks(player.play(5))

    # The walls 0.3 m further east show whether a map is in use.
    east = office_map(origin=np.add(office.ORIGIN, (0.3, 0, 0)))
    assert robot.set(first_map_only=True).successful
    robot.send("map", east)
    robot.wait_for_log("first_map_only")
    assert player.tracks(player.play(15))
    assert robot.set(first_map_only=False).successful
    robot.send("map", east)
    while not is_near(player.estimate(stamp := player.play(1)[0]) - (0.3, 0, 0), player.truth(stamp)):
        robot.let_node_finish()


def test_heartbeats_and_services_go_on_while_a_huge_map_is_prepared(start_node):
    robot = start_node(AT_START)
    robot.listen("bond")
    robot.change("configure", "activate")
    cells = np.full((4000, 12000), -1, np.int8)
    cells[: office.HEIGHT, : office.WIDTH] = office.cells()
    player = Player(robot, office_drive(Route(office.START).park(600)))
    robot.wait(lambda: robot.heard["bond"])
    robot.send("map", office_map(cells))
    # On its way, the map overruns Fast DDS's buffers. A request that is lost with it is sent again only after 3 s.
    robot.wait_for_log("Using a map")
    while not robot.corrections:
        player.step()
        beats = len(robot.heard["bond"])
        assert robot.state(seconds=2) == "active"
        robot.wait(lambda beats=beats: len(robot.heard["bond"]) > beats, seconds=4)
    assert np.diff([stamp_of(status) for status in robot.heard["bond"]]).max() < 4e9  # while it was read, too
    assert player.tracks(player.play(3))


def test_a_volatile_map_arrives_and_a_late_subscriber_gets_the_pose(start_node):
    robot = start_node(AT_START)
    robot.advertise("map", qos=QoSProfile(depth=1))
    robot.change("configure", "activate")
    robot.wait_for_log(f"QoS mismatch: robot publishes {robot.namespace}/map as volatile")
    assert not robot.heard["amcl_pose"] and not robot.heard["tf"]  # the configured pose is held meanwhile
    robot.let_node_finish()  # the mismatch must not keep a thread spinning
    robot.advertise("tf_static", qos=QoSProfile(depth=1))  # as from a bag that was recorded without its QoS
    robot.connect("map")
    robot.send("map", office_map())
    player = Player(robot, office_drive(Route(office.START).park(60)))
    player.start()
    late = []
    robot.node.create_subscription(PoseWithCovarianceStamped, "amcl_pose", late.append, LATCHED)
    robot.wait(lambda: late)
    assert is_near(planar(late[0].pose.pose.position, late[0].pose.pose.orientation), office.START)


def test_two_robots_share_a_map_without_cross_talk(start_node):
    one, two = start_node({"map_topic": "/site_map"}), start_node()
    one.advertise("/site_map", OccupancyGrid, LATCHED)
    one.send("/site_map", office_map())
    for robot in (one, two):
        robot.change("configure", "activate")
    two.wait_for_log(f"Nothing has come on {two.namespace}/map, which has no publisher. Set map_topic if you mean")
    assert "/site_map" in two.localizer.log
    assert two.set(map_topic="/site_map").successful
    players = [Player(one, office_drive()), Player(two, office_drive(Route((11.2, 7.0, 3.1)).move(16, 0.5)))]
    for player in players:
        player.drive_until_answered()
    for _ in range(20):
        assert all(player.tracks(player.play(1)) for player in players)
