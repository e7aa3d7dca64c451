"""A ring of sonars that fire in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from mcl_localizer.core.numerics.se2 import compose
from mcl_localizer.offline.bags.records import RANGE, Record
from mcl_localizer.offline.simulator.messages import header
from mcl_localizer.offline.simulator.scene import Scene


@dataclass(frozen=True)
class SonarRing:
    """Each measures the nearest surface in its cone, unless the echo is missed or is a neighbour's (crosstalk)."""

    count: int = 8
    radius: float = 0.15
    field_of_view: float = math.radians(25)
    rate: float = 5.0  # Hz, of each sonar
    max_range: float = 5.0
    noise: float = 0.03  # standard deviation in metres
    missed: float = 0.08  # the probability of no echo
    crosstalk: float = 0.04  # the probability of a random range

    @property
    def topics(self) -> tuple[str, ...]:
        return tuple(f"/{frame}" for frame in self.mounts)

    @property
    def mounts(self) -> dict[str, Sequence[float]]:
        angles = (math.tau * number / self.count for number in range(self.count))
        return {
            f"sonar_{number}": (self.radius * math.cos(angle), self.radius * math.sin(angle), 0.2, 0.0, 0.0, angle)
            for number, angle in enumerate(angles)
        }

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        """Yield a sensor_msgs/Range for each firing."""
        mounts = list(self.mounts.items())
        fan = np.linspace(-0.5, 0.5, 15) * self.field_of_view
        times = np.arange(0.007, scene.route.duration, 1 / (self.rate * self.count))
        for number, (seconds, pose) in enumerate(zip(times, scene.route.poses(times), strict=True)):
            frame, mount = mounts[number % self.count]
            at = compose(pose, (mount[0], mount[1], mount[5]))
            reading = scene.world.cast(at[:2], at[2] + fan).min() + rng.normal(0, self.noise)
            draw = rng.random()
            if draw < self.crosstalk:
                reading = rng.uniform(0.1, self.max_range)
            elif draw < self.crosstalk + self.missed or reading > self.max_range:
                reading = math.inf
            stamp = scene.stamp(seconds)
            yield Record(
                stamp, f"/{frame}", RANGE, range_message(stamp, frame, self.field_of_view, reading, self.max_range)
            )


def range_message(stamp: int, frame: str, field_of_view: float, reading: float, max_range: float) -> SimpleNamespace:
    """Return a sensor_msgs/Range."""
    return SimpleNamespace(
        header=header(stamp, frame),
        radiation_type=0,
        field_of_view=field_of_view,
        min_range=0.05,
        max_range=max_range,
        range=float(reading),
    )
