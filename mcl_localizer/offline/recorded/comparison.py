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
from mcl_localizer.offline.recorded.poses import NumberedResult
from mcl_localizer.pipeline.estimation.maps import MapKeeper

DISAGREEMENT_M = 0.5  # Chosen: poses further apart than this disagree.
JUMP_M = 0.2  # Chosen: a larger correction between two observations, beyond the odometry's step, is a jump.
JUMP_RAD = math.radians(10)  # Chosen: the same for heading.
_FIT_CAVEAT = (
    "This localizer moves its pose to raise the fit, so a slightly better fit proves nothing. "
    "Judge by the scans at both poses, in the report."
)
_MERGE_GAP_S = 1.0  # Chosen: disagreements that are closer together are one.
_START_WINDOW_S = 1.0  # Chosen: a recorded pose this early in the run can serve as the initial pose.
_SIGNIFICANT_FIT = 0.1  # Chosen: a smaller fit, or difference of fits, is not significant.
_ZERO_PRIORS = np.zeros((2, 3, 3))  # With no prior variance, `align` rates the poses without moving them.
_MAX_LISTED = 5  # Chosen: disagreements in the summary.


class Disagreement(NamedTuple):
    """An interval in which the poses disagree. Times are seconds into the run, and the fits are means."""

    start: float
    end: float
    middle: float
    metres: float  # The largest distance.
    our_fit: float
    recorded_fit: float

    @property
    def verdict(self) -> str:
        if math.isnan(fit_difference := self.our_fit - self.recorded_fit):
            return "no scan to judge by"
        if abs(fit_difference) < _SIGNIFICANT_FIT:
            better = "neither fits clearly"
        else:
            better = "ours fits" if fit_difference > 0 else "the recorded pose fits"
        return f"{better} better (ours {self.our_fit:.2f}, recorded {self.recorded_fit:.2f})"

    def __str__(self) -> str:
        return f"{self.start:.1f} to {self.end:.1f} s, by up to {self.metres:.2f} m: {self.verdict}"


class PosePairCollector:
    """Gathers both poses, and the fit of the same scan at each."""

    def __init__(self, maps: MapKeeper) -> None:
        self._maps = maps
        self._rows = array("d")

    def add(self, numbered: NumberedResult, theirs: Array | None) -> None:
        number, seconds, result = numbered
        if theirs is None or result.odometry is None:
            return
        ours = result.pose if result.publishable else None  # Until then, the node would have published nothing.
        fits = [math.nan] * 2
        laser = self._maps.laser
        if laser is not None and isinstance(result.observation, Scan):
            poses = np.array([theirs if ours is None else ours, theirs])
            if (rated := laser.align(poses, _ZERO_PRIORS, result.observation)) is not None:
                fits = rated.fit.tolist()
        mine = (math.nan,) * 3 if ours is None else ours
        self._rows.extend((number, seconds, *result.odometry, *mine, *theirs, *fits))

    def comparison(self, name: str, is_static: bool) -> PathComparison | None:
        return PathComparison(np.reshape(self._rows, (-1, 13)), name, is_static) if self._rows else None


