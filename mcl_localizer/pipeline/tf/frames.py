"""Where the robot is by odometry, and where its sensors are on it."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of, transform_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import LONGEST_INTERVAL, Finding, Report
from mcl_localizer.pipeline.tf.transforms import TransformBuffer, Unavailable

_SHORTEST_WAIT = 0.2
_SCANNED = 400
_FASTEST = 20.0  # Metres a second, and half as many radians.


def is_plausible(step: Array, seconds: float, end: Array) -> bool:
    """Say whether a robot may have made this step. A long one that ends at the origin is more likely a restart."""
    metres = math.hypot(step[0], step[1])
    if metres > 0.2 and math.hypot(end[0], end[1]) < 0.4 * metres and abs(end[2]) < 0.2:
        return False
    return metres < 0.5 + 3 * abs(seconds)


class Frames:
    """Look-ups raise `Unavailable`."""

    def __init__(self, parameters: Parameters, report: Report) -> None:
        self.set_parameters(parameters)
        self.source = ""  # Of the last odometry found: tf, topic or laser.
        self._report = report
        self._tf, self._topic = TransformBuffer(), TransformBuffer()
        self._topic_child = ""
        self._chosen: tuple[int | None, Transform] = None, rigid.IDENTITY  # The last odometry, with its stamp.
        self._newest = 0, 0  # The odometry's newest stamp, and the arrival of the first unstamped message to take it.
        self._scanned: deque[tuple[int, Array]] = deque(maxlen=_SCANNED)  # Stamps and poses by scan odometry.

    def set_parameters(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.patience = max(parameters.transform_tolerance, _SHORTEST_WAIT) * 1e9  # For a transform, in nanoseconds.

    def add_transforms(self, message: Any, static: bool) -> None:
        for item in message.transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            if parent == self.parameters.global_frame_id:  # Our own output, or another localizer's.
                continue
            try:
                transform = transform_of(item.transform.translation, item.transform.rotation)
                self._tf.add(parent, child, stamp_of(item), transform, static)
            except LocalizerError as error:
                self._report(
                    Finding(
                        "bad_transform",
                        f"Rejected a transform from {parent!r} to {child!r}: {error}. Mend its publisher.",
                    )
                )

    def add_odometry(self, message: Any) -> None:
        parent = frame_name(message.header.frame_id) or self.parameters.odom_frame_id
        child = frame_name(message.child_frame_id) or self.parameters.base_frame_id
        try:
            pose = message.pose.pose
            self._topic.add(parent, child, stamp_of(message), transform_of(pose.position, pose.orientation))
            self._topic_child = child
        except LocalizerError as error:
            self._report(Finding("bad_odometry", f"Rejected an odometry message: {error}. Mend its publisher."))

    def add_scan_odometry(self, stamp: int, pose: Array) -> Transform | None:
        """Take the pose that the scans alone have led to. Return it as odom to base, if that is ours to publish."""
        self._scanned.append((stamp, pose))
        return rigid.planar(pose) if self.parameters.odom_source == "laser" else None

    def latest_stamp(self, arrival: int) -> int:
        """Return what a stamp of 0 means to tf2: the time of the newest odometry. Without any, time goes on."""
        wanted = self.parameters.odom_source
        if wanted == "laser":
            return arrival
        on_tf = 0 if wanted == "topic" else self._tf.newest_stamp(self.parameters.base_frame_id)
        on_topic = 0 if wanted == "tf" else self._topic.newest_stamp(self._topic_child)
        if (newest := max(on_tf, on_topic)) != self._newest[0]:
            self._newest = newest, arrival
        silence = arrival - self._newest[1]
        return newest + silence if newest and silence > self.patience else newest

    def odometry_stamps(self, first: int, last: int) -> list[int]:
        if self.source == "topic":
            return self._topic.stamps_between(self._topic_child, first, last)
        return self._tf.stamps_between(self.parameters.base_frame_id, first, last)

    def clear_dynamic(self) -> None:
        self._scanned.clear()
        self._tf.clear_dynamic()
        self._topic.clear_dynamic()

    def mount(self, frame: str, stamp: int) -> Transform:
        return self._tf.lookup(self.parameters.base_frame_id, frame, stamp, hold=True)

    def moves(self, frame: str) -> bool:
        """Say whether a sensor's mount is sent on /tf, and so may move."""
        return not self._tf.is_static(self.parameters.base_frame_id, frame)

    def is_off_robot(self, frame: str) -> bool:
        """Say whether a frame is the odometry's, or fixed in that."""
        odom, base = self.parameters.odom_frame_id, self.parameters.base_frame_id
        return frame != base and (frame == odom or not self._tf.rides_with(frame, base, odom))

    def from_world(self, frame: str, stamp: int) -> Transform:
        """Return the pose in the base of a frame that `is_off_robot`."""
        if self.source != "topic":
            return self.mount(frame, stamp)
        world = self._tf.lookup(self.parameters.odom_frame_id, frame, stamp, hold=True)
        return rigid.compose(rigid.invert(self._odometry(stamp, "topic")), world)

    @property
    def levels(self) -> bool:
        """Whether there is an odometry to take roll and pitch from."""
        return self.source not in ("", "laser") and self.parameters.level_by_odometry

    def orientation(self, stamp: int) -> Transform:
        """Return the base's whole rotation by odometry, if that `levels`."""
        found = self._chosen[1] if stamp == self._chosen[0] else self._odometry(stamp, self.source)
        return Transform(rigid.IDENTITY.translation, found.rotation)

    def choose_odometry(self, stamp: int, last_chance: bool) -> Transform | None:
        """Return the odometry, and set `source`. In auto, TF that is late is awaited before the topic stands in."""
        wanted = self.parameters.odom_source
        if wanted == "laser":
            self.source = wanted
            return None
        try:
            found, self.source = self._odometry(stamp, wanted), "topic" if wanted == "topic" else "tf"
        except Unavailable as error:
            if wanted != "auto" or not self._topic_child:
                raise
            overtaken = self._topic.newest_stamp(self._topic_child) > stamp - error.gap + self.patience
            if error.gap > 0 and self.source != "topic" and not last_chance and not overtaken:
                raise
            try:
                found, self.source = self._odometry(stamp, "topic"), "topic"
            except Unavailable as other:
                raise (other if other.gap and not error.gap else error) from None
        self._chosen = stamp, found
        return found

    def fall_back_on_scans(self, error: Unavailable, pause: int, last_chance: bool) -> bool:
        """Let the scans stand in, if odometry that was in use has stopped. `pause` is the time since the last scan."""
        waited = last_chance or (self.source == "laser" and error.gap > self.patience)
        if stopped := bool(self.source) and error.gap > 0 and abs(pause) < LONGEST_INTERVAL * 1e9 and waited:
            self.source = "laser"
        return stopped

    def odometry(self, stamp: int) -> Array | None:
        """Return the planar pose from the source in use, if that reaches the stamp."""
        if self.source == "laser":
            return next((pose for then, pose in self._scanned if abs(then - stamp) < 10**8), None)
        try:
            return rigid.flatten(self._odometry(stamp, self.source))
        except Unavailable:
            return None

    def sweep(self, start: Array, stamp: int, seconds: float) -> Array | None:
        """Return the step made in these seconds after a stamp, from `start`, unless the odometry has jumped."""
        if abs(seconds) < 1e-6:
            return np.zeros(3)
        if (step := self._step(start, stamp, round(seconds * 1e9))) is None:
            return None
        x, y, turn = step.tolist()
        return step if max(math.hypot(x, y), 2 * abs(turn)) <= _FASTEST * abs(seconds) else None

    def _step(self, start: Array, stamp: int, duration: int) -> Array | None:
        """Odometry seldom reaches the end of a sweep yet, so what there is gets scaled up."""
        if self.source == "laser":
            # Over two steps. The last alone would feed its error into the next scan, and the two would swing.
            if len(self._scanned) < 3:
                return None
            (then, before), (now, after) = self._scanned[-3], self._scanned[-1]
            return se2.between(before, after) * (duration / (now - then)) if now - then > abs(duration) / 3 else None
        try:
            return se2.between(start, rigid.flatten(self._odometry(stamp + duration, self.source)))
        except Unavailable as error:
            covered = duration - error.gap
        span = covered if covered / duration > 0.3 else -duration
        other = self.odometry(stamp + span)
        return None if other is None else se2.between(start, other) * (duration / span)

    def _odometry(self, stamp: int, source: str) -> Transform:
        odom, base = self.parameters.odom_frame_id, self.parameters.base_frame_id
        if source != "topic":
            return self._tf.lookup(odom, base, stamp)
        if not self._topic_child:
            raise Unavailable(f"no odometry has come on {self.parameters.odom_topic!r}")
        child = self._topic.lookup(odom, self._topic_child, stamp)
        return rigid.compose(child, self._tf.lookup(self._topic_child, base, stamp, hold=True))
