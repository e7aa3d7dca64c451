"""Prepares a bag's transforms for the pipeline: which are static, and which are left out."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from mcl_localizer.offline.bags.bag import Topic
from mcl_localizer.offline.bags.records import TRANSFORMS, Record, is_static
from mcl_localizer.offline.plan.frames import Link, link_of
from mcl_localizer.offline.plan.time_range import TimeRange


def static_transforms(time_range: TimeRange, tf_topics: list[Topic]) -> list[Record]:
    """Return each frame's static transform as of the start, or else its first, however late that was recorded."""
    current: dict[str, Record] = {}
    for record in time_range.bag.read([topic for topic in tf_topics if is_static(topic.name)]):
        for transform in record.message.transforms:
            child = link_of(transform)[1]
            if child not in current or record.time <= time_range.start:
                current[child] = record._replace(message=SimpleNamespace(transforms=[transform]))
    return list(current.values())


def never_updated(time_range: TimeRange, tf_topics: list[Topic], first_transforms: Mapping[Link, Any]) -> set[Link]:
    """Return the links that keep their first transform to the end, however long the pause after it."""
    unchanged = {link: _components(transform) for link, transform in first_transforms.items()}
    topics = [topic for topic in tf_topics if unchanged and not is_static(topic.name)]
    for record in time_range.read_with_margin(topics):
        for transform in record.message.transforms:
            if (link := link_of(transform)) in unchanged and _components(transform) != unchanged[link]:
                del unchanged[link]
        if not unchanged:
            break
    return set(unchanged)


def as_static(transform: Any, time: int) -> Record:
    """Return a transform as a record of /tf_static."""
    return Record(time, "/tf_static", TRANSFORMS, SimpleNamespace(transforms=[transform]))


def without_links(record: Record, links: set[Link]) -> Record:
    """Return a record of transforms, less those of the given links."""
    if not links:
        return record
    kept = [transform for transform in record.message.transforms if link_of(transform) not in links]
    return record._replace(message=SimpleNamespace(transforms=kept))


def _components(transform: Any) -> list[float]:
    translation = transform.transform.translation
    rotation = transform.transform.rotation
    return [translation.x, translation.y, translation.z, rotation.x, rotation.y, rotation.z, rotation.w]
