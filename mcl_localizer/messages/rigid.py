"""Rigid transforms in SE(3), on plain floats: for a single transform these are much faster than arrays."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages.rotations import Quaternion, quaternion_of, yaw_of

Vector = tuple[float, float, float]


class Transform(NamedTuple):
    translation: Vector
    rotation: Quaternion


IDENTITY = Transform((0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0))


def rotate(rotation: Quaternion, vector: Vector) -> Vector:
    x, y, z, w = rotation
    a, b, c = vector
    u = 2 * (y * c - z * b)
    v = 2 * (z * a - x * c)
    t = 2 * (x * b - y * a)
    return a + w * u + y * t - z * v, b + w * v + z * u - x * t, c + w * t + x * v - y * u


def matrix(rotation: Quaternion) -> Array:
    return np.array(affine(Transform(IDENTITY.translation, rotation))).reshape(3, 4)[:, :3].copy()


def affine(transform: Transform) -> tuple[float, ...]:
    """Return the 3 x 4 matrix, by rows."""
    (tx, ty, tz), (x, y, z, w) = transform
    return (
        *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), tx),
        *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), ty),
        *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), tz),
    )


def compose(first: Transform, second: Transform) -> Transform:
    if first is IDENTITY or second is IDENTITY:
        return second if first is IDENTITY else first
    (tx, ty, tz), (x, y, z, w) = first
    a, b, c, d = second.rotation
    dx, dy, dz = rotate(first.rotation, second.translation)
    return Transform(
        (tx + dx, ty + dy, tz + dz),
        (
            w * a + x * d + y * c - z * b,
            w * b - x * c + y * d + z * a,
            w * c + x * b - y * a + z * d,
            w * d - x * a - y * b - z * c,
        ),
    )


def invert(transform: Transform) -> Transform:
    if transform is IDENTITY:
        return IDENTITY
    (tx, ty, tz), (x, y, z, w) = transform
    return Transform(rotate((-x, -y, -z, w), (-tx, -ty, -tz)), (-x, -y, -z, w))


def interpolate(first: Transform, second: Transform, fraction: float) -> Transform:
    """Interpolate the translation linearly, and the rotation by slerp along the shorter arc."""
    (x0, y0, z0), (a0, b0, c0, d0) = first
    (x1, y1, z1), (a1, b1, c1, d1) = second
    dot = a0 * a1 + b0 * b1 + c0 * c1 + d0 * d1
    angle = math.acos(min(abs(dot), 1.0))
    u, v = 1 - fraction, fraction
    if angle > 1e-4:
        u = math.sin(u * angle) / math.sin(angle)
        v = math.sin(v * angle) / math.sin(angle)
    v = math.copysign(v, dot)
    return Transform(
        (x0 + fraction * (x1 - x0), y0 + fraction * (y1 - y0), z0 + fraction * (z1 - z0)),
        (u * a0 + v * a1, u * b0 + v * b1, u * c0 + v * c1, u * d0 + v * d1),
    )


def flatten(transform: Transform) -> Array:
    """Return x, y and yaw."""
    return np.array((transform.translation[0], transform.translation[1], yaw_of(transform.rotation)))


def tilt(transform: Transform) -> Transform:
    """Return what `flatten` leaves out of the rotation: the roll and the pitch."""
    x, y, z, w = transform.rotation
    if x == y == 0:
        return IDENTITY
    _, _, sin, cos = quaternion_of(0.0, 0.0, yaw_of(transform.rotation))
    return Transform(IDENTITY.translation, (cos * x + sin * y, cos * y - sin * x, cos * z - sin * w, cos * w + sin * z))


def correction(pose: Array, odometry: Transform) -> Transform:
    """Return map -> odom, given the base's (x, y, yaw) in the map and odom -> base."""
    px, py, yaw = pose.tolist()
    x, y, z, w = odometry.rotation
    _, _, sin, cos = quaternion_of(0.0, 0.0, yaw)
    rotation = (sin * y - cos * x, -cos * y - sin * x, sin * w - cos * z, cos * w + sin * z)
    dx, dy, dz = rotate(rotation, odometry.translation)
    return Transform((px - dx, py - dy, -dz), rotation)


@lru_cache(maxsize=32)  # Mounts seldom move. Callers must not change the result.
def planar_projection(transform: Transform) -> Array:
    """Return the 2 x 3 matrix that takes (x, y, 1) of the child's plane to (x, y) of the parent's, seen from above."""
    ahead = rotate(transform.rotation, (1.0, 0.0, 0.0))
    left = rotate(transform.rotation, (0.0, 1.0, 0.0))
    return np.array(((ahead[0], left[0], transform.translation[0]), (ahead[1], left[1], transform.translation[1])))


def planar(pose: Array) -> Transform:
    """Return (x, y, yaw) as a 3D transform."""
    x, y, yaw = pose.tolist()
    return Transform((x, y, 0.0), quaternion_of(0.0, 0.0, yaw))
