"""The topics that the node reads, and why one of them may be silent."""

from __future__ import annotations

import enum
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import Illuminance, Image, LaserScan, PointCloud2, Range
from tf2_msgs.msg import TFMessage

from mcl_localizer.errors import LocalizerError
from mcl_localizer.parameters import Parameters
from mcl_localizer.ros import clouds
from mcl_localizer.ros.polling import PolledSubscription, WaitSet


class Role(enum.Enum):
    """What a topic is for. Messages are delivered in this order."""

    MAP = enum.auto()
    MASK = enum.auto()
    STATIC_TF = enum.auto()
    TF = enum.auto()
    ODOMETRY = enum.auto()
    INITIAL_POSE = enum.auto()
    OBSERVATION = enum.auto()


_MOTION_ROLES = (Role.TF, Role.ODOMETRY)
_INFREQUENT_ROLES = (Role.MAP, Role.MASK, Role.STATIC_TF, Role.INITIAL_POSE)  # Taking one twice does no harm.
_NAMED_SENSORS = ("scan_topics", "cloud_topic", "sonar_topics")  # The other sensors' topics have defaults.
_QOS_CHECK_PERIOD_S = 0.5  # Chosen: between checks for publishers whose QoS does not match.
# The queues for motion hold what arrives between two polls: 0.2 s at 2 kHz.
_QOS = {
    Role.MAP: QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL),
    Role.MASK: QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL),
    Role.STATIC_TF: QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL),
    Role.TF: QoSProfile(depth=400),
    Role.ODOMETRY: QoSProfile(depth=400, reliability=ReliabilityPolicy.BEST_EFFORT),
    Role.INITIAL_POSE: QoSProfile(depth=10),
    Role.OBSERVATION: QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT),
}


class Topic(NamedTuple):
    """An input, with its name before remapping and the parameter that sets the name, if any."""

    role: Role
    kind: type
    name: str
    parameter: str = ""

    @property
    def qos(self) -> QoSProfile:
        # Sent as best effort, nearly every cloud that is larger than Fast DDS's shared memory, 0.5 MB, gets lost.
        return QoSProfile(depth=5) if self.kind is PointCloud2 else _QOS[self.role]


def observation_topics(parameters: Parameters) -> Iterator[tuple[type, str, str]]:
    """Yield the message type, name and parameter of each topic that feeds `Pipeline.add_observation`."""
    scans = "scan_topics" if parameters.scan_topics else "scan_topic"
    for kind, parameter, wanted in (
        (LaserScan, scans, parameters.scan_topics or not parameters.cloud_topic),
        (PointCloud2, "cloud_topic", True),
        (Range, "sonar_topics", True),
        (PoseArray, "landmarks_topic", parameters.landmarks_file),
        (Image, "ceiling_topic", parameters.ceiling_file),
        (Illuminance, "illuminance_topic", parameters.ceiling_file),
    ):
        value = getattr(parameters, parameter)
        for name in filter(None, [value] if isinstance(value, str) else value) if wanted else ():
            yield kind, name, parameter


def topics_for(node: Node, parameters: Parameters) -> list[Topic]:
    """Return the topics that these parameters call for, in the order of delivery."""
    topics = [
        Topic(Role.STATIC_TF, TFMessage, "/tf_static"),
        Topic(Role.TF, TFMessage, "/tf"),
        Topic(Role.INITIAL_POSE, PoseWithCovarianceStamped, "initialpose"),
        *(Topic(Role.OBSERVATION, *row) for row in observation_topics(parameters)),
    ]
    if not parameters.map_file:
        topics.append(Topic(Role.MAP, OccupancyGrid, parameters.map_topic, "map_topic"))
    if parameters.ignore_mask_topic:
        topics.append(Topic(Role.MASK, OccupancyGrid, parameters.ignore_mask_topic, "ignore_mask_topic"))
    if parameters.odom_source in ("auto", "topic") or (parameters.odom_source == "laser" and parameters.odom_topic):
        topics.append(Topic(Role.ODOMETRY, Odometry, parameters.odom_topic, "odom_topic"))
    resolved: dict[str, Topic] = {}
    for topic in sorted(topics, key=lambda topic: topic.role.value):
        try:
            name = node.resolve_topic_name(topic.name)
        except (RuntimeError, ValueError) as error:
            raise LocalizerError(f"{topic.parameter}: {topic.name!r} is not a valid topic name.") from error
        if resolved.setdefault(name, topic)[:2] != topic[:2]:
            raise LocalizerError(f"{name} cannot be two different inputs. Check the topic parameters and remaps.")
    # With laser odometry the node publishes that topic: its name is checked, but it is not read.
    published_role = Role.ODOMETRY if parameters.odom_source == "laser" else None
    return [topic for topic in resolved.values() if topic.role is not published_role]


