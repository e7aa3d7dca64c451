"""Initial poses from people, programs and the saved file."""

import math
import signal

from nav2_msgs.srv import SetInitialPose
from rclpy.qos import qos_profile_sensor_data
from std_srvs.srv import Empty

from mcl_localizer.files.saved_pose import load_pose
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import Route, messages, office
from support.ros_robot import AT_START, Player, is_near, office_map, planar, to_ros
from support.simulated import OFFICE_MAP, office_drive

OTHER_ROOM = (11.2, 11.5, 1.0)


def test_clicks_lead_to_the_true_pose_within_15_scans(start_node):
    # Recovery is off and the start is wrong, so that only the click can find the robot.
    robot = start_node({"recovery_enabled": False, "start_without_pose": False, "map_file": str(OFFICE_MAP)})
    robot.change("configure", "activate")
    robot.connect("initialpose")
    player = Player(robot, office_drive())
    for wrong_room in (False, True):
        robot.send("initialpose", messages.initial_pose(player.now, (15.0, 6.5, 2.0), (0, 0, 0)).message)
        while player.tracks([player.drive_until_answered()]):
            pass
        x, y, yaw = player.truth(player.now)
        click = OTHER_ROOM if wrong_room else (x + 1.0, y + 1.0, yaw + math.pi)
        robot.send("initialpose", messages.initial_pose(player.now, click).message)
        assert player.tracks(player.play_unhurried(15)[-1:]), robot.localizer.log
        assert player.tracks(player.play(15))
        robot.wait(lambda: robot.last("localization_state") == "tracking")


def test_the_simple_commanders_start_up(start_node):
    robot = start_node({"start_without_pose": False}, name="amcl")
    robot.change("configure", "activate")
    assert robot.state() == "active"
    robot.send("map", office_map())
    robot.connect("initialpose")
    player = Player(robot, office_drive(Route(office.START).park(60)))
    player.unanswered(10)
    assert not robot.heard["amcl_pose"] and not robot.heard["tf"]
    pose = messages.initial_pose(player.drive.stamp(-100), office.START, (0, 0, 0)).message
    while not robot.heard["amcl_pose"]:
        robot.send("initialpose", pose)
        player.unanswered(1)
        robot.let_node_finish()
    answer = robot.heard["amcl_pose"][0].pose.pose
    assert is_near(planar(answer.position, answer.orientation), office.START)
    for _ in range(5):  # some were still on their way
        robot.send("initialpose", pose)
        assert player.tracks(player.play(2))


def test_a_pose_given_while_inactive_is_held_until_it_is_usable(start_node):
    robot = start_node({"start_without_pose": False})
    robot.change("configure")
    robot.advertise("initialpose", qos=qos_profile_sensor_data)  # best effort, which AMCL takes too
    robot.connect("initialpose")
    robot.send("initialpose", messages.initial_pose(0, office.START, (0, 0, 0)).message)
    robot.let_node_finish()
    robot.change("activate")
    drive = office_drive(Route(office.START).park(60))
    player = Player(robot, drive, ("tf_static", "scan"))
    player.unanswered(10)
    robot.send("map", office_map())
    player.unanswered(10)
    robot.wait(lambda: robot.heard["localization_lock"])
    assert not robot.heard["amcl_pose"] and not robot.heard["tf"] and robot.last("localization_lock")
    robot.connect("tf")
    player.topics = ("tf", "scan")
    assert player.tracks([player.start(), *player.play(5)])


