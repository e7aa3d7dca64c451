"""How to replay a bag: what the user named, completed from what the bag holds."""

from __future__ import annotations

import contextlib
import enum
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.features import load_landmarks
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.offline.bags.bag import Bag, Topic
from mcl_localizer.offline.bags.records import CLOUD, LASERS, RANGE, TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.frames import Link, RobotFrames, SeenFrames, choose_frames, link_of
from mcl_localizer.offline.plan.sensors import choose_brightness, choose_sensors
from mcl_localizer.offline.plan.topics import INITIAL_POSE_INPUT, MAP_INPUT, ODOMETRY_INPUT, TRANSFORM_INPUTS, BagTopics
from mcl_localizer.parameters import read_settings
from mcl_localizer.pipeline.base.findings import Finding

_SECOND = 10**9
_MARGIN = 2 * _SECOND  # Odometry is read this far outside the time range, to place the first and last scans.
_LOOK_STEP, _LOOK_LIMIT = 3 * _SECOND, 120 * _SECOND


class TfFault(enum.Enum):
    """How the odometry on TF is worse than that on its topic."""

    STATIC = enum.auto()
    STARTS_LATE = enum.auto()
    STOPS_EARLY = enum.auto()


_TF_FAULTS = {
    TfFault.STATIC: "is a static transform",
    TfFault.STARTS_LATE: "starts late",
    TfFault.STOPS_EARLY: "stops early",
}


class MissingFrames(LocalizerError):
    """The bag's transforms do not place the sensor. `reason` says so without the bag's name and topics."""

    def __init__(self, message: str, reason: str) -> None:
        super().__init__(message)
        self.reason = reason


