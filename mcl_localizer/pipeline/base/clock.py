"""A monotonic clock, made from the observations' stamps."""

from __future__ import annotations

LONGEST_INTERVAL = 10.0  # Seconds between observations. After a longer one, it is the clock that has jumped. Chosen.


class DriveClock:
    """Counts the seconds of the drive, in the node and in replay alike."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def advance(self, interval: float) -> None:
        """Take the seconds from one observation's stamp to the next. A jump of the stamps, either way, adds none."""
        if 0 < interval < LONGEST_INTERVAL:
            self.seconds += interval
