"""Gaussians over poses (x, y, yaw). numpy takes microseconds for each 3 x 3 operation, so these are compiled."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.kernels.jit import kernel

_COMPACT_SHARE = 0.95  # Chosen: a compact estimate holds more of the belief than this.
_COMPACT_VARIANCE_M2 = 0.4  # Chosen: its var(x) + var(y) is below this.
_COMPACT_YAW_VARIANCE_RAD2 = 0.1  # Chosen: and its var(yaw) below this.

_QUADRATURE_POINTS = 16  # Chosen: the error is under 0.002 for any shape of covariance, up to twice the limit wide.


class Estimate(NamedTuple):
    """A pose (x, y, yaw) in metres and radians, its 3 x 3 covariance, and the share of the belief that it holds."""

    pose: Array
    covariance: Array
    share: float = 1.0

    def is_compact(self) -> bool:
        """Say whether this is one narrow mode that holds nearly all of the belief."""
        return (
            self.share > _COMPACT_SHARE
            and self.covariance[0, 0] + self.covariance[1, 1] < _COMPACT_VARIANCE_M2
            and self.covariance[2, 2] < _COMPACT_YAW_VARIANCE_RAD2
        )


def isotropic(metres: float, radians: float) -> Array:
    """Return the covariance with these standard deviations."""
    return np.diag([metres**2, metres**2, radians**2])


def offsets(poses: Array, centre: Array) -> Array:
    """Return poses minus `centre`, with yaw wrapped."""
    delta = poses - centre
    delta[..., 2] = se2.wrap(delta[..., 2])
    return delta


def compose(pose: Array, step: Array) -> Array:
    """`se2.compose` for one pose, at a fifth of the cost. Kernels return arrays slowly, so this one updates a copy."""
    compose_in_place(pose := pose.copy(), step)
    return pose


@kernel
def compose_in_place(pose: Array, step: Array) -> None:
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    pose[0], pose[1] = pose[0] + cos * step[0] - sin * step[1], pose[1] + sin * step[0] + cos * step[1]
    pose[2] = wrapped(pose[2] + step[2])


@kernel
def invert_into(matrix: Array, out: Array) -> None:
    """Invert a symmetric 3 x 3 matrix into `out`. Slight damping of the diagonal keeps a singular one finite."""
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
    """The EKF prediction, in place: apply the step to the pose, and P = F P Fᵀ + R noise Rᵀ to the covariance.

    The step and its covariance `noise` are in the robot's frame. R rotates that frame into the pose's parent frame.
    """
    cos, sin = math.cos(pose[2]), math.sin(pose[2])
    dx, dy = cos * step[0] - sin * step[1], sin * step[0] + cos * step[1]
    compose_in_place(pose, step)
    for i in range(3):  # F P Fᵀ: an error in yaw rotates the step.
        covariance[0, i] -= dy * covariance[2, i]
        covariance[1, i] += dx * covariance[2, i]
    for i in range(3):
        covariance[i, 0] -= dy * covariance[i, 2]
        covariance[i, 1] += dx * covariance[i, 2]
    rotate = ((cos, -sin, 0.0), (sin, cos, 0.0), (0.0, 0.0, 1.0))
    for i in range(3):
        for j in range(3):
            for k in range(3):
                row = noise[k, 0] * rotate[j][0] + noise[k, 1] * rotate[j][1] + noise[k, 2] * rotate[j][2]
                covariance[i, j] += rotate[i][k] * row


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
def discount_weakest(system: Array, floor: float, noise: tuple[float, ...]) -> None:
    """Subtract spurious information along the least constrained direction of motion, in place.

    Noise gives a scan match false information where the geometry is degenerate: along a corridor, or around a circular
    hall. The direction is the weakest eigenvector of the position information, with yaw marginalized out. Rows 0 to 2
    of `system` are the information matrix over x, y and yaw, and row 3 is the gradient. The spurious information is
    `floor`, plus the part along that direction of the matrix whose entries xx, xy, yy, xt, yt and tt are `noise`.
    """
    turn_x, turn_y = system[0, 2] / (system[2, 2] + 1e-12), system[1, 2] / (system[2, 2] + 1e-12)
    xx, xy = system[0, 0] - turn_x * system[0, 2], system[0, 1] - turn_x * system[1, 2]
    yy = system[1, 1] - turn_y * system[1, 2]
    min_eigenvalue = (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    x, y = (xy, min_eigenvalue - xx) if xx > yy else (min_eigenvalue - yy, xy)
    if not x * x + y * y > 0:
        x = 1.0
    t = -(turn_x * x + turn_y * y)  # The turn that goes with this direction.
    along_noise = (
        (noise[0] * x + 2 * noise[1] * y) * x
        + noise[2] * y * y
        + (2 * (noise[3] * x + noise[4] * y) + noise[5] * t) * t
    )
    spurious = floor + max(along_noise, 0.0) / (x * x + y * y)
    removed = min(spurious / max(min_eigenvalue, 1e-12), 1.0) / (x * x + y * y)
    along = removed * (x * system[3, 0] + y * system[3, 1] + t * system[3, 2])
    system[3, 0], system[3, 1] = system[3, 0] - along * x, system[3, 1] - along * y
    system[0, 0], system[1, 1] = (
        system[0, 0] - removed * min_eigenvalue * x * x,
        system[1, 1] - removed * min_eigenvalue * y * y,
    )
    system[0, 1] = system[1, 0] = system[0, 1] - removed * min_eigenvalue * x * y


@kernel
def between(start: Array, end: Array) -> Array:
    """`se2.between` for one pair of poses."""
    dx = end[0] - start[0]
    dy = end[1] - start[1]
    cos = math.cos(start[2])
    sin = math.sin(start[2])
    return np.array((cos * dx + sin * dy, cos * dy - sin * dx, wrapped(end[2] - start[2])))


@kernel
def separation(first: Array, second: Array) -> tuple[float, float]:
    """`se2.separation` for one pair of poses."""
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2), abs(wrapped(first[2] - second[2]))


@kernel
def pose_distance(first: Array, second: Array) -> float:
    """Return the larger of the distance in metres and the angle in radians between two poses."""
    metres, radians = separation(first, second)
    return max(metres, radians)


@kernel
def mahalanobis(pose: Array, centre: Array, covariance: Array) -> float:
    """Return the squared Mahalanobis distance of a pose from `centre`."""
    offset = (pose[0] - centre[0], pose[1] - centre[1], wrapped(pose[2] - centre[2]))
    inverse = np.empty((3, 3))
    total = 0.0
    invert_into(covariance, inverse)
    for i in range(3):
        for j in range(3):
            total += offset[i] * inverse[i, j] * offset[j]
    return total


@kernel
def step_size(step: Array) -> float:
    """Return the larger of a step's length in metres and its turn in radians."""
    return max(math.sqrt(step[0] ** 2 + step[1] ** 2), abs(step[2]))


@kernel
def max_position_variance(covariance: Array) -> float:
    """Return the largest eigenvalue of the position covariance, in m²."""
    xx, xy, yy = covariance[0, 0], covariance[0, 1], covariance[1, 1]
    return (xx + yy) / 2 + math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)


@kernel
def rotation(yaw: float) -> Array:
    """Return the 3 x 3 matrix that rotates (x, y) by `yaw` and leaves the third component unchanged."""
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


@kernel
def probability_within(covariance: Array, metres: float, radians: float) -> float:
    """Return the probability that a pose's error is under both limits. Heading is taken as independent of position."""
    widest = max_position_variance(covariance)
    narrowest, outside = max(covariance[0, 0] + covariance[1, 1] - widest, 0.0), 0.0
    for k in range(_QUADRATURE_POINTS):  # Along each direction, the whitened radius has a Rayleigh distribution.
        share = math.sin((k + 0.5) * math.pi / (2 * _QUADRATURE_POINTS)) ** 2
        outside += math.exp(-0.5 * metres**2 / (share * widest + (1 - share) * narrowest + 1e-12))
    return (1 - outside / _QUADRATURE_POINTS) * math.erf(radians / math.sqrt(2 * max(covariance[2, 2], 0.0) + 1e-12))
