"""The rest of a robot, over real DDS: its drivers, map server and lifecycle manager, and the pose's listeners."""

import array
import math
import signal
import time
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import rclpy
from bond.msg import Status
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped, TransformStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav2_msgs.msg import ParticleCloud
from nav_msgs.msg import OccupancyGrid, Odometry
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan, PointField
from std_msgs.msg import Bool, Float32, String
from tf2_msgs.msg import TFMessage

from mcl_localizer.core.numerics.se2 import compose, wrap
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.offline.simulator import messages, office
from mcl_localizer.offline.simulator.messages import SECOND
from support.ros_network import is_asleep

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
PATIENCE = 60.0  # only a failing test waits this long
AT_START = {"set_initial_pose": True, "initial_pose": dict(zip(("x", "y", "yaw"), office.START, strict=True))}
SENT = {
    "map": (OccupancyGrid, LATCHED),
    "tf_static": (TFMessage, LATCHED),
    "tf": (TFMessage, 100),
    "odom": (Odometry, 100),
    "scan": (LaserScan, qos_profile_sensor_data),
    "initialpose": (PoseWithCovarianceStamped, 5),
    "clock": (Clock, 1),
    "bond": (Status, 5),
}
HEARD = {
    "tf": (TFMessage, 400),
    "amcl_pose": (PoseWithCovarianceStamped, QoSProfile(depth=50, durability=DurabilityPolicy.TRANSIENT_LOCAL)),
    "particlecloud": (PoseArray, 5),
    "particle_cloud": (ParticleCloud, qos_profile_sensor_data),
    "localization_state": (String, QoSProfile(depth=50, durability=DurabilityPolicy.TRANSIENT_LOCAL)),
    "localization_fit": (Float32, LATCHED),
    "localization_confidence": (Float32, LATCHED),
    "localization_lock": (Bool, QoSProfile(depth=50, durability=DurabilityPolicy.TRANSIENT_LOCAL)),
    "/diagnostics": (DiagnosticArray, 10),
    "bond": (Status, 100),
}


def to_ros(fields, message):
    """Copy a simulator's message into a real one."""
    for name, value in vars(fields).items():
        if isinstance(value, SimpleNamespace):
            to_ros(value, getattr(message, name))
        elif name == "transforms":
            message.transforms = [to_ros(link, TransformStamped()) for link in value]
        elif name == "fields":
            message.fields = [to_ros(field, PointField()) for field in value]
        elif isinstance(getattr(message, name), array.array):
            code = getattr(message, name).typecode
            setattr(message, name, array.array(code, np.asarray(value, dtype=code).tobytes()))
        else:
            setattr(message, name, float(value) if isinstance(getattr(message, name), float) else value)
    return message


def planar(position, rotation):
    return np.array([position.x, position.y, 2 * math.atan2(rotation.z, rotation.w)])


def is_near(pose, truth, metres=0.1, degrees=3.0):
    return math.dist(pose[:2], truth[:2]) <= metres and abs(wrap(pose[2] - truth[2])) <= math.radians(degrees)


def office_map(cells=None, resolution=office.RESOLUTION, origin=office.ORIGIN):
    return messages.occupancy_grid(0, office.cells() if cells is None else cells, resolution, origin).message


