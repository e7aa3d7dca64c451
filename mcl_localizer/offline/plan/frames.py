"""Which of a bag's frames are the odometry's and the robot's."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.offline.bags.records import CLOUD, LASERS, ODOMETRY, TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.mounts import mount_advice
from mcl_localizer.parameters.mounts import parse_mounts

Link = tuple[str, str]
"""A parent frame and its child."""

_USUAL_BASES = ("base_footprint", "base_link")
_LIO_BASES = ("body", "aft_mapped")  # The base frames of lidar-inertial odometry packages.
_SCAN_ODOMETRY_ADVICE = ". To use the scans alone, add -p odom_source:=laser"


@dataclass
class SeenFrames:
    """The frames in a part of a bag."""

    stamps: dict[Link, set[int]] = field(default_factory=dict)
    """Up to two different stamps of each link; none for a static one."""
    samples: dict[Link, Any] = field(default_factory=dict)
    """The first transform of each link."""
    odometry: dict[str, Link] = field(default_factory=dict)
    """The link of each odometry topic."""
    sensors: dict[str, set[str]] = field(default_factory=dict)
    """The frames of each sensor topic."""
    has_laser: bool = False
    clouds: set[str] = field(default_factory=set)
    """The frames of clouds, which may be the odometry's."""

    def add(self, record: Record, tags: Collection[str] = (), global_frame: str = "") -> None:
        """Note the frames of a transform, odometry or sensor message. The parent of one of the `tags` is a sensor."""
        message = record.message
        if record.type == TRANSFORMS:
            for transform in message.transforms:
                link = link_of(transform)
                if link[1] in tags and link[0] != global_frame and not is_static(record.topic):
                    self.sensors.setdefault(record.topic, set()).add(link[0])
                    continue
                self.samples.setdefault(link, transform)
                stamps = self.stamps.setdefault(link, set())
                if not is_static(record.topic) and len(stamps) < 2:
                    stamps.add(stamp_of(transform))
        elif record.type == ODOMETRY:
            self.odometry.setdefault(record.topic, link_of(message))
        else:
            self.has_laser |= record.type in LASERS
            self.sensors.setdefault(record.topic, set()).add(frame := frame_name(message.header.frame_id))
            if record.type == CLOUD:
                self.clouds.add(frame)

    def ancestry(self, frame: str, top: str | None = None) -> list[str]:
        """Return `frame` and its ancestors, nearest first. Given `top`, return the path up to that, or nothing."""
        paths = [[frame]]
        seen = {frame}
        for path in paths:  # A frame has several parents where another localizer or a simulator also placed it.
            if path[-1] == top:
                return path
            parents = sorted({parent for parent, child in self.stamps if child == path[-1]} - seen)
            seen.update(parents)
            paths += [[*path, parent] for parent in parents]
        return [path[-1] for path in paths] if top is None else []

    def joined(self, first: str, second: str) -> bool:
        """Return whether transforms connect two frames."""
        return not set(self.ancestry(first)).isdisjoint(self.ancestry(second))

    def __str__(self) -> str:
        links = [f"{parent} -> {child}" for parent, child in sorted(self.stamps)]
        links += [f"{parent} -> {child} (on {topic})" for topic, (parent, child) in self.odometry.items()]
        return f"The bag has: {', '.join(links) or 'no transforms'}."


@dataclass(frozen=True)
class RobotFrames:
    """The frames to use, and the topics that could give the odometry between them if TF does not."""

    odom: str
    base: str
    on_tf: bool
    odometry_topics: list[str]
    second_parents: set[Link]
    """Links that give one of the robot's frames a second parent."""
    sent_once: set[Link]
    """Links of a sensor's mount that are on the moving transforms' topic, with a single stamp so far."""
    uses_scan_odometry: bool
    """Scan matching replaces wheel odometry."""


def link_of(message: Any) -> Link:
    """Return the frames of a transform or an odometry message."""
    return frame_name(message.header.frame_id), frame_name(message.child_frame_id)


