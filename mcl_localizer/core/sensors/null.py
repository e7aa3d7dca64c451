"""The sensor model of a null observation: a constant likelihood, so that the update is prediction only."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel


class NullSensorModel(SensorModel[None]):
    def log_likelihood(self, poses: Array, observation: None) -> Array:
        return np.zeros(len(poses))

    def evidence(self, observation: None) -> float:
        return 0.0
