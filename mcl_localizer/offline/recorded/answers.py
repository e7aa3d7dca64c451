"""Reads where the recorded localizer put the robot at each observation.

It is given the benefit of its own delay: an observation is paired with the first correction that arrived after it.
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
from mcl_localizer.offline.bags.records import INITIAL_POSE, TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.plan.topics import BagTopics, Input
from mcl_localizer.pipeline.base.results import Result

Moment = tuple[int, float, Result]  # A result, with its number and the seconds into the run.
Deliver = Callable[[Moment, "Array | None"], None]  # It is given the recorded pose for each.

_POSES = Input("recorded poses", INITIAL_POSE, "amcl_pose")
_DELAY = 5 * 10**8  # Nanoseconds that the recorded localizer may take to answer.
_EXPIRY = 10 * 10**9  # After this long without a transform it has stopped, as tf2 would find too.
_SAME_SCAN = 5 * 10**7


class TransformAnswers:
    """From map -> odom, which is what Nav2 drove on."""

    def __init__(self, plan: Plan, deliver: Deliver) -> None:
        self._link, self._deliver = (plan.parameters.global_frame_id, plan.parameters.odom_frame_id), deliver
        self._by_laser = plan.frames.by_laser
        self.problem = ""  # Why a transform was of no use.
        self._correction: Transform | None = None
        self._waiting: deque[tuple[int, Moment]] = deque()
        self._now = self._heard = 0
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
                        self._hear(item, is_static(record.topic))
            yield record

    def _hear(self, item: Any, static: bool) -> None:
        if conversions.frame_name(item.child_frame_id) != self._link[1]:
            return
        if self._by_laser:
            self.problem = "it corrects the wheels' odometry, which is not used here. Record amcl_pose too"
            return
        try:
            correction = conversions.transform_of(item.transform.translation, item.transform.rotation)
        except LocalizerError as error:
            self.problem = str(error)
            return
        self._answer(self._now - _DELAY)
        self._correction, self._heard, self.is_static = correction, self._now, static
        self._answer(math.inf)

    def add(self, moment: Moment) -> None:
        if self._correction is not None:
            self._waiting.append((self._now, moment))
            self._answer(self._now - _DELAY)

    def finish(self) -> None:
        self._answer(math.inf)

    def _answer(self, until: float) -> None:
        while self._waiting and self._waiting[0][0] < until:
            (time, moment), pose = self._waiting.popleft(), None
            odometry = moment[2].odom_to_base
            if self._correction and odometry and (self.is_static or time - self._heard < _EXPIRY):
                pose = rigid.flatten(rigid.compose(self._correction, odometry))
            self._deliver(moment, pose)


class PoseAnswers:
    """From amcl_pose. That comes only after some travel, so the odometry carries it on, as map -> odom would."""

    is_static, problem = False, ""

    def __init__(self, name: str, poses: Iterable[tuple[int, Array]], deliver: Deliver) -> None:
        self.name, self._poses, self._deliver = name, deque(sorted(poses, key=lambda item: item[0])), deliver
        self._correction: Array | None = None
        self._last: tuple[int, Array] | None = None

    def watch(self, records: Iterable[Record]) -> Iterable[Record]:
        return records

    def add(self, moment: Moment) -> None:
        result = moment[2]
        if (odometry := result.odometry) is None or result.odom_to_base is None:  # The scans stand in, in their frame.
            return
        (before, start), self._last = self._last or (result.stamp, odometry), (result.stamp, odometry)
        while self._poses and self._poses[0][0] <= result.stamp + _SAME_SCAN:
            stamp, pose = self._poses.popleft()
            if stamp >= before - _SAME_SCAN:  # A latched one may be from long before the recording.
                share = min(max((stamp - before) / max(result.stamp - before, 1), 0.0), 1.0)
                then = se2.compose(start, share * se2.between(start, odometry))
                self._correction = se2.compose(pose, se2.invert(then))
        if self._correction is not None:
            self._deliver(moment, se2.compose(self._correction, odometry))

    def finish(self) -> None:
        pass


def answers_in(plan: Plan, ignored: Collection[str], deliver: Deliver) -> TransformAnswers | PoseAnswers:
    """Prefer a transform that is there from the start. With neither kind in sight, one may still begin later."""
    world, odom = plan.parameters.global_frame_id, plan.parameters.odom_frame_id
    if plan.frames.by_laser or not plan.seen.stamps.get((world, odom)):
        unwanted = {name.strip("/") for name in ignored}
        available = BagTopics("", [topic for topic in plan.bag.topics if topic.name[1:] not in unwanted], {})
        topics = available.candidates(_POSES, plan.sensors[0].name)
        if len(topics) == 1 and (poses := list(_poses(plan.bag.read(topics), world))):
            return PoseAnswers(topics[0].name, poses, deliver)
    return TransformAnswers(plan, deliver)


def _poses(records: Iterable[Record], frame: str) -> Iterator[tuple[int, Array]]:
    for record in records:
        if conversions.frame_name(record.message.header.frame_id) == frame:
            pose = record.message.pose.pose
            try:
                placement = conversions.transform_of(pose.position, pose.orientation)
            except LocalizerError:
                continue
            yield conversions.stamp_of(record.message), rigid.flatten(placement)
