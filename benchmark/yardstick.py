"""A fixed piece of work, so that timings from different machines and moments can be compared."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cache

import numba
import numpy as np


@numba.njit
def _plain_field(cells, particles, ends):
    """Weigh 2,000 particles by 60 beams on a 50 m map, in the obvious way."""
    height, width = cells.shape
    sums = np.zeros(len(particles))
    for number in range(len(particles)):
        x, y, heading = particles[number]
        cos, sin = np.cos(heading), np.sin(heading)
        for beam in range(len(ends)):
            ahead, left = ends[beam, 0], ends[beam, 1]
            column, row = int(20 * (x + ahead * cos - left * sin)), int(20 * (y + ahead * sin + left * cos))
            if 0 <= column < width and 0 <= row < height:
                sums[number] += cells[row, column]
    return sums


@cache
def _inputs():
    rng = np.random.default_rng(1)
    particles = (25, 25, 0) + rng.standard_normal((2000, 3)) * (0.1, 0.1, 0.05)
    return rng.random((1000, 1000)), particles, 16 * rng.random((60, 2)) - 8


def median_ms(work: Callable[[], object], rounds: int) -> float:
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return 1e3 * float(np.median(times))


def yardstick_ms() -> float:
    return median_ms(lambda: _plain_field(*_inputs()), 200)


def in_yardsticks(measure: Callable[[], float], rounds: int = 3) -> tuple[float, float]:
    """Return the median of some measurements in milliseconds, and of their ratios to a yardstick taken beside each."""
    pairs = np.array([(measure(), yardstick_ms()) for _ in range(rounds)])
    return float(np.median(pairs[:, 0])), float(np.median(pairs[:, 0] / pairs[:, 1]))