def test_bad_poses_are_refused_and_the_services_work(start_tracking):
    robot, player = start_tracking(office_drive(Route(office.START).park(60)), recovery_enabled=False)
    robot.connect("initialpose")
    no_rotation = messages.initial_pose(player.now, OTHER_ROOM).message
    no_rotation.pose.pose.orientation.z = no_rotation.pose.pose.orientation.w = 0.0
    for pose, reason in [
        (messages.initial_pose(player.now, (math.nan, 0, 0), (0, 0, 0)).message, "finite"),
        (messages.initial_pose(player.now, OTHER_ROOM, (-1, 1, 1)).message, "variance"),
        (messages.initial_pose(player.now, OTHER_ROOM, (0, 0, 0), "robot1/map").message, "robot1/map"),
        (no_rotation, "quaternion"),
    ]:
        robot.send("initialpose", pose)
        robot.wait_for_log(reason)
        assert player.tracks(player.play(3))

    player.play(30)
    robot.call(Empty, "request_nomotion_update")
    stamps = player.play(3)
    robot.wait(lambda: stamp_of(robot.heard["amcl_pose"][-1]) == stamps[0])

    pose = messages.initial_pose(player.now, OTHER_ROOM, (0, 0, 0)).message
    robot.call(SetInitialPose, "set_initial_pose", pose=to_ros(pose, SetInitialPose.Request().pose))
    assert is_near(player.estimate(player.play(1)[0]), OTHER_ROOM, 1.0, 30)
    while robot.last("localization_state") != "lost":
        player.play_unhurried(1)
    robot.wait(lambda: robot.last("localization_lock"))

    robot.call(Empty, "reinitialize_global_localization")
    while robot.last("localization_state") != "tracking":
        player.play(1)  # scans are answered during the search too
        robot.idle(0.1)
    assert player.tracks(player.play(3))


def test_a_killed_node_resumes_from_its_saved_pose(start_node, tmp_path):
    parameters = {"initialize_at_saved_pose": True, "save_pose_rate": 1000, "map_file": str(OFFICE_MAP)}
    first = start_node({**AT_START, **parameters})
    first.change("configure", "activate")
    player = Player(first, office_drive())
    player.start()
    file = tmp_path / "mcl_localizer" / first.namespace[1:] / "pose.yaml"
    while not file.exists():
        player.play_unhurried(1)
    seen = set()
    while len(seen) < 30:  # whatever a reader finds in mid-drive is what a kill at that moment would leave
        player.play(1)
        seen.add(load_pose(file).pose)
        first.let_node_finish()
    player.step()
    first.localizer.stop(signal.SIGKILL)
    saved = load_pose(file).pose
    assert any(is_near(saved, player.truth(stamp)) for stamp in range(player.drive.stamp(1), player.now, 10**8))
    first.close()

    # It cannot start by itself, so the pose can only come from the file.
    for place in (saved, OTHER_ROOM):  # the second time, it was moved while off
        robot = start_node({**parameters, "start_without_pose": False}, first.namespace, name="amcl")
        robot.change("configure", "activate")
        player = Player(robot, office_drive(Route(place).park(60)))
        assert player.tracks([player.drive_until_answered(), *player.play(5)])
        assert robot.localizer.stop() == 0
        # It leaves the graph at once. A node that only falls silent stays for 20 s, and gets its successor's requests.
        assert robot.until(lambda robot=robot: not robot.node.count_publishers("amcl/transition_event"), 15)
        robot.close()


def test_a_damaged_pose_file_is_reported_and_ignored(start_node, tmp_path):
    (tmp_path / "pose").write_text("x: 1\ny: ")
    parameters = {"initialize_at_saved_pose": True, "saved_pose_filepath": str(tmp_path / "pose")}
    robot = start_node({**parameters, "map_file": str(OFFICE_MAP)})
    robot.change("configure", "cleanup")
    (tmp_path / "pose").write_text("x: 1e300\ny: 0\nyaw: 0")
    robot.change("configure", "activate")
    assert robot.localizer.log.count("is damaged") == 2
    player = Player(robot, office_drive())
    stamps = [player.drive_until_answered(), *player.play(10)]
    assert robot.localizer.stop(signal.SIGTERM) == 0
    assert is_near(load_pose(tmp_path / "pose").pose, player.truth(stamps[-1]))
