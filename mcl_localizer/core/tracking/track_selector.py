"""Selects one of the two tracks when they differ. All log odds are for the scan track, against the filter track."""

from __future__ import annotations

import math

import numpy as np

from mcl_localizer.core.base.thresholds import (
    DECISIVE_PROBABILITY,
    INDEPENDENT_SCAN_M,
    KEY_SCAN_DISTANCE,
    SAME_PLACE_DISTANCE,
    UNMODELLED_ERROR,
)
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

_DECISIVE_LOG_ODDS = math.log(DECISIVE_PROBABILITY / (1 - DECISIVE_PROBABILITY))
_MIN_LIKELIHOOD_WEIGHT = 0.3  # Of an unreliable scan, which may show only one moved object. Chosen.
_UNSIGNED_TEST_M = 0.1  # Path over which scan and wheel odometry must be opposite to show unsigned encoders. Chosen.
_SLIP_SIGMAS = 3.0  # The difference between the two odometries at which one has probably failed. Chosen.
_MIN_SLIP_SIGMA = 0.05  # Metres or radians. Chosen.
_MAPPED_FIT = 0.3  # From this fit on, the map corrects the filter track. Chosen.
_STILL_WHEELS = 0.01  # Metres or radians since the tracks were equal, below which the wheels stood still. Chosen.
_STILL_SCANS = 0.05  # The same for scan odometry, which jitters. Chosen.
_MAX_FALSE_TURN = 0.7  # Radians by which moving objects may turn the scan odometry of a parked robot. Chosen.

# Prior log odds.
_SLIP_PRIOR = -1.0  # If one odometry has failed while the wheels turned. Chosen.
_PARKED_PRIOR = -10.0  # If the wheels stood still, which they seldom report wrongly. Chosen.
_RELOCATED_PRIOR = -3.0  # If a local search moved the scan track to a better fit. Chosen.
_MAX_DEPARTURE_PRIOR = 1.5  # If the filter track has left both odometries. Measured on old maps: 0 and 3 are worse.
_MAX_PRIOR = 3.0  # Limits the other priors. Chosen.
_HISTORY_DISTANCE = 50.0  # Metres or radians over which earlier decisions fade from the prior. Chosen.

# Hysteresis: the log odds that a switch needs.
_SWITCH_LOG_ODDS_PER_M = 3.0  # For each metre between the tracks. Chosen.
_MAX_SHORT_SWITCH_LOG_ODDS = 1.0  # For a switch to the scan track of under a metre. Chosen.


@kernel
def track_distance(first: Array, second: Array) -> float:
    """Return the metres by which two poses disagree about a point that is 2 m away."""
    turn = gaussian.between(first, second)[2]
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (2 * turn) ** 2)


