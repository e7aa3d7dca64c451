"""Turns a caller's values into what the kernels take, or raises LocalizerError. Kernels check nothing themselves."""

from __future__ import annotations

import reprlib
from typing import Any, TypeVar

import numpy as np

from mcl_localizer.core.maps.grid import MAX_COORDINATE
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError

MAX_MAGNITUDE = 10 * MAX_COORDINATE  # Chosen: beyond every map, and still far from overflowing a kernel.
_MAX_VARIANCE = 1e12  # Chosen, in m² or rad². A larger yaw variance means that the heading is unknown.
_UNKNOWN_YAW_VARIANCE = 1e4  # Chosen, in rad²: in effect a uniform heading.
_CORRELATION_TOLERANCE = 0.05  # Chosen: covers a covariance that was typed with two digits.
_Kind = TypeVar("_Kind")


def refusal(name: str, value: object, expected: str) -> LocalizerError:
    """Return the error "<name> is <value>; give <expected>"."""
    if isinstance(value, np.ndarray):
        shown = reprlib.repr(value.tolist()) if 0 < value.size <= 9 else f"an array of shape {value.shape}"
    else:
        shown = f"the class {value.__name__}" if isinstance(value, type) else reprlib.repr(value)
    return LocalizerError(f"{name} is {shown}; give {expected}")


def instance(name: str, value: object, kind: type[_Kind], expected: str) -> _Kind:
    if not isinstance(value, kind):
        raise refusal(name, value, expected)
    return value


def generator(rng: object) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):  # numpy's legacy generator. This draws from the same stream.
        return np.random.Generator(rng._bit_generator)
    return instance("rng", rng, np.random.Generator, "a numpy Generator, such as np.random.default_rng(0)")


def floats(name: str, value: Any, expected: str) -> Array:
    """Return an array of any shape, which may hold NaN, and may be the caller's own."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "cmMV" and value is not None:  # numpy would cast these without an error.
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise refusal(name, value, expected)


def bounded(name: str, array: Array, limit: float = MAX_MAGNITUDE) -> Array:
    if array.size and not -limit <= array.min() <= array.max() <= limit:
        index = np.argwhere(~(np.abs(array) <= limit))[0].tolist()
        where = f"{name}{index}" if index else name
        raise refusal(where, float(array[tuple(index)]), f"finite numbers, none beyond {limit:g}")
    return array


def overflow_to_nan(array: Array) -> Array:
    """Replace infinite and huge values by NaN, which propagates within its own row and cannot overflow."""
    return np.where(np.abs(array) < 1e150, array, np.nan)


def number(name: str, value: object, expected: str, low: float = -MAX_MAGNITUDE, high: float = MAX_MAGNITUDE) -> float:
    if type(value) is float and low <= value <= high:
        return value
    array = floats(name, value, expected)
    if array.ndim or not low <= float(array) <= high:
        raise refusal(name, value, expected)
    return float(array)


def pose(name: str, value: object, expected: str = "three finite numbers: x, y and yaw") -> Array:
    """Return a copy of one pose. Plain floats are compared, since every update comes through here."""
    array = floats(name, value, expected)
    if array.shape == (3,):
        x, y, yaw = array.tolist()
        if abs(x) <= MAX_MAGNITUDE and abs(y) <= MAX_MAGNITUDE and abs(yaw) <= MAX_MAGNITUDE:
            return array.copy()
    raise refusal(name, value, expected)


def step(value: object, name: str = "step") -> Array:
    return pose(name, value, "three finite numbers: forward, left and turn")


def poses(value: object, name: str = "poses") -> Array:
    array = pose_rows(value, name)
    return bounded(name, array if array.flags.writeable else array.copy())  # Or numba would compile again.


def pose_rows(value: object, name: str = "poses") -> Array:
    expected = "an (n, 3) array of x, y and yaw, and one pose as [pose]"
    if (array := floats(name, value, expected)).shape == (0,):
        return np.empty((0, 3))
    if array.ndim != 2 or array.shape[1] != 3:
        raise refusal(name, array, expected)
    return array


def pairs(name: str, value: object, expected: str = "an (n, 2) array, and one point as [point]") -> Array:
    """Return x and y of each row. Poses and points in space serve too, so further columns are left out."""
    if (array := floats(name, value, expected)).shape == (0,):
        return np.empty((0, 2))
    if array.ndim != 2 or array.shape[1] < 2:
        raise refusal(name, array, expected)
    return array[:, :2]


def covariances(name: str, value: object, *count: int) -> Array:
    """Return a copy of one 3 x 3 covariance or, with a `count`, of that many. One triangle of each is enough."""
    expected = f"an array of shape {(*count, 3, 3)}, over x, y and yaw"
    if (array := floats(name, value, expected)).shape != (*count, 3, 3):
        raise refusal(name, array, expected)
    array = bounded(name, array, np.finfo(float).max).copy()
    for matrix in array.reshape(-1, 3, 3):
        if matrix[2, 2] > _MAX_VARIANCE:  # ROS's way to say that the heading is unknown.
            matrix[2, :] = matrix[:, 2] = 0.0, 0.0, _UNKNOWN_YAW_VARIANCE
    for matrix in bounded(name, array, _MAX_VARIANCE).reshape(-1, 3, 3):
        _repair_covariance(name, matrix)
    return array


def _repair_covariance(name: str, matrix: Array) -> None:
    """Make a matrix symmetric and positive semi-definite in place, or raise if rounding cannot explain its error.

    The error is measured on correlations, since the variances differ in their units.
    """
    variances = matrix.diagonal()
    sigmas = np.sqrt(np.maximum(variances, 0.01 * min(variances.max(), 1.0)).clip(1e-10))
    scales, lower, upper = np.outer(sigmas, sigmas), np.tril(matrix, -1), np.triu(matrix, 1).T
    if lower.any() and upper.any() and (np.abs(lower - upper) > _CORRELATION_TOLERANCE * scales).any():
        raise LocalizerError(f"{name} is not symmetric; give a covariance, such as np.diag([0.1, 0.1, 0.01])")
    given = lower if lower.any() else upper
    matrix[:] = given + given.T + np.diag(variances)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / scales)
    if eigenvalues[0] < -_CORRELATION_TOLERANCE:
        raise LocalizerError(
            f"{name} has a negative variance of {np.linalg.eigvalsh(matrix)[0]:.3g} in some direction; "
            "give a positive semi-definite matrix, such as np.diag([0.1, 0.1, 0.01])"
        )
    if eigenvalues[0] < -1e-9:
        matrix[:] = (eigenvectors * eigenvalues.clip(0)) @ eigenvectors.T * scales
