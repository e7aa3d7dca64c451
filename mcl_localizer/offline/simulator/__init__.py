"""Private: a seeded robot simulator with exact truth, for the demo and the tests.

It shares no map or ray-casting code with the filter, so that each checks the other.
"""

from mcl_localizer.offline.simulator.drive import Drive, Sensor
from mcl_localizer.offline.simulator.laser import Laser
from mcl_localizer.offline.simulator.odometry import DifferentialNoise, Drift, MatrixNoise
from mcl_localizer.offline.simulator.route import Route
from mcl_localizer.offline.simulator.world import World, box, disc

__all__ = [
    "DifferentialNoise",
    "Drift",
    "Drive",
    "Laser",
    "MatrixNoise",
    "Route",
    "Sensor",
    "World",
    "box",
    "disc",
]
