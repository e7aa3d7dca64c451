"""Watches what passes through the pipeline. It only counts and samples, and never changes or costs a pose."""

from __future__ import annotations

import functools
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
from mcl_localizer.pipeline.base.findings import MISPLACED, Finding, Report
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.diagnostics.beams import Beams
from mcl_localizer.pipeline.diagnostics.body import Body
from mcl_localizer.pipeline.diagnostics.floors import FloorLines
from mcl_localizer.pipeline.diagnostics.mounts import Mount
from mcl_localizer.pipeline.diagnostics.odometry import Odometry
from mcl_localizer.pipeline.diagnostics.slices import Slices
from mcl_localizer.pipeline.diagnostics.sweeps import timing_findings
from mcl_localizer.pipeline.diagnostics.timing import Clocks, Rhythm
from mcl_localizer.pipeline.diagnostics.tree import Tree
from mcl_localizer.pipeline.tf.pending import PendingObservation, Placement

_MOST_LASERS = 16
_FIRST_REVIEW, _REVIEW_EVERY = 100, 500  # Scans.
_SAMPLE_EVERY = 23  # Scans. A prime, so that it falls in step with no pattern in them.
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _harmless(method: _Method) -> _Method:
    """Have a method return None if it fails. Advice must not end a run, so the first bug is only reported."""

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


class _Laser:
    """All that is known about one source of scans."""

    def __init__(self, waiting: PendingObservation, planar: bool, executor: Executor | None) -> None:
        (topic, frame), adapter, self._planar = waiting.source, waiting.adapter, planar
        self.timing = adapter.timing if isinstance(adapter, ScanAdapter) else None
        self._told: Timing | None = None
        self._stamped = True
        self.name = f"{topic} (frame {frame!r})"
        self.rhythm, self.body = Rhythm(self.name), Body(self.name)
        self.readings = Beams(self.name) if planar else Slices(self.name, adapter)
        self.floor_lines = FloorLines(self.name)
        self.mount = Mount(self.name, planar, executor)

    def add(self, waiting: PendingObservation, mount: Transform | None, parameters: Parameters, clocks: Clocks) -> None:
        count = self.rhythm.add(waiting.stamp, 0 if self._planar else len(waiting.message.data))
        if count % _SAMPLE_EVERY == 0 or count < 10:
            self.readings.add(waiting.message, mount, parameters)
            clocks.watch(waiting)
            self._stamped = stamp_of(waiting.message) != 0
            if self._stamped and waiting.since is not None and waiting.since > 0:
                clocks.add(waiting.source[0], waiting.stamp, waiting.since)

    def has_new_timing(self) -> bool:
        """Say whether the timing has settled on something else since this was last asked."""
        told, self._told = self._told, self.timing.settled if self.timing else None
        return told is not self._told

    def findings(self, roamed: bool, by_laser: bool) -> Iterator[Finding]:
        """`roamed` says that the robot has driven and turned enough to leave any wall behind."""
        if self._stamped:  # Or else the stamps are ours, and that is the one thing to mend.
            yield from self.rhythm.findings()
            yield from timing_findings(self.name, self.timing, self._planar) if self.timing else ()
        yield from (readings := [*self.readings.findings(self.mount.localizes), *self.floor_lines.findings()])
        if roamed:
            yield from self.body.findings()
        tilts = any(finding.code == "sensor_tilts" for finding in readings)  # Then the map is not to blame.
        yield from (it for it in self.mount.findings(by_laser) if not (tilts and it.code.startswith("map_fits")))


