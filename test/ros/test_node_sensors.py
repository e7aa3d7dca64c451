"""Each sensor but the laser, over DDS."""

import copy

import numpy as np
import pytest
from geometry_msgs.msg import Pose, PoseArray
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Illuminance, Image, PointCloud2, Range

from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.core.numerics.se2 import compose
from mcl_localizer.offline.simulator import CeilingSensor, Detector, Lamps, Lidar, Route, SonarRing, office
from mcl_localizer.offline.simulator.messages import SECOND
from support.features import write_ceiling, write_landmarks
from support.ros_robot import AT_START, is_near, to_ros
from support.simulated import OFFICE_MAP, office_drive


def long_wheels(wheels, rng):
    return 1.12 * wheels


def follows(robot, sensor, topics, metres=0.35, degrees=12, qos=50):
    """Drive 5.6 m with 0.67 m of odometry error, in step with the node. Return whether TF ends near the truth."""
    route = Route(office.START).move(8, forward=0.7)
    drive = office_drive(route, sensors=[sensor], odometry_error=long_wheels, odometry_rate=10.0)
    for topic, kind in topics.items():
        robot.advertise(topic, kind, qos)
    robot.connect("tf", "tf_static", *topics)
    robot.let_node_finish()
    awaited = last = None
    held = []
    for record in drive.records():
        topic, message = record.topic[1:], record.message
        if topic == "odom":
            if awaited is not None:
                last, awaited = awaited, None
                # A large cloud displaces unread TF from this process's shared memory, and DDS resends that only after
                # the node has stopped waiting. So the node gets the odometry first.
                robot.let_node_finish()
                while held:
                    robot.send(*held.pop(0))
                robot.let_node_finish()
                robot.until(lambda last=last: last + SECOND in robot.corrections, 10.0 if robot.corrections else 0.1)
            continue
        if topic == "landmarks":
            message = copy.copy(message)
            message.poses = [to_ros(pose, Pose()) for pose in message.poses]
        if topic in topics:
            held.append((topic, message))
        else:
            robot.send(topic, message)
        if topic in topics or topic == "tf" and message.transforms[0].header.frame_id == "camera":
            awaited = record.time
    odometry = np.array([1.12 * 0.7 * (last - drive.start_stamp) / SECOND, 0.0, 0.0])
    return is_near(compose(robot.corrections[last + SECOND], odometry), drive.truth([last])[0], metres, degrees)


@pytest.mark.parametrize(
    ("columns", "qos"), [(1875, 10), (360, qos_profile_sensor_data)], ids=["660 kB", "best effort"]
)
def test_a_lidar_that_sees_floor_and_ceiling(start_node, columns, qos):
    robot = start_node({**AT_START, "cloud_topic": "points", "map_file": str(OFFICE_MAP), "random_seed": 1})
    robot.change("configure", "activate")
    assert follows(robot, Lidar(rate=5.0, columns=columns), {"points": PointCloud2}, 0.03, 0.5, qos)
    assert not robot.node.count_subscribers(f"{robot.namespace}/scan")
    empty = PointCloud2()
    empty.header.frame_id, empty.header.stamp.sec = "lidar", 1_700_000_007
    robot.send("points", empty)
    robot.wait_for_log("Skipped a cloud: it has no field x")


def test_sonar(start_node):
    ring = SonarRing(rate=3.0)
    topics = [topic[1:] for topic in ring.topics]
    robot = start_node({**AT_START, "sonar_topics": topics, "map_file": str(OFFICE_MAP), "random_seed": 1})
    robot.change("configure", "activate")
    assert follows(robot, ring, dict.fromkeys(topics, Range))


def test_tags_from_a_cold_start_and_then_reflectors(start_node, tmp_path):
    (bad := tmp_path / "bad.yaml").write_text("landmarks: [{id: tag_1, x: 1}]")
    robot = start_node({"landmarks_file": str(bad), "random_seed": 1, "save_pose_rate": 0.0})
    assert not robot.try_change("configure")
    robot.wait_for_log("landmark 1 has no y")
    tags = office.landmarks()
    assert robot.set(landmarks_file=write_landmarks(tmp_path, Landmarks(tags.places[1:], tags.ids[1:]))).successful
    robot.change("configure", "activate")
    assert follows(robot, Detector(tags, field_of_view=6.3), {})
    robot.wait_for_log("Ignoring the tag 'tag_0'")

    (other := tmp_path / "other").mkdir()
    reflectors = office.landmarks(tagged=False)
    assert not robot.set(landmarks_file=str(bad)).successful
    assert robot.set(landmarks_file=write_landmarks(other, reflectors)).successful
    robot.corrections.clear()
    assert follows(robot, Detector(reflectors, field_of_view=6.3), {"landmarks": PoseArray})


def test_ceiling_images_and_illuminance(start_node, tmp_path):
    lamps = Lamps(office.world())
    for lux, topic, kind in ((True, "illuminance", Illuminance), (False, "ceiling", Image)):
        robot = start_node({**AT_START, "ceiling_file": write_ceiling(tmp_path, lamps.draw()), "random_seed": 1})
        robot.change("configure", "activate")
        assert follows(robot, CeilingSensor(lamps, lux=lux), {topic: kind})
    image = Image(encoding="h264")
    image.header.frame_id, image.header.stamp = "upward", robot.heard["amcl_pose"][-1].header.stamp
    robot.send("ceiling", image)
    robot.wait_for_log("encoding 'h264' is not supported")
