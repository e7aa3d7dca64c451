"""Which of a bag's sensors a replay uses."""

from __future__ import annotations

from collections.abc import Callable

from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.plan.topics import (
    CLOUDS,
    IMAGES,
    LIGHT,
    RANGES,
    REFLECTORS,
    SCANS,
    TRANSFORM_INPUTS,
    BagTopics,
    Input,
    packet_advice,
)
from mcl_localizer.parameters import SPECS

Note = Callable[[str, str], None]


def choose_sensors(available: BagTopics, ids: tuple[str, ...], has_map: bool, note: Note) -> list[Topic]:
    """Return the topics of every sensor that can be used. `ids` are the landmarks'; tags add the transforms' topic."""
    named = available.named
    sensors = []
    has_features = bool(ids or named.get("ceiling_file"))
    if has_map or not has_features:
        only_option = not has_features and not named.get("sonar_topics")
        if named.get("scan_topics") or not named.get("cloud_topic"):
            types = {topic.type for topic in available.topics}
            only_clouds = CLOUDS.type in types and SCANS.type not in types
            sensors += _choose_topics(available, SCANS, note, optional=not only_option or only_clouds)
        if named.get("cloud_topic") or (only_option and not sensors):
            sensors += _choose_topics(available, CLOUDS, note, optional=False)
        if named.get("sonar_topics") or (
            only_option and not sensors
        ):  # A ring is many topics, so all of them are meant.
            sensors += _announce(available, RANGES, available.candidates(RANGES), note)
    elif any(topic.type in (SCANS.type, CLOUDS.type, RANGES.type) for topic in available.topics):
        note("bag_sensors", "Scans and ranges are not used, since there is no map. Give one with --map.")
    if "" in ids:
        sensors += _choose_topics(available, REFLECTORS, note, optional=True)
    if named.get("ceiling_file"):
        sensors += choose_brightness(available, note)
    if any(ids):
        found = available.choose(TRANSFORM_INPUTS[0], sensors[0].name if sensors else "")
        sensors += found
        for topic in found:
            note("bag_sensors", f"Using tags from {topic.name}.")
    if not sensors:
        wanted = f"geometry_msgs/PoseArray topic named {REFLECTORS.usual_name}, nor tags on /tf"
        wanted = (
            wanted if ids else "sensor_msgs/LaserScan topic, nor any of sensor_msgs/PointCloud2 or sensor_msgs/Range"
        )
        where = f" in {available.namespace}" if available.namespace else ""
        hint = "" if has_features else ". Other sensors need landmarks_file or ceiling_file"
        raise available.refusal(f"has no {wanted}{where}{packet_advice(available.topics) or hint}")
    return sensors


def choose_brightness(available: BagTopics, note: Note) -> list[Topic]:
    """Return the one source of brightness: the one that the user named, one of the usual name, or a light sensor."""

    def rank(kind: Input) -> tuple[bool, bool]:
        usual = any(t.type == kind.type and t.name.rpartition("/")[2] == kind.usual_name for t in available.topics)
        return not _is_user_named(available, kind), not usual

    for kind in sorted((LIGHT, IMAGES), key=rank):
        if found := _choose_topics(available, kind, note, optional=True):
            return found
    raise available.refusal(
        "has no sensor_msgs/Image or sensor_msgs/Illuminance topic to give the ceiling's brightness"
    )


def _is_user_named(available: BagTopics, kind: Input) -> bool:
    """Say whether the user named a topic of their own. Parameter files repeat the usual name, sensor or not."""
    parameter, names = available.names(kind)
    return bool(names) and available.named[parameter] != SPECS[parameter].default


def _choose_topics(available: BagTopics, kind: Input, note: Note, optional: bool) -> list[Topic]:
    _, names = available.names(kind)
    if not names and available.named.get(kind.parameters[-1]) == "":
        return []
    absent = names and not any(topic.name in names for topic in available.topics)
    if absent and optional and not _is_user_named(available, kind):
        return []
    return _announce(available, kind, available.choose(kind), note)


def _announce(available: BagTopics, kind: Input, found: list[Topic], note: Note) -> list[Topic]:
    if found:
        unused = [topic.name for topic in available.topics if topic.type == kind.type and topic not in found]
        rest = f" (not {', '.join(unused)}; see {kind.parameters[0]})" if unused else ""
        note("bag_sensors", f"Using {kind.label} from {', '.join(topic.name for topic in found)}{rest}.")
    return found
