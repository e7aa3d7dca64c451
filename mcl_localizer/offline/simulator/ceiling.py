"""Lamps overhead, and a camera or light sensor that looks up at them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from mcl_localizer.core.maps.features import Ceiling
from mcl_localizer.core.numerics.se2 import Array, compose
from mcl_localizer.offline.bags.records import ILLUMINANCE, IMAGE, Record
from mcl_localizer.offline.simulator.messages import header
from mcl_localizer.offline.simulator.scene import Scene
from mcl_localizer.offline.simulator.world import World


class Lamps:
    """Lamps of uneven size and power, one in each `spacing` metres square, on a dim ceiling."""

    def __init__(self, world: World, spacing: float = 1.5, seed: int = 0) -> None:
        self._world = world
        rng = np.random.default_rng(seed)
        self._low = world.outline.min(axis=0)
        self._high = world.outline.max(axis=0)
        corners = np.mgrid[self._low[0] : self._high[0] : spacing, self._low[1] : self._high[1] : spacing]
        self._centres = corners.reshape(2, -1).T + spacing * rng.uniform(0.1, 0.9, (corners[0].size, 2))
        self._sizes = rng.uniform(0.25, 0.5, self._centres.shape)
        self._powers = rng.uniform(0.2, 0.7, corners[0].size)

    def brightness(self, points: Array) -> Array:
        """Return the brightness, up to about 1, above each (x, y) point."""
        total = np.full(len(points), 0.12)
        for centre, size, power in zip(self._centres, self._sizes, self._powers, strict=True):
            total += power * np.exp(-0.5 * (((points - centre) / size) ** 2).sum(axis=1))
        return total

    def draw(self, resolution: float = 0.1) -> Ceiling:
        """Return the image that a perfect survey would give: unknown outside the building."""
        width, height = np.ceil((self._high - self._low) / resolution).astype(int)
        points = self._low + (np.indices((height, width))[::-1].reshape(2, -1).T + 0.5) * resolution
        levels = np.where(World(self._world.outline).is_free(points), self.brightness(points), np.nan)
        return Ceiling(levels.reshape(height, width), resolution, (self._low[0], self._low[1], 0.0))


@dataclass(frozen=True)
class CeilingSensor:
    """An upward camera that sends small mono8 images or, with `lux`, a light sensor that sends Illuminance."""

    lamps: Lamps
    lux: bool = False
    gain: Callable[[float], float] = lambda seconds: 1.0  # the overall brightness
    noise: float = 0.04  # a share of the brightness
    rate: float = 10.0  # Hz
    mount: Sequence[float] = (-0.1, 0.05, 0.6, 0.0, 0.0, -math.pi / 2)
    frame: str = "upward"

    @property
    def mounts(self) -> dict[str, Sequence[float]]:
        return {self.frame: self.mount}

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        times = np.arange(0.009, scene.route.duration, 1 / self.rate)
        levels = self.lamps.brightness(compose(scene.route.poses(times), (*self.mount[:2], 0.0))[:, :2])
        for seconds, level in zip(times, levels * rng.normal(1, self.noise, len(times)), strict=True):
            stamp = scene.stamp(seconds)
            level = level * self.gain(seconds)
            head = header(stamp, self.frame)
            if self.lux:
                reading = SimpleNamespace(header=head, illuminance=800 * level, variance=0.0)
                yield Record(stamp, "/illuminance", ILLUMINANCE, reading)
                continue
            pixels = rng.normal(200 * level, 2, 12 * 16).round().clip(0, 255).astype(np.uint8)
            image = SimpleNamespace(
                header=head, height=12, width=16, encoding="mono8", is_bigendian=0, step=16, data=pixels
            )
            yield Record(stamp, "/ceiling", IMAGE, image)
