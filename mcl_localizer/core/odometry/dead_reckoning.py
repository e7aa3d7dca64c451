"""The robot's step by its wheels and by its scans, each with an honest covariance."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.scan_odometry import ScanOdometry
from mcl_localizer.core.odometry.wheels import WheelOdometry
from mcl_localizer.core.sensors.laser.surfels import inlier_weight
from mcl_localizer.core.sensors.reading import STILL, Motion, Reading, Step
from mcl_localizer.kernels.jit import kernel

_WATCHED = 1.0  # Metres after a scan within which the next one would still show a carry.
_UNWATCHED_CARRY = 1.5e-3  # The probability of a carry between two views, where no scan would show it.
_ACCELERATION = 2.5  # Metres, and radians, a second squared that a robot without odometry is expected to keep within.
_ANY_SPEED = gaussian.isotropic(0.4, 0.05)  # The first step without odometry is unknown, and not zero.
_CREEP, _MOMENT = 0.03, 0.5  # The speed below which the robot is parked, and the seconds over which that is averaged.
_JUMP = 0.25  # Metres, or radians, by which the odometry's step must differ from the last to have jumped.


class DeadReckoning:
    def __init__(self, wheels: WheelOdometry, report: Report) -> None:
        self.pose = STILL.move  # It never jumps.
        self._wheels, self._scans, self._report = wheels, ScanOdometry(), report
        self._last, self._period = Step(STILL.move, _ANY_SPEED), 0.1
        self._since_scan = math.inf  # Metres.
        self._pushed, self._parked, self._velocity = False, True, np.zeros(3)

    def step(self, reading: Reading, by_scans: bool, overruled: bool) -> Motion:
        """Return the motion since the reading before.

        `by_scans` says which odometry the pose is to follow, and `overruled` that the map has just refuted the wheels.
        """
        seconds = abs(reading.seconds)
        self._period += 0.1 * (min(seconds, 1.0) - self._period)  # Stamps jitter.
        wheels = claimed = None if reading.step is None else self._wheels.step(reading.step)
        if claimed is not None:  # Wheels say nothing while the robot is pushed, or when they jump.
            self._pushed = (self._pushed or overruled) and claimed is STILL and not self._parked
            jumped = not reading.plausible and gaussian.pose_distance(claimed.move, self._last.move) > _JUMP
            wheels = None if self._pushed or jumped else claimed
        guess = wheels or (self._as_before() if seconds or claimed else STILL)
        if reading.is_scan:
            scans, carried, inliers = self._scans.match(reading.observation.surfels, reading.source, guess, claimed)
            self._since_scan = 0.0
        else:
            self._scans.coast((scans := guess).move)
            inliers = 0.0
            self._since_scan += math.hypot(guess.move[0], guess.move[1])
            carried = 0.0 if self._since_scan < _WATCHED else _UNWATCHED_CARRY
        if (
            claimed
            and (size := gaussian.step_size(claimed.move)) > _JUMP
            and size > _JUMP + 2 * gaussian.step_size(scans.move)
        ):
            message = f"The odometry jumped {events.gap(STILL.move, claimed.move)}, which the robot did not."
            self._report(Finding("odometry_jump", message + " Check whether its source restarted."))
        wheels = wheels or scans
        step = scans if by_scans else wheels
        self.pose, self._last = gaussian.compose(self.pose, step.move), step if seconds else self._last
        self._parked = _speed(self._velocity, step.move, float(seconds)) < _CREEP
        watched = self._since_scan < _WATCHED
        return Motion(wheels, scans, step, self.pose, carried, watched, inlier_weight(inliers), self._parked)

    def _as_before(self) -> Step:
        change = 0.01 + _ACCELERATION * self._period**2
        return Step(self._last.move, self._last.noise + gaussian.isotropic(change, change))


@kernel
def _speed(velocity: Array, move: Array, seconds: float) -> float:
    """Add a move to the average velocity, in which jitter cancels. Return its metres, or radians, a second."""
    for i in range(3):
        velocity[i] = (velocity[i] * _MOMENT + move[i]) / (_MOMENT + seconds)
    return gaussian.step_size(velocity)
