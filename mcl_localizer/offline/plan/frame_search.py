"""Reads as little of a bag as it takes to identify the robot's frames."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.frames import RobotFrames, SeenFrames, choose_frames
from mcl_localizer.offline.plan.time_range import SECOND_NS, TimeRange

_ATTEMPT_INTERVAL_NS = 3 * SECOND_NS  # Chosen: recording time between attempts to identify the frames.
_MAX_WAIT_NS = 120 * SECOND_NS  # Chosen: how long after the first observation a publisher may start.


class FrameSearch:
    """`tags` are the frames of landmarks, and `static` the static transforms. `seen` gathers every frame read."""

    def __init__(
        self, time_range: TimeRange, sensors: list[Topic], tags: set[str], global_frame: str, static: list[Record]
    ) -> None:
        self.time_range = time_range
        self.sensors = sensors
        self.global_frame = global_frame
        self._tags = tags
        self.seen = SeenFrames()
        for record in static:
            self.seen.add(record)

    def run(self, named: Mapping[str, Any], motion_topics: list[Topic]) -> RobotFrames | None:
        """Return the frames, or None if the range has no observation. `named` are the user's parameters."""
        seen = self.seen
        first_observation = next_attempt = None
        # With only static transforms, there is no odometry to wait for.
        max_wait = _MAX_WAIT_NS if any(not is_static(topic.name) for topic in motion_topics) else 0
        for record in self.time_range.read_with_margin(self.sensors + motion_topics):
            seen.add(record, self._tags, self.global_frame)
            if first_observation is None and record.topic in seen.sensors and record.time in self.time_range:
                first_observation = record.time
                next_attempt = record.time + _ATTEMPT_INTERVAL_NS
            if first_observation is not None and next_attempt is not None and record.time >= next_attempt:
                if record.time > first_observation + max_wait:
                    break
                with contextlib.suppress(LocalizerError):  # A publisher may start late.
                    return choose_frames(seen, named, self.global_frame, final=False)
                next_attempt = record.time + _ATTEMPT_INTERVAL_NS
        if first_observation is None and self.sensors[0].type == TRANSFORMS:
            listed = ", ".join(sorted(self._tags)[:5])
            raise LocalizerError(f"no tag of landmarks_file ({listed}) is seen. An id must be the tag's frame. {seen}")
        return None if first_observation is None else choose_frames(seen, named, self.global_frame, final=True)
