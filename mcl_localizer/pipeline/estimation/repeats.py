"""Scans that repeat exactly while the wheels move. A hung driver sends those, as may a simulator in a corridor.

A repeat is no new measurement, so it is treated as missing. It is a fault only where the map says that the view should
have changed.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from mcl_localizer.core.localizer import Output
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.reading import Reading

_MIN_MOTION = 0.02  # Metres or radians by the wheels. Within this, a repeat is the view of a parked robot. Chosen.
_TEST_DISTANCE = 0.2  # Metres or radians, from which on the map can tell whether the view should have changed. Chosen.
_REUSE_DISTANCE = 0.5  # Metres or radians, after which a repeat that the map explains counts as new. Chosen.
_MAX_FIT_LOSS = 0.15  # Of a repeat that the map explains, against the recent fit. Chosen.


class RepeatDetector:
    """For one laser."""

    def __init__(self) -> None:
        self.is_frozen = False  # The map does not explain the repeats.
        self._fingerprint: Hashable = None
        self._odometry: Array | None = None  # Where this scan was last used.

    def distance_if_repeat(self, fingerprint: Hashable, odometry: Array | None) -> float | None:
        """Return how far the wheels have moved since this same scan was used, unless it can be used as it is."""
        if fingerprint != self._fingerprint or odometry is None or self._odometry is None:
            self.is_frozen &= fingerprint == self._fingerprint
            self._fingerprint, self._odometry = fingerprint, odometry
            return 0.0 if self.is_frozen else None
        distance = gaussian.pose_distance(self._odometry, odometry)
        return distance if distance > _MIN_MOTION or self.is_frozen else None

    def is_usable(self, reading: Reading, distance: float, predicted: Output) -> bool:
        """Test a repeat against the map at the pose that the wheels have led to."""
        if not self.is_frozen and distance > _TEST_DISTANCE and (estimate := predicted.estimate) is not None:
            covariance = estimate.covariance + gaussian.isotropic(distance, 0.0)  # So that it can be drawn back.
            aligned = reading.sensor.align(estimate.pose[np.newaxis], covariance[np.newaxis], reading.observation)
            assert aligned is not None
            undoes_motion = gaussian.pose_distance(aligned.poses[0], estimate.pose) > distance / 2
            self.is_frozen = bool(undoes_motion or aligned.fit[0] < predicted.fit - _MAX_FIT_LOSS)
        if self.is_frozen or distance < _REUSE_DISTANCE:
            return False
        self._odometry = None
        return True
