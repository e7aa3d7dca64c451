"""Planar geometry. A pose is (x, y, yaw) in metres and radians; several are the rows of an array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray
PoseLike: TypeAlias = "Array | Sequence[float]"
_Angle = TypeVar("_Angle", float, Array)


def wrap(angle: _Angle) -> _Angle:
    """Return the same angle in [-pi, pi)."""
    return (angle + math.pi) % math.tau - math.pi


def _parts(pose: PoseLike) -> tuple:
    """Return x, y, yaw, cos and sin. One pose gives plain floats, which are ten times quicker than numpy's."""
    pose = pose if type(pose) is np.ndarray else np.asarray(pose, dtype=np.float64)
    if pose.ndim == 1:
        x, y, yaw = pose.tolist()
        return x, y, yaw, math.cos(yaw), math.sin(yaw)
    x, y, yaw = pose.T
    return x, y, yaw, np.cos(yaw), np.sin(yaw)


def _join(*parts: float | Array) -> Array:
    joined = np.array(parts, dtype=np.float64)
    return joined if joined.ndim == 1 else np.ascontiguousarray(joined.T)


def compose(pose: PoseLike, step: PoseLike) -> Array:
    """Return the pose after `step`, which is given in the frame of `pose`."""
    x, y, yaw, cos, sin = _parts(pose)
    dx, dy, turn, _, _ = _parts(step)
    return _join(x + cos * dx - sin * dy, y + sin * dx + cos * dy, wrap(yaw + turn))


def between(start: PoseLike, end: PoseLike) -> Array:
    """Return the step, in the frame of `start`, that leads to `end`."""
    x, y, yaw, cos, sin = _parts(start)
    end_x, end_y, end_yaw, _, _ = _parts(end)
    dx, dy = end_x - x, end_y - y
    return _join(cos * dx + sin * dy, cos * dy - sin * dx, wrap(end_yaw - yaw))


def invert(pose: PoseLike) -> Array:
    """Return the step from `pose` back to the origin."""
    return between(pose, (0.0, 0.0, 0.0))


def transform(pose: PoseLike, points: Array) -> Array:
    """Transform (n, 2) points from the frame of one `pose` into the frame in which that pose is given."""
    x, y, _, cos, sin = _parts(pose)
    return _join(x + cos * points[:, 0] - sin * points[:, 1], y + sin * points[:, 0] + cos * points[:, 1])


def separation(first: PoseLike, second: PoseLike) -> tuple:
    """Return the distance and the unsigned angle between poses."""
    x, y, yaw, _, _ = _parts(first)
    other_x, other_y, other_yaw, _, _ = _parts(second)
    return ((x - other_x) ** 2 + (y - other_y) ** 2) ** 0.5, abs(wrap(yaw - other_yaw))