class Plan:
    """The topics, frames and time range of a replay. Making one seldom reads more than the bag's start.

    `settings` are those that the user gave, and are never overridden. `parameters` adds what was chosen, and `findings`
    says so. `start` and `end` are seconds into the recording. With `wants_map` the bag's map is used if it has one,
    and with `needs_map` it must have one.
    """

    def __init__(
        self,
        bag: Bag,
        settings: Mapping[str, object],
        *,
        wants_map: bool = False,
        needs_map: bool = False,
        needs_start: bool = True,
        start: float = 0.0,
        end: float = math.inf,
        namespace: str = "",
        ignored: Collection[str] = (),
    ) -> None:
        self.bag = bag
        self.findings: list[Finding] = []
        self.start, self.end = _time_range(bag, start, end)
        given, _ = read_settings(settings)
        named = {name: getattr(given, name) for name in settings if hasattr(given, name)}
        self._bag_topics = available = _bag_topics(bag, named, namespace, ignored)
        ids = load_landmarks(given.landmarks_file).ids if given.landmarks_file else ()
        self._tags = set(filter(None, ids))
        needs_map = needs_map or (wants_map and bool(available.candidates(MAP_INPUT)))
        mapless = needs_map and bool(ids or given.ceiling_file) and not available.candidates(MAP_INPUT)
        self.sensors = choose_sensors(available, ids, not mapless, self._note)
        near = self.sensors[0].name
        self._chosen: dict[str, object] = {}
        self._auto = given.odom_source == "auto"  # Named or not, it leaves the choice to us.
        if ranges := [topic.name for topic in self.sensors if topic.type == RANGE]:
            self._chosen["sonar_topics"] = ranges
        if clouds := [topic.name for topic in self.sensors if topic.type == CLOUD]:
            self._chosen["cloud_topic"] = clouds[0]
        self._global_frame = frame_name(given.global_frame_id)
        self._latched: list[Record] = []
        self._others = self._choose_map(available, near) if needs_map and not mapless else []
        self._others += self._choose_initial_poses(available, near, needs_start)
        transforms = [topic for kind in TRANSFORM_INPUTS for topic in available.choose(kind, near)]
        static = self._static_transforms([topic for topic in transforms if is_static(topic.name)])
        self._motion = transforms + self._choose_motion(available, transforms, static)
        sent_once = self._never_updated(self.frames.sent_once, transforms)
        self._unwanted = self.frames.second_parents | sent_once
        self._latched += [
            *map(self._without_unwanted_links, static),
            *map(self._as_static, sorted(sent_once)),
        ]
        settings = {name: value for name, value in settings.items() if name != "odom_source" or not self._auto}
        self.parameters, _ = read_settings({**self._chosen, **settings})

    def add_brightness(self) -> Topic:
        """Read the ceiling's brightness too, though there is no image of it to localize with."""
        self._others += choose_brightness(self._bag_topics, self._note)
        return self._others[-1]

    def records(self) -> Iterator[Record]:
        """Yield what the localizer needs, after the static transforms and the map that hold at the start."""
        motion = {topic.name for topic in self._motion}
        yield from self._latched
        preloaded = {(record.topic, record.time) for record in self._latched if record.type != TRANSFORMS}
        topics = self.sensors + self._motion + self._others
        for record in self.bag.read(topics, max(0, self.start - _MARGIN), self.end + _MARGIN):
            if record.type == TRANSFORMS:
                yield self._without_unwanted_links(record)
            elif record.topic in motion or (
                self.start <= record.time <= self.end and (record.topic, record.time) not in preloaded
            ):
                yield record

    def _without_unwanted_links(self, record: Record) -> Record:
        """The pipeline itself ignores transforms from the map frame."""
        if not self._unwanted:
            return record
        kept = [transform for transform in record.message.transforms if link_of(transform) not in self._unwanted]
        return record._replace(message=SimpleNamespace(transforms=kept))

    def _note(self, code: str, message: str) -> None:
        self.findings.append(Finding(code, message, "info"))

    def _choose_map(self, available: BagTopics, near: str) -> list[Topic]:
        topics = available.choose(MAP_INPUT, near)
        first = None
        for record in self.bag.read(topics):  # A recorder may find the latched map only after the first scans.
            if first and record.time > self.start:
                break
            first = record
        if first is None:
            raise available.refusal("holds no map, so give one with --map MAP.yaml")
        if "global_frame_id" not in available.named:
            self._global_frame = frame_name(first.message.header.frame_id) or self._global_frame
            self._chosen["global_frame_id"] = self._global_frame
        self._latched.append(first)
        self._note("bag_map", f"Using the map from {first.topic}.")
        return topics

    def _choose_initial_poses(self, available: BagTopics, near: str, wanted: bool) -> list[Topic]:
        topics = available.candidates(INITIAL_POSE_INPUT, near)
        if len(topics) != 1:
            return []
        name = topics[0].name
        if wanted:
            self._note("bag_initial_poses", f"Using initial poses from {name}; --ignore-topic {name} leaves them out.")
            return topics
        self._note("bag_initial_poses", f"Ignoring the initial poses on {name}, since one was given.")
        return []

    def _static_transforms(self, topics: list[Topic]) -> list[Record]:
        """Return each frame's static transform as of the start, or else its first, however late that was recorded."""
        current: dict[str, Record] = {}
        for record in self.bag.read(topics):
            for transform in record.message.transforms:
                child = link_of(transform)[1]
                if child not in current or record.time <= self.start:
                    current[child] = record._replace(message=SimpleNamespace(transforms=[transform]))
        return list(current.values())

    def _never_updated(self, links: set[Link], transforms: list[Topic]) -> set[Link]:
        """Return those of the links that keep their first value to the end, however long the pause after it."""

        def value(transform: Any) -> list[float]:
            shift, turn = transform.transform.translation, transform.transform.rotation
            return [shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w]

        first = {link: value(self.seen.samples[link]) for link in links}
        topics = [topic for topic in transforms if first and not is_static(topic.name)]
        for record in self.bag.read(topics, max(0, self.start - _MARGIN), self.end + _MARGIN):
            for transform in record.message.transforms:
                if (link := link_of(transform)) in first and value(transform) != first[link]:
                    del first[link]
            if not first:
                break
        return set(first)

    def _as_static(self, link: Link) -> Record:
        self._note("bag_mount_sent_once", f"Taking {' -> '.join(link)} as static, since it is not updated.")
        return Record(self.start, "/tf_static", TRANSFORMS, SimpleNamespace(transforms=[self.seen.samples[link]]))

    def _choose_motion(self, available: BagTopics, transforms: list[Topic], static: list[Record]) -> list[Topic]:
        """Settle the frames, and return the odometry topic if it is needed."""
        named, near = available.named, self.sensors[0].name
        _, names = available.names(ODOMETRY_INPUT)
        if named.get("odom_source") == "laser" and not any(topic.type in LASERS for topic in self.sensors):
            raise available.refusal("has no scans or clouds in use, which odom_source: laser needs")
        # Parameter files repeat the usual name even for robots whose odometry is only on TF.
        optional = named.get("odom_source") in ("tf", "laser") or named.get("odom_topic") == ODOMETRY_INPUT.usual_name
        absent = optional and not any(topic.name in names for topic in available.topics)
        candidates = [] if absent else available.candidates(ODOMETRY_INPUT, near)
        try:
            frames = self._find_frames(named, transforms + candidates, static)
        except LocalizerError as error:
            hint = f" It has no {names[0]}, which odom_topic names." if absent and names else ""
            problem = f"cannot be replayed: {error}{hint}"
            message = f"{self.bag.path} {problem}" if candidates else str(available.refusal(problem.rstrip(".")))
            raise MissingFrames(message, str(error)) from error
        if frames is None:
            raise LocalizerError(
                f"{self.bag.path} has no message on {near} that can be read in this time range. "
                "Check --start and --end, or name another topic."
            )
        self.frames = frames
        topics = [topic for topic in candidates if topic.name in frames.odometry_topics]
        self.tf_fault = self._tf_fault(topics[0], transforms) if self._auto and len(topics) == 1 else None
        if self.tf_fault:  # Left to itself, the pipeline takes whatever TF has.
            fault = _TF_FAULTS[self.tf_fault]
            self._note("bag_odometry_on_tf", f"The odometry on TF {fault}, so {topics[0].name} stands in.")
            self._chosen["odom_source"] = "topic"
        elif frames.on_tf:
            topics = []  # Decoding it would be wasted.
        if len(topics) > 1:
            raise available.several(ODOMETRY_INPUT, topics)
        self._chosen.update(odom_frame_id=frames.odom, base_frame_id=frames.base)
        source = topics[0].name if topics else "TF"
        if topics:
            self._chosen["odom_topic"] = source
        elif names and not optional:
            source += f" (for {names[0]}, add -p odom_source:=topic)"
        if frames.by_laser:
            self._choose_laser_odometry()
        else:
            self._note("bag_odometry", f"Using odometry {frames.odom} -> {frames.base} from {source}.")
        for parent, child in sorted(self.seen.stamps):
            if parent == self._global_frame or (parent, child) in frames.second_parents:
                self._note(
                    "bag_recorded_localization", f"The recorded transform {parent} -> {child} has no say in the poses."
                )
        return topics

    def _choose_laser_odometry(self) -> None:
        self._chosen["odom_source"] = "laser"
        base = self.frames.base
        if any(base in frames for frames in self.seen.sensors.values()) and not self.seen.ancestry(base)[1:]:
            self._note("bag_base", f"No transform places {base!r} on a robot, so the poses are of that frame.")
        if not self._auto:
            self._note("bag_odometry", f"Taking the motion of {base} from the scans alone.")
            return
        message = (
            f"In this bag there is no odometry, so the motion of {base} is taken from the scans alone. If the robot "
            "has odometry, record /tf or /odom too. If not, set odom_source to laser: the node does not choose that."
        )
        self.findings.append(Finding("bag_odometry", message))

    def _tf_fault(self, topic: Topic, transforms: list[Topic]) -> TfFault | None:
        frames, ending = self.frames, SeenFrames()
        if not frames.on_tf and self.seen.ancestry(frames.base, frames.odom):
            return TfFault.STATIC
        for record in self.bag.read([topic, *transforms], max(0, self.end - _LOOK_STEP), self.end + _MARGIN):
            ending.add(record)
        carried = [child for parent, child in ending.stamps if parent == frames.odom]
        if not ending.odometry or frames.on_tf == any(self.seen.joined(child, frames.base) for child in carried):
            return None
        return TfFault.STOPS_EARLY if frames.on_tf else TfFault.STARTS_LATE

    def _find_frames(self, named: Mapping[str, Any], topics: list[Topic], static: list[Record]) -> RobotFrames | None:
        """Read until the frames are clear, which takes several steps if publishers start late. None: no observation."""
        self.seen = seen = SeenFrames()
        for record in static:
            seen.add(record)
        first = due = None
        # With no topic that could bring it, there is no odometry to wait for.
        limit = _LOOK_LIMIT if any(not is_static(topic.name) for topic in topics) else 0
        for record in self.bag.read(self.sensors + topics, max(0, self.start - _MARGIN), self.end + _MARGIN):
            seen.add(record, self._tags, self._global_frame)
            if first is None and record.topic in seen.sensors and self.start <= record.time <= self.end:
                first, due = record.time, record.time + _LOOK_STEP
            if first is not None and due is not None and record.time >= due:
                if record.time > first + limit:
                    break
                with contextlib.suppress(LocalizerError):
                    return choose_frames(seen, named, self._global_frame, final=False)
                due = record.time + _LOOK_STEP
        if first is None and self.sensors[0].type == TRANSFORMS:
            listed = ", ".join(sorted(self._tags)[:5])
            raise LocalizerError(f"no tag of landmarks_file ({listed}) is seen. An id must be the tag's frame. {seen}")
        return None if first is None else choose_frames(seen, named, self._global_frame, final=True)


def _time_range(bag: Bag, start: float, end: float) -> tuple[int, int]:
    length = (bag.end - bag.start) / _SECOND
    if not 0 <= start <= length or not start < end:
        raise LocalizerError(
            f"--start {start:g} to --end {end:g} is not a part of {bag.path}. Both count seconds from its beginning, "
            f"and it lasts {length:.1f} s."
        )
    return bag.start + round(start * _SECOND), bag.end if end >= length else bag.start + round(end * _SECOND)


def _bag_topics(bag: Bag, named: Mapping[str, object], namespace: str, ignored: Collection[str]) -> BagTopics:
    available = BagTopics(str(bag.path), bag.topics, named, namespace)
    names = {"/" + name.strip("/") for name in ignored}
    if unknown := names - {topic.name for topic in bag.topics}:
        raise available.refusal(f"has no topic {', '.join(sorted(unknown))}, which --ignore-topic names")
    return replace(available, topics=[topic for topic in bag.topics if topic.name not in names])
