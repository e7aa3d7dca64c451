"""Converts a sensor_msgs/Range to an `Echo` in the base frame."""

from __future__ import annotations

import math
from typing import Any

from mcl_localizer.core.sensors.sonar import Echo
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.pipeline.adapters.base import Adapter, MessageContext

_MIN_TILT_COSINE = 0.9  # Chosen: about 26°. A steeper sensor measures the floor or the ceiling.
_MAX_RANGE_M = 100.0  # Chosen: caps an infinite max_range.


class SonarAdapter(Adapter):
    model = "sonar"
    noun = "range"
    pace = 0.5

    def read(self, message: Any, moment: MessageContext) -> Echo | None:
        cone = message.field_of_view
        min_range = message.min_range
        max_range = message.max_range
        reading = message.range
        if not 0 <= cone <= math.pi + 1e-6:
            raise LocalizerError(f"its field_of_view is {cone:g}, where 0 to 3.14 radians are expected")
        if not max_range > 0 or min_range > max_range:
            raise LocalizerError(f"its min_range is {min_range:g} and its max_range {max_range:g}")
        ahead, left, _ = rigid.rotate(moment.mount.rotation, (1.0, 0.0, 0.0))
        tilt_cosine = math.hypot(ahead, left)
        # Equal limits mark a binary proximity sensor. Drivers send 0, NaN or -inf for no reading.
        if tilt_cosine < _MIN_TILT_COSINE or min_range == max_range or not reading > 0 or reading < min_range:
            return None
        max_range = min(float(max_range), _MAX_RANGE_M)
        x, y, _ = moment.mount.translation
        return Echo(
            (x, y),
            math.atan2(left, ahead),
            float(cone),
            tilt_cosine * min(float(reading), max_range),
            tilt_cosine * max_range,
        )
