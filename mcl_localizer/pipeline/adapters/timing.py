"""When a scan's beams were measured, relative to its stamp."""

from __future__ import annotations

from typing import NamedTuple

_TOLERANCE_S = 0.025  # Chosen: timings that differ by less count as equal.


class Timing(NamedTuple):
    """Seconds after the stamp at which the first and the last beam in the list were measured."""

    first: float
    last: float

    @classmethod
    def around(cls, middle: float, sweep: float) -> Timing:
        return cls(middle - sweep / 2, middle + sweep / 2)

    @property
    def middle(self) -> float:
        return (self.first + self.last) / 2

    def __str__(self) -> str:
        """Format as a value of the parameter laser_timing."""
        return f"[{round(self.first, 3) + 0.0:.3f}, {round(self.last, 3) + 0.0:.3f}]"

    def is_close_to(self, other: Timing) -> bool:
        return abs(self.first - other.first) < _TOLERANCE_S and abs(self.last - other.last) < _TOLERANCE_S
