"""Whether the map agrees with what the robot sees."""

from __future__ import annotations

from enum import Enum

from mcl_localizer.core.sensors.base import Rating


class State(str, Enum):
    UNLOCALIZED = "unlocalized"
    AMBIGUOUS = "ambiguous"
    TRACKING = "tracking"
    LOST = "lost"

    def __str__(self) -> str:
        return self.value


class Health:
    """Ratings, smoothed. People shorten beams but never send them through walls, so conflict counts for more than fit."""

    def __init__(self) -> None:
        self.fit = self.conflict = self.unmapped = 0.0
        self._evidence = 0.0

    def add(self, rating: Rating, evidence: float) -> None:
        if evidence <= 0:
            return
        self._evidence += evidence
        rate = evidence * max(0.5, 1 / self._evidence)  # A plain mean at first, so that nothing is assumed.
        self.fit += rate * (rating.fit - self.fit)
        self.conflict += rate * (rating.conflict - self.conflict)
        self.unmapped += rate * (rating.unmapped - self.unmapped)

    @property
    def known(self) -> bool:
        return self._evidence >= 1

    @property
    def contradicted(self) -> bool:
        return self.known and self.conflict > 0.25

    @property
    def poor(self) -> bool:
        """The pose cannot be vouched for."""
        return self.contradicted or (self.known and self.fit < 0.2)

    @property
    def doubtful(self) -> bool:
        """It is worth looking for a better pose."""
        return self.known and (self.conflict > 0.12 or self.fit < 0.6)

    @property
    def good(self) -> bool:
        """Far enough from poor that the state will not flicker."""
        return self.known and self.conflict < 0.15 and self.fit > 0.35
