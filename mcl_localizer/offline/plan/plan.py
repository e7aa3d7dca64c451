"""How to replay a bag: what the user named, completed from what the bag holds."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.files.features import load_landmarks
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.offline.bags.bag import Bag, Topic
from mcl_localizer.offline.bags.records import CLOUD, LASERS, MASK, RANGE, TRANSFORMS, Record
from mcl_localizer.offline.plan.choices import Choices
from mcl_localizer.offline.plan.frame_search import FrameSearch
from mcl_localizer.offline.plan.initialization import choose_initial_poses, choose_map, choose_mask
from mcl_localizer.offline.plan.mounts import mount_findings
from mcl_localizer.offline.plan.odometry import choose_odometry
from mcl_localizer.offline.plan.sensors import choose_brightness, choose_sensors
from mcl_localizer.offline.plan.time_range import choose_time_range
from mcl_localizer.offline.plan.topics import MAP_INPUT, TRANSFORM_INPUTS, available_topics
from mcl_localizer.offline.plan.transforms import as_static, never_updated, static_transforms, without_links
from mcl_localizer.parameters import read_settings


class Plan:
    """The topics, frames and time range of a replay. Making one seldom reads more than the bag's start.

    `settings` are those that the user gave, and are never overridden. `parameters` adds what was chosen, and `findings`
    says so. The arguments `start` and `end` are seconds into the recording; the attributes are times of recording, in
    nanoseconds. With `wants_map` the bag's map is used if it has one, and with `needs_map` it must have one. With
    `needs_start` the bag's initial poses are used. `landmarks` stand in for the file that the settings name.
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
        landmarks: Landmarks | None = None,
    ) -> None:
        self.bag = bag
        self._choices = choices = Choices()
        self.findings = choices.findings
        self._time_range = time_range = choose_time_range(bag, start, end)
        self.start = time_range.start
        self.end = time_range.end
        given, _ = read_settings(settings)
        named = {name: getattr(given, name) for name in settings if hasattr(given, name)}
        available = available_topics(bag, named, namespace, ignored)
        self._mask_topics, initial_mask = choose_mask(available, time_range)
        others = [topic for topic in available.topics if topic not in self._mask_topics]  # So that it is no map.
        self._available = available = replace(available, topics=others)

        # Sensors. Landmarks and the ceiling need no occupancy map.
        ids = (landmarks or load_landmarks(given.landmarks_file)).ids if given.landmarks_file else ()
        needs_map = needs_map or (wants_map and bool(available.candidates(MAP_INPUT)))
        mapless = needs_map and bool(ids or given.ceiling_file) and not available.candidates(MAP_INPUT)
        self.sensors = choose_sensors(available, ids, not mapless, choices.note)
        near = self.sensors[0].name  # Other topics are looked for in its namespace first.
        if ranges := [topic.name for topic in self.sensors if topic.type == RANGE]:
            choices.settings["sonar_topics"] = ranges
        if clouds := [topic.name for topic in self.sensors if topic.type == CLOUD]:
            choices.settings["cloud_topic"] = clouds[0]

        # Map and initial poses.
        global_frame = frame_name(given.global_frame_id)
        self._latched: list[Record] = []  # Replayed before all else.
        self._other_topics: list[Topic] = []
        if needs_map and not mapless:
            recorded_map = choose_map(available, time_range, near, global_frame, choices)
            global_frame = recorded_map.global_frame
            self._latched.append(recorded_map.initial)
            self._other_topics += recorded_map.topics
        self._latched += initial_mask
        self._other_topics += self._mask_topics
        self._other_topics += choose_initial_poses(available, near, needs_start, choices)

        # Frames and odometry.
        tf_topics = [topic for kind in TRANSFORM_INPUTS for topic in available.choose(kind, near)]
        static = static_transforms(time_range, tf_topics)
        search = FrameSearch(time_range, self.sensors, set(filter(None, ids)), global_frame, static)
        automatic = given.odom_source == "auto"  # Even if the user named it, auto leaves the choice open.
        odometry = choose_odometry(available, search, tf_topics, automatic, choices)
        self.seen = search.seen
        self.frames = odometry.frames
        self.tf_fault = odometry.tf_fault
        self._motion_topics = tf_topics + odometry.topics
        self._prepare_transforms(tf_topics, static, global_frame)

        settings = {name: value for name, value in settings.items() if name != "odom_source" or not automatic}
        self.parameters, _ = read_settings({**choices.settings, **settings})
        lasers = [self.seen.sensors.get(topic.name, set()) for topic in self.sensors if topic.type in LASERS]
        self.findings += mount_findings(set().union(*lasers), self.parameters)

    def add_brightness(self) -> Topic:
        """Read the ceiling's brightness too, though there is no image of it to localize with."""
        self._other_topics += choose_brightness(self._available, self._choices.note)
        return self._other_topics[-1]

    def records(self) -> Iterator[Record]:
        """Yield what the localizer needs, after the static transforms and the map that hold at the start."""
        motion = {topic.name for topic in self._motion_topics}
        masks = {topic.name for topic in self._mask_topics}
        yield from self._latched
        preloaded = {(record.topic, record.time) for record in self._latched if record.type != TRANSFORMS}
        for record in self._time_range.read_with_margin(self.sensors + self._motion_topics + self._other_topics):
            if record.type == TRANSFORMS:
                yield without_links(record, self._dropped_links)
            elif record.topic in motion or (
                record.time in self._time_range and (record.topic, record.time) not in preloaded
            ):
                yield record._replace(type=MASK) if record.topic in masks else record

    def _prepare_transforms(self, tf_topics: list[Topic], static: list[Record], global_frame: str) -> None:
        """Latch the static transforms, and drop second parents. The pipeline itself ignores those from the map."""
        for parent, child in sorted(self.seen.stamps):
            if parent == global_frame or (parent, child) in self.frames.second_parents:
                message = f"The recorded transform {parent} -> {child} has no say in the poses."
                self._choices.note("bag_recorded_localization", message)
        first_transforms = {link: self.seen.samples[link] for link in self.frames.sent_once}
        constant_mounts = never_updated(self._time_range, tf_topics, first_transforms)
        self._dropped_links = self.frames.second_parents | constant_mounts
        self._latched += [without_links(record, self._dropped_links) for record in static]
        for link in sorted(constant_mounts):
            self._choices.note("bag_mount_sent_once", f"Taking {' -> '.join(link)} as static, since it is not updated.")
            self._latched.append(as_static(first_transforms[link], self.start))
