"""Draws one drive: the building and its map, the robot, its route, the people, and now and then a fault."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmark.fleet import uninformative
from benchmark.fleet.buildings import BUILDINGS, Building, bending, furnish, map_of
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import SCAN, Record
from mcl_localizer.offline.simulator import Drive, Laser, Route, World, box
from mcl_localizer.offline.simulator.odometry import chain

_METRES, _ODOMETRY_RATE = 45.0, 20.0
_OTHER_RATES_HZ = 5.0, 20.0, 40.0  # One of them replaces the laser's own in three drives of ten.
_ROBOTS = {  # A laser, and a speed.
    "3.5 m laser": (Laser(rate=5.0, range_max=3.5, sweep=0.2), 0.4),
    "12 m laser": (Laser(rate=7.0, noise=0.03, sweep=0.14), 0.6),
    "240° laser": (Laser(field_of_view=4.2, range_max=5.6, sweep=0.07), 0.8),
    "20 m laser": (Laser(field_of_view=4.7, beams=540, range_max=20.0, noise=0.015, sweep=0.07), 1.3),
    "depth camera": (Laser(field_of_view=1.5, beams=240, range_max=6.0, noise=0.025), 0.6),
}
FAULTS = (
    "spinning wheels",
    "a push",
    "unsigned wheels",
    "a creeping gyro",
    "odometry in steps",
    "late odometry",
    "a cart ahead",
    "a crowd that keeps pace",
    "long ranges",
    "floor echoes",
    "a map out of scale",
)
# What keeps its place beside the laser.
_CROWD = np.array([(x, y) for x in (-1.9, -0.9, 1.0, 1.8, 2.7) for y in (-0.6, 0.55)])
_CARRIED = {"a cart ahead": World(box(0.7, -0.55, 2.2, 0.55)), "floor echoes": World(box(2.5, -6, 2.6, 6))}


@dataclass(frozen=True)
class Case:
    description: str
    grid: Grid
    drive: Drive
    fault: str
    during: tuple[float, float]  # The seconds of the drive for which a passing fault lasts.
    walkers: Array  # Rows of the time and place at which someone passes, and their velocity.
    bend: Callable[[Array], Array]
    start_seconds: float = 0.0  # The time of the true pose that is given as the start.

    def truth(self, stamps: list[int]) -> Array:
        """Return the true poses, as the map has them."""
        poses = self.drive.truth(stamps)
        return np.column_stack([self.bend(poses[:, :2]), poses[:, 2]])

    def records(self) -> Iterator[Record]:
        return uninformative.spoil_scans(self._records(), self.fault, self.during, self.drive)

    def _records(self) -> Iterator[Record]:
        laser, rng = self.drive.sensors[0], np.random.default_rng(self.drive.seed)
        for record in self.drive.records():
            if record.type == SCAN:
                scan, seconds = record.message, (record.time - self.drive.start_stamp) / 1e9 - laser.sweep / 2
                angles = scan.angle_min + scan.angle_increment * np.arange(len(scan.ranges))
                cut = self._in_the_way(laser, seconds, angles) + rng.normal(0, laser.noise, len(angles))
                scan.ranges = np.where(cut < np.minimum(scan.ranges, laser.range_max), cut, scan.ranges)
                scan.ranges = (scan.ranges * (1.04 if self.fault == "long ranges" else 1.0)).astype(np.float32)
            if record.topic != "/odom":
                yield record

    def _in_the_way(self, laser: Laser, seconds: float, angles: Array) -> Array:
        """Return the ranges to whatever is not part of the building."""
        pose = se2.compose(self.drive.route.poses(np.array([seconds]))[0], (*laser.mount[:2], 0.0))
        near = self.walkers[np.abs(self.walkers[:, 0] - seconds) < 4]
        people = se2.transform(se2.invert(pose), near[:, 1:3] + near[:, 3:] * (seconds - near[:, :1]))
        fault = self.fault if self.during[0] < seconds < self.during[1] else ""
        people = np.vstack([people[np.hypot(*people.T) > 0.6], *[_CROWD] * (fault == "a crowd that keeps pace")])
        turned = (people @ (1, 1j))[:, np.newaxis] * np.exp(-1j * angles)
        depth = np.sqrt(np.maximum(0.2**2 - turned.imag**2, 0))
        ranges = np.where((depth > 0) & (turned.real > 0), turned.real - depth, np.inf).min(axis=0, initial=np.inf)
        return np.minimum(ranges, _CARRIED[fault].cast(np.zeros(2), angles)) if fault in _CARRIED else ranges


def draw(seed: int) -> Case:
    rng, input_rng = np.random.default_rng(seed), np.random.default_rng([seed, 1023])
    plan, robot = BUILDINGS[rng.integers(len(BUILDINGS))], str(rng.choice(list(_ROBOTS)))
    building, (laser, speed) = plan(rng), _ROBOTS[robot]
    changed, bent, people = rng.choice([0, 0.2, 0.5, 0.8]), rng.choice([0, 0, 0.1, 0.2]), rng.choice([0, 2, 6, 12])
    fault = str(rng.choice(FAULTS)) if rng.random() < 0.35 else ""
    if not fault and input_rng.random() < 0.6:
        fault = str(input_rng.choice(uninformative.FAULTS))
    if input_rng.random() < 0.3:
        rate = float(input_rng.choice(_OTHER_RATES_HZ))
        laser = replace(laser, rate=rate, sweep=laser.sweep * laser.rate / rate)
    then, now = furnish(building, changed, rng)
    bend = bending(bent, 1.03 if fault == "a map out of scale" else 1.0, rng)
    route, halts = _route(building, speed, 90 if fault == "a long halt" else 4, rng)
    start = halts[rng.integers(1, len(halts))] if fault == "spinning wheels" else rng.uniform(0.2, 0.6) * route.duration
    during = start, start + {"spinning wheels": 4, "a push": 3 / speed, "floor echoes": 3}.get(fault, 15)

    def odometry(wheels: Array, rng: np.random.Generator) -> Array:
        return _reported(wheels, fault, during, rng)

    world = World(building.outline, building.walls + now)
    drive = Drive(world, route, [laser], odometry, _ODOMETRY_RATE, seed)
    words = f"{robot} at {laser.rate:g} Hz in {plan.__name__}, {changed:.0%} changed, bent {bent} m, {people} people"
    grid = map_of(building.outline, building.walls + then, bend)
    if fault == "an unmapped part":
        grid = uninformative.unmapped_around(grid, route.poses(np.array([start]))[0])
    given = start if fault == "a wrong start" else 0.0
    walkers = _walkers(route, people, rng)
    return Case(f"{words}, {fault or 'no fault'}", grid, drive, fault, during, walkers, bend, given)


def _route(
    building: Building, speed: float, first_halt_s: float, rng: np.random.Generator
) -> tuple[Route, list[float]]:
    """Wander along the lanes, halting and backing up now and then. Also return the times of the halts."""
    lanes = building.lanes + [(b, a) for a, b in building.lanes]
    before = here = lanes[rng.integers(len(lanes))][0]
    route, halts, driven = Route((*here, rng.uniform(-math.pi, math.pi))).park(1), [0.0], 0.0
    while driven < _METRES:
        onward = [end for start, end in lanes if start == here and end != before] or [before]
        before, here = here, onward[rng.integers(len(onward))]
        ahead, left, _ = se2.between(route.end, (*here, 0.0))
        bearing, metres = math.atan2(left, ahead), math.hypot(ahead, left)
        for share in (0.25, 0.5, 0.25):  # It takes time to start and stop turning.
            route.move(abs(bearing) / 2, turn=math.copysign(2 * share, bearing))
        route.move(0.5, speed / 2).move(metres / speed - 0.5, speed).move(0.5, speed / 2)
        if len(halts) < 2 or rng.random() < 0.3:
            halts.append(route.duration)
            route.park(first_halt_s if len(halts) == 2 else 4).move(2 * (rng.random() < 0.5), -0.25).park(0.5)
        driven += metres
    return route, halts


def _walkers(route: Route, count: int, rng: np.random.Generator) -> Array:
    """About `count` are near the robot at a time."""
    times = rng.uniform(0, route.duration, round(count * route.duration / 8))
    places = route.poses(times).reshape(-1, 3)[:, :2] + rng.normal(0, 2, (len(times), 2))
    velocities = rng.choice([0, 0.7, 1.3], len(times)) * np.exp(1j * rng.uniform(0, math.tau, len(times)))
    return np.column_stack([times, places, velocities.real, velocities.imag])


def _reported(wheels: Array, fault: str, during: tuple[float, float], rng: np.random.Generator) -> Array:
    """Return odometry with a wrong wheel size and track, a veer, slip, and the fault if that is of the wheels."""
    steps = se2.between(wheels[:-1], wheels[1:])
    seconds, metres = np.arange(len(steps)) / _ODOMETRY_RATE, np.abs(steps[:, 0])
    slip = rng.uniform(0.005, 0.03) * np.sqrt(np.column_stack([metres, metres / 10, metres + np.abs(steps[:, 2])]))
    steps = steps * (1 + rng.normal(0, (0.02, 0, 0.03))) + slip * rng.normal(size=steps.shape)
    steps[:, 2] += rng.normal(0, 0.01) * metres
    now = (during[0] < seconds) & (seconds < during[1])
    if fault == "spinning wheels":
        steps[now, 0] += 0.4 / _ODOMETRY_RATE
    elif fault == "a push":
        steps[now] = 0
    elif fault == "unsigned wheels":
        steps[:, 0] = np.abs(steps[:, 0])
    elif fault == "a creeping gyro":
        steps[:, 2] += math.radians(0.2) / _ODOMETRY_RATE
    ticks = np.arange(len(wheels))
    sent = {
        "odometry in steps": ticks // 8 * 8,
        "held odometry": ticks // 20 * 20,
        "late odometry": np.maximum(ticks - 4, 0),
    }
    return chain(steps)[sent.get(fault, ticks)]
