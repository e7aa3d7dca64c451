"""Whether the map agrees with what the robot sees."""

from __future__ import annotations

from collections import deque
from enum import Enum

from mcl_localizer.core.sensors.base import Rating

_SHOCK = 0.3  # A fall in fit, from one observation to the next, that suggests that the robot was carried.
_DENT = 0.2  # A lesser one, which a bad patch of the map causes too.
_MADE_GOOD = 0.12  # How near the fit must come to what it was, for a fall to count as made good.
_AFTERMATH = 3.0  # Metres after which the lower fit is taken as the new normal.
_PROOF = 1.0  # Metres of good fit that prove a pose that was only a guess.
_DISPROOF = 3.0  # Metres of contradiction that undo that. A door that was shut in the map causes less.


class State(str, Enum):
    """How far the pose can be relied on."""

    UNLOCALIZED = "unlocalized"
    AMBIGUOUS = "ambiguous"
    TRACKING = "tracking"
    LOST = "lost"

    def __str__(self) -> str:
        return self.value


class Health:
    """The ratings of one pose, smoothed.

    People shorten beams but never send them through walls, so conflict counts for more than a low fit.
    """

    def __init__(self) -> None:
        self.fit = self.conflict = self.unmapped = 0.0
        self.proven = False  # The map has borne this pose out, and has not refuted it since.
        self.shaken = False  # The fit fell at a stroke, and has not come back.
        self.former: float | None = None  # The fit before a recent fall of either kind that has not been made good.
        self._recent = deque([1.0], maxlen=4)
        self._evidence = self._supported = self._opposed = self._since_fall = 0.0

    def add(self, rating: Rating, evidence: float = 1.0, metres: float = 0.0, mended: float = 0.0) -> bool:
        """Take in a rating made `metres` after the last. Say whether the fit fell at a stroke.

        `mended` is how much of its fit was won by moving the pose to catch a slip.
        """
        if evidence <= 0:
            return False
        # Lasers take turns and crowds flicker, so a fall counts from the worst of the last few ratings.
        fall = self.good * evidence * (min(self.fit, *self._recent) - rating.fit)
        self._recent.append(rating.fit)
        shock, dent = self._note_fall(fall, mended, metres)
        if fall > 2 * _SHOCK and rating.fit < 0.2:  # No crowd or doorway does that. Say so now, not a scan later.
            self.proven, self._evidence = False, 0.0
        self._evidence += evidence
        rate = evidence * max(0.5, 1 / self._evidence)  # A plain mean at first, so that nothing is assumed.
        self.fit += rate * (rating.fit - self.fit)
        self.conflict += rate * (rating.conflict - self.conflict)
        self.unmapped += rate * (rating.unmapped - self.unmapped)
        self.shaken = shock or (self.shaken and (self.doubtful or self.former is not None))
        if self.contradicted:
            self._supported, self._opposed = 0.0, self._opposed + metres
            self.proven = self.proven and not self.shaken and self._opposed < _DISPROOF
        elif self.good:
            self._supported, self._opposed = self._supported + metres, self._opposed * self.doubtful
            self.proven = self.proven or (self._supported > _PROOF and not self.doubtful)
        return dent

    def _note_fall(self, fall: float, mended: float, metres: float) -> tuple[bool, bool]:
        """Keep `former`, and say whether the fall is a shock, and whether it is at least a dent."""
        unaided = fall + mended if fall > _MADE_GOOD else fall
        shock, dent = fall > _SHOCK or unaided > 2 * _SHOCK, unaided > _DENT
        self._since_fall = 0.0 if dent else self._since_fall + metres
        if dent:
            self.former = max(self.fit, self.former or 0.0)
        elif self.former is not None and (self.fit > self.former - _MADE_GOOD or self._since_fall > _AFTERMATH):
            self.former = None
        return shock, dent

    def __str__(self) -> str:
        return f"the fit is {self.fit:.2f}, and the map rules out {self.conflict:.0%} of the readings"

    @property
    def unbroken(self) -> bool:
        """The robot got here by driving from a proven pose, so it cannot be far away."""
        return self.proven and not self.shaken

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
    def disputed(self) -> bool:
        """More beams pass through walls than a sound pose usually has."""
        return self.known and self.conflict > 0.12

    @property
    def doubtful(self) -> bool:
        """It is worth looking for a better pose."""
        return self.disputed or (self.known and self.fit < 0.6)

    @property
    def strained(self) -> bool:
        """More is amiss than a few people would explain."""
        return self.known and (self.conflict > 0.1 or self.fit < 0.5)

    @property
    def good(self) -> bool:
        """Far enough from poor that the state will not flicker."""
        return self.known and self.conflict < 0.15 and self.fit > 0.35