class Examiner:
    """Reports each finding once, when enough has been seen. `findings` gives those that hold now."""

    def __init__(self, parameters: Parameters, report: Report, executor: Executor | None = None) -> None:
        self.parameters = parameters
        self.tree, self.clocks, self._odometry = Tree(), Clocks(), Odometry()
        self._report, self._executor = report, executor
        self._lasers: dict[tuple[str, str], _Laser] = {}
        self._said: set[tuple[str, str, str]] = set()
        self.codes: set[str] = set()  # The kinds of finding that were reported so far.
        self._until_review = _FIRST_REVIEW
        self._has_failed = False

    def set_parameters(self, parameters: Parameters) -> None:
        self.parameters = parameters

    @_harmless
    def add_transforms(self, message: Any, static: bool) -> None:
        self.tree.add(message, static, self.parameters.global_frame_id)
        if not static:
            self.tree.watch_odometry(message, self.parameters.odom_frame_id)

    @_harmless
    def add(
        self, waiting: PendingObservation, placement: Placement | None, result: Result, model: LaserModel | None
    ) -> None:
        """Take an observation, its placement unless it was dropped, and what came of it."""
        self.tree.note_own(result)
        laser = self.add_scan(waiting, placement.mount if placement else None)
        if laser is not None and placement is not None:
            odometry, mount = placement
            laser.mount.place(mount)
            odometry = odometry or (None if result.odometry is None else rigid.planar(result.odometry))
            if odometry and self._odometry.add(waiting.stamp, odometry, result) and laser.body.wants_more:
                laser.body.add(laser.readings.ranges(waiting.message, mount, self.parameters))
            if model is not None and isinstance(result.observation, Scan) and laser.mount.add(result, model):
                self._until_review = 0
            if isinstance(laser.readings, Beams) and isinstance(result.observation, Scan):
                laser.floor_lines.add(result, mount.translation[2])
            if laser.has_new_timing():
                self._said = {key for key in self._said if key[:2] != (laser.name, "scan_timing")}
                self.report_news(only="scan_timing")
        self._until_review -= 1
        if self._until_review <= 0:
            self._until_review = _REVIEW_EVERY
            self.report_news()
        elif self.tree.has_new_rival():
            self.report_news(only="other_localizer")
            self.report_news(only="other_odometry")

    @_harmless
    def add_scan(self, waiting: PendingObservation, mount: Transform | None = None) -> _Laser | None:
        """Take what can be learnt from a scan or a cloud without odometry."""
        laser = self._lasers.get(waiting.source)
        if laser is None:
            planar = hasattr(waiting.message, "ranges")
            if not (planar or hasattr(waiting.message, "point_step")) or len(self._lasers) >= _MOST_LASERS:
                return None
            laser = self._lasers[waiting.source] = _Laser(waiting, planar, self._executor)
        laser.add(waiting, mount, self.parameters, self.clocks)
        return laser

    @_harmless
    def try_mounts(self) -> None:
        """Search the map with every mount, on stretches from the whole drive, however well it fitted. This is slow."""
        for laser in self._lasers.values():
            laser.mount.try_all()

    @_harmless
    def learnt_timing(self) -> Timing | None:
        """Return a timing that differs from the one declared, if it holds for every laser."""
        learners = [laser.timing for laser in self._lasers.values() if laser.timing]
        learnt = next((each.timing for each in learners if each.timing != each.declared), None)
        return learnt if learnt and all(learnt.is_like(each.timing) for each in learners) else None

    def findings(self) -> list[Finding]:
        return [finding for _, finding in self._by_subject() or ()]

    @_harmless
    def _by_subject(self) -> list[tuple[str, Finding]]:
        found = [("", finding) for finding in self.clocks.findings()]
        frames, by_laser = [frame for _, frame in self._lasers], self.parameters.odom_source == "laser"
        found += [("", finding) for finding in self.tree.findings(self.parameters, frames)]
        for laser in self._lasers.values():
            found += [(laser.name, finding) for finding in laser.findings(self._odometry.roamed, by_laser)]
        if by_laser:
            return found
        # With a wrong mount or map, the path says nothing about the odometry, nor the turns about the laser's timing.
        misplaced = any(finding.code in MISPLACED for _, finding in found)
        found = [(subject, it) for subject, it in found if not (misplaced and it.code == "scan_timing")]
        return found + [("", finding) for finding in self._odometry.findings(trust_path=not misplaced)]

    def report_news(self, only: str = "") -> None:
        """Report the findings that have not been reported."""
        for subject, finding in self._by_subject() or ():
            if (key := (subject, finding.code, finding.level)) not in self._said and only in ("", finding.code):
                self._said.add(key)
                self.codes.add(finding.code)
                self._report(finding)
