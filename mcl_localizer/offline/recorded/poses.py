"""Reads where the recorded localizer put the robot at each observation.

To allow for its latency, an observation is paired with the first map -> odom transform that arrived after it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import conversions, rigid
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import INITIAL_POSE, TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.plan.topics import BagTopics, Input
from mcl_localizer.pipeline.base.results import Result

NumberedResult = tuple[int, float, Result]  # A result, with its number and the seconds into the run.
PoseCallback = Callable[[NumberedResult, "Array | None"], None]  # Takes each result with the recorded pose for it.

_POSES = Input("recorded poses", INITIAL_POSE, "amcl_pose")
_MAX_LATENCY_NS = 5 * 10**8  # Chosen: how long after an observation the recorded localizer's transform may arrive.
_EXPIRY_NS = 10 * 10**9  # Derived: tf2's default cache time. With no transform for so long, the localizer has stopped.
_STAMP_TOLERANCE_NS = 5 * 10**7  # Chosen: stamps this close are of the same scan.


class PosesFromTransform:
    """From map -> odom, which is what Nav2 drove on."""

    def __init__(self, plan: Plan, deliver: PoseCallback) -> None:
        self._link = (plan.parameters.global_frame_id, plan.parameters.odom_frame_id)
        self._deliver = deliver
        self._by_laser = plan.frames.uses_scan_odometry
        self.problem = ""  # Why a transform was of no use.
        self._map_to_odom: Transform | None = None
        self._pending: deque[tuple[int, NumberedResult]] = deque()
        self._now = self._received_at = 0
        self.is_static = False

    @property
    def name(self) -> str:
        return " -> ".join(self._link)

    def watch(self, records: Iterable[Record]) -> Iterator[Record]:
        parents = self._link[0], f"/{self._link[0]}"
        for record in records:
            self._now = record.time
            if record.type == TRANSFORMS:
                for item in record.message.transforms:
                    if item.header.frame_id in parents:
                        self._add_transform(item, is_static(record.topic))
            yield record

    def _add_transform(self, item: Any, static: bool) -> None:
        if conversions.frame_name(item.child_frame_id) != self._link[1]:
            return
        if self._by_laser:
            self.problem = "it corrects the wheels' odometry, which is not used here. Record amcl_pose too"
            return
        try:
            map_to_odom = conversions.transform_of(item.transform.translation, item.transform.rotation)
        except LocalizerError as error:
            self.problem = str(error)
            return
        self._deliver_pending(self._now - _MAX_LATENCY_NS)
        self._map_to_odom = map_to_odom
        self._received_at = self._now
        self.is_static = static
        self._deliver_pending(math.inf)

    def add(self, numbered: NumberedResult) -> None:
        if self._map_to_odom is not None:
            self._pending.append((self._now, numbered))
            self._deliver_pending(self._now - _MAX_LATENCY_NS)

    def finish(self) -> None:
        self._deliver_pending(math.inf)

    def _deliver_pending(self, until: float) -> None:
        while self._pending and self._pending[0][0] < until:
            time, numbered = self._pending.popleft()
            pose = None
            odometry = numbered[2].odom_to_base
            if self._map_to_odom and odometry and (self.is_static or time - self._received_at < _EXPIRY_NS):
                pose = rigid.flatten(rigid.compose(self._map_to_odom, odometry))
            self._deliver(numbered, pose)


class PosesFromTopic:
    """From amcl_pose. That comes only after some travel, so it is propagated by odometry, as map -> odom would be."""

    is_static, problem = False, ""

    def __init__(self, name: str, poses: Iterable[tuple[int, Array]], deliver: PoseCallback) -> None:
        self.name = name
        self._poses = deque(sorted(poses, key=lambda item: item[0]))
        self._deliver = deliver
        self._map_to_odom: Array | None = None
        self._last: tuple[int, Array] | None = None

    def watch(self, records: Iterable[Record]) -> Iterable[Record]:
        return records

    def add(self, numbered: NumberedResult) -> None:
        result = numbered[2]
        # Scan odometry has a frame of its own.
        if (odometry := result.odometry) is None or result.odom_to_base is None:
            return
        before, start = self._last or (result.stamp, odometry)
        self._last = (result.stamp, odometry)
        while self._poses and self._poses[0][0] <= result.stamp + _STAMP_TOLERANCE_NS:
            stamp, pose = self._poses.popleft()
            if stamp >= before - _STAMP_TOLERANCE_NS:  # A latched one may be from long before the recording.
                share = min(max((stamp - before) / max(result.stamp - before, 1), 0.0), 1.0)
                odometry_at_stamp = se2.compose(start, share * se2.between(start, odometry))
                self._map_to_odom = se2.compose(pose, se2.invert(odometry_at_stamp))
        if self._map_to_odom is not None:
            self._deliver(numbered, se2.compose(self._map_to_odom, odometry))

    def finish(self) -> None:
        pass


def find_recorded_poses(
    plan: Plan, ignored: Collection[str], deliver: PoseCallback
) -> PosesFromTransform | PosesFromTopic:
    """Prefer map -> odom if it is there from the start, then amcl_pose. With neither, wait for a late transform."""
    world, odom = plan.parameters.global_frame_id, plan.parameters.odom_frame_id
    if plan.frames.uses_scan_odometry or not plan.seen.stamps.get((world, odom)):
        topics = _pose_topics(plan, ignored)
        if len(topics) == 1 and (poses := list(_poses(plan.bag.read(topics), world))):
            return PosesFromTopic(topics[0].name, poses, deliver)
    return PosesFromTransform(plan, deliver)


def has_recorded_poses(plan: Plan, ignored: Collection[str]) -> bool:
    """Say whether the bag begins with a map -> odom that can be used, or has amcl_pose."""
    link = plan.parameters.global_frame_id, plan.parameters.odom_frame_id
    on_tf = link in plan.seen.stamps and not plan.frames.uses_scan_odometry
    return on_tf or len(_pose_topics(plan, ignored)) == 1


def _pose_topics(plan: Plan, ignored: Collection[str]) -> list[Topic]:
    unwanted = {name.strip("/") for name in ignored}
    available = BagTopics("", [topic for topic in plan.bag.topics if topic.name[1:] not in unwanted], {})
    return available.candidates(_POSES, plan.sensors[0].name)


def _poses(records: Iterable[Record], frame: str) -> Iterator[tuple[int, Array]]:
    for record in records:
        if conversions.frame_name(record.message.header.frame_id) == frame:
            pose = record.message.pose.pose
            try:
                placement = conversions.transform_of(pose.position, pose.orientation)
            except LocalizerError:
                continue
            yield conversions.stamp_of(record.message), rigid.flatten(placement)
