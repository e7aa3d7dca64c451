"""The true motion: segments of constant velocity, so that the pose at any instant is exact."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, PoseLike, between, compose

_CONTROL_PERIOD_S = 0.1  # Chosen.
_MAX_TURN_RATE_RAD_PER_S = 1.0  # Chosen.
_MAX_TURN_CHANGE_RAD_PER_S = 0.25  # Chosen: in one control period.
_WAYPOINT_RADIUS_M = 0.5  # Chosen: a waypoint counts as reached from this far, which rounds the corner.


def _arc(velocity: Array, seconds: Array) -> Array:
    """Return the step made by holding (forward, left, turn) velocities for some time."""
    forward, left, turn = velocity.T * seconds
    along = np.sinc(turn / math.pi)
    across = np.sin(turn / 2) * np.sinc(turn / math.tau)
    return np.array([forward * along - left * across, forward * across + left * along, turn]).T


class Route:
    """A drive, built by chaining calls: `Route(start).visit(waypoints).park(2).carry(pose).move(3, turn=1)`."""

    def __init__(self, start: PoseLike) -> None:
        self.start = np.array(start, dtype=float)
        self.end = self.start
        self.duration = 0.0
        self.kidnapped_at: list[float] = []  # The times of the kidnappings, in seconds.
        self._odometry = np.zeros(3)
        self._segments: list[tuple[float, ...]] = []  # start time, true pose, odometry pose, velocity
        self._table = np.empty((0, 10))

    def move(self, seconds: float, forward: float = 0.0, left: float = 0.0, turn: float = 0.0) -> Route:
        """Hold these velocities, given in the robot's frame."""
        self._segments.append((self.duration, *self.end, *self._odometry, forward, left, turn))
        step = _arc(np.array([forward, left, turn]), np.array(seconds))
        self.end = compose(self.end, step)
        self._odometry = compose(self._odometry, step)
        self.duration += seconds
        return self

    def park(self, seconds: float) -> Route:
        """Stand still."""
        return self.move(seconds)

    def carry(self, pose: PoseLike) -> Route:
        """Kidnap the robot: move it to `pose` at once, with no change in its odometry."""
        self.end = np.array(pose, dtype=float)
        self.kidnapped_at.append(self.duration)
        return self.park(0.0)

    def visit(self, waypoints: Iterable[Sequence[float]], speed: float = 0.5) -> Route:
        """Steer past each (x, y) waypoint in turn, slowing for the corners."""
        turn = 0.0
        for x, y in waypoints:
            while True:
                ahead, left, _ = between(self.end, (x, y, 0.0))
                if math.hypot(ahead, left) < _WAYPOINT_RADIUS_M:
                    break
                bearing = math.atan2(left, ahead)
                wanted = min(max(2.5 * bearing, -_MAX_TURN_RATE_RAD_PER_S), _MAX_TURN_RATE_RAD_PER_S)
                turn += min(max(wanted - turn, -_MAX_TURN_CHANGE_RAD_PER_S), _MAX_TURN_CHANGE_RAD_PER_S)
                self.move(_CONTROL_PERIOD_S, forward=speed * math.cos(bearing / 2) ** 2, turn=turn)
        return self

    def poses(self, seconds: Array) -> Array:
        """Return the true poses at these times. Before the start and after the end, the robot stands."""
        rows, steps = self._locate(seconds)
        return compose(rows[:, 1:4], steps)

    def wheel_poses(self, seconds: Array) -> Array:
        """Return exact wheel odometry: it starts at zero and does not register a kidnapping."""
        rows, steps = self._locate(seconds)
        return compose(rows[:, 4:7], steps)

    def _locate(self, seconds: Array) -> tuple[Array, Array]:
        if len(self._table) != len(self._segments):
            self._table = np.array(self._segments)
        seconds = np.clip(seconds, 0.0, self.duration)
        rows = self._table[np.searchsorted(self._table[:, 0], seconds, side="right") - 1]
        return rows, _arc(rows[:, 7:], seconds - rows[:, 0])
