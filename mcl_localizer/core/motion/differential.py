"""Rotate, translate, rotate (Thrun, Burgard and Fox, Probabilistic Robotics, section 5.4), with AMCL's four alphas."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.motion.base import MotionModel, check_alphas
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.numerics.vector_math import columns, normals, sincos, wrapped
from mcl_localizer.kernels.jit import kernel

_SHORTEST = 0.01  # Metres. The direction of a shorter step is noise, and costs none.


class DifferentialMotion(MotionModel):
    """For a step that turns r1, travels t and turns r2, the variances are:

    of each turn alpha1 r² + alpha2 t², and of the travel alpha3 t² + alpha4 (r1² + r2²).
    Reversing costs the same as advancing.
    """

    def __init__(self, alpha1: float, alpha2: float, alpha3: float, alpha4: float) -> None:
        self._alphas = check_alphas("alpha1 to alpha4", (alpha1, alpha2, alpha3, alpha4), 4).tolist()

    def _split(self, step: PoseLike) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
        """Return (r1, t, r2) and their standard deviations."""
        alpha1, alpha2, alpha3, alpha4 = self._alphas
        forward, left, turn = map(float, step)
        travel, first = math.hypot(forward, left), math.atan2(left, forward)
        if forward < 0:
            travel, first = -travel, se2.wrap(first + math.pi)
        noisy_first = first if abs(travel) >= _SHORTEST else 0.0
        noisy_second = se2.wrap(turn - noisy_first)
        return (first, travel, turn - first), (
            math.sqrt(alpha1 * noisy_first**2 + alpha2 * travel**2),
            math.sqrt(alpha3 * travel**2 + alpha4 * (noisy_first**2 + noisy_second**2)),
            math.sqrt(alpha1 * noisy_second**2 + alpha2 * travel**2),
        )

    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        return _move(columns(poses), *self._split(step), normals(rng, len(poses))).T

    def covariance(self, step: PoseLike) -> Array:
        (first, travel, _), sigmas = self._split(step)
        cos, sin = math.cos(first), math.sin(first)
        root = np.array([[-travel * sin, cos, 0.0], [travel * cos, sin, 0.0], [1.0, 0.0, 1.0]]) * sigmas
        return root.dot(root.T)


@kernel
def _move(poses: Array, means: tuple[float, ...], sigmas: tuple[float, ...], noise: Array) -> Array:
    moved = np.empty_like(poses)
    x, y, new_x, new_y, heading, along = poses[0], poses[1], moved[0], moved[1], moved[2], noise[1]
    for i in range(len(x)):
        heading[i] = wrapped(poses[2, i] + means[0] + sigmas[0] * noise[0, i])
    for i in range(len(x)):
        sin, cos = sincos(float32(heading[i]))
        travel = means[1] + sigmas[1] * along[i]
        new_x[i], new_y[i] = x[i] + cos * travel, y[i] + sin * travel
    for i in range(len(x)):
        heading[i] = wrapped(heading[i] + means[2] + sigmas[2] * noise[2, i])
    return moved
