"""Learns when a laser's beams were really measured, by comparing pairs of its scans with the wheels.

Drivers stamp a scan at its start, middle or end, or late. Some list the beams against the order of the sweep, and some
do not say how long it takes. All that shows only while the rate of turning changes. Each such change is a trial.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.local_map import match_pair
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.messages.rigid import Transform, floor_plan
from mcl_localizer.pipeline.tf.frames import Frames

_KEPT, _SPACING = 6, 0.18  # Scans that are kept, and the seconds between them.
_DELAYS = np.arange(-50, 26) / 100  # Seconds from the declared middle of a sweep to the true one.
_ON_TIME = int(np.abs(_DELAYS).argmin())
_MATCHED = 0.3  # The share of two scans that must match for a trial to count.
_SEEDS = (-0.4, -0.2, 0.15)  # Delays to begin matching from, besides the one in use.
_CHANGE = 0.25  # Radians a second by which the rate of turning must differ between two scans.
# Radians. Headings that span less than the first may only be a gait's sway, and odometry errs by the second then.
_SWAY = 0.15, 0.08
_TURN_NOISE = 0.004, 0.03  # Radians, and a share of the turn, by which wheels and scans differ anyway.
# A delay is adopted if it leaves at most this share of the disagreement, and this much for each trial. A car whose
# steering lags leaves more.
_EXPLAINS = 0.55, 1.2
_FITS_BETTER = 0.15, 0.015  # A sweep is adopted if it matches this much more of a scan in all, and for each trial.
_RECHECK = 10  # Scans for which a logger's pairing is taken to last.
_MEMORY = 40  # Trials. Older ones are forgotten.
_SURE = 12  # Trials. Until there are as many, a timing in use is given up only if it does worse than the declared one.
_CLEAR = 4.0  # Until then, another delay must also cost this much less.
_BREAK = 10.0, 0.5  # How much better two delays, or sweeps, must explain the trials than one, for it to have changed.
_EAGER, _RARE = 24, 4  # After this many trials that hold no surprise, only one chance in so many is taken.
_PAN = 0.01  # Radians. A mount that turns further would show the delay too, and the wheels could not account for that.
_STEADY, _ALIKE = 3, 0.025  # A timing has settled once this many trials have left it within these seconds.


class Timing(NamedTuple):
    """Seconds after the stamp at which the first and the last beam in the list were measured."""

    first: float
    last: float

    @classmethod
    def around(cls, middle: float, sweep: float) -> Timing:
        return cls(middle - sweep / 2, middle + sweep / 2)

    @property
    def middle(self) -> float:
        return (self.first + self.last) / 2

    def __str__(self) -> str:
        """As the parameter laser_timing takes it."""
        return f"[{round(self.first, 3) + 0.0:.3f}, {round(self.last, 3) + 0.0:.3f}]"

    def is_like(self, other: Timing) -> bool:
        return abs(self.first - other.first) < _ALIKE and abs(self.last - other.last) < _ALIKE


Project = Callable[[int, Timing], Scan]  # Gives one scan as seen at a stamp, if it had this timing.


class _Kept(NamedTuple):
    stamp: int
    yaw: float
    rate: float  # Of turning, since the one before.
    pan: float  # The mount's yaw.
    project: Project


class _Trials:
    """What each of some choices has cost in the last trials, since the best choice last changed."""

    def __init__(self, break_cost: float) -> None:
        self._break_cost = break_cost
        self._rows: deque[tuple[Array, bool]] = deque(maxlen=_MEMORY)
        self._first = True  # No trial was ever forgotten, so there is no earlier choice to overturn.

    def __len__(self) -> int:
        return len(self._rows)

    def clear(self) -> None:
        self._first &= not self._rows
        self._rows.clear()

    def usual(self, choice: int) -> float:
        return sum(costs[choice] for costs, _ in self._rows) / max(len(self._rows), 1)

    def add(self, costs: Array, leftward: bool) -> Array | None:
        """Take a trial, and which way the rate of turning changed. Return the sum of the costs, if it is conclusive."""
        self._rows.append((costs, leftward))
        ways = [way for _, way in self._rows]
        # Slipping wheels look like a delay at a turn's start, and like its opposite at the end. A change takes both.
        latest = min(len(ways) - 3, max((i for i, way in enumerate(ways) if way != leftward), default=-1))
        if latest < 0 and not (self._first and len(ways) >= 3):
            return None
        sums = np.cumsum([costs for costs, _ in self._rows], axis=0)
        if latest <= 0:
            return sums[-1]
        split = sums[:latest].min(axis=1) + (sums[-1] - sums[:latest]).min(axis=1)
        if split.min() + self._break_cost > sums[-1].min():
            return sums[-1]
        for _ in range(split.argmin() + 1):
            self._rows.popleft()
        return sums[-1] - sums[split.argmin()]


class TimingLearner:
    def __init__(self) -> None:
        self.declared = Timing(0.0, 0.0)
        self.settled: Timing | None = None  # Changes seldom, so each new value is worth telling.
        self._recent: deque[Timing] = deque(maxlen=_STEADY + 1)  # The timing after each trial.
        self.period = 0.0  # The usual time between scans, in seconds.
        self._delay, self._sweep = _ON_TIME, 0  # These index `_DELAYS` and `_sweeps`, whose first is the declared one.
        self._delay_trials, self._sweep_trials = map(_Trials, _BREAK)
        self._kept: deque[_Kept] = deque(maxlen=_KEPT)
        self._periods: deque[float] = deque(maxlen=9)
        self._last_stamp = self._calm = self._chances = self._logged = 0
        self._turn: float | None = None
        self._unexplained = 0.0  # The recent cost of a trial at the best delay. It outlasts a change of that delay.

    def reset(self) -> None:
        """Forget the trials. The timing stays in use until new ones speak against it, since the driver is the same."""
        for history in (self._delay_trials, self._sweep_trials, self._kept, self._recent):
            history.clear()
        self._calm = self._logged = 0
        self._unexplained = 0.0

    @property
    def timing(self) -> Timing:
        if self._delay == _ON_TIME and not self._sweep:
            return self.declared
        return Timing.around(self.declared.middle + float(_DELAYS[self._delay]), self._sweeps()[self._sweep])

    def _sweeps(self) -> tuple[float, ...]:
        """Return the sweep as declared and reversed, and both ways that of a laser that turns once for each scan."""
        declared = self.declared.last - self.declared.first
        if self._turn is None:
            return (declared,)
        return declared, -declared, self.period * self._turn, -self.period * self._turn

    def declare(self, timing: Timing, turn: float | None) -> None:
        """Take the timing that a scan gives, and the share of a turn that it covers, unless its sweep is certain."""
        self.declared, self._turn = timing, turn

    def add(self, stamp: int, odometry: Array, mount: Transform, frames: Frames, project: Project) -> None:
        """Take a scan, with the wheels' pose and the mount at its stamp."""
        kept = self._kept
        self._periods.append((stamp - self._last_stamp) / 1e9)
        self._logged = self._logged - 1 if self._logged > 1 else _RECHECK * self._is_logged(stamp, frames)
        if self._logged:
            self._last_stamp = stamp
            return
        self._last_stamp, seconds = stamp, (stamp - kept[-1].stamp) / 1e9 if kept else math.inf
        if 0 <= seconds < _SPACING:
            return
        (ahead, _, _), (left, _, _) = floor_plan(mount).tolist()
        yaw, pan = float(odometry[2]), math.atan2(left, ahead)
        if not 0 < seconds < 1 or abs(math.remainder(pan - kept[0].pan, math.tau)) > _PAN:
            kept.clear()
        kept.append(_Kept(stamp, yaw, se2.wrap(yaw - kept[-1].yaw) / seconds if kept else 0.0, pan, project))
        if len(kept) < _KEPT:
            return
        second = kept[-2]  # The odometry has gone past the whole of this one's sweep.
        first = next((old for old in (kept[-4], kept[-5]) if abs(old.rate - second.rate) > _CHANGE), None)
        if first is None:
            return
        self._chances += 1
        if self._calm < _EAGER or self._chances % _RARE == 0:
            self.period = float(np.median(self._periods))
            self._try(first, second, frames)

    def _is_logged(self, stamp: int, frames: Frames) -> bool:
        """Say whether a logger has paired each scan with one odometry reading. The stamp then only names the pair."""
        pair = [self._last_stamp, stamp]
        return not any(self.declared) and frames.odometry_stamps(*pair) == pair

    def _try(self, first: _Kept, second: _Kept, frames: Frames) -> None:
        middle, sweeps, leftward = self.declared.middle, self._sweeps(), second.rate > first.rate
        if (turns := self._wheel_turns(first.stamp, second.stamp, middle, frames)) is None:
            return

        span = np.ptp([math.remainder(kept.yaw - first.yaw, math.tau) for kept in self._kept])

        def match(delay: float, sweep: int) -> tuple[float, float, float]:
            """Return how much of the two scans matches, the turn between their middles, and the delay."""
            stamps = [kept.stamp + round((middle + delay) * 1e9) for kept in (first, second)]
            start, end = map(frames.odometry, stamps)
            if start is None or end is None:
                return 0.0, 0.0, delay
            timing = Timing.around(0.0, sweeps[sweep])
            old, new = first.project(stamps[0], timing), second.project(stamps[1], timing)
            return *match_pair(old.surfels, new.surfels, gaussian.between(start, end)), delay

        def errors(turn: float) -> Array:
            return se2.wrap(turns - turn) / (_TURN_NOISE[0] + _TURN_NOISE[1] * abs(turn))

        # One match is enough to bear out the timing in use.
        share, turn, delay = best = match(float(_DELAYS[self._delay]), self._sweep)
        if span < _SWAY[0] and abs(se2.wrap(turns[self._delay] - turn)) < _SWAY[1]:
            return  # Some delay explains any regular sway.
        usual = self._delay_trials.usual(self._delay)
        if self._calm < _EAGER or share < 2 * _MATCHED or _cost(errors(turn))[self._delay] > usual + 1:
            share, turn, delay = max(best, *(match(seed, self._sweep) for seed in _SEEDS))
        if share < _MATCHED:
            return
        costs = _cost(errors(turn))
        surprise = costs[self._delay] > 2 * usual + 2
        if len(sweeps) > 1 and (self._calm < _EAGER or self._chances % (_RARE * (_RARE - 1)) == 0):
            delay = float(_DELAYS[np.argmin(np.abs(errors(turn)) + 5 * np.abs(_DELAYS - delay))])
            # A sweep that is nearly one tried before would only share its votes.
            new = [all(abs(it - old) > 0.15 * self.period for old in sweeps[:i]) for i, it in enumerate(sweeps)]
            shares = np.array([match(delay, i)[0] if is_new else np.nan for i, is_new in enumerate(new)])
            losses = np.nan_to_num(shares[0] - shares)
            surprise |= losses[self._sweep] > losses.min() + _FITS_BETTER[0] / 2
            self._choose_sweep(self._sweep_trials.add(losses, leftward))
        self._choose_delay(self._delay_trials.add(costs, leftward))
        self._calm = min(self._calm + 1, _EAGER - _RARE if surprise else _EAGER, 2 * len(self._delay_trials))
        self._settle(self.timing)

    def _choose_delay(self, costs: Array | None) -> None:
        if costs is None:
            return
        best, count = int(np.argmin(costs + 2 * np.abs(_DELAYS))), len(self._delay_trials)
        # With wheels that slip all the time, some short run of trials always suits some delay.
        self._unexplained += (float(costs[best]) / count - self._unexplained) / 4
        plausible = self._unexplained < 1.5 * _EXPLAINS[1]
        if plausible and costs[best] + 2 < min(_EXPLAINS[0] * costs[_ON_TIME], _EXPLAINS[1] * count + 2):
            if count >= _SURE or costs[best] + _CLEAR < costs[self._delay]:
                self._delay = best
        elif count >= _SURE or costs[_ON_TIME] < costs[self._delay]:
            self._delay = _ON_TIME

    def _choose_sweep(self, losses: Array | None) -> None:
        if losses is None:
            return
        best, count = int(np.argmin(losses)), len(self._sweep_trials)
        if -losses[best] > _FITS_BETTER[0] + _FITS_BETTER[1] * count:
            self._sweep = best
        elif count >= _SURE or losses[self._sweep] > 0:
            self._sweep = 0

    def _settle(self, timing: Timing) -> None:
        self._recent.append(timing)
        steady = len(self._recent) > _STEADY and all(map(timing.is_like, self._recent))
        if steady and not timing.is_like(self.settled or self.declared):
            self.settled = timing

    def _wheel_turns(self, first: int, second: int, middle: float, frames: Frames) -> Array | None:
        """Return the wheels' turn between the middles of two scans, for each delay."""
        times = middle + np.arange(_DELAYS[0], (second - first) / 1e9 + _DELAYS[-1] + 0.03, 0.03)
        poses = [frames.odometry(first + round(time * 1e9)) for time in times]
        known = [(time, pose[2]) for time, pose in zip(times, poses, strict=True) if pose is not None]
        if len(known) < 0.7 * len(times):
            return None
        times, yaws = np.transpose(known)
        start, end = (
            np.interp(middle + _DELAYS + shift, times, np.unwrap(yaws)) for shift in (0, (second - first) / 1e9)
        )
        return end - start


def _cost(errors: Array) -> Array:
    return np.log1p(errors**2 / 2)
