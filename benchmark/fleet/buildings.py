"""Random buildings, their furniture then and now, and a map of them that SLAM has bent."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.simulator import World, box, disc

Point = tuple[float, float]
_CELL = 0.05
_CLEARANCE = 1.2  # Metres from a lane to the middle of any furniture.


class Building(NamedTuple):
    outline: Array
    walls: list[Array]
    lanes: list[tuple[Point, Point]]  # Straight and free. They meet only at their ends.
    pieces: int  # Of furniture.


def offices(rng: np.random.Generator) -> Building:
    """Rooms of one size on both sides of a corridor."""
    count, side, width = int(rng.integers(4, 8)), rng.uniform(4, 5.5), rng.uniform(1.8, 2.6)
    middle, top, walls, lanes = 5 + width / 2, 10 + width, [], []
    for left in side * np.arange(count):
        door = left + side / 2
        for y, low, high, inside in ((4.9, 0, 4.9, 2.5), (5 + width, 5.1 + width, top, top - 2.5)):
            walls += [box(left, y, door - 0.7, y + 0.1), box(door + 0.7, y, left + side, y + 0.1)]
            walls.append(box(left - 0.05, low, left + 0.05, high))
            lanes.append(((door, middle), (door, inside)))
    lanes += pairwise(start for start, _ in lanes[::2])
    return Building(box(0, 0, count * side, top), walls, lanes, 5 * count)


def warehouse(rng: np.random.Generator) -> Building:
    """Aisles between rows of posts and pallets."""
    length, pitch, aisles = rng.uniform(22, 32), rng.uniform(4.2, 5.5), 3
    heights = pitch * (np.arange(aisles) + 0.5)
    posts = [
        box(x, y - 0.5, x + 0.15, y + 0.5) for y in pitch * np.arange(1, aisles) for x in np.arange(4, length - 4, 3)
    ]
    return Building(
        box(0, 0, length, aisles * pitch), posts, _lattice([2.0, length / 2 + 0.7, length - 2], heights, 2), 45
    )


def hall(rng: np.random.Generator) -> Building:
    """Open floor with a few pillars."""
    length, width = rng.uniform(18, 28), rng.uniform(12, 18)
    xs, ys = np.linspace(2.5, length - 2.5, 4), np.linspace(2.5, width - 2.5, 3)
    pillars = [disc((a + b) / 2, (c + d) / 2, 0.3) for a, b in pairwise(xs) for c, d in pairwise(ys)]
    return Building(box(0, 0, length, width), pillars, _lattice(xs, ys, 1), 25)


def ring(rng: np.random.Generator) -> Building:
    """A corridor round a block, with a pilaster now and then."""
    length, depth, width = rng.uniform(18, 28), rng.uniform(9, 14), rng.uniform(2.4, 3.2)
    walls = [box(width, width, length - width, depth - width)]
    walls += [box(x, y, x + 0.4, y + 0.25) for y in (0, depth - 0.25) for x in rng.uniform(2, length - 2, 4)]
    half = width / 2
    return Building(box(0, 0, length, depth), walls, _lattice([half, length - half], [half, depth - half], 1), 0)


BUILDINGS = offices, warehouse, hall, ring


def _lattice(xs: Array | list[float], ys: Array | list[float], every: int) -> list[tuple[Point, Point]]:
    """Return lanes along each y, and across them at `every` so many of the xs."""
    along = [((a, y), (b, y)) for y in ys for a, b in pairwise(xs)]
    return along + [((x, a), (x, b)) for x in xs[::every] for a, b in pairwise(ys)]


def furnish(building: Building, changed: float, rng: np.random.Generator) -> tuple[list[Array], list[Array]]:
    """Return the furniture at mapping and today. This share of it has gone, come or been moved."""
    paths = np.concatenate([np.linspace(a, b, math.ceil(5 * math.dist(a, b))) for a, b in building.lanes])
    spots = rng.uniform(building.outline.min(axis=0), building.outline.max(axis=0), (8 * building.pieces, 2))
    then, now = [], []
    for x, y in [spot for spot in spots if np.hypot(*(paths - spot).T).min() > _CLEARANCE][: building.pieces]:
        across, along = rng.uniform(0.15, 0.5, 2)
        piece = box(x - across, y - along, x + across, y + along)
        fate = rng.choice(["gone", "new", "moved"]) if rng.random() < changed else "stays"
        then += [piece] * (fate != "new")
        now += [piece + (fate == "moved") * rng.uniform(-0.3, 0.3, 2)] * (fate != "gone")
    return then, now


def bending(metres: float, scale: float, rng: np.random.Generator) -> Callable[[Array], Array]:
    """Return how a map misplaces (n, 2) points: it is out of scale, and bowed by so many metres."""
    phases = rng.uniform(0, math.tau, 2)
    return lambda points: scale * points + metres * np.sin(points[:, ::-1] / 6 + phases)


def map_of(outline: Array, shapes: list[Array], bend: Callable[[Array], Array]) -> Grid:
    def bent(polygon: Array) -> Array:
        sides = pairwise([*polygon, polygon[0]])
        return bend(
            np.concatenate([np.linspace(a, b, math.ceil(math.dist(a, b) / 3), endpoint=False) for a, b in sides])
        )

    world = World(bent(outline), map(bent, shapes))
    origin = (*(world.outline.min(axis=0) - 1), 0.0)
    width, height = np.ceil((np.ptp(world.outline, axis=0) + 2) / _CELL).astype(int)
    return Grid(world.draw(_CELL, origin, width, height), _CELL, origin)