def _has_best_effort(publishers: list[Any]) -> bool:
    return any(publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for publisher in publishers)


def _best_effort(asked: QoSProfile) -> QoSProfile:
    return QoSProfile(depth=asked.depth, reliability=ReliabilityPolicy.BEST_EFFORT)


class Inputs:
    """The open subscriptions."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.names: dict[Topic, str] = {}  # In full, after remapping.
        self._wait_set = WaitSet(node)
        self._subscriptions: dict[Topic, PolledSubscription] = {}
        self._received: set[Topic] = set()
        self._fallbacks: dict[Topic, PolledSubscription] = {}  # for publishers that offer less than we ask
        self._clouds: dict[Topic, clouds.CloudArrivals] = defaultdict(clouds.CloudArrivals)
        self._qos_checked_at = -math.inf

    @property
    def topics(self) -> list[Topic]:
        return list(self._subscriptions)

    def subscribe(self, topics: list[Topic]) -> None:
        """Read exactly these topics from now on. Those that stay lose no message."""
        self.names = {topic: self._node.resolve_topic_name(topic.name) for topic in topics}
        for topic in set(self._subscriptions) - set(topics):
            self._subscriptions.pop(topic).close()
            self._received.discard(topic)
            if topic in self._fallbacks:
                self._fallbacks.pop(topic).close()
        for topic in topics:
            kept = self._subscriptions.pop(topic, None)
            self._subscriptions[topic] = kept or self._wait_set.subscribe(topic.kind, topic.name, topic.qos)

    def wait(self, seconds: float, for_motion: bool) -> None:
        """Sleep until there is a message. TF and odometry are frequent, and count only `for_motion`."""
        if time.monotonic() - self._qos_checked_at >= _QOS_CHECK_PERIOD_S:
            self._qos_checked_at = time.monotonic()
            self._follow_cloud_publishers()
            self._open_fallbacks()
        ignored = () if for_motion else _MOTION_ROLES
        self._wait_set.wait([each for topic, each in self._all() if topic.role not in ignored], seconds)

    def interrupt(self) -> None:
        """End the current wait, from any thread."""
        self._wait_set.interrupt()

    def _all(self) -> list[tuple[Topic, PolledSubscription]]:
        return [*self._fallbacks.items(), *self._subscriptions.items()]

    def _follow_cloud_publishers(self) -> None:
        """Match the type and the reliability that are sent, with one subscription: a second would double the clouds."""
        for topic in [topic for topic in self._subscriptions if topic.kind is PointCloud2]:
            if not (publishers := self._node.get_publishers_info_by_topic(topic.name)):
                continue
            kind = clouds.livox_type(publishers) or PointCloud2
            qos = _best_effort(topic.qos) if _has_best_effort(publishers) else topic.qos
            old = self._subscriptions[topic]
            if kind is not self._kind(topic) or qos.reliability != old.raw.qos_profile.reliability:
                old.close()
                self._subscriptions[topic] = self._wait_set.subscribe(kind, topic.name, qos)

    def _kind(self, topic: Topic) -> type:
        return self._subscriptions[topic].raw.msg_type

    def _open_fallbacks(self) -> None:
        """Listen also to a volatile or best-effort publisher. Only then, or every huge map would be held twice."""
        for topic in self._subscriptions:
            if topic.role not in _INFREQUENT_ROLES or topic in self._fallbacks:
                continue
            asked = topic.qos
            publishers = self._node.get_publishers_info_by_topic(topic.name)
            if _has_best_effort(publishers):
                fallback = _best_effort(asked)
            elif any(it.qos_profile.durability == DurabilityPolicy.VOLATILE != asked.durability for it in publishers):
                fallback = QoSProfile(depth=asked.depth)
            else:
                continue
            self._fallbacks[topic] = self._wait_set.subscribe(topic.kind, topic.name, fallback)

    def take(self) -> list[tuple[Topic, list[bytes]]]:
        """Return the serialized messages in the order of delivery. Each topic has its full name and its sent type."""
        # Taken in reverse, so that whatever was sent before a scan is delivered before it.
        batches = [(topic, batch) for topic, each in reversed(self._all()) if (batch := each.take())]
        for topic, batch in batches:
            self._received.add(topic)
            if topic.kind is PointCloud2:
                self._clouds[topic].add(batch)
        return [(topic._replace(kind=self._kind(topic), name=self.names[topic]), it) for topic, it in batches[::-1]]

    def observed(self) -> str:
        """Return the full names of the observation topics."""
        return " or ".join(name for topic, name in self.names.items() if topic.role is Role.OBSERVATION)

    def expected(self) -> list[str]:
        """Return the full names of the sensors' topics that are read only because the user has named them."""
        return [name for topic, name in self.names.items() if topic.parameter in _NAMED_SENSORS]

    def awaited_mask(self) -> str:
        """Return the full name of the mask's topic, if nothing has come on it."""
        silent = (name for topic, name in self.names.items() if topic.role is Role.MASK and topic not in self._received)
        return next(silent, "")

    def explain(self) -> list[str]:
        """Return what the ROS graph shows about inputs that are silent or cannot connect."""
        graph = dict(self._node.get_topic_names_and_types())
        return [remark for topic in self._subscriptions for remark in self._remarks(topic, graph)]

    def _remarks(self, topic: Topic, graph: dict[str, list[str]]) -> Iterator[str]:
        name, qos = self.names[topic], topic.qos
        kind = clouds.type_name(self._kind(topic))
        publishers = self._node.get_publishers_info_by_topic(topic.name)  # this applies remaps itself
        for publisher in publishers:
            sender, offered = f"{publisher.node_name} publishes {name}", publisher.qos_profile
            if publisher.topic_type != kind:
                advice = clouds.type_advice(publisher.topic_type) if topic.kind is PointCloud2 else ""
                yield f"Type mismatch: {sender} as {publisher.topic_type}, not {kind}.{advice}"
            elif topic.kind is PointCloud2 and offered.reliability == ReliabilityPolicy.BEST_EFFORT:
                yield from filter(None, [self._clouds[topic].explain_loss(sender)])
            elif topic in self._fallbacks and topic in self._received:
                continue
            elif offered.reliability == ReliabilityPolicy.BEST_EFFORT != qos.reliability:
                yield f"QoS mismatch: {sender} as best effort, and it must be reliable."
            elif offered.durability == DurabilityPolicy.VOLATILE != qos.durability:
                yield f"QoS mismatch: {sender} as volatile, so earlier messages are lost. Make it transient local."
        if self._is_missing(topic):
            yield f"Nothing has come on {name}{'' if publishers else ', which has no publisher'}."
            others = [other for other, kinds in graph.items() if kind in kinds and other not in self.names.values()]
            others = [other for other in others if self._node.count_publishers(other)]
            if others and topic.parameter and not publishers:
                yield f"Set {topic.parameter} if you mean {' or '.join(others[:3])}."

    def _is_missing(self, topic: Topic) -> bool:
        if topic.role in _MOTION_ROLES:  # either will do
            return not any(other.role in _MOTION_ROLES for other in self._received)
        return topic.role in (Role.MAP, Role.OBSERVATION) and topic not in self._received

    def close(self) -> None:
        """Unsubscribe from everything."""
        self.subscribe([])
        self._wait_set.close()
