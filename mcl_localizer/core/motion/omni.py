"""The model for robots that can move sideways, with AMCL's five alphas."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.motion.base import GaussianMotion, check_alphas
from mcl_localizer.core.numerics.se2 import Array, PoseLike


class OmniMotion(GaussianMotion):
    """For a step of length t and turn r, the variances are:

    along the travel alpha3 t² + alpha4 r², across it alpha5 t² + alpha4 r², and of the turn alpha1 r² + alpha2 t².
    """

    def __init__(self, alpha1: float, alpha2: float, alpha3: float, alpha4: float, alpha5: float) -> None:
        self._alphas = check_alphas("alpha1 to alpha5", (alpha1, alpha2, alpha3, alpha4, alpha5), 5).tolist()

    def _root(self, step: PoseLike) -> Array:
        alpha1, alpha2, alpha3, alpha4, alpha5 = self._alphas
        forward, left, turn = map(float, step)
        travel_squared = forward**2 + left**2
        turn_squared = turn**2
        bearing = math.atan2(left, forward)
        sigma_along = math.sqrt(alpha3 * travel_squared + alpha4 * turn_squared)
        sigma_across = math.sqrt(alpha5 * travel_squared + alpha4 * turn_squared)
        cos, sin = math.cos(bearing), math.sin(bearing)
        sigma_turn = math.sqrt(alpha1 * turn_squared + alpha2 * travel_squared)
        return np.array(
            [
                [cos * sigma_along, -sin * sigma_across, 0.0],
                [sin * sigma_along, cos * sigma_across, 0.0],
                [0.0, 0.0, sigma_turn],
            ]
        )
