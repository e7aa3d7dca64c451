"""Odometry error models. Each turns exact odometry poses, which start at zero, into the reported ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mcl_localizer.core.numerics.se2 import Array, between, compose, wrap

OdometryError: TypeAlias = Callable[[Array, np.random.Generator], Array]


def chain(steps: Array) -> Array:
    """Return the poses that these steps lead through, starting with zero."""
    yaw = np.concatenate(([0.0], np.cumsum(steps[:, 2])))
    moves = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * yaw[:-1])
    position = np.concatenate(([0.0], np.cumsum(moves)))
    return np.column_stack((position.real, position.imag, wrap(yaw)))


@dataclass(frozen=True)
class Drift:
    """Systematic error: distances and turns are too long by `share`, the heading veers, and there is some slip."""

    share: float = 0.02

    def __call__(self, exact: Array, rng: np.random.Generator) -> Array:
        steps = between(exact[:-1], exact[1:])
        distance = np.hypot(steps[:, 0], steps[:, 1])
        motion = np.column_stack((distance, distance, distance + np.abs(steps[:, 2])))
        error = steps + rng.normal(size=steps.shape) * np.sqrt(motion) / 2
        error[:, 2] += distance / 4
        return chain(steps + self.share * error)


@dataclass(frozen=True)
class MatrixNoise:
    """Unbiased noise whose variances are `alpha_matrix` (nine numbers, by rows) times the absolute step."""

    alpha_matrix: Sequence[float]

    def __call__(self, exact: Array, rng: np.random.Generator) -> Array:
        steps = between(exact[:-1], exact[1:])
        variances = np.abs(steps) @ np.reshape(self.alpha_matrix, (3, 3)).T
        return chain(steps + rng.normal(size=steps.shape) * np.sqrt(variances))


@dataclass(frozen=True)
class DifferentialNoise:
    """Rotate-translate-rotate noise with `alphas` 1 to 4.

    Its variance grows with the square of the step, so the alphas hold for one size of step: `span` odometry samples.
    """

    alphas: Sequence[float]
    span: int = 25

    def __call__(self, exact: Array, rng: np.random.Generator) -> Array:
        chunk, phase = np.divmod(np.arange(len(exact)), self.span)
        starts = exact[:: self.span]
        steps = between(starts, np.vstack((starts[1:], exact[-1:])))
        noisy = self._disturb(steps, rng)
        # Each step's error builds up evenly over its samples.
        error = between(steps, noisy)[chunk] * (phase / self.span)[:, None]
        return compose(chain(noisy)[chunk], compose(between(starts[chunk], exact), error))

    def _disturb(self, steps: Array, rng: np.random.Generator) -> Array:
        sign = np.where(steps[:, 0] < 0.0, -1.0, 1.0)
        distance = sign * np.hypot(steps[:, 0], steps[:, 1])
        first = np.where(np.abs(distance) > 1e-6, np.arctan2(sign * steps[:, 1], sign * steps[:, 0]), 0.0)
        second = wrap(steps[:, 2] - first)
        a1, a2, a3, a4 = self.alphas
        first, distance, second = (
            rng.normal(first, np.sqrt(a1 * first**2 + a2 * distance**2)),
            rng.normal(distance, np.sqrt(a3 * distance**2 + a4 * (first**2 + second**2))),
            rng.normal(second, np.sqrt(a1 * second**2 + a2 * distance**2)),
        )
        return np.column_stack((distance * np.cos(first), distance * np.sin(first), first + second))
