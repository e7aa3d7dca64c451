"""The wheels' step and its noise. The motion model says where the noise starts, and the map mends both."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.reading import SPACING, STILL, Reading, Step
from mcl_localizer.kernels.jit import kernel

_STRETCH = 1.0  # Metres or radians over which an error is measured: jitter then cancels, and drift does not.
_MEMORY = 20  # Stretches.
_BIASES = np.array([0.05, 0.05, 0.02])  # How large each usually is.
_LARGEST, _FORGETTING = 4 * _BIASES, np.diag(_BIASES / _MEMORY) ** 2
_BOUNDS = 0.1**2, 4.0**2  # Of the factors on the variances.
_LEAST = np.array([0.023, 0.0, 0.018]) ** 2  # Variances after a metre or radian, toward which the best wheels tend.
_MARGIN = 1.5  # On the errors that were measured. Those that persist add up faster than one stretch shows.
_PERSISTS = 2.0  # How many times the doubt about the biases counts as noise. Their errors never cancel.
_PINNED = 0.1  # Metres of doubt within which the map has measured the pose.
_CLIP = 4.0  # The most by which one stretch's variance counts as more, or less, than expected.


class WheelOdometry:
    def __init__(self, model: MotionModel, report: Report) -> None:
        self._model, self._learning, self._report = model, True, report
        self.reset()

    def configure(self, model: MotionModel, learning: bool) -> None:
        """What was learnt holds only for the noise that it was learnt with."""
        changed = not np.array_equal(model.covariance(np.ones(3)), self._model.covariance(np.ones(3)))
        self._model, self._learning = model, learning
        if changed or not learning:
            self.reset()

    def reset(self) -> None:
        """Forget what was learnt."""
        # The shares by which distances and turns fall short, and the radians of veering for each metre.
        self._biases, self._covariance = np.zeros(3), np.diag(_BIASES**2)
        self._factors, self._stretches = np.ones(2), 0  # On the variances of position and heading.
        self._start: Estimate | None = None
        self._since = Step.none()

    def step(self, move: Array) -> Step:
        """Return a move that the wheels have reported, as the robot probably made it."""
        if (size := gaussian.step_size(move)) < 1e-6:
            return STILL
        # AMCL's variances grow with the square of a step, so they are taken at its usual size.
        noise = self._model.covariance(move * (SPACING / size))
        step = Step(move.copy(), np.array(noise, float, order="C"))
        _correct(step.move, step.noise, self._biases, self._factors, size / SPACING)
        return step

    def learn(self, reading: Reading, step: Step, pose: Estimate | None) -> None:
        """Take the last step, and where the map put the robot after it. `pose` is None if that is in doubt."""
        if pose is None or not self._learning or reading.step is None or not reading.plausible:
            self._start = None
            return
        self._since.extend(step)
        size = math.inf if self._start is None else gaussian.step_size(self._since.move)
        if size > _STRETCH and gaussian.max_position_variance(pose.covariance) < _PINNED**2:
            if self._start is not None and size < 3 * _STRETCH:
                self._measure(self._start, pose)
            self._start, self._since = pose, Step.none()

    def _measure(self, start: Estimate, end: Estimate) -> None:
        claimed, noise = self._since
        error = gaussian.between(start.pose, end.pose) - claimed
        error[2] = math.remainder(error[2], math.tau)
        doubt = gaussian.transform_covariance(gaussian.rotation(-start.pose[2]), start.covariance + end.covariance)

        # A Kalman filter for the biases, in which an outlier counts for little.
        forward, left, turn = claimed.tolist()
        slopes = np.array([[forward, 0, 0], [left, 0, 0], [0, turn, forward]])
        self._covariance += _FORGETTING
        cross = slopes.dot(self._covariance)
        unlearnt = cross.dot(slopes.T)
        gaussian.invert_into(unlearnt + noise + doubt + error * error[:, None], inverse := np.empty((3, 3)))
        gain = cross.T.dot(inverse)
        self._biases = np.minimum(np.maximum(self._biases + gain.dot(error), -_LARGEST), _LARGEST)
        self._covariance -= gain.dot(cross)

        # A step of expectation-maximization: the wheels get their share of the error, and the map's doubt the rest.
        expected, doubt = noise.diagonal() + 1e-12, doubt.diagonal()
        share = expected / (expected + doubt)
        seen = (share * _MARGIN * error) ** 2 + share * (doubt + _LEAST + _PERSISTS * unlearnt.diagonal())
        self._stretches += 1
        rate = 1 / min(1 + self._stretches / 2, _MEMORY)
        for axis, surprise in enumerate(((seen[0] + seen[1]) / (expected[0] + expected[1]), seen[2] / expected[2])):
            factor = self._factors[axis] * min(max(surprise, 1 / _CLIP), _CLIP) ** rate
            self._factors[axis] = min(max(factor, _BOUNDS[0]), _BOUNDS[1])
        if max(self._factors) > _BOUNDS[1] / 2:
            message = "The odometry is worse than its noise parameters claim. Tracking allows for part of that."
            self._report(Finding("odometry_noise", message + " `mcl_localizer calibrate` fits better values."))


@kernel
def _correct(move: Array, noise: Array, biases: Array, factors: Array, share: float) -> None:
    for i in range(3):
        for j in range(3):
            noise[i, j] *= share * math.sqrt(factors[i // 2] * factors[j // 2])
    move[2] = move[2] * (1 + biases[1]) + move[0] * biases[2]
    move[0], move[1] = move[0] * (1 + biases[0]), move[1] * (1 + biases[0])