class PathComparison:
    """It has a row for each observation with a recorded pose. `ours` is NaN while we had none to publish."""

    def __init__(self, rows: Array, name: str, is_static: bool) -> None:
        self.name = name
        self._is_static = is_static
        self.numbers = rows[:, 0].astype(int)
        self.seconds = rows[:, 1]
        self._odometry = rows[:, 2:5]
        self.ours = rows[:, 5:8]
        self.theirs = rows[:, 8:11]
        self._both = np.isfinite(self.ours[:, 0])
        self.our_fits = np.where(self._both, rows[:, 11], np.nan)
        self.recorded_fits = rows[:, 12]
        self.metres, self._radians = se2.separation(self.ours, self.theirs)

    def stretches(self) -> list[Disagreement]:
        apart = np.flatnonzero(self.metres > DISAGREEMENT_M)
        found = []
        breaks = np.flatnonzero((np.diff(self.seconds[apart]) > _MERGE_GAP_S) & (np.diff(apart) > 1))
        for rows in np.split(apart, breaks + 1) if len(apart) else ():
            start, end, middle = self.seconds[rows[[0, -1, len(rows) // 2]]].tolist()
            fits = _mean(self.our_fits[rows]), _mean(self.recorded_fits[rows])
            found.append(Disagreement(start, end, middle, self.metres[rows].max(), *fits))
        return found

    def jumps(self, path: Array) -> list[tuple[float, float, float]]:
        """Return the seconds, metres and radians of each jump of `ours` or `theirs`, while both had a pose."""
        expected = se2.compose(path[:-1], se2.between(self._odometry[:-1], self._odometry[1:]))
        metres, radians = se2.separation(expected, path[1:])
        counts = self._both[:-1] & self._both[1:] & (np.diff(self.numbers) < 10)
        jumped = counts & ((metres > JUMP_M) | (radians > JUMP_RAD))
        return list(zip(self.seconds[1:][jumped], metres[jumped], radians[jumped], strict=True))

    def lines(self) -> list[str]:
        """Return the comparison as lines of the summary."""
        both = self._both
        unpublished = np.count_nonzero(~self._both)
        source = f"{self.name} in the bag" + " (static, so it is only the odometry)" * self._is_static
        hint = "--initial-pose {:.2f} {:.2f} {:.2f} starts where it did".format(*self.theirs[0])
        hint = f"; {hint}" if self.seconds[0] < _START_WINDOW_S else ""
        if not both.any():
            return [f"Recorded:     {source} is not compared, since we were never sure of the place{hint}"]
        late = f"; at {unpublished} more we were not yet sure of the place{hint}" if unpublished else ""
        metres = self.metres[both]
        degrees = np.degrees(self._radians[both])
        lines = [
            f"Recorded:     {source}, compared at {len(metres)} observations{late}",
            f"Apart:        median {np.median(metres):.3f} m and {np.median(degrees):.2f} deg, largest "
            f"{metres.max():.3f} m; over {DISAGREEMENT_M:g} m at {np.mean(metres > DISAGREEMENT_M):.1%}",
            f"Jumps:        ours {self._jump_text(self.ours)}; recorded {self._jump_text(self.theirs)}",
        ]
        if not math.isnan(ours := _mean(self.our_fits)):
            lines.append(
                f"Mean fit:     ours {ours:.2f}, recorded {_mean(self.recorded_fits[both]):.2f}. {_FIT_CAVEAT}"
            )
        return lines + [f"Caution:      {text}" for text in self._cautions()]

    def stretch_lines(self) -> list[str]:
        stretches = self.stretches()
        longest = sorted(sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:_MAX_LISTED])
        more = [f"and in {len(stretches) - _MAX_LISTED} shorter stretches"] * (len(stretches) > _MAX_LISTED)
        return [f"Parted:       {text}" for text in (*longest, *more)]

    def _jump_text(self, path: Array) -> str:
        if not (jumps := self.jumps(path)):
            return "none"
        _, metres, radians = np.max(jumps, axis=0)
        return f"{len(jumps)}, of up to {metres:.2f} m and {math.degrees(radians):.0f} deg"

    def _cautions(self) -> Iterator[str]:
        """Warn if the recorded localizer may have used another map: the paths then differ by a rigid transform."""
        if np.mean(self.metres[self._both] > DISAGREEMENT_M) < 0.9:
            return
        ours, theirs = (path[self._both, :2] @ (1, 1j) for path in (self.ours, self.theirs))
        ours, theirs = ours - ours.mean(), theirs - theirs.mean()
        residual_m = np.median(np.abs(theirs * np.exp(1j * np.angle(np.vdot(theirs, ours))) - ours))
        if residual_m < DISAGREEMENT_M and np.abs(ours).max() > 2 * DISAGREEMENT_M:
            yield (
                f"the two paths have the same shape: shifted and turned, they are a median {residual_m:.2f} m apart. "
                "Either one was at the wrong place throughout, or the recorded one is of another map, and says "
                "nothing here."
            )
        elif _mean(self.recorded_fits) < _SIGNIFICANT_FIT:
            yield "the recorded path fits this map nowhere. If that localizer was working, give the map that it used."


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else math.nan
