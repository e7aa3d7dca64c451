"""How well the recent observations agree with the map at the pose."""

from __future__ import annotations

from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.sensors.reading import Motion, Reading

_PERIOD = 0.28  # Seconds between the scans that are rated. Rating casts rays, and only averages of it are used.
_MEMORY, _POWER = 15.0, 4  # Metres over which the usual fit is averaged, and the power of it that earns trust.
_RATE = 0.2  # At which the conflict follows the scans. It starts there too: at first, the map is distrusted.


class Fit:
    def __init__(self) -> None:
        self.value = 0.0
        self.conflict = _RATE  # The share of beams that pass through walls.
        self.reset()
        self.restart()

    def reset(self) -> None:
        """Forget how right the map has been."""
        self._usual, self._driven = 0.0, 0.0

    def restart(self) -> None:
        """Begin the average again, for another place."""
        self._evidence, self._unrated = 0.0, _PERIOD

    def trust(self, inlier_weight: float) -> float:
        """Say how far a good fit shows that a pose is right. That takes many surfels, or a map that has been right."""
        return inlier_weight + (1 - inlier_weight) * max(self._usual, 0.0) ** _POWER

    def update(self, reading: Reading, motion: Motion, place: Estimate) -> None:
        self._unrated += abs(reading.seconds)
        self._driven += (metres := gaussian.step_size(motion.step.move))
        self._usual += min(metres / min(self._driven + 2, _MEMORY), 1.0) * (self.value - self._usual)
        if motion.watched and not (reading.is_scan and (self._unrated >= _PERIOD or motion.broken)):
            return
        if (rated := reading.sensor.rate(place, reading.observation)) is not None:
            (fit, conflict), evidence = rated, reading.sensor.evidence(reading.observation)
            self._evidence, self._unrated = self._evidence + evidence, 0.0
            self.value += evidence * max(0.5, 1 / self._evidence) * (fit - self.value)
            self.conflict += _RATE * (conflict - self.conflict)
