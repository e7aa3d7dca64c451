"""Reads the state off the posterior and the covariance, and says when the pose may move."""

from __future__ import annotations

import math

from mcl_localizer.core import events
from mcl_localizer.core.events import Finding, Report
from mcl_localizer.core.hypotheses import SAME_PLACE, Hypotheses, within
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.state import State

_BEYOND_DOUBT = 0.99
_ENTER, _LEAVE = 0.92, 0.85  # The probabilities at which tracking begins and ends. The gap stops it from flickering.
_LOST = 0.3
_NEARBY = 2 * SAME_PLACE  # Metres within which a move is a correction, and needs no proof beyond doubt.
_BETTER = 1.0  # The log odds by which a place must lead, to replace a guess or to correct the pose.
# The best of many places gains by luck, as a random walk does: so much of its log odds for the square root of the
# evidence beyond about one scan's, and at most.
_LUCK, _ONE_SCAN, _MOST_LUCK = 0.65, 30.0, 6.0


class Decision:
    def __init__(self, hypotheses: Hypotheses, report: Report) -> None:
        self.state = State.UNLOCALIZED
        self.confidence = 0.0  # The probability that the pose is within half a metre of the truth.
        self.in_use = False  # A pose was given or found, so the robot may be driving on it.
        self.believed = False  # The leader was given, or has been beyond doubt.
        self._hypotheses, self._report = hypotheses, report
        self._recover = True
        self._asked = False  # Someone has asked for a search, so the pose may go to its best place.

    def restart(self, given: bool, believed: bool) -> None:
        self.in_use, self.believed, self._asked = self.in_use or given, believed, not believed
        self.state = State.AMBIGUOUS if self.in_use else self.state

    def allow_recovery(self, recover: bool) -> None:
        self._recover = recover

    @property
    def may_move(self) -> bool:
        return self._recover or not self.believed

    def awaits_search(self) -> bool:
        """Say whether a place is about to be believed. The last one standing may only be the least wrong."""
        if not self.believed and self._leader() > _BEYOND_DOUBT:
            return True
        return self.in_use and self.may_move and self._winner() is not None

    def next_leader(self, confirmed: bool, unplaced: bool) -> int | None:
        """Return the place to move the pose to, if any. `confirmed`: no place is missing from the hypotheses."""
        places, asked = self._hypotheses.places, self._asked and confirmed
        self._asked = self._asked and not asked
        if unplaced:
            return 0 if len(places) else None
        if len(places) < 2 or (weights := places.weights)[best := int(weights.argmax())] < weights[0] + _BETTER:
            return None
        metres, radians = se2.separation(places.poses[0], places.poses[best])
        if metres < _NEARBY and radians < SAME_PLACE:
            return best
        if self.in_use and not asked:
            if self._winner() is None or not confirmed or self.state is State.TRACKING:  # Say lost before moving.
                return None
            if not self.may_move:
                message = f"The robot is at {events.place(places.poses[best])}, but recovery_enabled is false."
                self._report(Finding("better_place", message + " Give an initial pose."))
                return None
        self.believed = False
        return best

    def judge(self, estimate: Estimate, fit: float, confirmed: bool, waiting: bool) -> None:
        """Set the confidence and the state. While `waiting` for a search, no pose begins to be tracked."""
        place, was = self._hypotheses.confidence if self.believed else self._leader(), self.state
        if confirmed and place > _BEYOND_DOUBT:
            self.believed = self.in_use = True
        near = within(estimate.covariance)
        place = min(place, self._hypotheses.confidence)
        self.confidence = place * near
        if self.believed and min(place, near) > (_LEAVE if was is State.TRACKING else 1 if waiting else _ENTER):
            self.state = State.TRACKING
        elif self.believed and self.confidence < _LOST and not self._is_torn():
            self.state = State.LOST
        else:
            self.state = State.AMBIGUOUS
        if self.state is not was:
            self._announce(was, estimate, fit, blind=near < place)

    def _leader(self) -> float:
        """Return the probability of a leader that was picked from many, with its neighbours along a corridor."""
        return self._less_luck(self._hypotheses.around(0, _NEARBY), 1.0) if len(self._hypotheses.places) else 0.0

    def _winner(self) -> int | None:
        """Return the rival that is likelier than not, and beyond doubt among all the places that are known."""
        hypotheses = self._hypotheses
        if hypotheses.confidence > 1 - _BEYOND_DOUBT or len(hypotheses.places) < 2:
            return None
        known, best = float(hypotheses.probabilities.sum()), int(hypotheses.probabilities.argmax())
        probability = hypotheses.around(best, _NEARBY)
        return best if probability > 0.5 and self._less_luck(probability, known) > _BEYOND_DOUBT else None

    def _less_luck(self, probability: float, total: float) -> float:
        luck = _LUCK * (math.sqrt(self._hypotheses.evidence()) - math.sqrt(_ONE_SCAN))
        others = max(total - probability, 0.0) * math.exp(min(max(luck, 0.0), _MOST_LUCK))
        return probability / (probability + others + 1e-300)

    def _is_torn(self) -> bool:
        """Say whether the robot is at one of several other places that are known."""
        return self._hypotheses.probabilities.sum() - self._hypotheses.confidence > 0.5 and self._winner() is None

    def _announce(self, was: State, estimate: Estimate, fit: float, blind: bool) -> None:
        cause = "too little of use has been in view" if blind else f"the robot may be elsewhere; the fit is {fit:.2f}"
        if self.state is State.TRACKING:
            message = f"Found the robot at {events.place(estimate.pose)}, with a fit of {fit:.2f}."
            self._report(Finding("found", message, "info"))
        elif self.state is State.LOST:
            self._report(Finding("lost", f"Lost: {cause}."))
        elif was is State.TRACKING:
            self._report(Finding("in_doubt", f"The pose is in doubt, and goes on by odometry: {cause}."))
        else:
            self._report(Finding("ambiguous", "No place is beyond doubt. Drive on, or give an initial pose.", "info"))
