"""Gathers the drives of a survey, one at a time, and concludes what they say of the site."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.maps.features import FeatureMaps
from mcl_localizer.core.maps.grid import OCCUPIED, Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.replay.finding_log import Entry, FindingLog
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.survey.drive import DriveSurvey
from mcl_localizer.offline.survey.history import CellHistory, SiteChanges
from mcl_localizer.offline.survey.lattice import Lattice
from mcl_localizer.offline.survey.reflectors import Reflector, ReflectorHistory
from mcl_localizer.offline.survey.visits import Visit, Visits
from mcl_localizer.offline.survey.weak_places import Visibility, WeakPlaces
from mcl_localizer.offline.survey.weakness import Weakness, assess, listed_reflectors
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.intensities import IntensityHistogram

_WEAK_SIGMA_M = 0.15  # Chosen: a place at which a replay's position was less sure is weak, whatever the map promises.
_MAX_HALT_PLACES = 2000  # Chosen: bounds memory and the page's size.


class BagSummary(NamedTuple):
    name: str
    findings: list[Entry]
    outcome: Outcome = Outcome()
    left_out: str | None = None  # The reason.
    compared_metres: float = 0.0
    wheel_scale: tuple[float, float] | None = None  # True metres for each metre of odometry, and its deviation.


class HaltPlace(NamedTuple):
    x: float
    y: float
    halts: int
    seconds: float
    cause: str  # Of the first.


@dataclass(frozen=True)
class Site:
    """What a survey found. With no bags, it is what the map alone says."""

    grid: Grid
    weakness: Weakness
    bags: list[BagSummary] = field(default_factory=list)
    changes: SiteChanges | None = None
    visits: list[Visit] = field(default_factory=list)
    halts: list[HaltPlace] = field(default_factory=list)
    reflectors: list[Reflector] | None = None  # None if none were looked for.

    @property
    def listed(self) -> list[Reflector]:
        return [reflector for reflector in self.reflectors or () if not reflector.left_out]

    @property
    def reasons_left_out(self) -> Counter[str]:
        return Counter(reflector.left_out for reflector in self.reflectors or () if reflector.left_out)


class Survey:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.drives = 0
        self.intensities = IntensityHistogram()
        self._lattice = Lattice(grid)
        self._cells = CellHistory(grid)
        self._reflectors: ReflectorHistory | None = None
        self._visits = Visits(self._lattice)
        self._halts: dict[int, HaltPlace] = {}
        self._range_m = np.inf

    def add(self, drive: DriveSurvey) -> None:
        """Take the drives in the order in which they were recorded."""
        assert drive.evidence is not None
        self.drives += 1
        self.intensities.merge(drive.intensities)
        self._cells.add(drive.evidence.window, drive.evidence.cells)
        self._visits.merge(drive.visits)
        self._range_m = min(self._range_m, drive.range_m)
        if drive.reflectors is not None:
            self._reflectors = self._reflectors or ReflectorHistory(self.grid)
            self._reflectors.add(drive.reflectors)
        for halt, place in zip(drive.outcome.halts, drive.halt_places, strict=True):
            square = int(self._lattice.squares(np.array([place]))[0])
            if square in self._halts or len(self._halts) < _MAX_HALT_PLACES:
                old = self._halts.get(square, HaltPlace(*place, 0, 0.0, halt.cause.partition(". ")[0]))
                self._halts[square] = old._replace(halts=old.halts + 1, seconds=old.seconds + halt.seconds)

    def conclude(self, bags: list[BagSummary], feature_maps: FeatureMaps, log: FindingLog) -> Site:
        """`feature_maps` are those that the replays used."""
        changes = self._cells.conclude()
        updated, mask = changes.updated_map(), changes.mask()
        reflectors = self._reflectors.conclude(updated, Mask(mask).covers) if self._reflectors else None
        found = [(each.x, each.y) for each in reflectors or () if not each.left_out]
        landmarks = np.vstack([listed_reflectors(feature_maps), np.reshape(found, (-1, 2))])
        weakness = self._weakness(updated, mask.cells == OCCUPIED, landmarks)
        log.extend(weakness.findings())
        log.extend(self._caveats(changes))
        if problem := Mask(mask).problem(updated):
            log.warn("survey_mask_too_large", f"The node will refuse this mask: {problem}.")
        halts = sorted(self._halts.values(), key=lambda halt: -halt.seconds)
        return Site(self.grid, weakness, bags, changes, self._visits.all(), halts, reflectors)

    def _weakness(self, updated: Grid, masked: Array, landmarks: Array) -> Weakness:
        visits = self._visits.all()
        driven = WeakPlaces(np.array([visit[:2] for visit in visits]), np.array([visit.direction for visit in visits]))
        is_unsure = np.array([visit.sigma > _WEAK_SIGMA_M for visit in visits])
        view = Visibility(updated, self._range_m, masked)
        return assess(view, self._lattice, driven.places, landmarks, (is_unsure, driven.directions))

    def _caveats(self, changes: SiteChanges) -> list[Finding]:
        if self.drives == 1:
            message = (
                "A single drive cannot tell what changes from day to day from what has changed for good, nor a parked "
                "reflector from a fixed one. So the mask is empty and the map unchanged. Add drives of other days; "
                "`replay --updated-map` takes all that one drive saw for lasting."
            )
            return [Finding("survey_single_drive", message)]
        if len(changes.undecided):
            message = (
                f"{len(changes.undecided)} cells differ from the map, but only one drive saw that. They are neither "
                "masked nor changed. Drive past them on another day."
            )
            return [Finding("survey_undecided", message, "info")]
        return []
