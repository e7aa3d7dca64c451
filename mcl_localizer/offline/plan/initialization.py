"""Which of a bag's maps, masks and initial poses a replay starts from."""

from __future__ import annotations

from typing import NamedTuple

from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import MASK, Record
from mcl_localizer.offline.plan.choices import Choices
from mcl_localizer.offline.plan.time_range import TimeRange
from mcl_localizer.offline.plan.topics import INITIAL_POSE_INPUT, MAP_INPUT, MASK_INPUT, BagTopics


class RecordedMap(NamedTuple):
    topics: list[Topic]
    initial: Record  # The map that holds at the start of the time range.
    global_frame: str


def choose_map(
    available: BagTopics, time_range: TimeRange, near: str, global_frame: str, choices: Choices
) -> RecordedMap:
    """Return the map of the robot with the topic `near`. Its frame replaces a `global_frame` that was not named."""
    topics = available.choose(MAP_INPUT, near)
    initial = None
    for record in time_range.bag.read(topics):  # A recorder may find the latched map only after the first scans.
        if initial and record.time > time_range.start:
            break
        initial = record
    if initial is None:
        raise available.refusal("holds no map, so give one with --map MAP.yaml")
    if "global_frame_id" not in available.named:
        global_frame = frame_name(initial.message.header.frame_id) or global_frame
        choices.settings["global_frame_id"] = global_frame
    choices.note("bag_map", f"Using the map from {initial.topic}.")
    return RecordedMap(topics, initial, global_frame)


def choose_mask(available: BagTopics, time_range: TimeRange) -> tuple[list[Topic], list[Record]]:
    """Return the mask's topic if one is named, and the mask that holds at the start of the time range, if any."""
    topics = available.candidates(MASK_INPUT) if available.names(MASK_INPUT)[1] else []
    initial: list[Record] = []
    for record in time_range.bag.read(topics) if topics else ():
        if record.time > time_range.start:
            break
        initial = [record._replace(type=MASK)]
    return topics, initial


def choose_initial_poses(available: BagTopics, near: str, wanted: bool, choices: Choices) -> list[Topic]:
    """Return the initial pose topic of the robot with the topic `near`, if it has exactly one and that is wanted."""
    topics = available.candidates(INITIAL_POSE_INPUT, near)
    if len(topics) != 1:
        return []
    name = topics[0].name
    if wanted:
        choices.note("bag_initial_poses", f"Using initial poses from {name}; --ignore-topic {name} leaves them out.")
        return topics
    choices.note("bag_initial_poses", f"Ignoring the initial poses on {name}, since one was given.")
    return []
