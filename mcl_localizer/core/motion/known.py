"""A motion model with a given covariance."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.motion.base import GaussianMotion
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.kernels.jit import kernel


class KnownNoise(GaussianMotion):
    """For one step whose covariance was already propagated, such as the path since the filter's last update."""

    def __init__(self, covariance: Array) -> None:
        self._covariance = covariance

    def _root(self, step: PoseLike) -> Array:
        return _cholesky(self._covariance)


@kernel
def _cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor. Unlike numpy's, this accepts a singular matrix."""
    root = np.zeros((3, 3))
    for i in range(3):
        for j in range(i + 1):
            rest = matrix[i, j] - root[i, 0] * root[j, 0] - root[i, 1] * root[j, 1]
            root[i, j] = math.sqrt(max(rest, 0.0)) if i == j else rest / max(root[j, j], 1e-6)
    return root
