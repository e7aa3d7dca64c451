"""What `replay` makes of its results. Only what was asked for is kept."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import IO, NamedTuple

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.errors import LocalizerError
from mcl_localizer.files.maps import encode_map
from mcl_localizer.offline.bags.records import Elapsed, Record
from mcl_localizer.offline.check.check import with_clock_monitoring
from mcl_localizer.offline.map_changes.changes import MapChangeDetector, MapChanges
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.recorded.comparison import ComparisonFigures, PathComparison, PosePairCollector
from mcl_localizer.offline.recorded.poses import find_recorded_poses
from mcl_localizer.offline.recorded.start import Unaided
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.summary import STATUS_HEADER, Summary, status_line
from mcl_localizer.offline.replay.trajectory import tum_line
from mcl_localizer.offline.report.incident import Incident
from mcl_localizer.offline.report.timeline import Timeline
from mcl_localizer.offline.result.result import RunResult
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.pipeline import Pipeline
from mcl_localizer.recording.manifest import Manifest


class RequestedOutputs(NamedTuple):
    """The outputs that were asked for."""

    poses: IO[str] | None = None
    status: IO[str] | None = None
    reference: Array | None = None
    report: bool = False
    map: bool = False
    bag: Callable[[Record], None] | None = None
    json: bool = False


class Outputs:
    """Pass the records through `watch` and call `add` for each result, then `finish`, then ask for report and map."""

    def __init__(
        self,
        plan: Plan,
        pipeline: Pipeline,
        requested: RequestedOutputs,
        ignored: Collection[str] = (),
        manifest: Manifest | None = None,
    ) -> None:
        self._pipeline = pipeline
        self._reference = requested.reference
        self._poses = requested.poses
        self._status = requested.status
        self._summary = Summary(keep_trajectory=requested.reference is not None)
        self._timeline = Timeline() if requested.report else None
        self._change_detector = MapChangeDetector() if requested.report or requested.map else None
        self._watches_clocks = requested.report or requested.json
        self._bag = None
        if requested.bag:
            from mcl_localizer.offline.export.output_bag import OutputBag  # Late, since it loads the simulator.

            self._bag = OutputBag(pipeline, requested.bag)
        self._pairs = PosePairCollector(pipeline.maps)
        self._elapsed = Elapsed()
        self._count = 0
        self._manifest = manifest
        self._incident: Incident | None = None
        self._recorded_poses = find_recorded_poses(plan, ignored, self._pairs.add)
        self._changes: MapChanges | None = None
        self._paths: PathComparison | None = None
        if self._status:
            self._status.write(STATUS_HEADER)

    def watch(self, records: Iterable[Record]) -> Iterable[Record]:
        """Yield the records. The clock diagnostics cost time, so they run only for a report or JSON."""
        records = self._recorded_poses.watch(self._bag.watch(records) if self._bag else records)
        return with_clock_monitoring(records, self._pipeline.examiner) if self._watches_clocks else records

    def add(self, result: Result) -> None:
        if self._manifest is not None and self._incident is None:
            self._incident = Incident(self._manifest.events, result.stamp)
        self._summary.add(result)
        self._elapsed.advance(result.stamp, may_be_stray=result.observation is None)
        self._recorded_poses.add((self._count, self._elapsed.seconds, result))
        self._count += 1
        if self._poses and result.pose is not None:
            self._poses.write(tum_line(result.stamp, result.pose))
        if self._status:
            self._status.write(status_line(result))
        if self._timeline:
            self._timeline.add(result, self._pipeline.cloud() if self._timeline.wants_cloud else None)
        if self._change_detector:
            self._change_detector.add(result, self._pipeline.maps.grid)
        if self._bag:
            self._bag.add(result)

    def finish(self, bag: Path, outcome: Outcome, log: FindingLog, unaided: Unaided | None) -> RunResult:
        """A run with no pose is refused, so that it replaces no file."""
        if not self._summary.poses or not self._summary.placed:  # An initial pose that no scan confirmed is no result.
            waiting = self._pipeline.waiting_for()
            cause = f"Still waiting for {waiting}." if waiting else "See above."
            raise LocalizerError(f"{bag} gave no pose, so nothing was written. {cause}")
        comparison = self._compare()
        errors = None if self._reference is None else self._summary.against(self._reference)
        if errors is not None and errors.problem:
            log.warn("reference_clock", errors.problem)
            errors = None
        if errors is not None and self._timeline:
            self._timeline.add_errors(errors)
        if self._change_detector:
            self._changes = self._change_detector.changes(self._pipeline.maps.laser)
        incident = self._incident.line() if self._incident else ""
        totals = self._summary.totals()
        return RunResult("replay", log.entries(), outcome, totals, errors, comparison, unaided, self._changes, incident)

    def _compare(self) -> ComparisonFigures | None:
        recorded = self._recorded_poses
        recorded.finish()
        if (paths := self._pairs.comparison()) is None:
            return ComparisonFigures(recorded.name, not_compared=recorded.problem) if recorded.problem else None
        figures = paths.figures(recorded.name, recorded.is_static)
        self._paths = None if figures.not_compared else paths
        if self._paths and self._timeline:
            for peak in paths.peaks:
                self._timeline.keep_frame(*peak)
        return figures

    def report(self, bag: Path, map_file: Path | None, result: RunResult) -> str:
        """Reports get passed around, so the heading names files without their folders."""
        from mcl_localizer.offline.report.page import render

        assert self._timeline is not None
        title = bag.name if bag.name not in ("", "..", "bag") else "/".join(bag.resolve().parts[-2:])
        pipeline = self._pipeline
        extras = map_file.name if map_file else "", self._paths, self._incident
        return render(self._timeline, title, result, pipeline.parameters, pipeline.maps.grid, *extras)

    def updated_map(self, image_name: str) -> tuple[bytes, bytes]:
        """Return the YAML file and the image."""
        if self._changes is None:
            raise LocalizerError(
                "--updated-map needs laser scans or clouds that were tracked on a map, and there were none, so "
                "nothing was written. Give --initial-pose, or run `mcl_localizer check`."
            )
        return encode_map(self._changes.updated_map(), image_name)
