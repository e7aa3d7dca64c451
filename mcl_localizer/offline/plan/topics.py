"""Which of a bag's topics feed the localizer."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Bag, Topic
from mcl_localizer.offline.bags.records import (
    CLOUD,
    ILLUMINANCE,
    IMAGE,
    INITIAL_POSE,
    MAP,
    ODOMETRY,
    POSES,
    RANGE,
    SCAN,
    TRANSFORMS,
)

_OTHER_GRIDS = re.compile("costmap|_mask$")  # Nav2's occupancy grids that are not maps.
# By the message's name, since the drivers' packages have changed theirs: the make, and how to decode its packets.
_PACKETS = {
    "VelodyneScan": ("Velodyne", "play the bag into velodyne_pointcloud's velodyne_transform_node"),
    "PacketMsg": ("Ouster", "run `ros2 launch ouster_ros replay.launch.xml bag_file:=BAG`"),
    "UdpFrame": ("Hesai", "play the bag into its driver, with source_type: 3"),
    "RslidarPacket": ("RoboSense", "play the bag into rslidar_sdk, with msg_source: 2"),
}


@dataclass(frozen=True)
class Input:
    """A kind of input. Of its `parameters`, which each name one topic or a list, the first that is set counts."""

    label: str
    type: str
    usual_name: str
    parameters: tuple[str, ...] = ()
    any_name: bool = True  # If false, its type has other uses, so a topic is taken only by its name.


SCANS = Input("scans", SCAN, "scan", ("scan_topics", "scan_topic"))
CLOUDS = Input("point clouds", CLOUD, "", ("cloud_topic",))
RANGES = Input("ranges", RANGE, "", ("sonar_topics",))
REFLECTORS = Input("reflectors", POSES, "landmarks", ("landmarks_topic",), any_name=False)
IMAGES = Input("ceiling images", IMAGE, "ceiling", ("ceiling_topic",))
LIGHT = Input("illuminance", ILLUMINANCE, "illuminance", ("illuminance_topic",))
ODOMETRY_INPUT = Input("odometry", ODOMETRY, "odom", ("odom_topic",))
MAP_INPUT = Input("map", MAP, "map", ("map_topic",))
MASK_INPUT = Input("mask", MAP, "", ("ignore_mask_topic",), any_name=False)
INITIAL_POSE_INPUT = Input("initial poses", INITIAL_POSE, "initialpose")
TRANSFORM_INPUTS = (Input("transforms", TRANSFORMS, "tf"), Input("static transforms", TRANSFORMS, "tf_static"))


@dataclass(frozen=True)
class BagTopics:
    """A bag's topics, as seen by a robot in `namespace` whose user gave the `named` parameters."""

    source: str
    topics: Sequence[Topic]
    named: Mapping[str, object]
    namespace: str = ""

    def names(self, kind: Input) -> tuple[str, list[str]]:
        """Return the parameter by which the user named topics for an input, and their full names."""
        for parameter in kind.parameters:
            value = self.named.get(parameter)
            if names := [str(name) for name in (value if isinstance(value, list | tuple) else [value]) if name]:
                full = (name if name.startswith("/") else f"{self.namespace}/{name}" for name in names)
                return parameter, list(dict.fromkeys("/" + "/".join(filter(None, name.split("/"))) for name in full))
        return "", []

    def candidates(self, kind: Input, near: str = "") -> list[Topic]:
        """Return the topics that the user named, all of which must exist, or else the likeliest ones.

        `near` is a topic of the same robot, whose namespace is then preferred.
        """
        parameter, names = self.names(kind)
        of_type = {topic.name: topic for topic in self.topics if topic.type == kind.type}
        for name in names:
            if name not in of_type:
                problem = f"has no {_short(kind.type)} messages on {name}, which {parameter} names"
                inner = [other for other in of_type if other.endswith(name)]
                if inner and self.named[parameter] == name[1:]:
                    problem += f". For {inner[0]}, add --namespace {inner[0].removesuffix(name)}"
                raise self.refusal(problem + packet_advice(self.topics) * (kind in (SCANS, CLOUDS) and not of_type))
        if names:
            return [of_type[name] for name in names]
        parts = (near.rpartition("/")[0] or self.namespace).strip("/").split("/")
        spaces = ["/".join(["", *filter(None, parts[:length]), ""]) for length in range(len(parts), -1, -1)]
        if self.namespace and not near:  # Never use another robot's sensor.
            spaces = spaces[:1]
        usual = [topic for topic in of_type.values() if topic.name.rpartition("/")[2] == kind.usual_name]
        # An input without a parameter has no other name.
        others = [
            topic
            for topic in of_type.values()
            if kind.parameters and kind.any_name and not _OTHER_GRIDS.search(topic.name)
        ]
        groups = [[topic for topic in usual if topic.name == space + kind.usual_name] for space in spaces]
        groups += [[t for t in group if t.name.startswith(space)] for space in spaces for group in (usual, others)]
        return next(filter(None, groups), [])

    def choose(self, kind: Input, near: str = "") -> list[Topic]:
        """As `candidates`, but refuse to guess between several."""
        found = self.candidates(kind, near)
        if len(found) > 1 and not self.names(kind)[1]:
            raise self.several(kind, found)
        return found

    def several(self, kind: Input, found: Sequence[Topic]) -> LocalizerError:
        """Return the error for topics that are equally likely."""
        cure = f"-p {kind.parameters[-1]}:={found[0].name}" if kind.parameters else "--namespace or --ignore-topic"
        if len(kind.parameters) > 1:
            cure += f", or use several with -p '{kind.parameters[0]}:=[{found[0].name}, {found[1].name}]'"
        choices = ", ".join(topic.name for topic in found)
        return LocalizerError(f"{self.source} has several topics for {kind.label}: {choices}. Choose with {cure}.")

    def refusal(self, problem: str) -> LocalizerError:
        """Return the error for a missing topic, with those that there are."""
        lines = "".join(f"\n  {topic.name}  {_short(topic.type)}  ({topic.messages})" for topic in self.topics)
        return LocalizerError(f"{self.source} {problem}. Its topics are:{lines}")


def available_topics(bag: Bag, named: Mapping[str, object], namespace: str, ignored: Collection[str]) -> BagTopics:
    """Return the bag's topics, less the `ignored` ones, all of which must exist."""
    available = BagTopics(str(bag.path), bag.topics, named, namespace)
    names = {"/" + name.strip("/") for name in ignored}
    if unknown := names - {topic.name for topic in bag.topics}:
        raise available.refusal(f"has no topic {', '.join(sorted(unknown))}, which --ignore-topic names")
    return replace(available, topics=[topic for topic in bag.topics if topic.name not in names])


def packet_advice(topics: Sequence[Topic]) -> str:
    """Return a sentence to append to an error, if the bag holds a lidar's undecoded packets."""
    for topic in sorted(topics, key=lambda topic: "imu" in topic.name):
        if known := _PACKETS.get(topic.type.rpartition("/")[2]):
            facts = f"{topic.name} holds raw {known[0]} packets"
            return f". {facts}. To decode them, {known[1]}, and record its clouds with /tf, /tf_static and the odometry"
    return ""


def _short(type_name: str) -> str:
    return type_name.replace("/msg/", "/")
