"""Checks message rates, gaps and clock offsets."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from statistics import median

from mcl_localizer.messages.clouds import loss_advice
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.tf import own_clock
from mcl_localizer.pipeline.tf.pending import PendingObservation

ODOMETRY = "the odometry"
_MIN_RATE_HZ = 3.0  # Chosen.
_MIN_GAP_NS = 2 * 10**9  # Chosen.
_STEP_BACK_NS = -5 * 10**8  # Chosen: a smaller step back in time is jitter.
_MAX_AHEAD_S = 0.15  # Chosen: of a stamp, relative to its arrival.
_MAX_BEHIND_S = 0.6  # Chosen: larger, to allow for latency.
_MAX_RELATIVE_OFFSET_S = 0.4  # Chosen: between a sensor's clock and the odometry's.
_OTHER_CLOCK_OFFSET_S = 86400.0  # Chosen: one day. A larger offset means a different time source.
_SYNCHRONIZE = "Synchronize the computers' clocks, for example with chrony"


class StampStatistics:
    """The rate, gaps, repeats and backward jumps in one source's stamps, which are in nanoseconds."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._count = 0
        self._last = 0
        self._span = 0
        self._repeats = 0
        self._steps_back = 0
        self._gaps = 0
        self._gap_time = 0
        self._longest_gap = 0
        self._max_bytes = 0

    def add(self, stamp: int, size: int = 0) -> int:
        """Add a message of `size` bytes. Return the number of earlier messages."""
        self._max_bytes = max(self._max_bytes, size)
        interval = stamp - self._last
        self._last = stamp
        count = self._count
        self._count = count + 1
        if not count:
            return 0
        if interval > _MIN_GAP_NS:
            self._gaps += 1
            self._gap_time += interval
            self._longest_gap = max(self._longest_gap, interval)
        elif interval < _STEP_BACK_NS:
            self._steps_back += 1
        else:
            self._span += interval
            self._repeats += interval == 0
        return count

    def findings(self) -> Iterator[Finding]:
        name, regular = self._name, self._count - 1 - self._gaps - self._steps_back
        if self._count < 3:
            return
        paused = self._gaps < regular  # Otherwise the long intervals are the source's normal period.
        span, intervals = (self._span, regular) if paused else (self._span + self._gap_time, regular + self._gaps)
        loss = loss_advice(self._max_bytes)
        if span > 0 and (rate := intervals / span * 1e9) < _MIN_RATE_HZ:
            yield Finding(
                "scan_rate",
                f"The scan rate on {name} is only {rate:.1f} Hz, so the pose is corrected seldom. "
                + (loss or "Raise it to 5 Hz or more, and look for a throttle or a lossy network."),
            )
        elif span > 0:
            yield Finding("scan_rate", f"The scan rate on {name} is {rate:.1f} Hz.", "info")
        if self._gaps and paused:
            yield Finding(
                "scan_gaps",
                f"The scans on {name} have {self._gaps} gap(s), the longest of {self._longest_gap / 1e9:.1f} s. "
                + (loss or "Check the laser's cable and power, the network and the computer's load."),
            )
        if self._steps_back:
            yield Finding(
                "clock_steps_back",
                f"The stamps on {name} jump back in time {self._steps_back} time(s). Unless a bag or simulator was "
                "restarted, let the clock settle before the drivers start.",
            )
        if self._repeats > max(2, 0.05 * self._count):
            yield Finding(
                "scan_stamps_repeat",
                f"{self._repeats / self._count:.0%} of the scans on {name} have the stamp of the one before. Have the "
                "driver stamp each scan, and check that only one node publishes them.",
            )


class ClockCheck:
    """Compares stamps with arrival times, which are on the node's clock or the recorder's."""

    def __init__(self) -> None:
        self._offsets: dict[str, deque[float]] = {}  # Stamp minus arrival time in seconds, by source.
        # By topic: whether the last message was dropped for that reason.
        self._lidar_uses_own_clock: dict[str, bool] = {}

    def watch(self, pending: PendingObservation) -> None:
        """Record whether a lidar's message was dropped for its clock, which needs driver-specific advice."""
        if own_clock.is_from_lidar(pending.message):
            self._lidar_uses_own_clock[pending.source[0]] = own_clock.advice(pending) is not None

    def add(self, name: str, stamp: int, arrival: int) -> None:
        if name not in self._offsets:
            self._offsets[name] = deque(maxlen=51)
        self._offsets[name].append((stamp - arrival) / 1e9)

    def findings(self) -> Iterator[Finding]:
        offsets = {name: median(values) for name, values in self._offsets.items() if len(values) >= 3}
        lidars = {
            name: offsets[name]
            for name in self._lidar_uses_own_clock
            if abs(offsets.get(name, 0.0)) > own_clock.MIN_OFFSET_S
        }
        if own := {name: offsets.pop(name) for name in lidars if self._lidar_uses_own_clock[name]}:
            facts = f"A lidar stamps with its own clock: {_describe_offsets(own)}, so its messages are dropped."
            yield Finding("lidar_clock", f"{facts} {own_clock.CURE}.")
        # If the odometry shares the lidar's clock, or is absent, no message is dropped, and both causes are possible.
        maybe = f" Or else the lidar keeps its own time. {own_clock.CURE}." if len(lidars) > len(own) else ""
        if other_clock := {name: offset for name, offset in offsets.items() if abs(offset) > _OTHER_CLOCK_OFFSET_S}:
            yield Finding(
                "clock_source",
                f"Stamps are on another clock than the one that received them: {_describe_offsets(other_clock)}. "
                f"If that is sim time, set use_sim_time to true for every node. If not, {_SYNCHRONIZE.lower()}.{maybe}",
            )
        if unsynchronized := {
            name: offset
            for name, offset in offsets.items()
            if name not in other_clock and not -_MAX_BEHIND_S < offset < _MAX_AHEAD_S
        }:
            slow = " Stamps that are behind can also mean a slow network or driver." * (
                min(unsynchronized.values()) < 0
            )
            yield Finding(
                "clock_offset",
                f"There is a clock offset between stamps and their time of arrival: "
                f"{_describe_offsets(unsynchronized)}. {_SYNCHRONIZE}.{slow}{'' if other_clock else maybe}",
            )
        # Simulated time drifts against the recorder's clock.
        allowed = 5.0 if other_clock else _MAX_RELATIVE_OFFSET_S
        gaps = {name: offset - offsets[ODOMETRY] for name, offset in offsets.items()} if ODOMETRY in offsets else {}
        if apart := {name: gap for name, gap in gaps.items() if abs(gap) > allowed}:
            yield Finding(
                "clocks_disagree",
                f"Against the odometry's clock, {_describe_offsets(apart)}, so scans are placed where the "
                f"robot was at another time, or dropped. {_SYNCHRONIZE}, and give all "
                "drivers the same use_sim_time.",
            )


def _describe_offsets(offsets: dict[str, float]) -> str:
    def amount(seconds: float) -> str:
        return f"{seconds / 86400:.0f} days" if seconds > 2 * _OTHER_CLOCK_OFFSET_S else f"{seconds:.2f} s"

    return ", ".join(
        f"{name} is {amount(abs(offset))} {'ahead' if offset > 0 else 'behind'}" for name, offset in offsets.items()
    )
