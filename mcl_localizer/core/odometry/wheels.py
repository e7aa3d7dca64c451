"""Wheel odometry, calibrated online: its biases and its noise are estimated against poses on the map.

The motion model gives the initial noise.
"""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.thresholds import KEY_SCAN_DISTANCE
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import ZERO_STEP, Motion, Step
from mcl_localizer.kernels.jit import kernel

_SEGMENT_LENGTH = 1.0  # Metres or radians over which one error is measured. Chosen: jitter cancels, drift does not.
_MEMORY_SEGMENTS = 20  # Chosen.
_MAX_POSE_SIGMA_M = 0.1  # Of a pose that may end a segment. Chosen.

# The biases are: distance scale error, turn scale error, and heading drift in rad/m.
_BIAS_SIGMAS = np.array([0.05, 0.05, 0.02])  # Their prior. Chosen.
_MAX_BIASES = 4 * _BIAS_SIGMAS  # Chosen.
_BIAS_PROCESS_NOISE = np.diag(_BIAS_SIGMAS / _MEMORY_SEGMENTS) ** 2  # For each segment. Chosen.

_MIN_VARIANCE_FACTOR = 0.1**2  # On the motion model's variances. Chosen.
_MAX_VARIANCE_FACTOR = 4.0**2  # Chosen.
_REPORTED_VARIANCE_FACTOR = 5.0  # From which on the user is told. Chosen.
_MAX_VARIANCE_RATIO = 4.0  # Limits one segment's measured variance against the expected one, either way. Chosen.
_VARIANCE_FLOOR = np.array([0.023, 0.0, 0.018]) ** 2  # m² and rad² after one segment, for perfect wheels. Chosen.
_ERROR_DECAY = 0.6  # Of a sum of the segments' errors. Chosen: a constant error then has four times the variance.


def is_zero(move: Array) -> bool:
    return gaussian.step_size(move) < 1e-6


class WheelOdometry:
    def __init__(self, model: MotionModel, report: Report) -> None:
        self._model = model
        self._learning = True
        self._report = report
        self.reset()

    def configure(self, model: MotionModel, learning: bool) -> None:
        """The calibration holds only for the motion model that it was estimated with."""
        changed = not np.array_equal(model.covariance(np.ones(3)), self._model.covariance(np.ones(3)))
        self._model, self._learning = model, learning
        if changed or not learning:
            self.reset()

    def reset(self) -> None:
        """Discard the calibration."""
        self._biases = np.zeros(3)
        self._bias_covariance = np.diag(_BIAS_SIGMAS**2)
        self._variance_factors = np.ones(2)  # For position and for heading.
        self._segments = 0
        self._error_sum = np.zeros(3)
        self._segment_start: Estimate | None = None
        self._segment = Step.zero()

    @property
    def scale_sigma(self) -> float:
        """The standard deviation of the distance scale's remaining error. Without learning, the model covers it."""
        return math.sqrt(self._bias_covariance[0, 0]) if self._learning else 0.0

    def step(self, move: Array) -> Step:
        """Return a reported move with its biases removed, and its noise."""
        if is_zero(move):
            return ZERO_STEP
        # AMCL's variances grow with the square of a step, so they are taken at its usual size and scaled linearly.
        size = gaussian.step_size(move)
        noise = self._model.covariance(move * (KEY_SCAN_DISTANCE / size))
        step = Step(move.copy(), np.array(noise, float, order="C"))
        _calibrate(step.move, step.noise, self._biases, self._variance_factors, size / KEY_SCAN_DISTANCE)
        return step

    def learn(self, motion: Motion, pose: Estimate | None) -> None:
        """Take the last step, and the pose on the map after it. That is None if it is not reliable."""
        if pose is None or not self._learning or not motion.wheels_measured:
            self._segment_start = None
            return
        self._segment.extend(motion.wheels)
        size = math.inf if self._segment_start is None else gaussian.step_size(self._segment.move)
        if size > _SEGMENT_LENGTH and gaussian.max_position_variance(pose.covariance) < _MAX_POSE_SIGMA_M**2:
            if self._segment_start is not None and size < 3 * _SEGMENT_LENGTH:
                self._measure(self._segment_start, pose)
            self._segment_start, self._segment = pose, Step.zero()

    def _measure(self, start: Estimate, end: Estimate) -> None:
        move, noise = self._segment
        error = gaussian.between(start.pose, end.pose) - move
        error[2] = math.remainder(error[2], math.tau)
        to_robot = gaussian.rotation(-start.pose[2])
        pose_noise = gaussian.transform_covariance(to_robot, start.covariance + end.covariance)

        # A Kalman update of the biases. Adding the squared error to the innovation covariance damps outliers.
        forward, left, turn = move.tolist()
        jacobian = np.array([[forward, 0, 0], [left, 0, 0], [0, turn, forward]])
        self._bias_covariance += _BIAS_PROCESS_NOISE
        cross = jacobian.dot(self._bias_covariance)
        bias_noise = cross.dot(jacobian.T)
        gaussian.invert_into(bias_noise + noise + pose_noise + error * error[:, None], inverse := np.empty((3, 3)))
        gain = cross.T.dot(inverse)
        self._biases = np.minimum(np.maximum(self._biases + gain.dot(error), -_MAX_BIASES), _MAX_BIASES)
        self._bias_covariance -= gain.dot(cross)
        self._update_noise(error, noise.diagonal() + 1e-12, pose_noise.diagonal(), bias_noise.diagonal())

    def _update_noise(self, error: Array, expected: Array, pose_variances: Array, bias_variances: Array) -> None:
        """One step of expectation-maximization: the error is split between wheels and poses by their variances."""
        share = expected / (expected + pose_variances)
        floor = pose_variances + _VARIANCE_FLOOR + bias_variances
        # Errors of one sign add up faster than each shows. This sum keeps the variance of independent ones.
        self._error_sum = _ERROR_DECAY * self._error_sum + math.sqrt(1 - _ERROR_DECAY**2) * error
        measured = (share * self._error_sum) ** 2 + share * floor
        self._segments += 1
        rate = 1 / min(1 + self._segments / 2, _MEMORY_SEGMENTS)
        ratios = (measured[0] + measured[1]) / (expected[0] + expected[1]), measured[2] / expected[2]
        for axis, ratio in enumerate(ratios):
            factor = (
                self._variance_factors[axis] * min(max(ratio, 1 / _MAX_VARIANCE_RATIO), _MAX_VARIANCE_RATIO) ** rate
            )
            self._variance_factors[axis] = min(max(factor, _MIN_VARIANCE_FACTOR), _MAX_VARIANCE_FACTOR)
        if max(self._variance_factors) > _REPORTED_VARIANCE_FACTOR:
            message = "The odometry is worse than its noise parameters claim. Tracking allows for part of that."
            self._report(Finding("odometry_noise", message + " `mcl_localizer calibrate` fits better values."))


@kernel
def _calibrate(move: Array, noise: Array, biases: Array, variance_factors: Array, noise_scale: float) -> None:
    for i in range(3):
        for j in range(3):
            noise[i, j] *= noise_scale * math.sqrt(variance_factors[i // 2] * variance_factors[j // 2])
    move[2] = move[2] * (1 + biases[1]) + move[0] * biases[2]
    move[0], move[1] = move[0] * (1 + biases[0]), move[1] * (1 + biases[0])
