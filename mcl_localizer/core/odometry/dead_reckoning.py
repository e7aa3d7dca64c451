"""The robot's step by wheel odometry and by scan odometry, each with its covariance."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.scan_odometry import ScanOdometry
from mcl_localizer.core.odometry.step import ZERO_STEP, Motion, Step
from mcl_localizer.core.odometry.wheels import WheelOdometry, is_zero
from mcl_localizer.core.sensors.laser.surfels import inlier_weight
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

_RECENT_SCAN_M = 1.0  # Path after a scan within which the next one still overlaps it. Chosen.
_KIDNAP_PRIOR_WITHOUT_SCANS = 1.5e-3  # Probability between two keyframes. Chosen.
_MAX_ACCELERATION = 2.5  # m/s² and rad/s², of the constant-velocity model. Chosen.
_FIRST_STEP_NOISE = gaussian.isotropic(0.4, 0.05)  # Without wheel odometry the first step is unknown, not zero. Chosen.
_PARKED_SPEED = 0.03  # m/s or rad/s. Chosen: above the jitter of scan matching.
_SPEED_WINDOW_S = 0.5  # Time constant of the average velocity. Chosen.
_MIN_JUMP = 0.25  # Metres or radians by which a wheel step must differ from the last to be a jump. Chosen.


class DeadReckoning:
    def __init__(self, wheels: WheelOdometry, report: Report) -> None:
        self.pose = ZERO_STEP.move  # It never jumps.
        self._wheels = wheels
        self._scans = ScanOdometry()
        self._report = report
        self._last_step = Step(ZERO_STEP.move, _FIRST_STEP_NOISE)
        self._period_s = 0.1  # Averaged, since stamps jitter.
        self._metres_since_scan = math.inf
        self._pushed = False  # The robot moves while its wheels stand still.
        self._parked = True
        self._velocity = np.zeros(3)

    def step(self, reading: Reading, prefer_scans: bool, wheels_refuted: bool) -> Motion:
        """Return the motion since the reading before.

        `prefer_scans` selects scan odometry. `wheels_refuted` says that the map has just decided against the wheels.
        """
        seconds = abs(reading.seconds)
        self._period_s += 0.1 * (min(seconds, 1.0) - self._period_s)
        wheels = reported = None if reading.step is None else self._wheels.step(reading.step)
        reported_still = reading.step is not None and is_zero(reading.step)
        if reported is not None:  # Wheel odometry is missing while the robot is pushed, and when it jumps.
            self._pushed = (self._pushed or wheels_refuted) and reported_still and not self._parked
            jumped = (
                not reading.step_is_plausible
                and gaussian.pose_distance(reported.move, self._last_step.move) > _MIN_JUMP
            )
            wheels = None if self._pushed or jumped else reported
        guess = wheels or (self._constant_velocity_step() if seconds or reported else ZERO_STEP)
        if reading.is_scan:
            surfels = reading.observation.surfels
            scans, kidnap, inliers = self._scans.match(surfels, reading.source, guess, reported, wheels is not None)
            self._metres_since_scan = 0.0
        else:
            scans, inliers = guess, 0.0
            self._scans.advance(guess.move)
            self._metres_since_scan += math.hypot(guess.move[0], guess.move[1])
            kidnap = 0.0 if self._metres_since_scan < _RECENT_SCAN_M else _KIDNAP_PRIOR_WITHOUT_SCANS
        if reported is not None:
            self._report_jump(reported, scans)
        wheels_still = reported_still and wheels is not None
        wheels = wheels or scans
        selected = scans if prefer_scans else wheels
        self.pose = gaussian.compose(self.pose, selected.move)
        self._last_step = selected if seconds else self._last_step
        self._parked = _update_velocity(self._velocity, selected.move, float(seconds)) < _PARKED_SPEED
        recent = self._metres_since_scan < _RECENT_SCAN_M
        weight = inlier_weight(inliers)
        return Motion(wheels, scans, selected, self.pose, kidnap, recent, weight, self._parked, wheels_still)

    def _constant_velocity_step(self) -> Step:
        sigma = 0.01 + _MAX_ACCELERATION * self._period_s**2
        return Step(self._last_step.move, self._last_step.noise + gaussian.isotropic(sigma, sigma))

    def _report_jump(self, wheels: Step, scans: Step) -> None:
        size = gaussian.step_size(wheels.move)
        if size > _MIN_JUMP and size > _MIN_JUMP + 2 * gaussian.step_size(scans.move):
            jump = events.format_separation(ZERO_STEP.move, wheels.move)
            message = f"The odometry jumped {jump}, which the robot did not. Check whether its source restarted."
            self._report(Finding("odometry_jump", message))


@kernel
def _update_velocity(velocity: Array, move: Array, seconds: float) -> float:
    """Add a move to the average velocity, in which jitter cancels. Return the speed, in m/s or rad/s."""
    for i in range(3):
        velocity[i] = (velocity[i] * _SPEED_WINDOW_S + move[i]) / (_SPEED_WINDOW_S + seconds)
    return gaussian.step_size(velocity)
