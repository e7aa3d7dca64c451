"""Decides when the pose may jump to another hypothesis, and sets the confidence and the state."""

from __future__ import annotations

import math
from enum import Enum, auto

from mcl_localizer.core.base import events
from mcl_localizer.core.base.events import Finding, Report
from mcl_localizer.core.base.state import State
from mcl_localizer.core.base.thresholds import DECISIVE_PROBABILITY, SAME_PLACE_DISTANCE
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.search_scheduler import SearchNeed
from mcl_localizer.core.posterior.summary import PosteriorSummary

_ENTER_TRACKING_PROBABILITY = 0.92  # Chosen.
_LEAVE_TRACKING_PROBABILITY = 0.85  # Chosen: lower, for hysteresis.
_LOST_PROBABILITY = 0.3  # Chosen.


class Phase(Enum):
    """The initialization phase. From SEARCH_REQUESTED on the pose is in use: the robot may be driving on it."""

    IDLE = auto()  # There has been no start.
    GLOBAL = auto()  # The pose follows whichever hypothesis is the heaviest.
    SEARCH_REQUESTED = auto()  # The user has asked for a search, and the pose will jump to its best place.
    TENTATIVE = auto()  # The pose has jumped to a place whose probability is not decisive yet.
    ACCEPTED = auto()  # The pose was given, or its probability has been decisive.


class StateMachine:
    def __init__(self, report: Report) -> None:
        self.phase = Phase.IDLE
        self.state = State.UNLOCALIZED
        self.confidence = 0.0  # The probability that the pose is within the tolerance of the truth.
        self.tolerance_m = SAME_PLACE_DISTANCE
        self.error_bound_m: float | None = None  # Two standard deviations, while only they prevent `tracking`.
        self.recovery_enabled = True  # Without it, an accepted pose never jumps.
        self._report = report

    @property
    def is_tracking(self) -> bool:
        return self.state is State.TRACKING

    @property
    def pose_in_use(self) -> bool:
        return self.phase not in (Phase.IDLE, Phase.GLOBAL)

    @property
    def may_jump(self) -> bool:
        return self.recovery_enabled or self.phase is not Phase.ACCEPTED

    def restart(self, phase: Phase) -> None:
        self.phase = phase
        self.state = State.AMBIGUOUS if self.pose_in_use else self.state

    def search_need(self, summary: PosteriorSummary, verified: float = 1.0) -> SearchNeed:
        """A place that is about to be accepted needs a search first: it may only be the best of those found so far."""
        accepted = self.phase is Phase.ACCEPTED
        if accepted and min(summary.probability, verified) > 0.5:
            return SearchNeed.NONE
        about_to_accept = not accepted and summary.debiased_probability > DECISIVE_PROBABILITY
        about_to_jump = self.pose_in_use and self.may_jump and summary.is_outweighed
        return SearchNeed.CONFIRM if about_to_accept or about_to_jump else SearchNeed.FIND

    def select_hypothesis(self, summary: PosteriorSummary, complete: bool, pose: Estimate | None) -> int | None:
        """Return the row of the hypothesis to move the pose to, if any. `complete`: no place that fits is missing."""
        search_returned = self.phase is Phase.SEARCH_REQUESTED and complete
        if search_returned:
            self.phase = Phase.TENTATIVE
        if pose is None:
            return 0 if summary.hypotheses else None  # They are sorted by weight.
        if (better := summary.better) is None:
            return None
        is_correction = better.distance < (SAME_PLACE_DISTANCE if self.is_tracking else 2 * SAME_PLACE_DISTANCE)
        # A pose that was just given is only roughly right, so it is corrected even without recovery.
        if search_returned or not self.pose_in_use or (is_correction and (self.may_jump or summary.is_starting)):
            return better.row
        if not (summary.is_outweighed and complete) or self.is_tracking:  # The state says lost before the pose jumps.
            return None
        if not self.may_jump:
            message = f"The robot is at {events.format_pose(better.pose)}, but recovery_enabled is false."
            self._report(Finding("better_place", message + " Give an initial pose."))
            return None
        self.phase = Phase.TENTATIVE
        return better.row

    def update(
        self,
        summary: PosteriorSummary,
        estimate: Estimate,
        wrong_track_probability: float,
        verified: float,
        fit: float,
        complete: bool,
        searching: bool,
    ) -> None:
        """Set the confidence and the state. While a search is pending, the state does not enter `tracking`."""
        right_place, old_state = min(summary.probability, verified), self.state
        if self.phase is not Phase.ACCEPTED:
            right_place = min(right_place, summary.debiased_probability)
            if complete and summary.debiased_probability > DECISIVE_PROBABILITY:
                self.phase = Phase.ACCEPTED
        within = gaussian.probability_within(estimate.covariance, self.tolerance_m, SAME_PLACE_DISTANCE)
        accurate = min(within, 1 - wrong_track_probability)
        self.confidence = right_place * accurate
        threshold = _LEAVE_TRACKING_PROBABILITY if self.is_tracking else 1 if searching else _ENTER_TRACKING_PROBABILITY
        several_places = summary.is_multimodal or wrong_track_probability >= _LOST_PROBABILITY
        if self.phase is Phase.ACCEPTED and min(right_place, accurate) > threshold:
            self.state = State.TRACKING
        elif self.phase is Phase.ACCEPTED and self.confidence < _LOST_PROBABILITY and not several_places:
            self.state = State.LOST
        else:
            self.state = State.AMBIGUOUS
        self.error_bound_m = None
        if self.phase is Phase.ACCEPTED and within <= threshold < min(right_place, 1 - wrong_track_probability):
            self.error_bound_m = 2 * math.sqrt(gaussian.max_position_variance(estimate.covariance))
            self._report(self._tolerance_finding(self.error_bound_m))
        if self.state is not old_state:
            inaccurate = "too little of use has been in view, or the wheels and the scans disagree"
            cause = inaccurate if accurate < right_place else f"the robot may be elsewhere; the fit is {fit:.2f}"
            self._report(self._transition_finding(old_state, estimate, fit, cause))

    def _tolerance_finding(self, error_bound_m: float) -> Finding:
        message = (
            f"Nothing in view constrains the pose enough: it may be off by {error_bound_m:.1f} m, and "
            f"tracking_tolerance is {self.tolerance_m:g} m. Raise that, if such an error is safe here."
        )
        return Finding("beyond_tolerance", message, "info")

    def _transition_finding(self, old_state: State, estimate: Estimate, fit: float, cause: str) -> Finding:
        if self.is_tracking:
            where = events.format_pose(estimate.pose)
            return Finding("found", f"Found the robot at {where}, with a fit of {fit:.2f}.", "info")
        if self.state is State.LOST:
            return Finding("lost", f"Lost: {cause}.")
        if old_state is State.TRACKING:
            return Finding("in_doubt", f"The pose is in doubt, and goes on by odometry: {cause}.")
        return Finding(
            "ambiguous", "No place is beyond doubt. Give an initial pose, or move the robot by hand.", "info"
        )
