"""Private: a seeded robot simulator with exact truth, for the demo and the tests.

It shares no map or ray-casting code with the filter, so that each checks the other.
"""

from mcl_localizer.offline.simulator.ceiling import CeilingSensor, Lamps
from mcl_localizer.offline.simulator.drive import Drive
from mcl_localizer.offline.simulator.landmarks import Detector
from mcl_localizer.offline.simulator.laser import Laser
from mcl_localizer.offline.simulator.lidar import Lidar
from mcl_localizer.offline.simulator.odometry import DifferentialNoise, Drift, MatrixNoise
from mcl_localizer.offline.simulator.route import Route
from mcl_localizer.offline.simulator.scene import Sensor
from mcl_localizer.offline.simulator.sonar import SonarRing
from mcl_localizer.offline.simulator.world import World, box, disc

__all__ = [
    "Detector",
    "DifferentialNoise",
    "Drift",
    "Drive",
    "Lamps",
    "Laser",
    "Lidar",
    "MatrixNoise",
    "Route",
    "Sensor",
    "CeilingSensor",
    "SonarRing",
    "World",
    "box",
    "disc",
]