def choose_frames(seen: SeenFrames, named: Mapping[str, Any], global_frame: str, final: bool) -> RobotFrames:
    """Return the frames that the user named, or else the likeliest. Refuse if no transform leads to a sensor.

    `final` says that no more frames will come, so that a laser need not wait for odometry.
    """
    tree = SeenFrames({link: stamps for link, stamps in seen.stamps.items() if link[0] != global_frame})
    sensors = sorted(set().union(*seen.sensors.values()), reverse=True)
    odom, base = (frame_name(named.get(key, "")) for key in ("odom_frame_id", "base_frame_id"))
    source = named.get("odom_source", "auto")
    # Where there are several robots, or several trees, the one with the sensor counts.
    ancestors = tree.ancestry(base or (sensors[0] if sensors else ""))
    topics = {topic: link for topic, link in seen.odometry.items() if source != "tf"}
    topics = {topic: link for topic, link in topics.items() if tree.joined(link[1], ancestors[0])} or topics
    moving = sorted(link for link, stamps in tree.stamps.items() if stamps)
    likely = _odometry_frames(ancestors, moving if source != "topic" else [], list(topics.values()), global_frame)
    if not likely and source != "topic":  # A lidar-inertial odometry registers its cloud in a frame of any name.
        likely = sorted({parent for parent, child in moving if parent in seen.clouds and child in _LIO_BASES})
    none_recorded = not likely and all(parent != odom for parent, _ in moving)
    uses_scan_odometry = source == "laser" or (source == "auto" and final and seen.has_laser and none_recorded)
    if uses_scan_odometry:
        odom = odom or next((frame for frame in likely if frame != global_frame), "odom")
    odom = odom or _only_odometry_frame(likely, seen)
    if odom == global_frame:
        raise LocalizerError(
            f"the odometry is in {odom}, which is also the map's frame. If it is odometry all the same, and no "
            f"localizer's output, give the map's frame another name: -p global_frame_id:=other_{odom}. {seen}"
        )
    topics = {topic: link for topic, link in topics.items() if link[0] in (odom, "")}
    listed = parse_mounts(named.get("laser_mounts", ()))
    mounted = {frame for frame in sensors if seen.has_laser and (named.get("laser_mount") or frame in listed)}
    if not base:
        base = _base_frame(tree, ancestors, odom, [child for _, child in topics.values() if child])
        if uses_scan_odometry and base in sensors and listed.keys() & set(sensors):  # No message names their base.
            base = _USUAL_BASES[0]
    on_tf = (
        source != "topic"
        and not uses_scan_odometry
        and base != odom
        and tree.joined(base, odom)
        and any(link[1] in set(tree.ancestry(base)) ^ set(tree.ancestry(odom)) for link in moving)
    )
    usable = [
        topic
        for topic, (_, child) in topics.items()
        if not uses_scan_odometry and (not child or tree.joined(child, base))
    ]
    if not (on_tf or usable or uses_scan_odometry):
        raise LocalizerError(
            f"there is no odometry from {odom} to {base} (odom_source is {source}). "
            f"Set odom_frame_id and base_frame_id to the robot's frames{_SCAN_ODOMETRY_ADVICE * seen.has_laser}. {seen}"
        )
    mounts = {link for sensor in sensors for link in _links(tree.ancestry(sensor, base))}
    used = mounts | _links(tree.ancestry(base, odom) if on_tf else [])
    used_children = {child for _, child in used}
    second_parents = {link for link in tree.stamps if link[1] in used_children} - used
    kept = SeenFrames({link: stamps for link, stamps in tree.stamps.items() if link not in second_parents})
    registered = not uses_scan_odometry and any(kept.joined(frame, odom) for frame in seen.clouds)
    if not (mounted or registered or any(kept.joined(frame, base) for frame in sensors)):
        problem = f"no transform leads from {base} to the sensor's frame {' or '.join(map(repr, sensors))}"
        advice = mount_advice(sensors) if seen.has_laser else "Publish it, and record /tf_static too"
        if any(tree.joined(sensor, base) for sensor in sensors):
            links = " and ".join(" -> ".join(link) for link in sorted(second_parents))
            problem += (
                f", except through {links}, which gives a frame a second parent. Publish that the other way round"
            )
        raise LocalizerError(f"{problem}. {advice}. {seen}")
    sent_once = {link for link in mounts if len(tree.stamps[link]) == 1}
    return RobotFrames(odom, base, on_tf, usable, second_parents, sent_once, uses_scan_odometry)


def _links(path: list[str]) -> set[Link]:
    return set(zip(path[1:], path, strict=False))


def _odometry_frames(ancestors: list[str], moving: list[Link], on_topics: list[Link], global_frame: str) -> list[str]:
    stated = [parent or "odom" for parent, _ in on_topics if parent != global_frame]
    parents = [parent for parent, _ in moving]
    moving_ancestors = [parent for parent, child in moving if child in ancestors]
    base_parents = [
        parent for parent, child in moving if child.rpartition("/")[2] in _USUAL_BASES and "base" not in parent
    ]
    # Candidates for the odometry frame, by the most reliable criterion first.
    for choices in (
        [frame for frame in ancestors[1:] if frame == "odom" and moving_ancestors],
        [frame for frame in moving_ancestors if frame in stated],
        [frame for frame in moving_ancestors if "odom" in frame.lower()],
        [frame for frame in stated if frame == "odom"],
        stated,
        [frame for frame in parents if frame == "odom"],
        [frame for frame in parents if "odom" in frame.lower()],
        [frame for frame in base_parents if frame in moving_ancestors] or base_parents,
        [frame for frame in moving_ancestors if frame == ancestors[-1] and "base" not in frame],
        [parent for parent, _ in on_topics],  # In the map's frame: more likely a localizer's output, or ground truth.
    ):
        if choices:
            return sorted(set(choices))
    return []


def _only_odometry_frame(choices: list[str], seen: SeenFrames) -> str:
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise LocalizerError(
            f"the odometry frame could be {' or '.join(choices)}. "
            f"Choose with -p odom_frame_id:={choices[0]}, or name the topic with odom_topic. {seen}"
        )
    raise LocalizerError(
        "there is no odometry, neither on TF nor as a nav_msgs/Odometry topic that odom_source allows. Record it, "
        f"or name its frame with -p odom_frame_id:=FRAME{_SCAN_ODOMETRY_ADVICE * seen.has_laser}. {seen}"
    )


def _base_frame(tree: SeenFrames, ancestors: list[str], odom: str, stated: list[str]) -> str:
    path = tree.ancestry(ancestors[0], odom)[:-1]
    odom_children = [child for parent, child in sorted(tree.stamps) if parent == odom]
    # A frame between odometry and sensor is surely the robot's; another child of the odometry frame may not be.
    choices = (
        path[::-1]
        or [frame for frame in stated if tree.joined(frame, ancestors[0])]
        or odom_children
        or stated
        or ancestors[::-1]
    )
    usual = [frame for name in _USUAL_BASES for frame in choices if frame.rpartition("/")[2] == name]
    return (usual or [frame for frame in choices if frame in stated] or choices)[0]
