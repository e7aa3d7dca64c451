"""A scanning laser."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from transforms3d.euler import euler2mat

from mcl_localizer.core.numerics.se2 import Array, compose
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.simulator.messages import header
from mcl_localizer.offline.simulator.scene import Scene
from mcl_localizer.offline.simulator.world import World

_STRIP_WIDTH_M = 0.1  # Chosen.
_STRIP_INTENSITY = 220.0  # Chosen.
_WALL_INTENSITY = 80.0  # Chosen.


@dataclass(frozen=True)
class Laser:
    """Beams are measured one after another while the robot moves on, as a real laser's are."""

    mount: Sequence[float] = (0.15, 0.0, 0.3, 0.0, 0.0, 0.0)  # x, y, z, roll, pitch, yaw on the base
    beams: int = 360
    field_of_view: float = math.tau  # negative sweeps clockwise
    rate: float = 10.0  # Hz
    range_min: float = 0.1
    range_max: float = 12.0
    noise: float = 0.01  # standard deviation in metres
    sweep: float = 0.0  # seconds from the first beam to the last; 0 measures all at once
    stamp_delay: float = 0.0  # seconds from the start of a sweep to its stamp
    against_sweep: bool = False  # the last beam in the list is measured first, and time_increment does not say so
    declares_sweep: bool = True  # or else time_increment is 0
    no_echo: float = math.inf  # what a beam that meets nothing reads; noise is added if that is range_max
    offset: float = 0.013  # the first scan's time, which by default keeps scans between odometry samples
    reflectors: Sequence[Sequence[float]] = ()  # x and y of strips on the walls; with none, intensities are empty
    frame: str = "laser"
    topic: str = "/scan"

    @property
    def mounts(self) -> dict[str, Sequence[float]]:
        """The laser's frame and its place on the base."""
        return {self.frame: self.mount}

    def observe(self, scene: Scene, rng: np.random.Generator) -> Iterator[Record]:
        """Yield a sensor_msgs/LaserScan as each sweep ends."""
        first, increment = -self.field_of_view / 2, self.field_of_view / self.beams
        angles = first + increment * np.arange(self.beams)
        delays = np.linspace(0.0, self.sweep, self.beams) if self.sweep else np.zeros(1)
        delays = delays[::-1] if self.against_sweep else delays
        for seconds in np.arange(self.offset, scene.route.duration - self.sweep, 1.0 / self.rate):
            exact = self.measure(scene.world, poses := scene.route.poses(seconds + delays), angles)
            ranges = self._readings(exact, rng)
            scan = SimpleNamespace(
                header=header(scene.stamp(seconds + self.stamp_delay), self.frame),
                angle_min=first,
                angle_max=float(angles[-1]),
                angle_increment=increment,
                time_increment=self.declares_sweep * self.sweep / max(self.beams - 1, 1),
                scan_time=1.0 / self.rate,
                range_min=self.range_min,
                range_max=self.range_max,
                ranges=ranges.astype(np.float32),
                intensities=self._intensities(poses, angles, exact, rng).astype(np.float32),
            )
            yield Record(scene.stamp(seconds + max(self.sweep, self.stamp_delay)), self.topic, SCAN, scan)

    def _readings(self, exact: Array, rng: np.random.Generator) -> Array:
        noise = rng.normal(0.0, self.noise, self.beams)
        ranges = exact + noise
        ranges[ranges < self.range_min] = -np.inf
        no_echo = self.range_max + np.minimum(noise, 0.0) if self.no_echo == self.range_max else self.no_echo
        return np.where(ranges > self.range_max, no_echo, ranges)

    def _intensities(self, poses: Array, angles: Array, exact: Array, rng: np.random.Generator) -> Array:
        """For an upright laser. They fall a little with the range."""
        if not len(self.reflectors):
            return np.empty(0)
        x, y, yaw = compose(poses, (*self.mount[:2], self.mount[5])).T
        ranges = np.minimum(exact, self.range_max)
        ends = x + 1j * y + ranges * np.exp(1j * (yaw + angles))
        is_bright = (np.abs(ends[:, np.newaxis] - np.dot(self.reflectors, (1, 1j))) < _STRIP_WIDTH_M / 2).any(axis=1)
        levels = np.where(is_bright, _STRIP_INTENSITY, _WALL_INTENSITY) * np.exp(-ranges / 25)
        return np.where(exact < self.range_max, np.rint(levels * rng.normal(1.0, 0.06, self.beams)), 0.0)

    def measure(self, world: World, poses: Array, angles: Array) -> Array:
        """Return exact ranges to wall or floor, from one base pose (a single row) or from one for each beam."""
        x, y, height, roll, pitch, yaw = self.mount
        ahead, left, up = euler2mat(roll, pitch, yaw)[:, :2] @ np.array([np.cos(angles), np.sin(angles)])
        level = world.cast(compose(poses, (x, y, 0.0))[:, :2], poses[:, 2] + np.arctan2(left, ahead))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.minimum(level / np.hypot(ahead, left), np.where(up < -1e-9, height / -up, np.inf))
