"""The state machine: when the pose may move, and how far it can be relied on."""

from __future__ import annotations

from enum import Enum, auto

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.search_scheduler import Need
from mcl_localizer.core.posterior.summary import PosteriorSummary
from mcl_localizer.core.sensors.reading import BEYOND_DOUBT, SAME_PLACE, within

_ENTER, _LEAVE = 0.92, 0.85  # The probabilities at which tracking begins and ends. The gap stops it from flickering.
_LOST = 0.3


class Phase(Enum):
    """What the pose has to its name. From ASKED on it is in use: the robot may be driving on it."""

    IDLE = auto()  # There has been no start.
    GUESSING = auto()  # It is the best of many places, and follows whichever that is.
    ASKED = auto()  # Someone has asked for a search, so it will go to that search's best place.
    UNPROVEN = auto()  # It has been moved to a place that is not beyond doubt yet.
    BELIEVED = auto()  # It was given, or has been beyond doubt.


class StateMachine:
    def __init__(self, report: Report) -> None:
        self.phase, self.state = Phase.IDLE, State.UNLOCALIZED
        self.confidence = 0.0  # The probability that the pose is within half a metre of the truth.
        self.recover = True  # Without it, a pose that is believed stays where it is.
        self._report = report

    @property
    def tracking(self) -> bool:
        return self.state is State.TRACKING

    @property
    def in_use(self) -> bool:
        return self.phase not in (Phase.IDLE, Phase.GUESSING)

    @property
    def may_move(self) -> bool:
        return self.recover or self.phase is not Phase.BELIEVED

    def restart(self, phase: Phase) -> None:
        self.phase = phase
        self.state = State.AMBIGUOUS if self.in_use else self.state

    def need(self, verdict: PosteriorSummary) -> Need:
        """Say how much a search is needed. A place that is about to be believed may only be the least wrong."""
        believed = self.phase is Phase.BELIEVED
        if believed and verdict.confidence > 0.5:
            return Need.NONE
        imminent = (not believed and verdict.proof > BEYOND_DOUBT) or (self.in_use and self.may_move and verdict.beaten)
        return Need.CONFIRM if imminent else Need.LOOK

    def next_leader(self, verdict: PosteriorSummary, complete: bool, pose: Estimate | None) -> int | None:
        """Return the place to move the pose to, if any. `complete`: no place that fits is missing from the verdict."""
        free = not self.in_use or (self.phase is Phase.ASKED and complete)
        self.phase = Phase.UNPROVEN if self.phase is Phase.ASKED and complete else self.phase
        if pose is None:
            return 0 if verdict.places else None
        if (better := verdict.better) is None:
            return None
        correction = better.gap < (SAME_PLACE if self.tracking else 2 * SAME_PLACE)
        # A pose that was just given is only roughly right, so it is corrected even without recovery.
        if free or (correction and (self.may_move or verdict.fresh)):
            return better.row
        if not (verdict.beaten and complete) or self.tracking:  # Say lost before moving.
            return None
        if not self.may_move:
            message = f"The robot is at {events.place(better.pose)}, but recovery_enabled is false."
            self._report(Finding("better_place", message + " Give an initial pose."))
            return None
        self.phase = Phase.UNPROVEN
        return better.row

    def judge(
        self, verdict: PosteriorSummary, estimate: Estimate, doubt: float, fit: float, complete: bool, waiting: bool
    ) -> None:
        """Set the confidence and the state. While `waiting` for a search, no pose begins to be tracked."""
        place, was = verdict.confidence, self.state
        if self.phase is not Phase.BELIEVED:
            place = min(place, verdict.proof)
            self.phase = Phase.BELIEVED if complete and verdict.proof > BEYOND_DOUBT else self.phase
        near, believed = (
            min(within(gaussian.max_position_variance(estimate.covariance)), 1 - doubt),
            self.phase is Phase.BELIEVED,
        )
        self.confidence = place * near
        if believed and min(place, near) > (_LEAVE if was is State.TRACKING else 1 if waiting else _ENTER):
            self.state = State.TRACKING
        elif believed and self.confidence < _LOST and not verdict.several and doubt < _LOST:
            self.state = State.LOST
        else:
            self.state = State.AMBIGUOUS
        if self.state is not was:
            cause = "too little of use has been in view, or the wheels and the scans disagree"
            self._announce(
                was, estimate, fit, cause if near < place else f"the robot may be elsewhere; the fit is {fit:.2f}"
            )

    def _announce(self, was: State, estimate: Estimate, fit: float, cause: str) -> None:
        if self.tracking:
            message = f"Found the robot at {events.place(estimate.pose)}, with a fit of {fit:.2f}."
            self._report(Finding("found", message, "info"))
        elif self.state is State.LOST:
            self._report(Finding("lost", f"Lost: {cause}."))
        elif was is State.TRACKING:
            self._report(Finding("in_doubt", f"The pose is in doubt, and goes on by odometry: {cause}."))
        else:
            self._report(Finding("ambiguous", "No place is beyond doubt. Drive on, or give an initial pose.", "info"))
