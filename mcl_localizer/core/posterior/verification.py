"""Whether the scans have shown that the published pose is right, and not merely that no other place fits better.

An old map explains a poor fit only at a pose that was verified before. And buildings repeat themselves, so a distant
place that fits better does not refute such a pose, unless the robot may have been moved or beams pass through walls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mcl_localizer.core.base.thresholds import DISCONTINUITY_PROBABILITY

WRONG_START_ODDS = 0.04  # That a given pose is at another place altogether. Chosen.
_PRIOR_LOG_ODDS = math.log(9.0)  # That a given or newly found pose is right. Chosen: just too little for `tracking`.
_LOG_ODDS_PER_READING = 0.25  # For each unit of score. Chosen.
_MIN_SCORE = -0.5  # A lower one says no more: one moved object may fill the view. Chosen.
# The neutral values were measured on altered maps of intel_lab: right poses mostly have more, and wrong ones less.
_NEUTRAL_AGREEMENT = 0.58
_NEUTRAL_FIT = 0.33
GOOD_FIT = 0.85  # Which a wrong map or laser seldom gives. Chosen.
_GOOD_FIT_WEIGHT = 3.0  # Of the fit beyond that, in addition. Chosen.
_FIT_FALL = 0.6  # Within a keyframe or two, which a change of the map seldom gives. Chosen.
_FIT_MEMORY_LOSS = 0.15  # Of the earlier fit at each keyframe, while a fall may be spread over several. Chosen.
_FALL_CONFLICT = 0.1  # The share of beams through walls that must come with it. Chosen.
_CLUTTER_ALLOWANCE = 0.11  # Agreement that unmapped objects may cost, while no beam passes through a wall. Chosen.
_CLUTTER_CONFLICT = 0.05  # The share of beams through walls at which that allowance ends. Chosen.
_WIDE_VIEW_READINGS = 60.0  # Effective readings from which on it is whole. Chosen.
_AGREEMENT_WEIGHT = 2.0  # Derived: agreement has about half the range of the fit.
_CONFLICT_WEIGHT = 2.0  # Chosen.
_OVERWHELMING_LOG_ODDS = 15.0  # Of the posterior. Measured on mirrored and out-of-scale maps: wrong poses have less.
_VERIFIED_LOG_ODDS = 7.0  # Chosen.
_MIN_LOG_ODDS = -4.0  # So that a right pose recovers from a stretch of bad map. Chosen.
_TWIN_PROBABILITY = 1e-3  # That some other place fits better than the true one, for however long. Chosen.
_MIN_BREAK_PROBABILITY = 1e-7  # Chosen.
_REFUTING_CONFLICT = 0.2  # The average share of beams through walls. Chosen.


class Ratings(NamedTuple):
    """Of the published pose, as shares of the beams."""

    fit: float = 0.0  # Of the last scan: those that end on a wall, less those that pass through one.
    conflict: float = 0.0  # The latter.
    mean_conflict: float = 0.0  # The same over the last few keyframes.
    unmapped: float = 0.0  # Of the last scan: the other beams that end in unknown space.

    @property
    def is_contradicted(self) -> bool:
        """Whether beams keep passing through walls."""
        return self.mean_conflict > _REFUTING_CONFLICT


class Verification:
    def __init__(self) -> None:
        self._log_odds, self.is_verified = _PRIOR_LOG_ODDS, False
        self.restart(found=False)

    def restart(self, found: bool, replaces: bool = False, reachable: bool = False) -> None:
        """Begin with a pose that was just given, or `found` by a search.

        If that `replaces` one which never fitted, the map or the laser may be at fault, so the deficit is kept.
        """
        self._log_odds = self._log_odds if replaces and self._log_odds < 0 and not self.is_verified else _PRIOR_LOG_ODDS
        self._is_tested_by_fit = found
        self.is_verified = False
        self._has_scans = False
        self._was_given_reachable = reachable and not found
        self._readings = 0.0
        self._last_fit = -1.0
        # That the robot was lost since the log odds were last at their upper limit, or from the start.
        self._break_probability = 1.0 if found else WRONG_START_ODDS

    def update(
        self, readings: float, agreement: float, ratings: Ratings, accepted: bool, is_matched: bool = True
    ) -> None:
        """Take the effective readings that a scan adds, and how it agrees with the map at the pose.

        A search selects a pose for its agreement, which forgives walls that have gone. So a found pose is tested by its
        fit, as is a given one that has failed. Only a pose that the posterior has `accepted` can become verified.
        Unless scan odometry `is_matched`, a fall of the fit may take several keyframes.
        """
        self._has_scans = True
        self._readings += readings
        self._last_fit = ratings.fit if is_matched else max(ratings.fit, self._last_fit - _FIT_MEMORY_LOSS)
        if self._is_tested_by_fit or (ratings.is_contradicted and self.is_verified):
            score = ratings.fit - _CONFLICT_WEIGHT * ratings.conflict - _NEUTRAL_FIT
            score += _GOOD_FIT_WEIGHT * max(ratings.fit - GOOD_FIT, 0.0)
        else:
            # A few walls fit by chance. Many objects do not, without some beams passing through others.
            allowance = _CLUTTER_ALLOWANCE * min(self._readings / _WIDE_VIEW_READINGS, 1.0)
            allowance *= max(1 - ratings.conflict / _CLUTTER_CONFLICT, 0.0)
            score = _AGREEMENT_WEIGHT * (agreement + allowance - _NEUTRAL_AGREEMENT)
            if score < 0 and self._was_given_reachable:
                readings *= 1 - ratings.unmapped
        self._log_odds += _LOG_ODDS_PER_READING * readings * max(score, _MIN_SCORE)
        self._log_odds = min(max(self._log_odds, _MIN_LOG_ODDS), _VERIFIED_LOG_ODDS)
        if self._log_odds < 0 and not self.is_verified:
            self._is_tested_by_fit, self._break_probability = True, 1.0
        if accepted and self._log_odds == _VERIFIED_LOG_ODDS:
            self.is_verified = True
            self._break_probability = self._break_probability if ratings.is_contradicted else _MIN_BREAK_PROBABILITY

    @property
    def excuses_unmapped(self) -> bool:
        """Whether beams that end in unknown space are missing data. A pose outside the building would have no other."""
        return self._was_given_reachable or self.is_verified

    def note_conflict(self, ratings: Ratings) -> None:
        """Take what any sensor rules out. That makes a verified pose as doubtful as a given one, until it fails."""
        if ratings.is_contradicted:
            is_refuted = self._log_odds < 0 or not self.is_verified
            self._break_probability = 1.0 if is_refuted else max(self._break_probability, WRONG_START_ODDS)

    def has_fallen(self, ratings: Ratings) -> bool:
        """Say whether the fit is far below the last one, and not merely since something blocks the view."""
        return ratings.fit < self._last_fit - _FIT_FALL and ratings.conflict > _FALL_CONFLICT

    def revoke(self) -> None:
        """Have a pose that the robot may have left verified anew. Where the map has just fitted, it must fit again."""
        self._is_tested_by_fit |= self._last_fit > GOOD_FIT
        self._log_odds = _PRIOR_LOG_ODDS if self.is_verified else min(self._log_odds, _PRIOR_LOG_ODDS)
        self.is_verified = False
        self._break_probability = max(self._break_probability, WRONG_START_ODDS)

    def note_break(self, probability: float) -> None:
        """Take the probability that the robot was moved."""
        broken = probability > DISCONTINUITY_PROBABILITY
        self._break_probability = 1.0 if broken else min(self._break_probability + probability, 1.0)

    def probability(self, posterior_probability: float) -> float:
        """Return the probability that the pose is right, by its own fit. Overwhelming odds make up for a poor one."""
        if self.is_verified or not self._has_scans:
            return 1.0
        surplus = max(-math.log(max(1 - posterior_probability, 1e-12)) - _OVERWHELMING_LOG_ODDS, 0.0)
        return 1 / (1 + math.exp(-self._log_odds - surplus))

    @property
    def max_distant_log_odds(self) -> float:
        """The most that a distant place may weigh against the pose."""
        return math.inf if self._break_probability == 1 else math.log(self._break_probability / _TWIN_PROBABILITY)
