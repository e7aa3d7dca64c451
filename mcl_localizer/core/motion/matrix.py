"""The default motion model: independent Gaussian noise on each component of the step."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.motion.base import GaussianMotion, check_alphas
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.kernels.jit import kernel


class MatrixMotion(GaussianMotion):
    """The variances of (forward, left, turn) are the 3 x 3 `alpha_matrix` times the step's absolute values.

    Variance is linear in distance, so the spread does not depend on how often the filter updates.
    """

    def __init__(self, alpha_matrix: PoseLike) -> None:
        self._alphas = check_alphas("alpha_matrix", alpha_matrix, 9).reshape(3, 3)

    def _root(self, step: PoseLike) -> Array:
        return np.sqrt(self.covariance(step))

    def covariance(self, step: PoseLike) -> Array:
        return _variances(self._alphas, np.asarray(step, dtype=float))


@kernel
def _variances(alphas: Array, step: Array) -> Array:
    covariance = np.zeros((3, 3))
    for i in range(3):
        covariance[i, i] = alphas[i, 0] * abs(step[0]) + alphas[i, 1] * abs(step[1]) + alphas[i, 2] * abs(step[2])
    return covariance
