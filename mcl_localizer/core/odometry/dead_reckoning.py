"""The robot's step by wheel odometry and by scan odometry, each with its covariance. It also owns the odometer."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.thresholds import KEYFRAME_DISTANCE, MIN_GAP_S
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.constant_velocity import ConstantVelocity
from mcl_localizer.core.odometry.held_odometry import HeldOdometry
from mcl_localizer.core.odometry.scan_odometry import ScanOdometry, ScanStep
from mcl_localizer.core.odometry.step import ZERO_STEP, Motion, Step
from mcl_localizer.core.odometry.sudden_stop import SuddenStop
from mcl_localizer.core.odometry.wheels import WheelOdometry, is_zero
from mcl_localizer.core.sensors.laser.surfels import inlier_weight
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

_RECENT_SCAN_M = 1.0  # Path after a scan within which the next one still overlaps it. Chosen.
_KIDNAP_PRIOR_WITHOUT_SCANS = 1.5e-3  # Probability between two keyframes. Chosen.
_DISPLACEMENT_RATE = 1e-3  # The probability of that, for each further second. Chosen.
_MAX_DISPLACEMENT_PROBABILITY = 0.04  # Chosen: that of a wrong initial pose.
_PARKED_SPEED = 0.03  # m/s or rad/s. Chosen: above the jitter of scan matching.
_MAX_REVERSING_SPEED = 0.2  # m/s, over a scan period in which the robot changes direction. Chosen.
_SPEED_WINDOW_S = 0.5  # Time constant of the average velocity. Chosen.
_MIN_JUMP = 0.25  # Metres or radians by which a wheel step must differ from the last to be a jump. Chosen.


class DeadReckoning:
    def __init__(self, wheels: WheelOdometry, report: Report) -> None:
        self.pose = ZERO_STEP.move  # It never jumps.
        self._wheels = wheels
        self._held = HeldOdometry()
        self._stop = SuddenStop()
        self._scans = ScanOdometry()
        self._report = report
        self._prediction = ConstantVelocity()
        self._last_source: Hashable = None
        self._pushed = False  # The robot moves while its wheels stand still.
        self._parked = True
        self._velocity = np.zeros(3)
        self._path_m = 0.0
        self._path_end = self.pose  # The pose up to which the odometer has counted.
        self._last_scan_path_m = -math.inf
        self._seconds_since_scan = -math.inf

    @property
    def wheels_are_coarse(self) -> bool:
        """Whether wheel odometry is held for so long that only the scans show the motion from one to the next."""
        return self._held.is_coarse

    def forget_velocity(self) -> None:
        """Note that an unknown time has passed, so the last step predicts little of the next."""
        self._prediction.forget()

    def step(self, reading: Reading, prefer_scans: bool, wheels_refuted: bool) -> Motion:
        """Return the motion since the reading before.

        `prefer_scans` selects scan odometry. `wheels_refuted` says that the map has just decided against the wheels.
        """
        seconds = abs(reading.seconds)
        self._prediction.advance(seconds)
        self._seconds_since_scan += seconds
        # Sensors may share a stamp. One sensor's readings follow each other, even if its clock stands.
        is_later = seconds > 0 or (reading.step is not None and reading.source == self._last_source)
        follows_other_sensor = self._last_source not in (None, reading.source)
        self._last_source = reading.source
        was_bridging = self._held.is_bridging
        reported, wheels = self._wheel_step(reading, seconds, wheels_refuted)
        held_velocity = self._held.velocity if self._held.is_bridging else None
        guess = wheels or (self._prediction.predict(seconds, held_velocity) if is_later else ZERO_STEP)
        if (unreported := self._unreported_step(reading, wheels, seconds)) is not None:
            self._pushed, wheels, guess = True, None, unreported
        measured = wheels is not None and not was_bridging
        if reading.is_scan:
            matched = self._scans.match(reading.observation.surfels, reading.source, guess, reported, measured)
        else:
            matched = self._scans.advance(guess)
        if self._held.is_bridging:
            self._held.bridge(matched.step.move)
        elif reported is not None and not was_bridging and (self._parked or not self._held.may_be_catching_up):
            self._report_jump(reported, matched.step)
        selected = matched.step if prefer_scans or wheels is None else wheels
        if unreported is not None:
            self._prediction.update(Step(self._stop.last_move, ZERO_STEP.noise), seconds)
        elif was_bridging and reported is not None:  # This step holds the error of the whole bridge.
            self._prediction.forget()
        elif is_later:
            self._prediction.update(selected, seconds)
        else:
            self._prediction.extend(selected, reading.is_scan and follows_other_sensor)
        self._advance(selected, seconds)
        return self._motion(wheels or matched.step, matched, selected, measured)

    def _wheel_step(self, reading: Reading, seconds: float, refuted: bool) -> tuple[Step | None, Step | None]:
        """Return the step that the wheels report, and the same if it can be used: not if pushed, or after a jump."""
        if reading.step is None:
            self._held.end_bridge()  # No later update will report the bridged way.
            return None, None
        step = self._wheels.step(reading.step)
        if (reported := self._held.update(step, is_zero(reading.step), seconds, self._parked)) is None:
            return None, None
        # The first hold looks like a push. The scans have then measured the step that catches up.
        is_repeat = self._pushed and self._held.may_be_catching_up
        still = is_zero(reported.move) or (is_repeat and reported is step)
        self._pushed = (self._pushed or refuted) and still and not self._parked
        last_move = self._prediction.last.move
        jumped = not reading.step_is_plausible and gaussian.pose_distance(reported.move, last_move) > _MIN_JUMP
        return reported, None if self._pushed or is_repeat or jumped else reported

    def _unreported_step(self, reading: Reading, wheels: Step | None, seconds: float) -> Step | None:
        """Return the way since the wheels stopped, if the robot has kept its velocity, as when their driver hangs."""
        if wheels is None or not is_zero(wheels.move):
            self._stop.reset(wheels is not None and not (self._parked or self._held.may_be_catching_up))
        elif (move := self._stop.extrapolate(self.pose, self._velocity, seconds)) is not None and reading.is_scan:
            return self._scans.step_if_confirmed(reading.observation.surfels, move)
        return None

    def _advance(self, step: Step, seconds: float) -> None:
        self.pose = gaussian.compose(self.pose, step.move)
        self._parked = _update_velocity(self._velocity, step.move, float(seconds)) < _PARKED_SPEED
        metres, _ = gaussian.separation(self._path_end, self.pose)
        if not self._parked or metres > KEYFRAME_DISTANCE:  # Jitter adds no path, but a creeping robot does.
            self._path_m += metres
            self._path_end = self.pose

    def _motion(self, wheels: Step, matched: ScanStep, selected: Step, measured: bool) -> Motion:
        displaced = 0.0
        if matched.inlier_ratio is not None:
            unseen_s = max(self._seconds_since_scan - MIN_GAP_S, 0.0)
            displaced = min(_DISPLACEMENT_RATE * unseen_s, _MAX_DISPLACEMENT_PROBABILITY)
            self._last_scan_path_m, self._seconds_since_scan = self._path_m, 0.0
        recent = self._path_m - self._last_scan_path_m < _RECENT_SCAN_M
        return Motion(
            wheels,
            matched.step,
            selected,
            self.pose,
            matched.kidnap_probability if recent else _KIDNAP_PRIOR_WITHOUT_SCANS,
            recent,
            inlier_weight(matched.inliers),
            self._parked,
            self._path_m,
            measured,
            matched.inlier_ratio,
            displaced,
            abs(wheels.move.item(0)) < _MAX_REVERSING_SPEED * self._prediction.period_s,
        )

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
