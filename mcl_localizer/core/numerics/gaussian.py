"""Poses with covariance. numpy takes microseconds for each 3 x 3 operation, so these are kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.kernels.jit import kernel


class Estimate(NamedTuple):
    """A pose (x, y, yaw) in metres and radians, its 3 x 3 covariance, and the share of the belief that it holds."""

    pose: Array
    covariance: Array
    share: float = 1.0

    def is_compact(self) -> bool:
        """Say whether this is one place that holds nearly all of the belief."""
        return self.share > 0.95 and self.covariance[0, 0] + self.covariance[1, 1] < 0.4 and self.covariance[2, 2] < 0.1


def isotropic(metres: float, radians: float) -> Array:
    """Return the covariance with these standard deviations."""
    return np.diag([metres**2, metres**2, radians**2])


def offsets(poses: Array, centre: Array) -> Array:
    """Return poses minus `centre`, with yaw wrapped."""
    delta = poses - centre
    delta[..., 2] = se2.wrap(delta[..., 2])
    return delta


def compose(pose: Array, step: Array) -> Array:
    """`se2.compose` for one pose, at a fifth of the cost. A kernel is slow to return an array, so it gets a copy."""
    _move(pose := pose.copy(), step)
    return pose


@kernel
def _move(pose: Array, step: Array) -> None:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    pose[0], pose[1] = pose[0] + cos * step[0] - sin * step[1], pose[1] + sin * step[0] + cos * step[1]
    pose[2] = wrapped(pose[2] + step[2])


@kernel
def invert_into(matrix: Array, out: Array) -> None:
    """Invert a symmetric 3 x 3 matrix. A trace of damping keeps a singular one finite."""
    damping = 1e-12 + 1e-9 * (matrix[0, 0] + matrix[1, 1] + matrix[2, 2])
    a, d, f = matrix[0, 0] + damping, matrix[1, 1] + damping, matrix[2, 2] + damping
    b, c, e = matrix[0, 1], matrix[0, 2], matrix[1, 2]
    scale = 1 / (a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d))
    out[0, 0], out[1, 1], out[2, 2] = (d * f - e * e) * scale, (a * f - c * c) * scale, (a * d - b * b) * scale
    out[0, 1] = out[1, 0] = (c * e - b * f) * scale
    out[0, 2] = out[2, 0] = (b * e - c * d) * scale
    out[1, 2] = out[2, 1] = (b * c - a * e) * scale


@kernel
def advance(pose: Array, covariance: Array, step: Array, noise: Array) -> None:
    """Move a pose by a step, in place. The step's covariance `noise` is in the robot's frame."""
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    dx, dy = cos * step[0] - sin * step[1], sin * step[0] + cos * step[1]
    _move(pose, step)
    for i in range(3):  # An error in the heading swings the step round.
        covariance[0, i] -= dy * covariance[2, i]
        covariance[1, i] += dx * covariance[2, i]
    for i in range(3):
        covariance[i, 0] -= dy * covariance[i, 2]
        covariance[i, 1] += dx * covariance[i, 2]
    turn = ((cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0))
    for i in range(3):
        for j in range(3):
            for k in range(3):
                row = noise[k, 0] * turn[j][0] + noise[k, 1] * turn[j][1] + noise[k, 2] * turn[j][2]
                covariance[i, j] += turn[i][k] * row


def predict(poses: Array, covariances: Array, step: Array, noise: Array) -> tuple[Array, Array]:
    """`advance` on copies of one pose, or of (n, 3) poses."""
    poses, covariances = poses.copy(), covariances.copy()
    (advance if poses.ndim == 1 else _advance_all)(poses, covariances, step, noise)
    return poses, covariances


@kernel
def _advance_all(poses: Array, covariances: Array, step: Array, noise: Array) -> None:
    for n in range(len(poses)):
        advance(poses[n], covariances[n], step, noise)


@kernel
def discount_weakest(system: Array, fake: float) -> None:
    """Take `fake` information out of the weakest way of moving, where noise would pass for knowledge.

    That is along a corridor, or round a round hall. `system` has three rows of information about x, y and yaw, and the
    gradient as a fourth.
    """
    turn_x, turn_y = system[0, 2] / (system[2, 2] + 1e-12), system[1, 2] / (system[2, 2] + 1e-12)
    xx, xy = system[0, 0] - turn_x * system[0, 2], system[0, 1] - turn_x * system[1, 2]
    yy = system[1, 1] - turn_y * system[1, 2]
    weak = (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    x, y = (xy, weak - xx) if xx > yy else (weak - yy, xy)
    if not x * x + y * y > 0:
        x = 1.0
    removed = min(fake / max(weak, 1e-12), 1.0) / (x * x + y * y)
    along = removed * (x * system[3, 0] + y * system[3, 1] - (turn_x * x + turn_y * y) * system[3, 2])
    system[3, 0], system[3, 1] = system[3, 0] - along * x, system[3, 1] - along * y
    system[0, 0], system[1, 1] = system[0, 0] - removed * weak * x * x, system[1, 1] - removed * weak * y * y
    system[0, 1] = system[1, 0] = system[0, 1] - removed * weak * x * y


@kernel
def between(start: Array, end: Array) -> Array:
    """`se2.between` for one pair of poses."""
    dx, dy, cos, sin = end[0] - start[0], end[1] - start[1], math.cos(start[2]), math.sin(start[2])
    return np.array((cos * dx + sin * dy, cos * dy - sin * dx, wrapped(end[2] - start[2])))


@kernel
def separation(first: Array, second: Array) -> tuple[float, float]:
    """`se2.separation` for one pair of poses."""
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2), abs(wrapped(first[2] - second[2]))


@kernel
def pose_distance(first: Array, second: Array) -> float:
    """Return the metres or the radians between two poses, whichever is more."""
    metres, radians = separation(first, second)
    return max(metres, radians)


@kernel
def mahalanobis(pose: Array, centre: Array, covariance: Array) -> float:
    """Return the squared distance of a pose from a centre, in standard deviations."""
    offset, inverse, total = (
        (pose[0] - centre[0], pose[1] - centre[1], wrapped(pose[2] - centre[2])),
        np.empty((3, 3)),
        0.0,
    )
    invert_into(covariance, inverse)
    for i in range(3):
        for j in range(3):
            total += offset[i] * inverse[i, j] * offset[j]
    return total


@kernel
def step_size(step: Array) -> float:
    """Return the metres or the radians of a step, whichever is more."""
    return max(math.sqrt(step[0] ** 2 + step[1] ** 2), abs(step[2]))


@kernel
def max_position_variance(covariance: Array) -> float:
    """Return the variance of position along its widest axis."""
    xx, xy, yy = covariance[0, 0], covariance[0, 1], covariance[1, 1]
    return (xx + yy) / 2 + math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)


@kernel
def rotation(yaw: float) -> Array:
    matrix = np.zeros((3, 3))
    matrix[0, 0] = matrix[1, 1] = math.cos(yaw)
    matrix[0, 1], matrix[1, 0], matrix[2, 2] = -math.sin(yaw), math.sin(yaw), 1.0
    return matrix


@kernel
def transform_covariance(outer: Array, inner: Array) -> Array:
    """Return outer @ inner @ outer.T, for 3 x 3 matrices."""
    product = np.zeros((3, 3))
    for i in range(3):
        for j in range(3):
            for k in range(3):
                for m in range(3):
                    product[i, j] += outer[i, k] * inner[k, m] * outer[j, m]
    return product
