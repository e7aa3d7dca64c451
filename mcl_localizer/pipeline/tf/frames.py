"""Looks up the base's pose in the odometry frame and the sensors' poses in the base frame. Stamps are nanoseconds."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import frame_name, stamp_of, transform_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.clock import LONGEST_INTERVAL
from mcl_localizer.pipeline.base.findings import Finding, Report
from mcl_localizer.pipeline.tf.transforms import TransformBuffer, TransformUnavailable

_MIN_TRANSFORM_WAIT_S = 0.2  # Chosen: applies if transform_tolerance is smaller.
_SCAN_ODOMETRY_POSES = 400  # Chosen: the length of the history.
_MAX_SPEED_M_PER_S = 20.0  # Chosen: faster motion is an odometry jump. The limit in rad/s is half of this.


def is_plausible(step: Array, seconds: float, end: Array) -> bool:
    """Return whether an odometry step is plausible. A long one that ends near the origin suggests a restart."""
    metres = math.hypot(step.item(0), step.item(1))
    if metres > 0.2 and math.hypot(end[0], end[1]) < 0.4 * metres and abs(end[2]) < 0.2:
        return False
    return metres < 0.5 + 3 * abs(seconds)


class Frames:
    """Buffers TF and the odometry topic, and selects the odometry source. Look-ups raise `TransformUnavailable`."""

    def __init__(self, parameters: Parameters, report: Report) -> None:
        self.set_parameters(parameters)
        self.source = ""  # The odometry source in use: "tf", "topic" or "laser". Empty before the first look-up.
        self.wheels_are_coarse = False  # Their pose is held for longer than a sweep.
        self._report = report
        self._tf = TransformBuffer()
        self._topic = TransformBuffer()
        self._topic_child = ""
        self._last_odometry: tuple[int | None, Transform] = None, rigid.IDENTITY  # The last odometry, with its stamp.
        # The newest odometry stamp, and the arrival time of the first unstamped message that was given it.
        self._newest = 0, 0
        # Stamps and poses by scan odometry.
        self._scan_odometry: deque[tuple[int, Array]] = deque(maxlen=_SCAN_ODOMETRY_POSES)

    def set_parameters(self, parameters: Parameters) -> None:
        self.parameters = parameters
        # How long to wait for a transform, in nanoseconds.
        self.patience = max(parameters.transform_tolerance, _MIN_TRANSFORM_WAIT_S) * 1e9

    def add_transforms(self, message: Any, static: bool) -> None:
        for item in message.transforms:
            parent = frame_name(item.header.frame_id)
            child = frame_name(item.child_frame_id)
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
        """Store a pose from scan odometry. Return it as odom -> base if this node publishes that transform."""
        self._scan_odometry.append((stamp, pose))
        return rigid.planar(pose) if self.parameters.odom_source == "laser" else None

    def latest_stamp(self, arrival: int) -> int:
        """Resolve a stamp of 0 as tf2 does, to the newest odometry's. If that stalls, advance with arrival time."""
        wanted = self.parameters.odom_source
        if wanted == "laser":
            return arrival
        on_tf = 0 if wanted == "topic" else self._tf.newest_stamp(self.parameters.base_frame_id)
        on_topic = 0 if wanted == "tf" else self._topic.newest_stamp(self._topic_child)
        if (newest := max(on_tf, on_topic)) != self._newest[0]:
            self._newest = newest, arrival
        odometry_age = arrival - self._newest[1]
        return newest + odometry_age if newest and odometry_age > self.patience else newest

    def received_stamp(self, source: str) -> int | None:
        """Return the stamp of the odometry that came last on "tf" or on the "topic"."""
        if source == "tf":
            return self._tf.received_stamp(self.parameters.odom_frame_id, self.parameters.base_frame_id)
        return self._topic.received_stamp(self.parameters.odom_frame_id, self._topic_child)

    def newest_odometry_stamp(self) -> int | None:
        """Return the stamp of the wheel odometry that came last, if that is in use."""
        return self.received_stamp(self.source) if self.source in ("tf", "topic") else None

    def newest_odometry(self) -> Transform | None:
        """Return odom -> base at that stamp."""
        if (stamp := self.newest_odometry_stamp()) is None:
            return None
        try:
            return self._odometry(stamp, self.source)
        except TransformUnavailable:
            return None

    def odometry_stamps(self, first: int, last: int) -> list[int]:
        if self.source == "topic":
            return self._topic.stamps_between(self._topic_child, first, last)
        return self._tf.stamps_between(self.parameters.base_frame_id, first, last)

    def clear_dynamic(self) -> None:
        self._scan_odometry.clear()
        self._tf.clear_dynamic()
        self._topic.clear_dynamic()

    def mount(self, frame: str, stamp: int) -> Transform:
        return self._tf.lookup(self.parameters.base_frame_id, frame, stamp, hold=True)

    def moves(self, frame: str) -> bool:
        """Return whether a sensor's mount is published on /tf, and so may move."""
        return not self._tf.is_static(self.parameters.base_frame_id, frame)

    def is_world_fixed(self, frame: str) -> bool:
        """Return whether a frame is the odometry frame, or fixed in it."""
        odom, base = self.parameters.odom_frame_id, self.parameters.base_frame_id
        return frame != base and (frame == odom or not self._tf.moves_with(frame, base, odom))

    def fixed_frame_in_base(self, frame: str, stamp: int) -> Transform:
        """Return the pose of a world-fixed frame in the base frame."""
        if self.source != "topic":
            return self.mount(frame, stamp)
        world = self._tf.lookup(self.parameters.odom_frame_id, frame, stamp, hold=True)
        return rigid.compose(rigid.invert(self._odometry(stamp, "topic")), world)

    @property
    def levels(self) -> bool:
        """Whether sensor data is levelled by the odometry's roll and pitch."""
        return self.source not in ("", "laser") and self.parameters.level_by_odometry

    def orientation(self, stamp: int) -> Transform:
        """Return the base's 3D rotation in the odometry frame. Valid only if `levels` is true."""
        found = self._last_odometry[1] if stamp == self._last_odometry[0] else self._odometry(stamp, self.source)
        return Transform(rigid.IDENTITY.translation, found.rotation)

    def choose_odometry(self, stamp: int, last_chance: bool) -> Transform | None:
        """Return odom -> base, and set `source`. In auto mode, wait for late TF before falling back on the topic."""
        wanted = self.parameters.odom_source
        if wanted == "laser":
            self.source = wanted
            return None
        try:
            found = self._odometry(stamp, wanted)
            self.source = "topic" if wanted == "topic" else "tf"
        except TransformUnavailable as error:
            if wanted != "auto" or not self._topic_child:
                raise
            may_wait = error.gap > 0 and self.source != "topic" and not last_chance
            if may_wait and self._topic.newest_stamp(self._topic_child) <= stamp - error.gap + self.patience:
                raise
            try:
                found = self._odometry(stamp, "topic")
                self.source = "topic"
            except TransformUnavailable as other:
                raise (other if other.gap and not error.gap else error) from None
        self._last_odometry = stamp, found
        return found

    def fall_back_on_scans(self, error: TransformUnavailable, pause: int, last_chance: bool) -> bool:
        """Switch to scan odometry if the source in use has stopped. `pause` is nanoseconds since the last scan."""
        waited = last_chance or (self.source == "laser" and error.gap > self.patience)
        if stopped := bool(self.source) and error.gap > 0 and abs(pause) < LONGEST_INTERVAL * 1e9 and waited:
            self.source = "laser"
        return stopped

    def odometry(self, stamp: int, source: str = "") -> Array | None:
        """Return the base's (x, y, yaw) in the odometry frame, or None if the source does not cover the stamp."""
        if (source := source or self.source) == "laser":
            return next((pose for then, pose in self._scan_odometry if abs(then - stamp) < 10**8), None)
        try:
            return rigid.flatten(self._odometry(stamp, source))
        except TransformUnavailable:
            return None

    @property
    def sweeps_by_scans(self) -> bool:
        """Whether the motion during a sweep is taken from scan odometry."""
        return self.source == "laser" or self.wheels_are_coarse

    def sweep(self, start: Array, stamp: int, seconds: float) -> Array | None:
        """Return the base's motion in the `seconds` after `stamp`, relative to `start`. None if unknown or a jump."""
        if abs(seconds) < 1e-6:
            return np.zeros(3)
        if (step := self._step(start, stamp, round(seconds * 1e9))) is None:
            return None
        x, y, turn = step.tolist()
        return step if max(math.hypot(x, y), 2 * abs(turn)) <= _MAX_SPEED_M_PER_S * abs(seconds) else None

    def _step(self, start: Array, stamp: int, duration: int) -> Array | None:
        """The odometry seldom covers the end of a sweep yet, so the covered part is extrapolated linearly."""
        if self.sweeps_by_scans:
            # Average two steps. The last alone would feed its error into the next de-skewing, and oscillate.
            if len(self._scan_odometry) < 3:
                return None
            then, before = self._scan_odometry[-3]
            now, after = self._scan_odometry[-1]
            return (
                gaussian.between(before, after) * (duration / (now - then)) if now - then > abs(duration) / 3 else None
            )
        try:
            return gaussian.between(start, rigid.flatten(self._odometry(stamp + duration, self.source)))
        except TransformUnavailable as error:
            covered = duration - error.gap
        span = covered if covered / duration > 0.3 else -duration
        other = self.odometry(stamp + span)
        return None if other is None else gaussian.between(start, other) * (duration / span)

    def _odometry(self, stamp: int, source: str) -> Transform:
        odom, base = self.parameters.odom_frame_id, self.parameters.base_frame_id
        if source != "topic":
            return self._tf.lookup(odom, base, stamp)
        if not self._topic_child:
            raise TransformUnavailable(f"no odometry has come on {self.parameters.odom_topic!r}")
        child = self._topic.lookup(odom, self._topic_child, stamp)
        return rigid.compose(child, self._tf.lookup(self._topic_child, base, stamp, hold=True))
