"""Poses and steps."""

from __future__ import annotations

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.errors import LocalizerError
from mcl_localizer.library import checks


def compose(pose: PoseLike, step: PoseLike) -> Array:
    """Return the pose to which a step leads, with its yaw in [-pi, pi).

    `pose` is (x, y, yaw) and `step` is (forward, left, turn) in the frame of that pose, in metres and radians.
    Either may be an (n, 3) array, and the result is then one too. A row with NaN gives a row with NaN.
    """
    return se2.compose(*_pair(pose=pose, step=step))


def between(start: PoseLike, end: PoseLike) -> Array:
    """Return the step (forward, left, turn) from one pose to another, in the frame of the first.

    Poses are (x, y, yaw) in metres and radians, such as two odometry readings. Either may be an (n, 3) array, and the
    result is then one too. `compose(start, between(start, end))` is `end`.
    """
    return se2.between(*_pair(start=start, end=end))


def _pair(**values: PoseLike) -> tuple[Array, Array]:
    first, second = (_one_or_many(name, value) for name, value in values.items())
    if any(a != b and 1 not in (a, b) for a, b in zip(first.shape[:-1], second.shape[:-1], strict=False)):
        raise LocalizerError(
            f"{' and '.join(values)} have the shapes {first.shape} and {second.shape}; "
            "give as many of each, or just one of either"
        )
    return first, second


def _one_or_many(name: str, value: PoseLike) -> Array:
    expected = "three finite numbers, or an (n, 3) array of them"
    if (array := checks.floats(name, value, expected)).shape[-1:] != (3,):
        raise checks.refusal(name, array, expected)
    return checks.pose(name, array, expected) if array.ndim == 1 else checks.overflow_to_nan(array)
