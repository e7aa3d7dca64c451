"""The localizer's input: one observation, with the wheel odometry that led to it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel


@dataclass(slots=True)
class Reading:
    """`step` and `seconds` count from the reading before, which may have been another sensor's."""

    step: Array | None  # (forward, left, turn) by wheel odometry, in metres and radians. None if there is none.
    sensor: SensorModel[Any]
    observation: Any
    source: Hashable = None  # Tells one sensor from another of its kind.
    update_due: bool = True  # The robot has moved by update_min_d or update_min_a since this source's last update.
    seconds: float = 0.1
    step_is_plausible: bool = True  # A robot could have made this step in this time.
    is_scan: bool = field(init=False)  # It is a laser scan with enough beams to constrain the pose.

    def __post_init__(self) -> None:
        self.is_scan = self.sensor.pins(self.observation)
