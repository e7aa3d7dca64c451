"""The odometry motion model (Probabilistic Robotics, section 5.4): rotate, translate, rotate, with AMCL's alphas."""

from __future__ import annotations

import math

import numpy as np
from numpy import float32

from mcl_localizer.core.motion.base import MotionModel, check_alphas
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.numerics.vector_math import columns, normals, sincos, wrapped
from mcl_localizer.kernels.jit import kernel

_MIN_TRANSLATION_M = 0.01  # Chosen, as in AMCL: a shorter step's direction is jitter, and adds no rotation noise.


class DifferentialMotion(MotionModel):
    """For a step that turns r1, travels t and turns r2, the variances are:

    of each turn alpha1 r² + alpha2 t², and of the travel alpha3 t² + alpha4 (r1² + r2²).
    Reversing adds the same noise as advancing.
    """

    def __init__(self, alpha1: float, alpha2: float, alpha3: float, alpha4: float) -> None:
        self._alphas = check_alphas("alpha1 to alpha4", (alpha1, alpha2, alpha3, alpha4), 4).tolist()

    def _decompose(self, step: PoseLike) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
        """Return (r1, t, r2) and their standard deviations."""
        alpha1, alpha2, alpha3, alpha4 = self._alphas
        forward, left, turn = map(float, step)
        travel, rot1 = math.hypot(forward, left), math.atan2(left, forward)
        if forward < 0:
            travel, rot1 = -travel, se2.wrap(rot1 + math.pi)
        rot1_for_noise = rot1 if abs(travel) >= _MIN_TRANSLATION_M else 0.0
        rot2_for_noise = se2.wrap(turn - rot1_for_noise)
        return (rot1, travel, turn - rot1), (
            math.sqrt(alpha1 * rot1_for_noise**2 + alpha2 * travel**2),
            math.sqrt(alpha3 * travel**2 + alpha4 * (rot1_for_noise**2 + rot2_for_noise**2)),
            math.sqrt(alpha1 * rot2_for_noise**2 + alpha2 * travel**2),
        )

    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        return _move(columns(poses), *self._decompose(step), normals(rng, len(poses))).T

    def covariance(self, step: PoseLike) -> Array:
        (rot1, travel, _), sigmas = self._decompose(step)
        cos, sin = math.cos(rot1), math.sin(rot1)
        root = np.array([[-travel * sin, cos, 0.0], [travel * cos, sin, 0.0], [1.0, 0.0, 1.0]]) * sigmas
        return root.dot(root.T)


@kernel
def _move(poses: Array, means: tuple[float, ...], sigmas: tuple[float, ...], noise: Array) -> Array:
    moved = np.empty_like(poses)
    x = poses[0]
    y = poses[1]
    new_x = moved[0]
    new_y = moved[1]
    heading = moved[2]
    travel_noise = noise[1]
    for i in range(len(x)):
        heading[i] = wrapped(poses[2, i] + means[0] + sigmas[0] * noise[0, i])
    for i in range(len(x)):
        sin, cos = sincos(float32(heading[i]))
        travel = means[1] + sigmas[1] * travel_noise[i]
        new_x[i], new_y[i] = x[i] + cos * travel, y[i] + sin * travel
    for i in range(len(x)):
        heading[i] = wrapped(heading[i] + means[2] + sigmas[2] * noise[2, i])
    return moved
