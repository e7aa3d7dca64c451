"""Sine, exponential, logarithm and Gaussian noise as plain arithmetic, which compilers vectorize on any processor.

A call into the C library would keep a loop scalar. These are Taylor series after range reduction, good to about 1e-7.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, int32, uint32

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.kernels.jit import inline, kernel


@inline
def wrapped(angle: float) -> float:
    """Return the same angle in [-pi, pi)."""
    return angle - math.tau * np.floor(angle * (1 / math.tau) + 0.5)


@inline
def sincos(angle: float32) -> tuple[float32, float32]:
    """Return sine and cosine of an angle in [-pi, pi], from those of its half."""
    half = float32(0.5) * angle
    z = half * half
    sin = float32(1 / 362880) - z * float32(1 / 39916800)
    sin = float32(1 / 120) + z * (float32(-1 / 5040) + z * sin)
    sin = half + half * z * (float32(-1 / 6) + z * sin)
    cos = float32(1 / 40320) + z * (float32(-1 / 3628800) + z * float32(1 / 479001600))
    cos = float32(1 / 24) + z * (float32(-1 / 720) + z * cos)
    cos = float32(1) + z * (float32(-0.5) + z * cos)
    return float32(2) * sin * cos, float32(1) - float32(2) * sin * sin


@inline
def exp(x: float32) -> float32:
    """Return e**x for x <= 0, never less than e**-80."""
    x = x if x > float32(-80) else float32(-80)
    power = np.floor(x * float32(1 / math.log(2)) + float32(0.5))
    z = x - power * float32(math.log(2))
    series = float32(1 / 24) + z * (float32(1 / 120) + z * float32(1 / 720))
    series = float32(1) + z * (float32(1) + z * (float32(0.5) + z * (float32(1 / 6) + z * series)))
    return series * int32((int32(power) + 127) << 23).view(float32)


@inline
def log(x: float32) -> float32:
    """Return the natural logarithm of a positive number."""
    bits = float32(x).view(int32)
    power = int32(int32(bits - 0x3F3504F3) >> 23)  # The constant is sqrt(1/2): it centres the mantissa on 1.
    mantissa = int32(bits - (power << 23)).view(float32)
    ratio = (mantissa - float32(1)) / (mantissa + float32(1))
    z = ratio * ratio
    series = float32(2) + z * (float32(2 / 3) + z * (float32(2 / 5) + z * float32(2 / 7)))
    return ratio * series + float32(power) * float32(math.log(2))


@inline
def _hash(bits: uint32) -> uint32:
    """Hash 32 bits with MurmurHash3's finalizer."""
    bits = uint32(uint32(bits ^ (bits >> uint32(16))) * uint32(0x85EBCA6B))
    bits = uint32(uint32(bits ^ (bits >> uint32(13))) * uint32(0xC2B2AE35))
    return uint32(bits ^ (bits >> uint32(16)))


@inline
def _uniform(bits: uint32) -> float32:
    """Map the top 23 bits to a number in (0, 1)."""
    return (float32(int32(bits >> uint32(9))) + float32(0.5)) * float32(2.0**-23)


@kernel
def _box_muller(key: int, first: Array, second: Array) -> None:
    """Fill two arrays with standard normal numbers, by the Box-Muller transform."""
    low, high = uint32(key & 0xFFFFFFFF), uint32(key >> 32)
    for i in range(len(first)):
        # A counter-based generator has no dependency between numbers, so the loop vectorizes.
        bits = _hash(uint32(uint32(i) + low))
        radius = np.sqrt(np.abs(float32(2) * log(_uniform(_hash(uint32(bits ^ high))))))
        sin, cos = sincos((_uniform(_hash(uint32(bits + low))) - float32(0.5)) * float32(math.tau))
        first[i], second[i] = radius * cos, radius * sin


def normals(rng: np.random.Generator, count: int) -> Array:
    """Return (3, count) standard normal numbers, keyed by one draw from `rng`."""
    half = (3 * count + 1) // 2
    noise = np.empty(2 * half, dtype=float32)
    _box_muller(int(rng.random() * 2**53), noise[:half], noise[half:])
    return noise[: 3 * count].reshape(3, count)


def columns(poses: Array) -> Array:
    """Return (n, 3) poses as rows of x, y and yaw. Particles are stored that way, so for them nothing is copied."""
    return np.ascontiguousarray(np.asarray(poses).T, dtype=np.float64)


@kernel
def extremes(values: Array) -> tuple[float, float]:
    """Return the least and the largest value, or NaN if any is. On a cloud this is faster than numpy's reductions."""
    least, largest, has_nan = math.inf, -math.inf, False
    for value in values:
        least, largest, has_nan = min(least, value), max(largest, value), has_nan | (value != value)
    return (math.nan, math.nan) if has_nan else (least, largest)
