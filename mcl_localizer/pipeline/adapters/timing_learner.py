"""Estimates online when a laser's beams were measured, by comparing scan matching with wheel odometry.

Drivers stamp a scan at its start, middle or end, or late. Some list the beams against the order of the sweep, and some
do not declare its duration. These errors are observable only while the yaw rate changes. A trial matches two scans
taken at different yaw rates, and gives a cost to each candidate delay and each candidate sweep duration.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.local_map import match_pair
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.adapters.timing_costs import CostHistory
from mcl_localizer.pipeline.adapters.timing_pairs import Project, ScanWindow, StoredScan
from mcl_localizer.pipeline.tf.frames import Frames

_DELAYS_S = np.arange(-50, 26) / 100  # Chosen: candidate offsets from the declared middle of a sweep to the true one.
_ZERO_DELAY_INDEX = int(np.abs(_DELAYS_S).argmin())

# One trial.
_SEED_DELAYS_S = (-0.4, -0.2, 0.15)  # Chosen: initial guesses for scan matching, besides the delay in use.
_MIN_MATCHED_FRACTION = 0.3  # Chosen: of a scan, for a trial to count.
_MAX_SWAY_SPAN_RAD = 0.15  # Chosen: headings that span less may be only a legged robot's sway.
_MAX_SWAY_ERROR_RAD = 0.08  # Chosen: the odometry's heading error that such sway explains.
_TURN_NOISE_RAD = 0.004  # Chosen: the expected difference between the odometry's turn and the matched one.
_TURN_NOISE_FRACTION = 0.03  # Chosen: of the turn, added to that.

# Adopting a delay.
_MAX_COST_RATIO = 0.55  # Chosen: relative to the cost of no delay.
_MAX_COST_PER_TRIAL = 1.2  # Chosen: a car whose steering lags leaves more at any delay.
_CONFIDENT_TRIALS = 12  # Chosen: with fewer, the declared timing is restored only if it beats the one in use.
_MIN_EARLY_COST_GAIN = 4.0  # Chosen: with fewer trials than that, a new delay must beat the one in use by this much.
_DELAY_CHANGE_PENALTY = 10.0  # Chosen: the cost that a change point must save.

# Adopting a sweep duration. Gains are in matched fraction of a scan, summed over the trials.
_MIN_SWEEP_GAIN = 0.15  # Chosen.
_MIN_SWEEP_GAIN_PER_TRIAL = 0.015  # Chosen: added to that.
_SWEEP_CHANGE_PENALTY = 0.5  # Chosen: the gain that a change point must bring.

# Scheduling.
_CONSISTENT_TRIALS_BEFORE_THINNING = 24  # Chosen.
_THINNING_FACTOR = 4  # Chosen: after those, one pair of scans in this many is tried.
_PAIRING_RECHECK_SCANS = 10  # Chosen: how long scans are assumed to stay paired with odometry readings.
_SETTLING_TRIALS = 3  # Chosen: a timing has settled once this many trials have hardly changed it.


class TimingLearner:
    def __init__(self) -> None:
        self.declared = Timing(0.0, 0.0)  # What the messages say.
        self.settled: Timing | None = None  # Changes seldom, so each new value is worth reporting.
        self.period = 0.0  # The median time between scans, in seconds.
        self._recent: deque[Timing] = deque(maxlen=_SETTLING_TRIALS + 1)  # The estimate after each trial.
        self._delay_index = _ZERO_DELAY_INDEX
        self._sweep_index = 0  # Into `_sweeps()`, whose first is the declared one.
        self._delay_costs = CostHistory(_DELAY_CHANGE_PENALTY)
        self._sweep_costs = CostHistory(_SWEEP_CHANGE_PENALTY)
        self._window = ScanWindow()
        self._periods: deque[float] = deque(maxlen=9)
        self._last_stamp = 0
        self._consistent_trials = 0
        self._pairs = 0
        self._scans_to_skip = 0
        self._revolution_fraction: float | None = None
        self._residual_cost = 0.0  # A moving average of the best delay's cost per trial, kept across change points.

    def reset(self) -> None:
        """Discard the trials. The driver is the same, so the timing stays in use until new trials contradict it."""
        for history in (self._delay_costs, self._sweep_costs, self._window, self._recent):
            history.clear()
        self._consistent_trials = 0
        self._scans_to_skip = 0
        self._residual_cost = 0.0

    @property
    def timing(self) -> Timing:
        if self._delay_index == _ZERO_DELAY_INDEX and not self._sweep_index:
            return self.declared
        middle = self.declared.middle + float(_DELAYS_S[self._delay_index])
        return Timing.around(middle, self._sweeps()[self._sweep_index])

    def _sweeps(self) -> tuple[float, ...]:
        """Return candidate durations in seconds: as declared, and at one revolution per scan, each also reversed."""
        declared = self.declared.last - self.declared.first
        if self._revolution_fraction is None:
            return (declared,)
        spinning = self.period * self._revolution_fraction
        return declared, -declared, spinning, -spinning

    def declare(self, timing: Timing, revolution_fraction: float | None) -> None:
        """Set a scan's declared timing, and its field of view in revolutions (None if its duration is certain)."""
        self.declared = timing
        self._revolution_fraction = revolution_fraction

    def add(self, stamp: int, odometry: Array, mount: Transform, frames: Frames, project: Project) -> None:
        """Add a scan, with the wheel odometry and the mount at its stamp."""
        self._periods.append((stamp - self._last_stamp) / 1e9)
        if self._scans_to_skip > 1:
            self._scans_to_skip -= 1
        else:
            self._scans_to_skip = _PAIRING_RECHECK_SCANS if self._is_paired_with_odometry(stamp, frames) else 0
        self._last_stamp = stamp
        if self._scans_to_skip or (pair := self._window.add(stamp, odometry, mount, project)) is None:
            return
        self._pairs += 1
        if self._is_converging or self._pairs % _THINNING_FACTOR == 0:
            self.period = float(np.median(self._periods))
            self._run_trial(*pair, frames)

    @property
    def _is_converging(self) -> bool:
        return self._consistent_trials < _CONSISTENT_TRIALS_BEFORE_THINNING

    def _is_paired_with_odometry(self, stamp: int, frames: Frames) -> bool:
        """Return whether a logger gave each scan the stamp of one odometry reading. Such stamps are only labels."""
        stamps = [self._last_stamp, stamp]
        return not any(self.declared) and frames.odometry_stamps(*stamps) == stamps

    def _run_trial(self, first: StoredScan, second: StoredScan, frames: Frames) -> None:
        middle = self.declared.middle
        sweeps = self._sweeps()
        yaw_rate_rose = second.yaw_rate > first.yaw_rate
        if (odometry_turns := _odometry_turns(first.stamp, second.stamp, middle, frames)) is None:
            return
        yaw_span = self._window.yaw_span(first)

        def match(delay: float, sweep_index: int) -> tuple[float, float, float]:
            """Return the matched fraction of the two scans, the turn between their middles, and the delay."""
            stamps = [scan.stamp + round((middle + delay) * 1e9) for scan in (first, second)]
            start, end = map(frames.odometry, stamps)
            if start is None or end is None:
                return 0.0, 0.0, delay
            timing = Timing.around(0.0, sweeps[sweep_index])
            old, new = first.project(stamps[0], timing), second.project(stamps[1], timing)
            return *match_pair(old.surfels, new.surfels, gaussian.between(start, end)), delay

        def residuals(turn: float) -> Array:
            """Return the odometry's turn minus the matched one, in units of the noise, for each candidate delay."""
            return se2.wrap(odometry_turns - turn) / (_TURN_NOISE_RAD + _TURN_NOISE_FRACTION * abs(turn))

        # One match is enough to confirm the timing in use.
        in_use = self._delay_index
        matched, turn, delay = best = match(float(_DELAYS_S[in_use]), self._sweep_index)
        if yaw_span < _MAX_SWAY_SPAN_RAD and abs(se2.wrap(odometry_turns[in_use] - turn)) < _MAX_SWAY_ERROR_RAD:
            return  # Any periodic sway is explained by some delay.
        mean_cost = self._delay_costs.mean(in_use)
        if (
            self._is_converging
            or matched < 2 * _MIN_MATCHED_FRACTION
            or _cauchy_loss(residuals(turn))[in_use] > mean_cost + 1
        ):
            matched, turn, delay = max(best, *(match(seed, self._sweep_index) for seed in _SEED_DELAYS_S))
        if matched < _MIN_MATCHED_FRACTION:
            return
        costs = _cauchy_loss(residuals(turn))
        inconsistent = costs[in_use] > 2 * mean_cost + 2
        if len(sweeps) > 1 and (self._is_converging or self._pairs % (_THINNING_FACTOR * (_THINNING_FACTOR - 1)) == 0):
            delay = float(_DELAYS_S[np.argmin(np.abs(residuals(turn)) + 5 * np.abs(_DELAYS_S - delay))])
            # Skip near-duplicates of an earlier candidate, which would split its support.
            distinct = [all(abs(it - old) > 0.15 * self.period for old in sweeps[:i]) for i, it in enumerate(sweeps)]
            fractions = np.array([match(delay, i)[0] if is_new else np.nan for i, is_new in enumerate(distinct)])
            losses = np.nan_to_num(fractions[0] - fractions)
            inconsistent |= losses[self._sweep_index] > losses.min() + _MIN_SWEEP_GAIN / 2
            self._choose_sweep(self._sweep_costs.add(losses, yaw_rate_rose))
        self._choose_delay(self._delay_costs.add(costs, yaw_rate_rose))
        # An inconsistent trial suspends the thinning for the next few.
        limit = _CONSISTENT_TRIALS_BEFORE_THINNING - (_THINNING_FACTOR if inconsistent else 0)
        self._consistent_trials = min(self._consistent_trials + 1, limit, 2 * len(self._delay_costs))
        self._update_settled(self.timing)

    def _choose_delay(self, costs: Array | None) -> None:
        if costs is None:
            return
        best = int(np.argmin(costs + 2 * np.abs(_DELAYS_S)))
        count = len(self._delay_costs)
        # Under constant wheel slip, some short run of trials always fits some delay, so check the longer average too.
        self._residual_cost += (float(costs[best]) / count - self._residual_cost) / 4
        plausible = self._residual_cost < 1.5 * _MAX_COST_PER_TRIAL
        max_cost = min(_MAX_COST_RATIO * costs[_ZERO_DELAY_INDEX], _MAX_COST_PER_TRIAL * count + 2)
        if plausible and costs[best] + 2 < max_cost:
            if count >= _CONFIDENT_TRIALS or costs[best] + _MIN_EARLY_COST_GAIN < costs[self._delay_index]:
                self._delay_index = best
        elif count >= _CONFIDENT_TRIALS or costs[_ZERO_DELAY_INDEX] < costs[self._delay_index]:
            self._delay_index = _ZERO_DELAY_INDEX

    def _choose_sweep(self, losses: Array | None) -> None:
        if losses is None:
            return
        best = int(np.argmin(losses))
        count = len(self._sweep_costs)
        if -losses[best] > _MIN_SWEEP_GAIN + _MIN_SWEEP_GAIN_PER_TRIAL * count:
            self._sweep_index = best
        elif count >= _CONFIDENT_TRIALS or losses[self._sweep_index] > 0:
            self._sweep_index = 0

    def _update_settled(self, timing: Timing) -> None:
        self._recent.append(timing)
        steady = len(self._recent) > _SETTLING_TRIALS and all(map(timing.is_close_to, self._recent))
        if steady and not timing.is_close_to(self.settled or self.declared):
            self.settled = timing


def _odometry_turns(first: int, second: int, middle: float, frames: Frames) -> Array | None:
    """Return the odometry's turn between the middles of the scans with these stamps, for each candidate delay."""
    times = middle + np.arange(_DELAYS_S[0], (second - first) / 1e9 + _DELAYS_S[-1] + 0.03, 0.03)
    poses = [frames.odometry(first + round(time * 1e9)) for time in times]
    known = [(time, pose[2]) for time, pose in zip(times, poses, strict=True) if pose is not None]
    if len(known) < 0.7 * len(times):
        return None
    times, yaws = np.transpose(known)
    start, end = (
        np.interp(middle + _DELAYS_S + shift, times, np.unwrap(yaws)) for shift in (0, (second - first) / 1e9)
    )
    return end - start


def _cauchy_loss(residuals: Array) -> Array:
    return np.log1p(residuals**2 / 2)
