"""A hall whose stock changes from day to day, and a long bare corridor with reflectors that leads to a bay."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.simulator.drive import Drive
from mcl_localizer.offline.simulator.laser import Laser
from mcl_localizer.offline.simulator.odometry import Drift
from mcl_localizer.offline.simulator.route import Route
from mcl_localizer.offline.simulator.world import World, box

# All coordinates are metres in the map frame.
RESOLUTION = 0.05  # Metres.
ORIGIN = (-0.525, -0.525, 0.0)
WIDTH = 1340  # Cells.
HEIGHT = 340  # Cells.

OUTLINE = [(0, 0), (20, 0), (20, 6.8), (60, 6.8), (60, 4), (65, 4), (65, 11), (60, 11), (60, 9.2), (20, 9.2)]
OUTLINE += [(20, 16), (0, 16)]
FIXTURES = [box(0, 11, 0.8, 13.5), box(6, 0, 8, 0.5), box(18.8, 14.6, 20, 16), box(63.8, 4, 65, 5.5)]
CABINET = box(12, 15.3, 14, 16)  # It has come since mapping, and stays.
SLOTS = [(x, y) for y in (3.7, 5.0, 9.8, 11.1) for x in np.arange(4.5, 15)]  # Each pallet's lower left corner.
# A stretch of the corridor has none, so that a survey has one more to suggest.
REFLECTORS = [(23.4, 6.8), (27.1, 9.2), (31.9, 6.8), (35.2, 9.2), (51.3, 9.2), (54.6, 6.8), (58.2, 9.2)]
START = (2.0, 2.0, 0.0)
TOUR = [(17.5, 2), (17.5, 8), (2.2, 8), (2.2, 13.8), (17.3, 13.8), (17.5, 8), (19.5, 8), (62.5, 8), (63, 9.5)]
_SPEED_M_PER_S = 1.2  # Chosen.
_FILLED_SHARE = 0.75  # Chosen: of the slots.
_PLACING_SIGMA_M = 0.05  # Chosen.
_DAY_NS = 86_400 * 10**9  # Derived.


def stock(seed: int, day: int) -> list[Array]:
    """Return a day's pallets. Day 0 is that of the map."""
    rng = np.random.default_rng([seed, day])
    corners = (SLOTS + rng.normal(0.0, _PLACING_SIGMA_M, (len(SLOTS), 2)))[rng.random(len(SLOTS)) < _FILLED_SHARE]
    return [box(x, y, x + 0.8, y + 1.2) for x, y in corners]


def cells(seed: int) -> Array:
    """Return the occupancy cells of the map."""
    return World(OUTLINE, FIXTURES + stock(seed, 0)).draw(RESOLUTION, ORIGIN, WIDTH, HEIGHT)


def drive(seed: int, day: int, pallets: list[Array] | None = None) -> Drive:
    """Return a day's drive through the aisles and the corridor, among that day's pallets or the given ones."""
    world = World(OUTLINE, [*FIXTURES, CABINET, *(stock(seed, day) if pallets is None else pallets)])
    laser = Laser(beams=720, rate=6.0, range_max=12.0, reflectors=REFLECTORS)
    route = Route(START).park(1.0).visit(TOUR, _SPEED_M_PER_S)
    start_stamp = Drive.start_stamp + day * _DAY_NS
    return Drive(world, route, [laser], Drift(0.03), 20.0, seed=seed + day, start_stamp=start_stamp)
