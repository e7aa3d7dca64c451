"""How a drive went for the robot: its states, the halts that the lock would have caused, and the jumps of the pose."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.bags.records import Elapsed

if TYPE_CHECKING:
    from mcl_localizer.offline.replay.halts import Halt, HaltLog
    from mcl_localizer.pipeline.base.findings import Finding
    from mcl_localizer.pipeline.base.results import Result

_JUMP_M = 0.5  # Chosen: a larger step of the published pose, beyond the odometry's, is a jump.
_JUMP_RAD = 0.5  # Chosen: the same for heading.
_SETTLING_S = 2.0  # Chosen: for this long, a rough initial pose may be corrected by twice as much.
_NOTABLE_WAIT_S = 0.5  # Chosen: a shorter wait for the first release of the lock is not mentioned.
_SAMPLE_STEP = 0.4  # Chosen: metres plus radians of odometry between comparisons with the path on the map.


class Jump(NamedTuple):
    time: float  # Seconds into the run.
    metres: float
    degrees: float


class Outcome(NamedTuple):
    observations: int = 0
    seconds: float = 0.0
    states: Mapping[str, float] = MappingProxyType({})  # The share of each state that occurred, largest first.
    fit: float | None = None  # The mean, while there was a pose.
    odometry_mismatch: float = 0.0  # The mean difference of the path's steps from the odometry's, as a share of those.
    published_at: float | None = None  # Seconds into the run at which the node would first have sent a transform.
    released_at: float | None = None  # The same for the first release of the lock.
    halts: tuple[Halt, ...] = ()  # The times for which the lock was engaged after that.
    jumps: tuple[Jump, ...] = ()

    @property
    def tracking(self) -> float:
        return self.states.get("tracking", 0.0)

    @property
    def halted_seconds(self) -> float:
        return sum(halt.seconds for halt in self.halts)

    def describe_states(self) -> str:
        return ", ".join(f"{state} {share:.1%}" for state, share in self.states.items())

    def describe_halts(self) -> str:
        if self.released_at is None:
            return "our lock would never have let the robot drive"
        wait = f", after a wait of {self.released_at:.1f} s at the start" * (self.released_at >= _NOTABLE_WAIT_S)
        if not self.halts:
            return f"our lock would never have halted the robot in {self.seconds:.0f} s{wait}"
        longest = max(self.halts, key=lambda halt: halt.seconds)
        which = "The halt" if len(self.halts) == 1 else f"The longest, of {longest.seconds:.1f} s,"
        return (
            f"our lock would have halted the robot {_times(len(self.halts))}, for {self.halted_seconds:.1f} s of "
            f"{self.seconds:.0f} s{wait}. {which} began at {longest.time:.1f} s: {longest.cause.partition('. ')[0]}"
        )


def describe_jumps(jumps: tuple[Jump, ...]) -> str:
    if not jumps:
        return "none"
    _, metres, degrees = map(max, zip(*jumps, strict=True))
    return f"{len(jumps)}, of up to {metres:.2f} m and {degrees:.0f} deg"


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


class OutcomeLog:
    def __init__(self) -> None:
        self._elapsed = Elapsed()
        self._states: Counter[str] = Counter()
        self._fit_sum = 0.0
        self._fits = 0
        self._published_at: float | None = None
        self._jumps: list[Jump] = []
        self._started_at = 0.0
        self._last: tuple[Array, Array] | None = None  # Pose and odometry of the last published result.
        self._sampled: tuple[Array, Array] | None = None  # The same at the last comparison of steps.
        self._mismatch_sum = 0.0
        self._samples = 0

    def note(self, finding: Finding) -> None:
        """A move to a pose that the user gave is no jump."""
        if finding.code == "initial_pose" and finding.level == "info":
            self._started_at = self._elapsed.seconds
            self._last = self._sampled = None

    def add(self, result: Result) -> None:
        self._elapsed.advance(result.stamp, may_be_stray=result.observation is None)
        now = self._elapsed.seconds
        self._states[result.state.value] += 1
        if result.pose is None or result.odometry is None:
            return
        self._fit_sum += result.fit
        self._fits += 1
        self._compare_steps(result.pose, result.odometry)
        if result.publishable:
            self._published_at = now if self._published_at is None else self._published_at
            self._detect_jump(now, result.pose, result.odometry)

    def _detect_jump(self, now: float, pose: Array, odometry: Array) -> None:
        last, self._last = self._last, (pose, odometry)
        allowance = 2 if now < self._started_at + _SETTLING_S else 1
        # If the odometry jumps and the pose stays, that is no jump of the pose.
        if last is None or not _is_jump(last[0], pose, allowance):
            return
        expected = se2.compose(last[0], se2.between(last[1], odometry))
        if _is_jump(expected, pose, allowance):
            metres, radians = gaussian.separation(expected, pose)
            self._jumps.append(Jump(now, metres, math.degrees(radians)))

    def _compare_steps(self, pose: Array, odometry: Array) -> None:
        self._sampled = last = self._sampled or (pose, odometry)
        if (size := sum(gaussian.separation(last[1], odometry))) > _SAMPLE_STEP:
            difference = sum(gaussian.separation(gaussian.between(last[0], pose), gaussian.between(last[1], odometry)))
            self._mismatch_sum += min(difference / size, 1.0)
            self._samples += 1
            self._sampled = pose, odometry

    def outcome(self, lock: HaltLog) -> Outcome:
        total = self._states.total()
        return Outcome(
            observations=total,
            seconds=self._elapsed.seconds,
            states={state: count / total for state, count in self._states.most_common()},
            fit=self._fit_sum / self._fits if self._fits else None,
            odometry_mismatch=self._mismatch_sum / max(self._samples, 1),
            published_at=self._published_at,
            released_at=lock.released_at,
            halts=lock.halts(),
            jumps=tuple(self._jumps),
        )


def _is_jump(before: Array, after: Array, allowance: float) -> bool:
    metres, radians = gaussian.separation(before, after)
    return metres > allowance * _JUMP_M or radians > allowance * _JUMP_RAD
