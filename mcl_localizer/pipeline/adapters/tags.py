"""Sorts the sightings of tags out of /tf, and keeps the pose coming while there are none."""

from __future__ import annotations

import re
from collections.abc import Iterable
from types import SimpleNamespace as Message
from typing import Any

from mcl_localizer.messages.conversions import frame_name, stamp_of
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding, Report

_TAG_LIKE = re.compile(r"(tag|marker|aruco|fiducial)(?![a-z]).*\d$", re.IGNORECASE)
_MOST_NAMED = 20
_QUIET = 300_000_000  # Nanoseconds of odometry without an observation.


class Tags:
    def __init__(self, ids: Iterable[str], report: Report) -> None:
        self._numbers = {name: number for number, name in enumerate(ids) if name}
        self._stems = {_stem(name) for name in self._numbers}
        self._report = report
        self._others: set[str] = set()
        self._named = 0
        self._odometry_stamp = 0
        self._heard_at: int | None = None  # The odometry's stamp when the last observation came, however late that was.

    def split(self, message: Any, parameters: Parameters) -> tuple[Any, list[Any]]:
        """Return a TF message without its sightings, and those as a message for each camera and stamp."""
        rest = []
        sightings: dict[tuple[str, int], Message] = {}
        for item in message.transforms:
            parent, child = frame_name(item.header.frame_id), frame_name(item.child_frame_id)
            if child in self._numbers and parent != parameters.global_frame_id:
                seen = sightings.setdefault((parent, stamp_of(item)), Message(header=item.header, tags={}))
                seen.tags[self._numbers[child]] = item.transform.translation
                continue
            rest.append(item)
            if child not in self._others and parent != parameters.global_frame_id and len(self._others) < 10_000:
                self._meet(child)
        return Message(transforms=rest), list(sightings.values())

    def heard(self) -> None:
        """Note that an observation has come."""
        self._heard_at = self._odometry_stamp or None

    def fill_in(self, links: Iterable[Any], parameters: Parameters) -> list[Any]:
        """Take transforms or odometry. If nothing has been observed for a while, return a message that says so."""
        for link in links:
            if frame_name(link.header.frame_id) != parameters.odom_frame_id:
                continue
            self._odometry_stamp = stamp = stamp_of(link)
            if self._heard_at is None:
                self._heard_at = stamp
            elif abs(stamp - self._heard_at) > _QUIET:
                self._heard_at = stamp
                return [
                    Message(header=Message(stamp=link.header.stamp, frame_id=parameters.base_frame_id), unseen=True)
                ]
        return []

    def _meet(self, frame: str) -> None:
        self._others.add(frame)
        if self._numbers and self._named < _MOST_NAMED and (_stem(frame) in self._stems or _TAG_LIKE.search(frame)):
            self._named += 1
            message = f"Ignoring the tag {frame!r}: landmarks_file does not list it. If it is fixed in place, add it."
            self._report(Finding("unknown_tag", message))


def _stem(name: str) -> str:
    return re.sub(r"\d+", "0", name)
