"""Inputs, sensors and a filter with given answers, so that the core's results can be worked out by hand."""

import numpy as np
import pytest

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.odometry.step import Motion, Step
from mcl_localizer.core.posterior.hypotheses import KeyframeRecord, PoseHypotheses
from mcl_localizer.core.posterior.keyframes import Keyframe
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.reading import Reading


def about(expected):
    """Equal to the five or six digits to which the tests work numbers out."""
    return pytest.approx(np.array(expected, float) if np.ndim(expected) else expected, rel=2e-5, abs=1e-8)


def pose(x=0.0, y=0.0, yaw=0.0):
    return np.array([x, y, yaw], float)


def variances(position=0.0, yaw=0.0):
    return np.diag(np.array([position, position, yaw], float))


def place(x=0.0, y=0.0, yaw=0.0, variance=0.0, share=1.0):
    return Estimate(pose(x, y, yaw), variances(variance), share)


def step(x=0.0, y=0.0, yaw=0.0, variance=0.0):
    return Step(pose(x, y, yaw), variances(variance))


def motion(wheels=0.0, scans=None, **fields):
    """Each odometry is a `Step`, or metres straight ahead with no noise. By default the scans agree with the wheels."""
    steps = [each if isinstance(each, Step) else step(each) for each in (wheels, wheels if scans is None else scans)]
    return Motion(*steps, steps[0], **{"pose": pose(), "kidnap_probability": 0.0, "has_recent_scan": True, **fields})


class Sonar(SensorModel):
    """Keywords replace attributes and methods. By default an observation is itself the answer to each question."""

    chance = 0.6

    def __init__(self, **replaced):
        vars(self).update(replaced)

    def log_likelihood(self, poses, observation):
        return np.zeros(len(poses))

    def agreement(self, poses, covariances, observation):
        """The observation is one agreement for all, or a function of x."""
        if observation is None:
            return None
        return (
            poses,
            covariances,
            np.array([observation(x) if callable(observation) else observation for x, *_ in poses]),
        )

    def compare(self, first, second, observation):
        return observation or 0.0


class Tag(Sonar):
    identifies = True


class Laser(Sonar):
    refines = True

    def pins(self, observation):
        return True


def reading(sensor=None, observation=None, **fields):
    """By default a scan, at which the filter is not due."""
    return Reading(None, sensor or Laser(), observation, **{"update_due": False, **fields})


def keyframe(agreement=1.0, readings=0.0, sensor=None, x=0.0, **fields):
    return Keyframe(sensor or Laser(), agreement, pose(x), 0.0, variances(), float(readings), 0.0, True)._replace(
        **fields
    )


def record(frame, entry_log_weight=0.0, near=None):
    return KeyframeRecord(frame, entry_log_weight, near, np.array([0.1, 0.2, 0.3, 0.4]))


def hypotheses(poses, log_weights=None, variance=0.0):
    """Each pose is its x, or a tuple."""
    made = PoseHypotheses.of(pose(), np.array([pose(*np.atleast_1d(each)) for each in poses]), variances(variance))
    if log_weights is not None:
        made.log_weights[:] = log_weights
    return made


class Filter:
    """Notes what it is asked to do. Each update returns `estimate`."""

    def __init__(self, estimate=None):
        self.estimate, self.starts, self.spreads, self.steps = estimate or place(), [], [], []

    def start(self, places):
        self.starts.append(places)

    def spread(self, grid, likely=()):
        self.spreads.append((grid, likely))

    def update(self, motion, move, sensor, observation):
        self.steps.append(Step(move, motion.covariance(move)))
        return self.estimate