class TrackSelector:
    def __init__(self) -> None:
        self._slip = np.zeros(3)  # Scan odometry less wheel odometry, over about the last metre.
        self._slip_variance = np.zeros(3)
        self._mean_forward = 0.0, 0.0  # Metres in a step, by wheels and by scans, averaged over the last few.
        self._history_log_odds = 0.0  # From earlier decisions after one odometry had failed.
        self._scan_reliability = 0.0  # Of the last scan.
        self._unsigned_progress = 0.0  # At 1, the robot is known to reverse while its encoders report advancing.
        self.restart()

    def restart(self, relocated: bool = False) -> None:
        """Begin a new comparison: the tracks are equal again, or a local search has `relocated` the scan track."""
        self.log_odds = 0.0
        self.scan_track_selected = False
        self._relocated = relocated
        self._unsigned_progress = min(self._unsigned_progress, 0.0)
        self._past_log_likelihood = 0.0  # The ratio from surface that the robot has passed.
        self._present_log_likelihood = 0.0  # The ratio from the last scan.
        self._failure_probability = 0.0  # That one odometry has failed.
        self._moves = np.zeros((2, 3))  # Since the restart, by wheels and by scans.
        self._extents = np.zeros(2)  # The furthest that each has led, in metres or radians.

    @property
    def prefers_scan_odometry(self) -> bool:
        """Whether dead reckoning should use scan odometry. It should, until the map speaks against that."""
        log_odds = min(self._history_log_odds, 0.0) + self._past_log_likelihood + self._present_log_likelihood
        return self.scan_track_selected or log_odds > _SLIP_PRIOR

    @property
    def wrong_track_probability(self) -> float:
        """The probability that the track which is not selected is the right one."""
        return 0.5 - 0.5 * math.tanh(self._selected_log_odds / 2)

    @property
    def _selected_log_odds(self) -> float:
        return self.log_odds * (1 - self._selection_bias) if self.scan_track_selected else -self.log_odds

    @property
    def _selection_bias(self) -> float:
        """From 1 to 0: a relocated track was picked for its fit, which proves little until the view has changed."""
        metres = INDEPENDENT_SCAN_M * (1 - self._scan_reliability / 2)  # A reliable scan seldom fits by chance.
        return self._relocated * max(1 - float(self._extents[1]) / metres, 0.0)

    def move(self, motion: Motion, tracks_agreed: bool = False) -> None:
        if tracks_agreed and gaussian.pose_distance(motion.wheels.move, motion.scans.move) > SAME_PLACE_DISTANCE:
            self.scan_track_selected = False  # It was selected for a small difference, and not for this one.
        wheel_size, scan_size, wheel_forward, scan_forward = _update_slip(
            self._slip, self._slip_variance, *motion.wheels, motion.scans.move
        )
        # Count each surface once, as the track that it favours advances, or a stationary track gains without bound.
        by_wheels, by_scans = _extend(self._moves, self._extents, motion.wheels.move, motion.scans.move)
        present = self._present_log_likelihood
        self._past_log_likelihood += present * min((by_scans if present > 0 else by_wheels) / INDEPENDENT_SCAN_M, 1.0)
        if self._unsigned_progress < 1:
            self._test_unsigned(wheel_forward, scan_forward, motion.may_reverse)
        self._history_log_odds *= math.exp(-max(wheel_size, scan_size) / _HISTORY_DISTANCE)

    def _test_unsigned(self, wheel_forward: float, scan_forward: float, may_reverse: bool) -> None:
        """Encoders with one channel report reversing as advancing. People who overtake can look the same in the scans.

        But a robot keeps its direction until it slows down, so all the way since then counts.
        """
        share = abs(wheel_forward) / _UNSIGNED_TEST_M * math.exp(min(self._history_log_odds, 0.0))
        wheels, scans = (self._mean_forward[0] + wheel_forward) / 2, (self._mean_forward[1] + scan_forward) / 2
        self._mean_forward = wheels, scans
        opposite = abs(wheels + scans) < wheels / 2
        floor = 0.0 if may_reverse else -math.inf
        self._unsigned_progress = max(self._unsigned_progress + (share if opposite else -share), floor)

    def update(
        self, reading: Reading, filter_track: Estimate, scan_track: Estimate, scan_reliability: float, fit: float = 1.0
    ) -> bool:
        """Take the two tracks, each refined by this scan, and the recent fit. Say whether the selection is final."""
        self._scan_reliability = scan_reliability
        log_ratio = reading.sensor.compare(filter_track.pose, scan_track.pose, reading.observation)
        self._present_log_likelihood = log_ratio * min(_MIN_LIKELIHOOD_WEIGHT + scan_reliability, 1.0)
        log_likelihood = self._past_log_likelihood + self._present_log_likelihood
        agreeing = _prior_while_agreeing(filter_track, scan_track, scan_reliability, fit)
        gap = track_distance(filter_track.pose, scan_track.pose)
        self.log_odds = self._prior(agreeing, gap) + log_likelihood
        self.scan_track_selected = self.log_odds > self._switch_threshold(gap)
        sign = 1 if self.scan_track_selected else -1
        is_decisive = self._selected_log_odds > _DECISIVE_LOG_ODDS
        decided = is_decisive and sign * log_likelihood > _DECISIVE_LOG_ODDS / 2
        if decided:
            self._history_log_odds += self._failure_probability * (sign * _MAX_PRIOR - self._history_log_odds) / 2
        # A filter that is surely wrong is reseeded on the prior alone: later it may be too far off to be of use.
        return decided or (is_decisive and self.scan_track_selected and gap > SAME_PLACE_DISTANCE)

    def _switch_threshold(self, gap: float) -> float:
        if self.scan_track_selected:
            return -min(_SWITCH_LOG_ODDS_PER_M * max(gap - SAME_PLACE_DISTANCE, 0.0), _DECISIVE_LOG_ODDS)
        limit = _MAX_SHORT_SWITCH_LOG_ODDS if gap < 2 * SAME_PLACE_DISTANCE else _DECISIVE_LOG_ODDS
        return min(_SWITCH_LOG_ODDS_PER_M * gap, limit)

    def _prior(self, agreeing: float, gap: float) -> float:
        """`agreeing` is the prior if neither odometry has failed."""
        squared = float((self._slip**2 / (self._slip_variance + _MIN_SLIP_SIGMA**2)).sum()) / _SLIP_SIGMAS**2
        self._failure_probability = max(self._failure_probability, 1 - math.exp(-(squared**2)))
        if self._unsigned_progress >= 1:
            return _MAX_PRIOR + self._history_log_odds
        if self._relocated:
            return _RELOCATED_PRIOR * self._selection_bias
        prior = agreeing + self._failure_probability * (_SLIP_PRIOR + self._history_log_odds - agreeing)
        # A wide gap between tracks that both stood still is the filter's own doing.
        if self._extents[0] < _STILL_WHEELS and (self._extents[1] > _STILL_SCANS or gap < KEY_SCAN_DISTANCE):
            prior += (_PARKED_PRIOR - prior) * max(1 - abs(float(self._moves[1, 2])) / _MAX_FALSE_TURN, 0.0)
        return prior


