"""Separates tag detections from /tf, and generates null observations so that poses continue while there are none."""

from __future__ import annotations

import re
from collections.abc import Iterable
from types import SimpleNamespace as Message
from typing import Any

from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding, Report

_TAG_LIKE = re.compile(r"(tag|marker|aruco|fiducial)(?![a-z]).*\d$", re.IGNORECASE)
_MAX_UNKNOWN_TAG_WARNINGS = 20  # Chosen.
MAX_OBSERVATION_GAP_NS = 300_000_000  # Chosen: in odometry time. A longer gap generates a null observation.


class Tags:
    def __init__(self, ids: Iterable[str], report: Report) -> None:
        self._numbers = {name: number for number, name in enumerate(ids) if name}
        self._name_patterns = {_name_pattern(name) for name in self._numbers}
        self._report = report
        self._other_frames: set[str] = set()
        self._warnings = 0
        self._odometry_stamp = 0
        # The odometry's stamp when the last observation arrived, whatever that observation's latency.
        self._last_observation_stamp: int | None = None

    def split(self, message: Any, parameters: Parameters) -> tuple[Any, list[Any]]:
        """Return the TF message without its tag detections, and those as one message per camera and stamp."""
        rest = []
        sightings: dict[tuple[str, int], Message] = {}
        for item in message.transforms:
            parent = frame_name(item.header.frame_id)
            child = frame_name(item.child_frame_id)
            if child in self._numbers and parent != parameters.global_frame_id:
                detection = sightings.setdefault((parent, stamp_of(item)), Message(header=item.header, tags={}))
                detection.tags[self._numbers[child]] = item.transform.translation
                continue
            rest.append(item)
            if (
                child not in self._other_frames
                and parent != parameters.global_frame_id
                and len(self._other_frames) < 10_000
            ):
                self._warn_if_unknown_tag(child)
        return Message(transforms=rest), list(sightings.values())

    def note_observation(self) -> None:
        """Record that an observation has arrived."""
        self._last_observation_stamp = self._odometry_stamp or None

    def null_observations(self, links: Iterable[Any], parameters: Parameters) -> list[Any]:
        """Given transforms or odometry, return a placeholder message if no observation has arrived for a while."""
        for link in links:
            if frame_name(link.header.frame_id) != parameters.odom_frame_id:
                continue
            self._odometry_stamp = stamp = stamp_of(link)
            if self._last_observation_stamp is None:
                self._last_observation_stamp = stamp
            elif abs(stamp - self._last_observation_stamp) > MAX_OBSERVATION_GAP_NS:
                self._last_observation_stamp = stamp
                return [
                    Message(header=Message(stamp=link.header.stamp, frame_id=parameters.base_frame_id), unseen=True)
                ]
        return []

    def _warn_if_unknown_tag(self, frame: str) -> None:
        self._other_frames.add(frame)
        if (
            self._numbers
            and self._warnings < _MAX_UNKNOWN_TAG_WARNINGS
            and (_name_pattern(frame) in self._name_patterns or _TAG_LIKE.search(frame))
        ):
            self._warnings += 1
            message = f"Ignoring the tag {frame!r}: landmarks_file does not list it. If it is fixed in place, add it."
            self._report(Finding("unknown_tag", message))


def _name_pattern(name: str) -> str:
    return re.sub(r"\d+", "0", name)
