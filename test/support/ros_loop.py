"""A simulated robot that steers by the node's transform and obeys its lock, in simulated time."""

import math
from types import SimpleNamespace

import numpy as np

from mcl_localizer.core.numerics.se2 import between, compose
from mcl_localizer.offline.simulator import Laser, World, disc, messages
from mcl_localizer.offline.simulator.messages import SECOND
from support.trial import drawn_grid

TICK_S = 0.1  # Chosen: one scan at 10 Hz.
LASER = Laser(beams=240)
ANGLES = np.linspace(-math.pi, math.pi, LASER.beams, endpoint=False)
SPEED_M_S = 0.8  # Chosen.
TURN_RATE_RAD_S = 1.2  # Chosen.
ODOMETRY_SCALE = np.array([1.06, 1.0, 0.92])  # Chosen: on this odometry alone, the robot would miss the first door.


class Steered:
    def __init__(self, robot, world, start):
        self.robot, self.world, self.truth = robot, world, np.array(start, dtype=float)
        self.wheels, self.now, self.rng = np.zeros(3), 100 * SECOND, np.random.default_rng(0)
        self.people, self.has_laser, self.has_odometry = [], True, True
        self.goals, self.errors = [], []
        robot.listen("/diagnostics")
        robot.connect("clock", "tf_static", "tf", "scan", "map", "initialpose")
        mount = messages.transform(self.now, "base_footprint", LASER.frame, LASER.mount)
        robot.send("tf_static", messages.tf(self.now, [mount]).message)

    @property
    def locked(self):
        return self.robot.last("localization_lock") is not False

    @property
    def estimate(self):
        """Where TF puts the robot, by the newest map→odom."""
        corrections = self.robot.corrections
        return compose(corrections[max(corrections)], self.wheels) if corrections else None

    def send_map(self, resolution=0.05):
        grid = drawn_grid(self.world, resolution)
        self.robot.send("map", messages.occupancy_grid(self.now, grid.cells, resolution, grid.origin).message)

    def send_pose(self):
        self.robot.send("initialpose", messages.initial_pose(self.now, self.truth, (0, 0, 0)).message)

    def surround(self):
        angles = np.arange(12) * math.tau / 12 + self.rng.normal(0, 0.1, 12)
        places = complex(*self.truth[:2]) + self.rng.uniform(0.7, 1.1, 12) * np.exp(1j * angles)
        self.people = [disc(place.real, place.imag, 0.22) for place in places]

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.tick()

    def run_until(self, condition, seconds):
        end = self.now + seconds * SECOND
        while not condition():
            assert self.now < end, f"at {self.truth}, for {self.goals}:\n{self.robot.localizer.log}"
            self.tick()

    def tick(self):
        step = self._command() * TICK_S
        self.truth, self.wheels = compose(self.truth, step), compose(self.wheels, step * ODOMETRY_SCALE)
        assert self.world.is_free(self.truth[np.newaxis, :2])[0], "it has hit a wall"
        self.now += round(TICK_S * SECOND)
        self._send_readings()
        if self.has_odometry and not self.locked:
            self.robot.wait(lambda: self.now + SECOND in self.robot.corrections)
        self.robot.let_node_finish()
        self.robot.idle(0.002)

    def _command(self):
        if self.locked or self.people or not self.goals or self.estimate is None:
            return np.zeros(3)
        self.errors.append(math.dist(self.estimate[:2], self.truth[:2]))
        ahead, left, _ = between(self.estimate, (*self.goals[0], 0.0))
        if math.hypot(ahead, left) < 0.15:
            del self.goals[0]
            return np.zeros(3)
        bearing = math.atan2(left, ahead)
        return np.array(
            [SPEED_M_S * max(math.cos(bearing), 0) ** 4, 0.0, np.clip(3 * bearing, -TURN_RATE_RAD_S, TURN_RATE_RAD_S)]
        )

    def _send_readings(self):
        self.robot.send("clock", SimpleNamespace(clock=messages.header(self.now, "").stamp))
        if self.has_odometry:
            x, y, yaw = self.wheels
            link = messages.transform(self.now, "odom", "base_footprint", (x, y, 0, 0, 0, yaw))
            self.robot.send("tf", messages.tf(self.now, [link]).message)
        world = World(self.world.outline, [*self.world.obstacles, *self.people])
        ranges = LASER.measure(world, self.truth[np.newaxis], ANGLES) + self.rng.normal(0, LASER.noise, LASER.beams)
        scan = SimpleNamespace(header=messages.header(self.now, LASER.frame), ranges=ranges * self.has_laser)
        scan.angle_min, scan.angle_increment, scan.range_min, scan.range_max = -math.pi, math.tau / LASER.beams, 0.1, 12
        self.robot.send("scan", scan)
