"""The interface that the particle filter and the grid filter share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel


class Belief(Protocol):
    """A distribution over poses."""

    def start(self, places: Sequence[Estimate]) -> None:
        """Reset to a mixture of Gaussians, weighted by their shares."""

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Reset for global localization: `likely` Gaussians get their shares; the rest is uniform in free space."""

    def update(self, motion: MotionModel, step: Array, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Predict by the odometry step, and correct by the observation at its end. Return the heaviest cluster."""

    def cloud(self) -> tuple[Array, Array]:
        """Return (n, 3) poses and their weights."""
