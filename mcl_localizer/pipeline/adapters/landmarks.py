"""From tags on /tf, or a geometry_msgs/PoseArray of reflectors, to `Sightings`."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from mcl_localizer.core.sensors.landmarks import Sightings
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.pipeline.adapters.base import Adapter, Moment

_NEAREST, _FARTHEST = 0.02, 1e4  # Metres along the floor. A landmark straight overhead has no bearing.


class ReflectorAdapter(Adapter):
    model, noun, cure, pace = "reflectors", "sighting", "Check the detector", 0.4

    def read(self, message: Any, moment: Moment) -> Sightings | None:
        return _sightings(enumerate(pose.position for pose in message.poses), moment)


class TagAdapter(Adapter):
    model, noun, cure, pace = "tags", "sighting", "Check the detector", 0.2

    def read(self, message: Any, moment: Moment) -> Sightings | None:
        return _sightings(message.tags.items(), moment)

    def subject(self, observation: Sightings) -> Hashable:
        return frozenset(observation.numbers)


def _sightings(seen: Iterable[tuple[int, Any]], moment: Moment) -> Sightings | None:
    (x, y, _), rotation = moment.mount
    rays = {number: rigid.rotate(rotation, (at.x, at.y, at.z))[:2] for number, at in seen}
    finite = {number: ray for number, ray in rays.items() if math.hypot(*ray) < _FARTHEST}
    if rays and not finite:
        raise LocalizerError("its position is not finite or is absurdly large")
    usable = {number: ray for number, ray in finite.items() if math.hypot(*ray) > _NEAREST}
    return Sightings(np.add(list(usable.values()), (x, y)), (x, y), tuple(usable)) if usable else None