def _prior_while_agreeing(filter_track: Estimate, scan_track: Estimate, scan_reliability: float, fit: float) -> float:
    """A filter that leaves both odometries has likelier followed a moved object. Off the map it has only the wheels."""
    squared = gaussian.mahalanobis(filter_track.pose, scan_track.pose, scan_track.covariance + UNMODELLED_ERROR)
    departure = min(math.sqrt(1 + squared) - 1, _MAX_DEPARTURE_PRIOR * scan_reliability)
    return max(departure, _MAX_PRIOR * scan_reliability * (1 - max(fit, 0.0) / _MAPPED_FIT))


@kernel
def _extend(moves: Array, extents: Array, wheels: Array, scans: Array) -> tuple[float, float]:
    """Add a step to each odometry's move. Return by how much that extends each: jitter does not."""
    before = extents[0], extents[1]
    for i, step in enumerate((wheels, scans)):
        gaussian.compose_in_place(moves[i], step)
        extents[i] = max(extents[i], gaussian.step_size(moves[i]))
    return extents[0] - before[0], extents[1] - before[1]


@kernel
def _update_slip(slip: Array, variance: Array, wheels: Array, noise: Array, scans: Array) -> tuple[float, ...]:
    """Add a step to the sums, which decay over a metre or radian. Return both moves' sizes and forward parts."""
    wheel_size, scan_size = gaussian.step_size(wheels), gaussian.step_size(scans)
    decay = math.exp(-max(wheel_size, scan_size))
    for i in range(3):
        slip[i] = decay * slip[i] + scans[i] - wheels[i]
        variance[i] = decay**2 * variance[i] + noise[i, i]
    return wheel_size, scan_size, wheels[0], scans[0]
