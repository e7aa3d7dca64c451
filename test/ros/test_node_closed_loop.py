"""Closed loop: a simulated robot steers by the node's transform and obeys its lock."""

import math

from diagnostic_msgs.msg import DiagnosticStatus

from mcl_localizer.offline.simulator import office
from support.any_order import LOBBY
from support.ros_loop import Steered
from support.ros_robot import is_near
from support.worlds import twin_rooms


def start(start_node, world, pose):
    robot = start_node({"use_sim_time": True})
    robot.change("configure", "activate")
    steered = Steered(robot, world, pose)
    steered.send_map()
    steered.run_until(lambda: not steered.locked, 10)
    return robot, steered


def assert_halts_and_resumes(steered, switch, cause):
    robot = steered.robot
    assert not steered.locked
    setattr(steered, switch, False)
    steered.run(1.9)
    # The clock stands meanwhile, so a slow computer changes nothing.
    robot.wait(lambda: steered.locked and cause in robot.statuses()[-1].message and cause in robot.localizer.log)
    assert robot.statuses()[-1].level != DiagnosticStatus.OK
    halted_at = steered.truth
    steered.run(1)
    assert (steered.truth == halted_at).all()
    setattr(steered, switch, True)
    steered.run_until(lambda: not steered.locked, 2)
    robot.wait(lambda: robot.statuses()[-1].level == DiagnosticStatus.OK)


def test_a_tour_through_a_crowd_two_outages_and_a_lift(start_node):
    _, steered = start(start_node, office.world(), office.START)
    steered.goals = [(8.2, 2.3), (8.3, 6.6)]
    steered.run(2)

    steered.surround()
    steered.run(5)
    steered.people = []
    steered.run_until(lambda: not steered.locked, 2)

    steered.run(2)
    assert_halts_and_resumes(steered, "has_laser", "dead or covered")
    steered.run(1)
    assert_halts_and_resumes(steered, "has_odometry", "odometry, which has stopped")
    steered.run_until(lambda: not steered.goals, 20)
    assert math.dist(steered.truth[:2], (8.3, 6.6)) < 0.25

    steered.world, steered.truth[:2] = twin_rooms(), (10.5, 1.5)
    steered.send_map()
    steered.send_pose()
    steered.run(0.3)
    steered.goals = [(11.0, 3.5), (13.0, 3.8)]
    steered.run_until(lambda: not steered.goals, 15)
    assert math.dist(steered.truth[:2], (13.0, 3.8)) < 0.25 and max(steered.errors) < 0.3


def test_a_map_and_its_pose_in_either_order(start_node):
    _, steered = start(start_node, LOBBY, (2.0, 1.2, 0.0))
    for map_first, gap in [(True, 0.0), (False, 0.0), (True, 0.1), (False, 0.1)]:
        # Upstairs, only the pose tells the two rooms apart, and it is far off the lobby's map.
        for world, place in [(twin_rooms(), (10.5, 2.0)), (LOBBY, (2.0, 1.2))]:
            steered.world, steered.truth[:2] = world, place
            first, second = (steered.send_map, steered.send_pose)[:: 1 if map_first else -1]
            first()
            steered.run(gap)
            second()
            steered.run(0.3)
            steered.run_until(lambda: is_near(steered.estimate, steered.truth) and not steered.locked, 2)
