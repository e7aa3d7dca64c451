"""The motion model interface, and the sampler for models with Gaussian noise."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy import float32

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.numerics.vector_math import columns, normals, sincos, wrapped
from mcl_localizer.errors import LocalizerError
from mcl_localizer.kernels.jit import kernel


class MotionModel(ABC):
    """A step is (forward, left, turn) in metres and radians, in the robot's frame at its start."""

    @abstractmethod
    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        """Return (n, 3) poses, each moved by the step plus independent noise."""

    def covariance(self, step: PoseLike) -> Array:
        """Return the step's 3 x 3 covariance. This default measures it from samples."""
        moved = self.sample(np.zeros((200, 3)), step, np.random.default_rng(0))
        delta = gaussian.offsets(moved, np.asarray(step, dtype=float))
        return delta.T @ delta / len(delta)


class GaussianMotion(MotionModel):
    """A model whose noise is Gaussian in the robot's frame."""

    @abstractmethod
    def _root(self, step: PoseLike) -> Array:
        """Return a square root R of the step's covariance R Rᵀ, with R[0, 2] = R[1, 2] = 0."""

    def sample(self, poses: Array, step: PoseLike, rng: np.random.Generator) -> Array:
        return _move(columns(poses), np.array(step, dtype=float), self._root(step), normals(rng, len(poses))).T

    def covariance(self, step: PoseLike) -> Array:
        root = self._root(step)
        return root.dot(root.T)


def check_alphas(name: str, values: PoseLike, count: int) -> Array:
    alphas = np.array(values, dtype=float).ravel()
    if len(alphas) != count or not (np.isfinite(alphas) & (alphas >= 0)).all():
        raise LocalizerError(f"{name} is {alphas.tolist()}; give {count} finite numbers, none negative")
    return alphas


@kernel
def _move(poses: Array, step: Array, root: Array, noise: Array) -> Array:
    moved = np.empty_like(poses)
    forward, left, turn = step[0], step[1], step[2]
    xx, xy, yx, yy = root[0, 0], root[0, 1], root[1, 0], root[1, 1]
    tx, ty, tt = root[2, 0], root[2, 1], root[2, 2]
    for i in range(poses.shape[1]):
        moved[2, i] = wrapped(poses[2, i] + turn + tx * noise[0, i] + ty * noise[1, i] + tt * noise[2, i])
    x = poses[0]
    y = poses[1]
    yaw = poses[2]
    noise_0 = noise[0]
    noise_1 = noise[1]
    new_x = moved[0]
    new_y = moved[1]
    for i in range(len(x)):
        sin, cos = sincos(float32(wrapped(yaw[i])))
        dx = forward + xx * noise_0[i] + xy * noise_1[i]
        dy = left + yx * noise_0[i] + yy * noise_1[i]
        new_x[i], new_y[i] = x[i] + cos * dx - sin * dy, y[i] + sin * dx + cos * dy
    return moved
