"""What a simulated sensor observes, and the interface of such a sensor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import Record
from mcl_localizer.offline.simulator.messages import SECOND
from mcl_localizer.offline.simulator.route import Route
from mcl_localizer.offline.simulator.world import World


@dataclass(frozen=True)
class Scene:
    """A world, the robot's true route through it, and the clock."""

    world: World
    route: Route
    start_stamp: int = field(default=1_700_000_000 * SECOND, kw_only=True)

    def stamp(self, seconds: float) -> int:
        """Return the stamp of a time along the route."""
        return self.start_stamp + round(float(seconds) * SECOND)

    def truth(self, stamps: Sequence[int] | Array) -> Array:
        """Return the base's true (n, 3) poses at these stamps."""
        return self.route.poses((np.asarray(stamps, dtype=np.int64) - self.start_stamp) / SECOND)


class Sensor(Protocol):
    """A simulated sensor on the robot."""

    @property
    def mounts(self) -> Mapping[str, Sequence[float]]:
        """Each of the sensor's frames, with its (x, y, z, roll, pitch, yaw) on the base."""

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        """Yield the sensor's messages in the order of their arrival."""