class Robot:
    """Talks to one localizer node. Callbacks run only inside `wait`, so tests need no locks."""

    def __init__(self, namespace, localizer, name="mcl_localizer"):
        self.namespace, self.localizer, self.name = namespace, localizer, name
        self.node = rclpy.create_node("robot", namespace=namespace, start_parameter_services=False, enable_rosout=False)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.heard = defaultdict(list)
        self.corrections = {}  # map→odom by stamp
        self.odometry = {}  # odom→base by stamp, whoever sent it
        self.publishers = {}
        # Made early, as Nav2's manager does, so that discovery does not count against its time limit.
        self._clients = {f"{name}/get_state": self.node.create_client(GetState, f"{name}/get_state")}

    def close(self):
        if self.node is not None:
            if self.localizer.process.returncode == -signal.SIGKILL:
                # It may have died holding a lock in shared memory. Jazzy's Fast DDS mends that after a second or two,
                # and crashes if it is shut down meanwhile.
                time.sleep(3)
            self.executor.shutdown()
            self.node.destroy_node()
            self.node = None

    def until(self, condition, seconds):
        """Take messages until the condition holds or time runs out, and return whether it holds."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self.executor.spin_once(timeout_sec=0.01)
        return bool(condition())

    def wait(self, condition, seconds=PATIENCE):
        self.until(lambda: condition() or self.localizer.process.poll() is not None, seconds)
        assert condition(), f"waited in vain; the node's log:\n{self.localizer.log}"

    def wait_for_log(self, text):
        self.wait(lambda: text in self.localizer.log)

    def idle(self, seconds):
        self.until(lambda: False, seconds)

    def let_node_finish(self):
        """Wait for searches, maps and saves, so that the machine's speed does not decide how many scans they take."""
        deadline = time.monotonic() + PATIENCE
        while not is_asleep(self.localizer.process.pid):
            assert self.localizer.process.poll() is None and time.monotonic() < deadline, self.localizer.log
            self.idle(0.005)

    def listen(self, *topics):
        for topic in topics:
            kind, qos = HEARD[topic]
            self.node.create_subscription(kind, topic, self._on_tf if topic == "tf" else self.heard[topic].append, qos)

    def _on_tf(self, message):
        for link in message.transforms:
            if (link.header.frame_id, link.child_frame_id) == ("map", "odom"):
                self.heard["tf"].append(link)
                self.corrections[stamp_of(link)] = planar(link.transform.translation, link.transform.rotation)
            elif (link.header.frame_id, link.child_frame_id) == ("odom", "base_footprint"):
                self.odometry[stamp_of(link)] = planar(link.transform.translation, link.transform.rotation)

    def advertise(self, topic, kind=None, qos=None):
        if topic not in self.publishers:
            kind = kind or SENT[topic][0]
            self.publishers[topic] = self.node.create_publisher(kind, topic, qos or SENT[topic][1])
        return self.publishers[topic]

    def connect(self, *topics):
        """Wait until both sides have matched on these topics, since messages sent earlier are lost."""
        self.await_listeners(*topics)
        # Discovery keeps its order: a node that answers a new client knows all that was made before it.
        client = self.node.create_client(GetState, f"{self.name}/get_state")
        self.wait(client.service_is_ready)
        self.wait(client.call_async(GetState.Request()).done)
        self.node.destroy_client(client)

    def await_listeners(self, *topics):
        for publisher in [self.advertise(topic) for topic in topics]:
            self.wait(lambda publisher=publisher: self.has_listener(publisher))

    def has_listener(self, publisher):
        own = sum(subscription.topic_name == publisher.topic_name for subscription in self.node.subscriptions)
        return publisher.get_subscription_count() > own

    def clean_up(self):
        """Clean up, and wait until the old subscriptions are gone: `connect` would take them for the new ones."""
        self.change("cleanup")
        self.wait(lambda: not any(map(self.has_listener, self.publishers.values())))

    def send(self, topic, message):
        publisher = self.advertise(topic)
        publisher.publish(to_ros(message, publisher.msg_type()) if isinstance(message, SimpleNamespace) else message)

    def client(self, kind, name):
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        self.wait(self._clients[name].service_is_ready)
        return self._clients[name]

    def call(self, kind, name, seconds=PATIENCE, **fields):
        answer = self.client(kind, name).call_async(kind.Request(**fields))
        self.wait(answer.done, seconds)
        return answer.result()

    def state(self, seconds=PATIENCE):
        return self.call(GetState, f"{self.name}/get_state", seconds).current_state.label

    def try_change(self, transition):
        wanted = Transition(id=getattr(Transition, f"TRANSITION_{transition.upper()}"))
        # Configuring may have to compile the kernels.
        return self.call(ChangeState, f"{self.name}/change_state", 10 * PATIENCE, transition=wanted).success

    def change(self, *transitions):
        for transition in transitions:
            assert self.try_change(transition), self.localizer.log

    def set(self, **values):
        changes = [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]
        return self.call(SetParametersAtomically, f"{self.name}/set_parameters_atomically", parameters=changes).result

    def get(self, name):
        return self.call(GetParameters, f"{self.name}/get_parameters", names=[name]).values[0]

    def last(self, topic):
        return self.heard[topic][-1].data if self.heard[topic] else None

    def statuses(self):
        statuses = [status for message in self.heard["/diagnostics"] for status in message.status]
        return [status for status in statuses if status.name.startswith(f"{self.namespace[1:]}/")]


