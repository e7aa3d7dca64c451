"""AMCL's rule for when the filter is updated: after update_min_d or update_min_a of motion, for each sensor."""

from __future__ import annotations

from collections.abc import Hashable

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.parameters import Parameters

_MAX_SOURCES = 1000  # Chosen: bounds memory if frame names keep changing.
_ANY_SOURCE = "any source"


class UpdatePolicy:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self._updated_at: dict[Hashable, Array] = {}  # The odometry at each source's last update.

    def force_next(self) -> None:
        self._updated_at.clear()

    def take_observation(self, source: Hashable, odometry: Array, pace: float) -> bool:
        """Say whether this observation updates the filter. `pace` is a factor on both thresholds."""
        if due := self._take(source, odometry, pace):
            self._updated_at[_ANY_SOURCE] = odometry
        return due

    def take_null_observation(self, odometry: Array) -> bool:
        """Say whether the filter is moved without an observation. Its noise depends on the shape of the path."""
        return self._take(_ANY_SOURCE, odometry, 1.0)

    def _take(self, source: Hashable, odometry: Array, pace: float) -> bool:
        if (last := self._updated_at.get(source)) is not None:
            metres, radians = gaussian.separation(last, odometry)
            if metres < pace * self.parameters.update_min_d and radians < pace * self.parameters.update_min_a:
                return False
        elif len(self._updated_at) > _MAX_SOURCES:
            self._updated_at.clear()
        self._updated_at[source] = odometry
        return True
