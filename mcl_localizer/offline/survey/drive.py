"""Replays one drive, and reduces it to what a survey needs."""

from __future__ import annotations

import math
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.errors import LocalizerError
from mcl_localizer.offline.bags.records import SCAN, Elapsed, Record
from mcl_localizer.offline.check.check import with_applicable_advice
from mcl_localizer.offline.map_changes.changes import DriveEvidence, MapChangeDetector
from mcl_localizer.offline.plan.plan import Plan
from mcl_localizer.offline.replay.finding_log import FindingLog
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.setup import Setup
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.reflector_fit import DriveReflectors, fit_reflectors
from mcl_localizer.offline.survey.reflectors import VIEW_SPACING_M
from mcl_localizer.offline.survey.visits import Visit, Visits
from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram

_TRAIL_SPACING_M = 0.25  # Chosen: of the positions by which halts are placed.


@dataclass
class DriveSurvey:
    outcome: Outcome = field(default_factory=Outcome)
    checksum: int = 0  # Of the scans, to recognize a copy of a bag.
    range_m: float = 0.0  # The lasers' longest.
    visits: list[Visit] = field(default_factory=list)
    halt_places: list[tuple[float, float]] = field(default_factory=list)  # One for each of the outcome's halts.
    intensities: IntensityHistogram = field(default_factory=IntensityHistogram)
    evidence: DriveEvidence | None = None
    reflectors: DriveReflectors | None = None


def survey_drive(plan: Plan, setup: Setup, records: Iterable[Record], log: FindingLog) -> DriveSurvey:
    """Raise if the drive says nothing of the site."""
    grid = setup.grid
    assert grid is not None
    replay, drive, detector, visits = setup.replay(), DriveSurvey(), MapChangeDetector(), Visits(Lattice(grid))
    pipeline, elapsed = replay.pipeline, Elapsed()
    trail: list[tuple[float, float, float]] = []  # Seconds, x and y.

    def watched() -> Iterator[Record]:
        for record in records:
            if record.type == SCAN:
                drive.intensities.add(record.message)
            yield record

    for result in log.follow(replay, watched(), partial(with_applicable_advice, plan)):
        elapsed.advance(result.stamp, may_be_stray=result.observation is None)
        if result.pose is None or not result.publishable:
            continue
        detector.add(result, pipeline.maps.grid)
        visits.add(result)
        if not trail or math.dist(trail[-1][1:], result.pose[:2]) > _TRAIL_SPACING_M:
            trail.append((elapsed.seconds, float(result.pose[0]), float(result.pose[1])))
        if isinstance(scan := result.observation, Scan):
            drive.checksum = zlib.crc32(scan.points.tobytes(), drive.checksum)
            drive.range_m = max(drive.range_m, scan.max_range)
    drive.outcome, drive.evidence = replay.outcome(), detector.evidence(pipeline.maps.laser)
    if drive.evidence is None:
        waiting = pipeline.waiting_for() if drive.outcome.fit is None else ""
        cure = (
            f"It was waiting for {waiting}." if waiting else "Give --initial-pose, or run `mcl_localizer check` on it."
        )
        raise LocalizerError(f"no laser scan of it was tracked on the map. {cure}")
    drive.visits = visits.all()
    for halt in drive.outcome.halts:
        drive.halt_places.append(trail[max(bisect_right(trail, (halt.time, math.inf, 0.0)) - 1, 0)][1:])
    if setup.parameters.reflector_min_intensity > 0:
        assert pipeline.maps.laser is not None
        # The keyframes' scans hold no sightings, so a list that is in use does not anchor its own successor.
        drive.reflectors = fit_reflectors(detector.keyframes.all(), pipeline.maps.laser, Lattice(grid, VIEW_SPACING_M))
    return drive
