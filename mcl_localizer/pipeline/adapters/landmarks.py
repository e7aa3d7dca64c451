"""Converts tag detections on /tf, or a geometry_msgs/PoseArray of reflectors, to `Sightings` in the base frame."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from mcl_localizer.core.sensors.landmarks import Sightings
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.pipeline.adapters.base import Adapter, MessageContext

_MIN_RANGE_M = 0.02  # Chosen: horizontal. A landmark straight overhead has no bearing.
_MAX_RANGE_M = 1e4  # Chosen: anything farther is a corrupt value.


class ReflectorAdapter(Adapter):
    model = "reflectors"
    noun = "sighting"
    cure = "Check the detector"
    pace = 0.4

    def read(self, message: Any, moment: MessageContext) -> Sightings | None:
        return _sightings(enumerate(pose.position for pose in message.poses), moment)


class TagAdapter(Adapter):
    model = "tags"
    noun = "sighting"
    cure = "Check the detector"
    pace = 0.2

    def read(self, message: Any, moment: MessageContext) -> Sightings | None:
        return _sightings(message.tags.items(), moment)

    def subject(self, observation: Sightings) -> Hashable:
        return frozenset(observation.numbers)


def _sightings(detections: Iterable[tuple[int, Any]], moment: MessageContext) -> Sightings | None:
    (x, y, _), rotation = moment.mount
    rays = {number: rigid.rotate(rotation, (position.x, position.y, position.z))[:2] for number, position in detections}
    finite = {number: ray for number, ray in rays.items() if math.hypot(*ray) < _MAX_RANGE_M}
    if rays and not finite:
        raise LocalizerError("its position is not finite or is absurdly large")
    usable = {number: ray for number, ray in finite.items() if math.hypot(*ray) > _MIN_RANGE_M}
    return Sightings(np.add(list(usable.values()), (x, y)), (x, y), tuple(usable)) if usable else None
