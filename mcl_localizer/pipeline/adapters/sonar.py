"""From a sensor_msgs/Range to an `Echo`."""

from __future__ import annotations

import math
from typing import Any

from mcl_localizer.core.sensors.sonar import Echo
from mcl_localizer.errors import LocalizerError
from mcl_localizer.messages import rigid
from mcl_localizer.pipeline.adapters.base import Adapter, Moment

_LEVEL = 0.9  # The cosine of the steepest tilt. A steeper ranger watches floor or ceiling.
_NO_LIMIT = 100.0


class SonarAdapter(Adapter):
    model, noun, pace = "sonar", "range", 0.5

    def read(self, message: Any, moment: Moment) -> Echo | None:
        cone, shortest, longest, reading = message.field_of_view, message.min_range, message.max_range, message.range
        if not 0 <= cone <= math.pi + 1e-6:
            raise LocalizerError(f"its field_of_view is {cone:g}, where 0 to 3.14 radians are expected")
        if not longest > 0 or shortest > longest:
            raise LocalizerError(f"its min_range is {shortest:g} and its max_range {longest:g}")
        ahead, left, _ = rigid.rotate(moment.mount.rotation, (1.0, 0.0, 0.0))
        level = math.hypot(ahead, left)
        # Equal limits mark a sensor that only says near or far. Drivers send 0, NaN or -inf for no reading.
        if level < _LEVEL or shortest == longest or not reading > 0 or reading < shortest:
            return None
        longest, (x, y, _) = min(float(longest), _NO_LIMIT), moment.mount.translation
        return Echo((x, y), math.atan2(left, ahead), float(cone), level * min(float(reading), longest), level * longest)
