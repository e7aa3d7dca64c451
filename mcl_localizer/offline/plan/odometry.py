"""Where a replay takes its odometry from: TF, a topic, or scan matching."""

from __future__ import annotations

import enum
from typing import NamedTuple

from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import LASERS
from mcl_localizer.offline.plan.choices import Choices
from mcl_localizer.offline.plan.frame_search import FrameSearch
from mcl_localizer.offline.plan.frames import RobotFrames, SeenFrames
from mcl_localizer.offline.plan.time_range import SECOND_NS
from mcl_localizer.offline.plan.topics import ODOMETRY_INPUT, BagTopics
from mcl_localizer.pipeline.base.findings import Finding

_END_WINDOW_NS = 3 * SECOND_NS  # Chosen: how much of the range's end is read, to see whether TF has odometry there.


class TfFault(enum.Enum):
    """How the odometry on TF is worse than that on its topic. Each value completes "The odometry on TF ..."."""

    STATIC = "is a static transform"
    STARTS_LATE = "starts late"
    STOPS_EARLY = "stops early"


class MissingFrames(LocalizerError):
    """No transforms connect odometry, base and sensor. `reason` says so without the bag's name and topics."""

    def __init__(self, message: str, reason: str) -> None:
        super().__init__(message)
        self.reason = reason


class OdometrySource(NamedTuple):
    frames: RobotFrames
    topics: list[Topic]  # The odometry topic, or none if TF or scan matching is used.
    tf_fault: TfFault | None


def choose_odometry(
    available: BagTopics, search: FrameSearch, tf_topics: list[Topic], automatic: bool, choices: Choices
) -> OdometrySource:
    """Identify the frames and the source of the odometry. `automatic` says that odom_source is auto."""
    named = available.named
    near = search.sensors[0].name
    _, names = available.names(ODOMETRY_INPUT)
    if named.get("odom_source") == "laser" and not any(topic.type in LASERS for topic in search.sensors):
        raise available.refusal("has no scans or clouds in use, which odom_source: laser needs")
    # Parameter files repeat the usual name even for robots whose odometry is only on TF.
    optional = named.get("odom_source") in ("tf", "laser") or named.get("odom_topic") == ODOMETRY_INPUT.usual_name
    absent = optional and not any(topic.name in names for topic in available.topics)
    candidates = [] if absent else available.candidates(ODOMETRY_INPUT, near)
    try:
        frames = search.run(named, tf_topics + candidates)
    except LocalizerError as error:
        hint = f" It has no {names[0]}, which odom_topic names." if absent and names else ""
        problem = f"cannot be replayed: {error}{hint}"
        message = f"{available.source} {problem}" if candidates else str(available.refusal(problem.rstrip(".")))
        raise MissingFrames(message, str(error)) from error
    if frames is None:
        raise LocalizerError(
            f"{available.source} has no message on {near} that can be read in this time range. "
            "Check --start and --end, or name another topic."
        )

    topics = [topic for topic in candidates if topic.name in frames.odometry_topics]
    tf_fault = _tf_fault(search, frames, topics[0], tf_topics) if automatic and len(topics) == 1 else None
    if tf_fault:  # With odom_source auto, the pipeline would prefer TF even so.
        choices.note("bag_odometry_on_tf", f"The odometry on TF {tf_fault.value}, so {topics[0].name} stands in.")
        choices.settings["odom_source"] = "topic"
    elif frames.on_tf:
        topics = []  # TF is used, so the topic need not be decoded.
    if len(topics) > 1:
        raise available.several(ODOMETRY_INPUT, topics)

    choices.settings.update(odom_frame_id=frames.odom, base_frame_id=frames.base)
    source = topics[0].name if topics else "TF"
    if topics:
        choices.settings["odom_topic"] = source
    elif names and not optional:
        source += f" (for {names[0]}, add -p odom_source:=topic)"
    if frames.uses_scan_odometry:
        _choose_scan_odometry(search.seen, frames.base, automatic, choices)
    else:
        choices.note("bag_odometry", f"Using odometry {frames.odom} -> {frames.base} from {source}.")
    return OdometrySource(frames, topics, tf_fault)


def _choose_scan_odometry(seen: SeenFrames, base: str, automatic: bool, choices: Choices) -> None:
    choices.settings["odom_source"] = "laser"
    if any(base in frames for frames in seen.sensors.values()) and not seen.ancestry(base)[1:]:
        choices.note("bag_base", f"No transform places {base!r} on a robot, so the poses are of that frame.")
    if not automatic:
        choices.note("bag_odometry", f"Taking the motion of {base} from the scans alone.")
        return
    message = (
        f"In this bag there is no odometry, so the motion of {base} is taken from the scans alone. If the robot "
        "has odometry, record /tf or /odom too. If not, set odom_source to laser: the node does not choose that."
    )
    choices.findings.append(Finding("bag_odometry", message))


def _tf_fault(search: FrameSearch, frames: RobotFrames, topic: Topic, tf_topics: list[Topic]) -> TfFault | None:
    """Compare TF at the start of the time range with TF at its end, if the odometry `topic` is still sent there."""
    if not frames.on_tf and search.seen.ancestry(frames.base, frames.odom):
        return TfFault.STATIC
    at_end = SeenFrames()
    for record in search.time_range.read_end([topic, *tf_topics], _END_WINDOW_NS):
        at_end.add(record)
    odom_children = [child for parent, child in at_end.stamps if parent == frames.odom]
    on_tf_at_end = any(search.seen.joined(child, frames.base) for child in odom_children)
    if not at_end.odometry or frames.on_tf == on_tf_at_end:
        return None
    return TfFault.STOPS_EARLY if frames.on_tf else TfFault.STARTS_LATE
