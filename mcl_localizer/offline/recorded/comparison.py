"""Compares two trajectories of one drive, neither of which is ground truth."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.offline.recorded.peaks import DistancePeaks
from mcl_localizer.offline.recorded.poses import NumberedResult
from mcl_localizer.offline.replay.outcome import Jump
from mcl_localizer.pipeline.estimation.maps import MapKeeper

DISAGREEMENT_M = 0.5  # Chosen: poses further apart than this disagree.
JUMP_M = 0.2  # Chosen: a larger correction between two observations, beyond the odometry's step, is a jump.
JUMP_RAD = math.radians(10)  # Chosen: the same for heading.
_MERGE_GAP_S = 1.0  # Chosen: disagreements that are closer together are one.
_SIGNIFICANT_FIT = 0.1  # Chosen: a smaller difference of fits is not significant.
_DIFFERENCE_WINDOW_S = 0.5  # Chosen: fits are averaged over this long before and after a largest difference.
_MIN_NEARBY_FIT = 0.45  # Chosen: scans that fit worse even near the recorded pose do not confirm it.
_MIN_CONFIRMED_SHARE = 0.2  # Chosen: a recorded path that fewer scans confirm is not of this map.
_MIN_SHARED_SCANS = 20  # Chosen: it is of this map all the same if so many confirm it at our own pose.
_MAX_START_TRAVEL_M = 2.0  # Chosen: the odometry carries a recorded pose back to the start over this distance at most.
# With no prior variance, `align` rates a pose without moving it. The third is the recorded pose, free to move a little.
_PRIORS = np.array([np.zeros((3, 3)), np.zeros((3, 3)), np.diag([0.2, 0.2, 0.08]) ** 2])
_COLUMNS = 14  # Of the collector's rows.
_OTHER_MAP = "its path does not fit this map. Either it was lost throughout, or it used another map"


def better_fit(our_fit: float, recorded_fit: float) -> str | None:
    """Return "ours", "recorded" or "neither", or None without a scan."""
    if math.isnan(gain := our_fit - recorded_fit):
        return None
    return "neither" if abs(gain) < _SIGNIFICANT_FIT else "ours" if gain > 0 else "recorded"


def _verdict(our_fit: float, recorded_fit: float) -> str:
    if (better := better_fit(our_fit, recorded_fit)) is None:
        return "no scan to judge by"
    who = {"neither": "neither fits clearly", "ours": "ours fits", "recorded": "the recorded pose fits"}[better]
    return f"{who} better (ours {our_fit:.2f}, recorded {recorded_fit:.2f})"


class Disagreement(NamedTuple):
    """An interval in which the poses disagree. Times are seconds into the run, and the fits are means."""

    start: float
    end: float
    middle: float
    metres: float  # The largest distance.
    our_fit: float
    recorded_fit: float

    def __str__(self) -> str:
        verdict = _verdict(self.our_fit, self.recorded_fit)
        return f"{self.start:.1f} to {self.end:.1f} s, by up to {self.metres:.2f} m: {verdict}"


class Difference(NamedTuple):
    """A local maximum of the distance between the poses, however small."""

    time: float
    metres: float
    degrees: float
    our_fit: float
    recorded_fit: float
    better: str | None  # "ours", "recorded" or "neither". None without a scan.

    def __str__(self) -> str:
        return f"{self.metres:.2f} m at {self.time:.1f} s: {_verdict(self.our_fit, self.recorded_fit)}"


class ComparisonFigures(NamedTuple):
    source: str
    is_static: bool = False
    not_compared: str | None = None  # The reason. With one, the fields below say nothing.
    observations: int = 0
    unpublished: int = 0  # Further observations, at which only the recorded localizer had a pose.
    route_metres: float = math.nan  # Driven while both had a pose.
    median_metres: float = math.nan
    median_degrees: float = math.nan
    largest_metres: float = math.nan
    apart_share: float = math.nan
    our_fit: float | None = None
    recorded_fit: float | None = None
    our_jumps: tuple[Jump, ...] = ()
    recorded_jumps: tuple[Jump, ...] = ()
    differences: tuple[Difference, ...] = ()
    stretches: tuple[Disagreement, ...] = ()
    caution: str | None = None


class PosePairCollector:
    """Gathers both poses, and the fit of the same scan at each."""

    def __init__(self, maps: MapKeeper) -> None:
        self._maps = maps
        self._rows = array("d")
        self._peaks = DistancePeaks()

    def __len__(self) -> int:
        return len(self._rows) // _COLUMNS

    def add(self, numbered: NumberedResult, theirs: Array | None) -> None:
        number, seconds, result = numbered
        if theirs is None or result.odometry is None:
            return
        ours = result.pose if result.publishable else None  # Until then, the node would have published nothing.
        fits = [math.nan] * 3
        laser = self._maps.laser
        if laser is not None and isinstance(result.observation, Scan):
            poses = np.array([theirs if ours is None else ours, theirs, theirs])
            if (rated := laser.align(poses, _PRIORS, result.observation)) is not None:
                fits = rated.fit.tolist()
        if ours is not None:
            self._peaks.add(numbered, math.dist(ours[:2], theirs[:2]))
        mine = (math.nan,) * 3 if ours is None else ours
        self._rows.extend((number, seconds, *result.odometry, *mine, *theirs, *fits))

    def comparison(self) -> PathComparison | None:
        rows = np.array(self._rows).reshape(-1, _COLUMNS)
        return PathComparison(rows, self._peaks) if len(rows) else None

    def start(self, odometry: Array | None) -> Array | None:
        """Return the recorded pose at the first observation, whose `odometry` is given, if the scans confirm it."""
        if odometry is None or (paths := self.comparison()) is None or not paths.confirmed_share > 0.5:
            return None
        row = int(np.argmax(paths.nearby_fits >= _MIN_NEARBY_FIT))
        back = se2.between(paths.odometry[row], odometry)
        return se2.compose(paths.theirs[row], back) if math.hypot(*back[:2]) < _MAX_START_TRAVEL_M else None

    def first_distance(self) -> float | None:
        """Return the metres between the two poses when both first existed."""
        paths = self.comparison()
        return next((float(metres) for metres in paths.metres if math.isfinite(metres)), None) if paths else None


class PathComparison:
    """It has a row for each observation with a recorded pose. `ours` is NaN while we had none to publish."""

    def __init__(self, rows: Array, peaks: DistancePeaks) -> None:
        self.peaks = peaks.largest()
        self._route_metres = peaks.route_metres
        self.numbers = rows[:, 0].astype(int)
        self.seconds = rows[:, 1]
        self.odometry = rows[:, 2:5]
        self.ours = rows[:, 5:8]
        self.theirs = rows[:, 8:11]
        self._both = np.isfinite(self.ours[:, 0])
        self.our_fits = np.where(self._both, rows[:, 11], np.nan)
        self.recorded_fits = rows[:, 12]
        self.nearby_fits = rows[:, 13]  # After scan matching from the recorded pose.
        self.metres, self._radians = se2.separation(self.ours, self.theirs)

    @property
    def confirmed_share(self) -> float:
        """The share of the scans that fit the map near the recorded pose. NaN without scans."""
        return _mean(self.nearby_fits[np.isfinite(self.nearby_fits)] >= _MIN_NEARBY_FIT)

    def figures(self, source: str, is_static: bool) -> ComparisonFigures:
        both = self._both
        agrees = both.any() and np.median(self.metres[both]) < DISAGREEMENT_M  # On a rough map, neither may fit well.
        shared = np.count_nonzero((self.metres < DISAGREEMENT_M) & (self.nearby_fits >= _MIN_NEARBY_FIT))
        if self.confirmed_share < _MIN_CONFIRMED_SHARE and shared < _MIN_SHARED_SCANS and not agrees:
            return ComparisonFigures(source, is_static, _OTHER_MAP)
        if not both.any():
            return ComparisonFigures(source, is_static, "we were never sure of the place. Give --initial-pose")
        metres = self.metres[both]
        has_fit = not math.isnan(our_fit := _mean(self.our_fits))
        return ComparisonFigures(
            source,
            is_static,
            observations=len(metres),
            unpublished=int(np.count_nonzero(~both)),
            route_metres=self._route_metres,
            median_metres=float(np.median(metres)),
            median_degrees=math.degrees(np.median(self._radians[both])),
            largest_metres=float(metres.max()),
            apart_share=float(np.mean(metres > DISAGREEMENT_M)),
            our_fit=our_fit if has_fit else None,
            recorded_fit=_mean(self.recorded_fits[both]) if has_fit else None,
            our_jumps=self._jumps(self.ours),
            recorded_jumps=self._jumps(self.theirs),
            differences=tuple(self._differences()),
            stretches=tuple(self._stretches()),
            caution=self._caution(),
        )

    def _differences(self) -> Iterator[Difference]:
        for row in self.numbers.searchsorted([number for number, _, _ in self.peaks]):
            offsets = np.abs(self.seconds - self.seconds[row])
            near = (offsets <= _DIFFERENCE_WINDOW_S) & (self.metres >= self.metres[row] / 2)
            fits = _mean(self.our_fits[near]), _mean(self.recorded_fits[near])
            size = float(self.metres[row]), math.degrees(self._radians[row])
            yield Difference(float(self.seconds[row]), *size, *fits, better_fit(*fits))

    def _stretches(self) -> Iterator[Disagreement]:
        apart = np.flatnonzero(self.metres > DISAGREEMENT_M)
        breaks = np.flatnonzero((np.diff(self.seconds[apart]) > _MERGE_GAP_S) & (np.diff(apart) > 1))
        for rows in np.split(apart, breaks + 1) if len(apart) else ():
            start, end, middle = self.seconds[rows[[0, -1, len(rows) // 2]]].tolist()
            fits = _mean(self.our_fits[rows]), _mean(self.recorded_fits[rows])
            yield Disagreement(start, end, middle, self.metres[rows].max(), *fits)

    def _jumps(self, path: Array) -> tuple[Jump, ...]:
        """Return the jumps of `ours` or `theirs`, while both had a pose."""
        expected = se2.compose(path[:-1], se2.between(self.odometry[:-1], self.odometry[1:]))
        metres, radians = se2.separation(expected, path[1:])
        counts = self._both[:-1] & self._both[1:] & (np.diff(self.numbers) < 10)
        moved_m, moved_rad = se2.separation(path[:-1], path[1:])  # If only the odometry jumps, the pose does not.
        jumped = counts & ((np.minimum(metres, moved_m) > JUMP_M) | (np.minimum(radians, moved_rad) > JUMP_RAD))
        return tuple(map(Jump, self.seconds[1:][jumped], metres[jumped], np.degrees(radians[jumped])))

    def _caution(self) -> str | None:
        """Paths that differ by a rigid transform may be on different maps, or in places that look alike."""
        if np.mean(self.metres[self._both] > DISAGREEMENT_M) < 0.9:
            return None
        ours, theirs = (path[self._both, :2] @ (1, 1j) for path in (self.ours, self.theirs))
        ours, theirs = ours - ours.mean(), theirs - theirs.mean()
        residual_m = np.median(np.abs(theirs * np.exp(1j * np.angle(np.vdot(theirs, ours))) - ours))
        if residual_m >= DISAGREEMENT_M or np.abs(ours).max() <= 2 * DISAGREEMENT_M:
            return None
        return (
            f"the two paths have the same shape: shifted and turned, they are a median {residual_m:.2f} m apart. "
            "Either one was at the wrong place throughout, or the recorded one is of another map."
        )


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan
