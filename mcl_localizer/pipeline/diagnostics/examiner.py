"""Runs the diagnostics on the pipeline's messages and results. They only count and sample, and affect no pose."""

from __future__ import annotations

import functools
import math
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeVar, cast

from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.messages import rigid
from mcl_localizer.messages.conversions import stamp_of
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.adapters.laser import ScanAdapter
from mcl_localizer.pipeline.adapters.timing import Timing
from mcl_localizer.pipeline.base.findings import EVENTS, Finding, Report
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.beams import BeamStatistics
from mcl_localizer.pipeline.diagnostics.body import SelfReturnCheck
from mcl_localizer.pipeline.diagnostics.causes import BROKEN_STREAMS, is_explained, rank
from mcl_localizer.pipeline.diagnostics.floors import ScanTiltCheck
from mcl_localizer.pipeline.diagnostics.increment import IncrementCheck
from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram
from mcl_localizer.pipeline.diagnostics.mounts import MountCheck
from mcl_localizer.pipeline.diagnostics.odometry import OdometryCheck
from mcl_localizer.pipeline.diagnostics.slices import CloudStatistics
from mcl_localizer.pipeline.diagnostics.suggestion import Suggestion
from mcl_localizer.pipeline.diagnostics.sweeps import timing_findings
from mcl_localizer.pipeline.diagnostics.timing import ClockCheck, StampStatistics
from mcl_localizer.pipeline.diagnostics.torn import TornScanCheck
from mcl_localizer.pipeline.diagnostics.tree import TreeCheck
from mcl_localizer.pipeline.tf.pending import ObservationTransforms, PendingObservation

_MAX_LASERS = 16  # Chosen: bounds memory if frame names keep changing.
_FIRST_REPORT_SCANS = 100  # Chosen.
_REPORT_EVERY_SCANS = 500  # Chosen.
_SAMPLE_EVERY_SCANS = 23  # Chosen: a prime, to avoid aliasing with periodic patterns in the scans.
_MAX_STRAIGHT_TURN_RATE = 0.15  # Chosen: rad/s. A faster turn stretches the angles of a sweep.
_MAX_INCREMENT_SCANS = 300  # Chosen: bounds the time spent.
# With any of these, the path on the map is no reference for the odometry.
_UNRELIABLE_PATH = frozenset(
    {*BROKEN_STREAMS, "scan_increment", "mount_wrong", "odometry_mirrored", "odometry_heading_offset"}
    | {"map_mirrored", "map_fits_nowhere"}
)
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _report_exceptions(method: _Method) -> _Method:
    """Make a method return None if it raises, and report the first exception. Diagnostics must not end a run."""

    @functools.wraps(method)
    def guarded(self: Examiner, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except Exception:
            if not self._has_failed:
                self._has_failed = True
                message = "Some advice may be missing, because of a bug; the poses are not affected. Please report it:"
                self._report(Finding("examiner_failed", f"{message}\n{traceback.format_exc()}"))
            return None

    return cast(_Method, guarded)


class LaserChecks:
    """The checks of one source of scans or clouds."""

    def __init__(self, pending: PendingObservation, planar: bool, executor: Executor | None) -> None:
        topic, frame = pending.source
        adapter = pending.adapter
        self.planar = planar
        self.timing = adapter.timing if isinstance(adapter, ScanAdapter) else None
        self._reported_timing: Timing | None = None
        self._stamped = True
        self.name = f"{topic} (frame {frame!r})"
        self.stamps = StampStatistics(self.name)
        self.body = SelfReturnCheck(self.name)
        self.readings = BeamStatistics(self.name) if planar else CloudStatistics(self.name, adapter)
        self.scan_tilt = ScanTiltCheck(self.name)
        self.increment = IncrementCheck(self.name)
        self.torn = TornScanCheck(self.name)
        self.intensities = IntensityHistogram()  # Only filled if they are used.
        self._last_odometry: tuple[int, Transform] | None = None
        self._increment_scans = 0
        self.mount = MountCheck(self.name, planar, executor)

    def add(
        self, pending: PendingObservation, mount: Transform | None, parameters: Parameters, clocks: ClockCheck
    ) -> None:
        count = self.stamps.add(pending.stamp, 0 if self.planar else len(pending.message.data))
        if self.planar:
            self.torn.add(pending.message)
        if count % _SAMPLE_EVERY_SCANS == 0 or count < 10:
            self.readings.add(pending.message, mount, parameters)
            if self.planar and parameters.reflector_min_intensity:
                self.intensities.add(pending.message)
            clocks.watch(pending)
            self._stamped = stamp_of(pending.message) != 0
            if self._stamped and pending.since is not None and pending.since > 0:
                clocks.add(pending.source[0], pending.stamp, pending.since)

    def add_motion(self, pending: PendingObservation, odometry: Transform, is_new_pose: bool) -> None:
        """Add odom -> base at a scan."""
        last, self._last_odometry = self._last_odometry, (pending.stamp, odometry)
        if is_new_pose and self.planar and last is not None and self._increment_scans < _MAX_INCREMENT_SCANS:
            turn = abs(math.remainder(rigid.flatten(odometry)[2] - rigid.flatten(last[1])[2], math.tau))
            if turn < _MAX_STRAIGHT_TURN_RATE * (pending.stamp - last[0]) / 1e9:
                self._increment_scans += 1
                self.increment.add(pending.message)

    def has_new_timing(self) -> bool:
        """Return whether the learnt timing has settled on a new value since the last call."""
        previous = self._reported_timing
        self._reported_timing = self.timing.settled if self.timing else None
        return previous is not self._reported_timing

    def findings(self, has_explored: bool, uses_scan_odometry: bool) -> Iterator[Finding | Suggestion]:
        """`has_explored` is whether the robot has moved enough that a persistent short return cannot be a wall."""
        if self._stamped:  # Unstamped messages get substitute stamps, which say nothing about the driver.
            yield from self.stamps.findings()
            yield from timing_findings(self.name, self.timing, self.planar) if self.timing else ()
        yield from self.readings.findings(self.mount.localizes)
        if not self.mount.fits_well and (factor := self.increment.factor()):
            yield self.increment.finding(factor)
        yield from self.torn.findings()
        yield from self.scan_tilt.findings()
        if has_explored:
            yield from self.body.findings()
        yield from self.mount.findings(uses_scan_odometry)


class Examiner:
    """Reports each finding once, when enough has been seen. `findings` gives those that hold now."""

    def __init__(self, parameters: Parameters, report: Report, executor: Executor | None = None) -> None:
        self.parameters = parameters
        self.tries_mounts = True  # Whether a poor fit starts trials of other mounts, which search the map.
        self.tree = TreeCheck()
        self.clocks = ClockCheck()
        self._odometry = OdometryCheck()
        self._report = report
        self._executor = executor
        self.lasers: dict[tuple[str, str], LaserChecks] = {}  # By topic and frame.
        self._reported: set[tuple[str, str, str]] = set()
        self.codes: set[str] = set()  # The codes of the findings reported so far.
        self._problems: set[str] = set()  # The codes of the warnings that held at the last report.
        self._scans_until_report = _FIRST_REPORT_SCANS
        self._has_failed = False

    def set_parameters(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def report_unless_explained(self, finding: Finding) -> None:
        """Pass on a finding from elsewhere in the pipeline, unless it is a condition whose cause is known."""
        if finding.code == "odometry_jump":
            self.tree.suspect_odometry()
        if finding.code in EVENTS or finding.code == "in_doubt" or not is_explained(finding.code, self._problems):
            self._report(finding)

    @_report_exceptions
    def add_transforms(self, message: Any, static: bool) -> None:
        self.tree.add(message, static, self.parameters.global_frame_id)
        if not static:
            self.tree.watch_odometry(message, self.parameters.odom_frame_id)

    @_report_exceptions
    def add(
        self,
        pending: PendingObservation,
        placement: ObservationTransforms | None,
        result: Result,
        model: LaserModel | None,
    ) -> None:
        """Add an observation, its transforms (None if it was dropped), and its result."""
        self.tree.add_own_output(result)
        laser = self.add_scan(pending, placement.mount if placement else None)
        if laser is not None and placement is not None:
            odometry, mount = placement
            laser.mount.place(mount)
            odometry = odometry or (None if result.odometry is None else rigid.planar(result.odometry))
            if odometry:
                is_new_pose = self._odometry.add(pending.stamp, odometry, result)
                laser.add_motion(pending, odometry, is_new_pose)
                if is_new_pose and laser.body.needs_samples:
                    laser.body.add(laser.readings.ranges(pending.message, mount, self.parameters))
            if (
                model is not None
                and isinstance(result.observation, Scan)
                and laser.mount.add(result, model, self.tries_mounts)
            ):
                self._scans_until_report = 0
            if isinstance(laser.readings, BeamStatistics) and isinstance(result.observation, Scan):
                laser.scan_tilt.add(result, mount.translation[2])
            if laser.has_new_timing():
                self._reported = {key for key in self._reported if key[:2] != (laser.name, "scan_timing")}
                self.report_new_findings(only="scan_timing")
        self._scans_until_report -= 1
        if self._scans_until_report <= 0:
            self._scans_until_report = _REPORT_EVERY_SCANS
            self.report_new_findings()
        elif self.tree.has_new_conflict():
            self.report_new_findings(only="other_localizer")
            self.report_new_findings(only="other_odometry")

    @_report_exceptions
    def add_scan(self, pending: PendingObservation, mount: Transform | None = None) -> LaserChecks | None:
        """Run the checks on a scan or cloud that need no odometry."""
        laser = self.lasers.get(pending.source)
        if laser is None:
            planar = hasattr(pending.message, "ranges")
            if not (planar or hasattr(pending.message, "point_step")) or len(self.lasers) >= _MAX_LASERS:
                return None
            laser = self.lasers[pending.source] = LaserChecks(pending, planar, self._executor)
        laser.add(pending, mount, self.parameters, self.clocks)
        return laser

    @_report_exceptions
    def learnt_timing(self) -> Timing | None:
        """Return a timing that differs from the one declared, if it holds for every laser."""
        learners = [laser.timing for laser in self.lasers.values() if laser.timing]
        learnt = next((each.timing for each in learners if each.timing != each.declared), None)
        return learnt if learnt and all(learnt.is_close_to(each.timing) for each in learners) else None

    def findings(self) -> list[Finding]:
        return [finding for _, finding in self._findings_by_sensor() or ()]

    def suggestions(self) -> list[Suggestion]:
        """Return those of `findings` whose cure is a parameter."""
        holding = self.findings()
        found = (it for laser in self.lasers.values() for it in laser.findings(self._odometry.has_explored, False))
        return [it for it in found if isinstance(it, Suggestion) and it.finding in holding] if holding else []

    @_report_exceptions
    def _findings_by_sensor(self) -> list[tuple[str, Finding]]:
        found = [("", finding) for finding in self.clocks.findings()]
        frames = [frame for _, frame in self.lasers]
        uses_scan_odometry = self.parameters.odom_source == "laser"
        found += [("", finding) for finding in self.tree.findings(self.parameters, frames)]
        for laser in self.lasers.values():
            for each in laser.findings(self._odometry.has_explored, uses_scan_odometry):
                found.append((laser.name, each.finding if isinstance(each, Suggestion) else each))
            if (threshold := self.parameters.reflector_min_intensity) and not laser.intensities.varies:
                found += [(laser.name, it) for it in [laser.intensities.finding(threshold, laser.name)] if it]
        if not uses_scan_odometry:
            found += [("", it) for it in self._odometry.findings(_UNRELIABLE_PATH.isdisjoint(_problems(found)))]
        problems = _problems(found)
        return sorted((it for it in found if not is_explained(it[1].code, problems)), key=lambda it: rank(it[1].code))

    def report_new_findings(self, only: str = "") -> None:
        """Report the findings that have not been reported."""
        found = self._findings_by_sensor() or []
        self._problems = _problems(found)
        for subject, finding in found:
            if (key := (subject, finding.code, finding.level)) not in self._reported and only in ("", finding.code):
                self._reported.add(key)
                self.codes.add(finding.code)
                self._report(finding)


def _problems(found: list[tuple[str, Finding]]) -> set[str]:
    return {finding.code for _, finding in found if finding.level != "info"}