class Player:
    """Plays a simulated drive in step with the node: as fast as it answers, and no faster on a busy machine."""

    def __init__(self, robot, drive, topics=("tf_static", "tf", "odom", "scan"), clock=False):
        self.robot, self.drive, self.topics, self.clock = robot, drive, topics, clock
        self._records = drive.records()
        self._odometry, self._scans = [], []
        self.now = drive.start_stamp
        robot.connect(*topics, *(["clock"] if clock else []))

    def step(self):
        """Send everything up to a scan and the odometry after it, and return the scan's stamp."""
        scan, self._scans = None, []
        for record in self._records:
            self.now, topic = record.time, record.topic[1:]
            if self.clock and topic == "tf":
                self.robot.send("clock", SimpleNamespace(clock=messages.header(self.now, "").stamp))
            if record.type.endswith("LaserScan"):
                scan = stamp_of(record.message)
                self._scans += [(topic, record.message)] * (topic in self.topics)
                # A scan waits a second for its odometry. On wall time, a stall here would use that up, so it goes last.
                if not self.clock:
                    continue
            if topic in self.topics:
                self.robot.send(topic, record.message)
            if topic == "odom":
                pose = record.message.pose.pose
                self._odometry.append((self.now, *planar(pose.position, pose.orientation)))
                if scan is not None:
                    if not self.clock:
                        self._send_scans()
                    return scan
        raise AssertionError(f"the drive is over; the node's log:\n{self.robot.localizer.log}")

    def _send_scans(self):
        for topic, message in self._scans:
            self.robot.send(topic, message)

    def unanswered(self, scans):
        """Play some scans that need not be answered."""
        for _ in range(scans):
            self.step()
            self.robot.idle(0.02)

    def start(self):
        """Stand at the next scan until a node that has a pose answers, and return the stamp.

        The node drops scans until its map is ready. Driving on meanwhile would make its initial pose wrong.
        """
        stamp, deadline = self.step(), time.monotonic() + PATIENCE
        while not self._is_answered(stamp):
            assert time.monotonic() < deadline, self.robot.localizer.log
            self._send_scans()
        return stamp

    def drive_until_answered(self):
        """Play until the node answers, as it does once it has found the robot, and return that scan's stamp."""
        while not self._is_answered(stamp := self.step()):
            pass
        return stamp

    def _is_answered(self, stamp):
        self.robot.let_node_finish()
        return self.robot.until(lambda: stamp + SECOND in self.robot.corrections, 0.1)

    def play(self, scans):
        """Play scans that must each be answered with map→odom, and return their stamps."""
        stamps = []
        for _ in range(scans):
            stamps.append(self.step())
            self.robot.wait(lambda: stamps[-1] + SECOND in self.robot.corrections)
        return stamps

    def play_unhurried(self, scans):
        """Play scans, and let the node finish whatever each has set going."""
        stamps = []
        for _ in range(scans):
            stamps += self.play(1)
            self.robot.let_node_finish()
        return stamps

    def odometry(self, stamp):
        stamps, x, y, yaw = np.array(self._odometry).T
        return np.array([np.interp(stamp, stamps, values) for values in (x, y, np.unwrap(yaw))])

    def truth(self, stamp):
        return self.drive.truth([stamp])[0]

    def estimate(self, stamp):
        """Where TF puts the robot after this scan."""
        return compose(self.robot.corrections[stamp + SECOND], self.odometry(stamp))

    def tracks(self, stamps):
        return all(is_near(self.estimate(stamp), self.truth(stamp)) for stamp in stamps)
