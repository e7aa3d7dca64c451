"""The floor plan behind maps/office.yaml: six rooms off a corridor, no two alike."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.maps.features import Landmarks
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.simulator.world import World, box, disc

# The origin puts the plan's round coordinates at the centres of cells. All coordinates are metres in the map frame.
RESOLUTION = 0.05  # Metres.
ORIGIN = (-0.525, -0.525, 0.0)
WIDTH = 400  # Cells.
HEIGHT = 300  # Cells.

OUTLINE = [(0, 0), (16.5, 0), (19, 2.5), (19, 11), (14, 11), (14, 14), (2, 14), (2, 12), (0, 12)]
WALLS = [
    # South side of the corridor, and the rooms behind it.
    box(0, 5.4, 2.2, 5.5),
    box(3.6, 5.4, 7.6, 5.5),
    box(9.0, 5.4, 14.6, 5.5),
    box(16.4, 5.4, 19, 5.5),
    box(6.0, 0, 6.1, 1.6),
    box(6.0, 3.0, 6.1, 5.4),
    box(11.0, 0, 11.1, 5.4),
    # North side.
    box(0, 7.8, 3.0, 7.9),
    box(4.4, 7.8, 10.4, 7.9),
    box(12.0, 7.8, 15.4, 7.9),
    box(7.5, 7.9, 7.6, 10.8),
    box(7.5, 12.2, 7.6, 14),
    box(13.9, 7.9, 14.0, 11),
]
CUPBOARDS = [box(4.6, 0, 6.0, 0.6), box(9.9, 3.6, 11.0, 4.2), box(5.4, 5.5, 6.6, 5.9)]
FURNITURE = [
    box(0, 3.2, 0.7, 4.8),
    box(0.6, 0.4, 2.2, 1.1),
    box(9.2, 0.6, 10.4, 1.6, turn=0.5),
    box(11.1, 0.8, 11.7, 3.6),
    disc(14.9, 2.6, 0.5),
    box(18.3, 3.6, 19, 5.4),
    box(17.2, 10.2, 19, 11),
    disc(17.6, 8.4, 0.25),
    box(8.4, 8.7, 9.4, 10.1),
    box(10.6, 13.3, 13.2, 14),
    disc(12.7, 11.4, 0.4),
    box(4.9, 9.0, 6.7, 9.9, turn=-0.3),
    box(0, 9.0, 0.6, 10.8),
    disc(3.1, 13.0, 0.3),
]

# Places on the walls for tags or reflectors.
MARKS = [
    *[(3.4, 0), (6.0, 1.2), (6.0, 4.0), (1.4, 5.4), (0, 2.0), (7.6, 0), (11.0, 2.6), (9.8, 5.4), (6.9, 5.4)],
    *[(7.0, 7.8), (9.6, 7.8), (13.2, 7.8), (12.4, 5.5), (4.4, 5.5), (0, 6.8), (19, 6.6), (19, 9.2), (15.6, 11)],
    *[(13.0, 0), (15.8, 0), (18.0, 1.5), (13.2, 5.4), (11.1, 4.4), (1.2, 12), (4.6, 14), (7.5, 12.8), (7.5, 10.0)],
    *[(1.8, 7.9), (9.4, 14), (14, 12.4), (13.9, 9.2), (9.8, 7.9)],
]

START = (2.0, 2.2, 0.0)
# Waypoints from START, about 20 m through two rooms and the corridor, and back.
SOUTH_LOOP = [(8.2, 2.3), (8.3, 6.7), (2.9, 6.8), (2.9, 3.6), (1.6, 3.2), (2.0, 2.2)]
# Waypoints from START through every room but one, about 55 m.
TOUR = [
    *[(8.2, 2.3), (8.3, 6.6), (15.3, 6.6), (15.3, 4.2), (13.4, 3.6), (13.4, 1.3), (16.2, 1.3), (16.9, 3.4)],
    *[(15.7, 4.6), (15.7, 7.0), (11.2, 7.0), (11.2, 11.5), (3.7, 11.5), (3.7, 6.7), (2.9, 6.0), (2.9, 3.0)],
]


def world() -> World:
    """Return the office as the simulated sensors see it."""
    return World(OUTLINE, WALLS + CUPBOARDS + FURNITURE)


def landmarks(tagged: bool = True) -> Landmarks:
    """Return the office's landmarks, as tags or as reflectors."""
    return Landmarks(np.array(MARKS, dtype=float), tuple(f"tag_{n}" if tagged else "" for n in range(len(MARKS))))


def cells() -> Array:
    """Return the office's occupancy cells, as maps/office.png holds them."""
    return np.ascontiguousarray(world().draw(RESOLUTION, ORIGIN, WIDTH, HEIGHT))
