"""Checks a planar laser's beam layout and its fraction of valid readings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import MAX_BEAMS
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.diagnostics.suggestion import Suggestion

_CUT_OFF = "cut off by laser_min_range or laser_max_range"
_TOO_NEAR = "below range_min"


class BeamStatistics:
    """Accumulates over sampled scans of one laser."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._counts_by_kind: Counter[str] = Counter()
        self._cut_off: Counter[str] = Counter()  # Beams, by the parameter that cut them off.
        self._total = 0
        self._min_beams = MAX_BEAMS
        self._max_beams = 0
        self._layout = (0.0, 0.0, 0.0, 0.0, 0.0)

    def add(self, message: Any, mount: Transform | None, parameters: Parameters) -> None:
        count = len(message.ranges)
        layout = (message.angle_min, message.angle_max, message.angle_increment, message.range_min, message.range_max)
        if not (0 < count <= MAX_BEAMS and message.range_max > 0 and math.isfinite(sum(layout[:3]))):
            return  # The pipeline reports these.
        ranges = np.asarray(message.ranges, dtype=np.float32)
        self._layout = layout
        self._total += count
        self._min_beams = min(self._min_beams, count)
        self._max_beams = max(self._max_beams, count)
        max_range = float(message.range_max)
        min_range = message.range_min if 0 < message.range_min < max_range else 0.0
        low = min(max(min_range, parameters.laser_min_range), max_range)
        high = max(low, min(max_range, parameters.laser_max_range)) if parameters.laser_max_range > 0 else max_range
        # After sorting, with NaN last, each kind of reading is one contiguous run.
        edges = np.array((0.0, min_range, low, high, min(max_range, 1e30), np.inf), dtype=np.float32)
        edges[:3] = np.nextafter(edges[:3], np.float32(np.inf))
        ordered = np.sort(ranges)
        ends = np.maximum.accumulate(ordered.searchsorted(edges)).tolist() + [int(ordered.searchsorted(np.nan)), count]
        kinds = (
            "zero or negative",
            _TOO_NEAR,
            _CUT_OFF,
            "valid",
            _CUT_OFF,
            "at or beyond range_max",
            "infinite",
            "NaN",
        )
        for kind, start, end in zip(kinds, [0, *ends], ends, strict=False):
            self._counts_by_kind[kind] += end - start
        self._cut_off.update(laser_min_range=ends[2] - ends[1], laser_max_range=ends[4] - ends[3])

    def ranges(self, message: Any, mount: Transform, parameters: Parameters) -> Array:
        """Return the readings, with NaN for those that are too short to be used."""
        ranges = np.asarray(message.ranges, dtype=np.float32)
        return np.where(ranges > max(message.range_min, parameters.laser_min_range, 0), ranges, np.nan)

    def findings(self, localizes: bool) -> Iterator[Finding | Suggestion]:
        """`localizes` is whether the robot localizes with these scans."""
        if not self._total:
            return
        yield from self._validity(localizes)
        first, last, increment, min_range, max_range = self._layout
        count = f"{self._min_beams} to {self._max_beams} beams (the count varies, which does no harm)"
        count = count if self._min_beams < self._max_beams else f"{self._max_beams} beams"
        end = first + increment * (self._max_beams - 1)
        sweep = abs(increment) * (self._max_beams - 1)
        yield Finding(
            "scan_layout",
            f"Scans on {self._name} have {count} from {math.degrees(first):.0f}° to {math.degrees(end):.0f}°, "
            f"with ranges of {min_range:.3g} to {max_range:.3g} m.",
            "info",
        )
        if sweep > 2.1 * math.tau:
            yield Finding(
                "scan_angles",
                f"The beams on {self._name} span {math.degrees(sweep):.0f}°, more than two turns. Have the driver give "
                "angle_min and angle_increment in radians.",
            )
        elif abs(sweep - abs(last - first)) > 0.05 * sweep + 2 * abs(increment) and self._min_beams == self._max_beams:
            yield Finding(
                "scan_angles",
                f"On {self._name}, angle_increment puts the last beam at {math.degrees(end):.0f}°, but angle_max is "
                f"{math.degrees(last):.0f}°. The increment is believed; if the fit is poor, mend it in the driver.",
                "info",
            )

    def _validity(self, localizes: bool) -> Iterator[Finding | Suggestion]:
        fractions = {kind: count / self._total for kind, count in self._counts_by_kind.most_common()}
        valid = fractions.pop("valid")
        if valid > 0.98:
            return
        kinds = ", ".join(f"{fraction:.0%} {kind}" for kind, fraction in fractions.items() if fraction >= 0.005)
        facts = f"{1 - valid:.0%} of the beams on {self._name} are invalid: {kinds}."
        # Drivers encode no return as infinity, range_max, NaN or 0. A healthy laser in a large hall gives little else.
        if fractions[_CUT_OFF] > 0.3:
            name = max(self._cut_off, key=self._cut_off.__getitem__)
            advice = f"Set {name} to -1, which takes the laser's own limit."
            yield Suggestion(Finding("invalid_beams", facts), advice, {name: -1.0})
        elif not localizes and (valid < 0.25 or fractions[_TOO_NEAR] > 0.3):
            advice = (
                "Check that the laser is uncovered and level, that walls are within its range, and its driver's limits."
            )
            yield Finding(
                "invalid_beams", f"{facts} {'Little' if valid else 'Nothing'} is left to localize with. {advice}"
            )
        else:
            yield Finding("invalid_beams", f"{facts} They are left out, and enough remain.", "info")
