"""How often messages come, and whose clock stamped them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from statistics import median

from mcl_localizer.messages.clouds import loss_advice
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.tf import own_clock
from mcl_localizer.pipeline.tf.pending import PendingObservation

ODOMETRY = "the odometry"
_SLOWEST = 3.0  # Hz.
_GAP = 2 * 10**9
_STEP_BACK = -5 * 10**8  # Less is jitter.
_AHEAD, _BEHIND, _APART, _OTHER_CLOCK = 0.15, 0.6, 0.4, 86400.0  # Seconds.
_SYNCHRONIZE = "Synchronize the computers' clocks, for example with chrony"


class Rhythm:
    """The stamps of one source."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._count = self._last = self._span = self._repeats = self._steps_back = 0
        self._gaps = self._gap_time = self._longest = self._size = 0

    def add(self, stamp: int, size: int = 0) -> int:
        """Take a message of so many bytes. Return how many came before."""
        self._size = max(self._size, size)
        interval, self._last, count = stamp - self._last, stamp, self._count
        self._count = count + 1
        if not count:
            return 0
        if interval > _GAP:
            self._gaps, self._gap_time = self._gaps + 1, self._gap_time + interval
            self._longest = max(self._longest, interval)
        elif interval < _STEP_BACK:
            self._steps_back += 1
        else:
            self._span += interval
            self._repeats += interval == 0
        return count

    def findings(self) -> Iterator[Finding]:
        name, regular = self._name, self._count - 1 - self._gaps - self._steps_back
        if self._count < 3:
            return
        paused = self._gaps < regular  # Or else the gaps are its rate.
        span, intervals = (self._span, regular) if paused else (self._span + self._gap_time, regular + self._gaps)
        large = loss_advice(self._size)
        if span > 0 and (rate := intervals / span * 1e9) < _SLOWEST:
            yield Finding(
                "scan_rate",
                f"The scan rate on {name} is only {rate:.1f} Hz, so the pose is corrected seldom. "
                + (large or "Raise it to 5 Hz or more, and look for a throttle or a lossy network."),
            )
        elif span > 0:
            yield Finding("scan_rate", f"The scan rate on {name} is {rate:.1f} Hz.", "info")
        if self._gaps and paused:
            yield Finding(
                "scan_gaps",
                f"The scans on {name} have {self._gaps} gap(s), the longest of {self._longest / 1e9:.1f} s. "
                + (large or "Check the laser's cable and power, the network and the computer's load."),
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


class Clocks:
    """Stamps against the time of arrival: the node's clock, or the recorder's."""

    def __init__(self) -> None:
        self._leads: dict[str, deque[float]] = {}
        self._lidars: dict[str, bool] = {}  # Whether each one's last message was dropped for its own clock.

    def watch(self, waiting: PendingObservation) -> None:
        """Take a message that was placed or dropped, since a lidar's clock has a cure of its own."""
        if own_clock.is_from_lidar(waiting.message):
            self._lidars[waiting.source[0]] = own_clock.advice(waiting) is not None

    def add(self, name: str, stamp: int, arrival: int) -> None:
        if name not in self._leads:
            self._leads[name] = deque(maxlen=51)
        self._leads[name].append((stamp - arrival) / 1e9)

    def findings(self) -> Iterator[Finding]:
        leads = {name: median(values) for name, values in self._leads.items() if len(values) >= 3}
        lidars = {name: leads[name] for name in self._lidars if abs(leads.get(name, 0.0)) > own_clock.APART}
        if own := {name: leads.pop(name) for name in lidars if self._lidars[name]}:
            facts = f"A lidar stamps with its own clock: {_listed(own)}, so its messages are dropped."
            yield Finding("lidar_clock", f"{facts} {own_clock.CURE}.")
        # Where a lidar's stamps are the odometry's too, or there is none, nothing is dropped to tell the cases apart.
        maybe = f" Or else the lidar keeps its own time. {own_clock.CURE}." if len(lidars) > len(own) else ""
        if far := {name: lead for name, lead in leads.items() if abs(lead) > _OTHER_CLOCK}:
            yield Finding(
                "clock_source",
                f"Stamps are on another clock than the one that received them: {_listed(far)}. If that is sim time, "
                f"set use_sim_time to true for every node. If not, {_SYNCHRONIZE.lower()}.{maybe}",
            )
        if off := {name: lead for name, lead in leads.items() if name not in far and not -_BEHIND < lead < _AHEAD}:
            slow = " Stamps that are behind can also mean a slow network or driver." * (min(off.values()) < 0)
            yield Finding(
                "clock_offset",
                f"There is a clock offset between stamps and their time of arrival: {_listed(off)}. {_SYNCHRONIZE}."
                f"{slow}{'' if far else maybe}",
            )
        # Where time is simulated, it drifts against the recorder's.
        allowed = 5.0 if far else _APART
        gaps = {name: lead - leads[ODOMETRY] for name, lead in leads.items()} if ODOMETRY in leads else {}
        if apart := {name: gap for name, gap in gaps.items() if abs(gap) > allowed}:
            yield Finding(
                "clocks_disagree",
                f"Against the odometry's clock, {_listed(apart)}, so scans are placed where the robot was at another "
                f"time, or dropped. {_SYNCHRONIZE}, and give all drivers the same use_sim_time.",
            )


def _listed(leads: dict[str, float]) -> str:
    def amount(seconds: float) -> str:
        return f"{seconds / 86400:.0f} days" if seconds > 2 * _OTHER_CLOCK else f"{seconds:.2f} s"

    return ", ".join(
        f"{name} is {amount(abs(lead))} {'ahead' if lead > 0 else 'behind'}" for name, lead in leads.items()
    )
