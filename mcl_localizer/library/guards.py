"""Wrappers that validate the results of user-defined models before they reach the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.library import checks


class GuardedMotion(MotionModel):
    def __init__(self, motion: object) -> None:
        self._sample = _method("motion", motion, "sample", "a MotionModel, such as MatrixMotion(alpha_matrix)")

    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        name = "the result of motion.sample"
        moved = checks.poses(self._sample(poses.copy("K"), step, rng), name)  # It may well move them in place.
        if len(moved) != len(poses):
            raise checks.refusal(name, moved, f"a row for each of the {len(poses)} poses")
        return moved


class GuardedSensor(SensorModel[Any]):
    def __init__(self, sensor: object) -> None:
        self._log_likelihood = _method(
            "sensor", sensor, "log_likelihood", "a SensorModel, such as LikelihoodField(grid)"
        )

    def log_likelihood(self, poses: Array, observation: Any) -> Array:
        name, expected = "the result of sensor.log_likelihood", f"one number for each of the {len(poses)} poses"
        if (log_likelihoods := checks.floats(name, self._log_likelihood(poses, observation), expected)).shape != (
            len(poses),
        ):
            raise checks.refusal(name, log_likelihoods, expected)
        return log_likelihoods


def _method(name: str, model: object, method: str, expected: str) -> Callable[..., Any]:
    if isinstance(model, type) or not callable(getattr(model, method, None)):
        raise checks.refusal(name, model, expected)
    return getattr(model, method)
