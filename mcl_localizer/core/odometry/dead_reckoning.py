"""The robot's step by its wheels and by its scans, each with an honest covariance."""

from __future__ import annotations

import math

from mcl_localizer.core import events
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.odometry.scan_odometry import ScanOdometry
from mcl_localizer.core.odometry.wheels import Wheels
from mcl_localizer.core.reading import STILL, Motion, Reading, Step
from mcl_localizer.core.sensors.laser.surfels import authority

_WATCHED = 1.0  # Metres after a scan within which the next one would still show a carry.
_UNWATCHED_CARRY = 1.5e-3  # The probability of a carry between two views, where no scan would show it.
_ACCELERATION = 2.5  # Metres, and radians, a second squared that a robot without odometry is expected to keep within.
_ANY_SPEED = gaussian.isotropic(0.4, 0.05)  # The first step without odometry is unknown, and not zero.
_CREEP = 0.004  # Metres, or radians, in a step that is only the jitter of matching.
_JUMP = 0.25  # Metres, or radians, by which the odometry's step must differ from the last to have jumped.


class DeadReckoning:
    def __init__(self, wheels: Wheels, report: Report) -> None:
        self.pose = STILL.move  # It never jumps.
        self._wheels, self._scans, self._report = wheels, ScanOdometry(), report
        self._last, self._period = Step(STILL.move, _ANY_SPEED), 0.1
        self._since_scan = math.inf  # Metres.
        self._pushed = False

    def step(self, reading: Reading, by_scans: bool, overruled: bool) -> Motion:
        """Return the motion since the reading before.

        `by_scans` says which odometry the pose is to follow, and `overruled` that the map has just refuted the wheels.
        """
        self._period += 0.1 * (min(abs(reading.seconds), 1.0) - self._period)  # Stamps jitter.
        wheels = None if reading.step is None else self._wheels.step(reading.step)
        claimed = () if wheels is None else (wheels.move, wheels.move * (-1, -1, 1))  # Some encoders have no sign.
        if wheels is not None:
            # Wheels say nothing while the robot is pushed, or when they jump.
            self._pushed = (self._pushed or overruled) and wheels is STILL and gaussian.size(self._last.move) > _CREEP
            jumped = not reading.plausible and gaussian.gap(wheels.move, self._last.move) > _JUMP
            wheels = None if self._pushed or jumped else wheels
        guess = wheels or (self._as_before() if reading.seconds or claimed else STILL)
        if reading.is_scan:
            scans, carried, inliers = self._scans.match(reading.observation.surfels, reading.source, guess, claimed)
            self._since_scan = 0.0
        else:
            self._scans.coast((scans := guess).move)
            inliers = 0.0
            self._since_scan += math.hypot(guess.move[0], guess.move[1])
            carried = 0.0 if self._since_scan < _WATCHED else _UNWATCHED_CARRY
        if claimed and gaussian.size(claimed[0]) > _JUMP + 2 * gaussian.size(scans.move):
            message = f"The odometry jumped {events.gap(STILL.move, claimed[0])}, which the robot did not."
            self._report(Finding("odometry_jump", message + " Check whether its source restarted."))
        wheels = wheels or scans
        step = scans if by_scans else wheels
        self.pose, self._last = gaussian.compose(self.pose, step.move), step if reading.seconds else self._last
        return Motion(wheels, scans, step, self.pose, carried, self._since_scan < _WATCHED, authority(inliers))

    def _as_before(self) -> Step:
        change = 0.01 + _ACCELERATION * self._period**2
        return Step(self._last.move, self._last.noise + gaussian.isotropic(change, change))
