"""Running averages of how well the observations agree with the map at the pose."""

from __future__ import annotations

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.odometry.step import Motion
from mcl_localizer.core.sensors.reading import Reading

_PERIOD_S = 0.28  # Between the scans that are rated, since rating casts rays. Chosen.
_LONG_TERM_DISTANCE = 15.0  # Metres or radians over which the long-term fit is averaged. Chosen.
_RELIABILITY_EXPONENT = 4  # On the long-term fit. Chosen.
_CONFLICT_RATE = 0.2  # The weight of each rated scan in the average conflict. Chosen.
_INITIAL_CONFLICT = 0.2  # Until it is measured, the map is taken to be poor. Chosen.


class Fit:
    def __init__(self) -> None:
        self.value = 0.0  # The share of beams that end on a wall, less the share that pass through one.
        self.conflict = _INITIAL_CONFLICT  # The latter share.
        self.reset()
        self.restart()

    def reset(self) -> None:
        """Discard the long-term fit."""
        self._long_term = 0.0
        self._distance = 0.0  # Metres or radians since then.

    def restart(self) -> None:
        """Begin the short-term average again, for another place."""
        self._total_weight = 0.0
        self._seconds_unrated = _PERIOD_S

    def scan_reliability(self, inlier_weight: float) -> float:
        """Say from 0 to 1 how far a good match proves a pose: by many surfels, or by a map that has fitted well."""
        return inlier_weight + (1 - inlier_weight) * max(self._long_term, 0.0) ** _RELIABILITY_EXPONENT

    def update(self, reading: Reading, motion: Motion, place: Estimate) -> None:
        self._seconds_unrated += abs(reading.seconds)
        distance = gaussian.step_size(motion.selected.move)
        self._distance += distance
        rate = min(distance / min(self._distance + 2, _LONG_TERM_DISTANCE), 1.0)
        self._long_term += rate * (self.value - self._long_term)
        due = self._seconds_unrated >= _PERIOD_S or motion.is_discontinuous
        if motion.has_recent_scan and not (reading.is_scan and due):
            return
        if (rated := reading.sensor.rate(place, reading.observation)) is not None:
            (fit, conflict), weight = rated, reading.sensor.evidence(reading.observation)
            self._total_weight += weight
            self._seconds_unrated = 0.0
            self.value += weight * max(0.5, 1 / self._total_weight) * (fit - self.value)
            self.conflict += _CONFLICT_RATE * (conflict - self.conflict)
