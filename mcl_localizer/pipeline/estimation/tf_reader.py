"""The pose that a tf2 listener reads now. Map to odom is dated ahead, so a correction reaches it that much later."""

from __future__ import annotations

import cmath
import math
from bisect import bisect_right, insort
from operator import itemgetter

from mcl_localizer.core.numerics.se2 import Array

_MAX_CORRECTIONS = 50_000  # Chosen: bounds memory if the stamps are far ahead of the clock.
_LOOK_UP_MARGIN_NS = 250_000_000  # Chosen: a controller looks up this much before or after the lock is judged.
_STAMP = itemgetter(0)


class TfReader:
    """Keeps the map to odom transforms that have been sent, as (x, y, yaw), for as long as tf2 would use them."""

    def __init__(self) -> None:
        self._corrections: list[tuple[int, Array]] = []  # By their stamps, in nanoseconds.
        self._newest: tuple[Array, Array] | None = None  # The estimate, and odom to base as TF had it then.

    def add(self, stamp: int, correction: Array, estimate: Array, odometry: Array) -> None:
        insort(self._corrections, (stamp, correction), key=_STAMP)
        del self._corrections[_MAX_CORRECTIONS:]
        self._newest = estimate, odometry

    def forget_before(self, stamp: int) -> None:
        del self._corrections[: self._in_force(stamp)]

    def error(self, stamp: int) -> tuple[float, float]:
        """Return the most metres and radians by which a look-up near `stamp` differs from the newest estimate."""
        if self._newest is None:
            return 0.0, 0.0
        estimate, odometry = self._newest
        first = self._in_force(stamp)
        interpolated = self._corrections[first : first + 2]
        (start, earlier), (end, later) = interpolated[0], interpolated[-1]
        shares = 0.0, 1.0
        if (gap := end - start) > _LOOK_UP_MARGIN_NS:  # Across it, tf2 goes from one to the other gradually.
            shares = (stamp - _LOOK_UP_MARGIN_NS - start) / gap, (stamp + _LOOK_UP_MARGIN_NS - start) / gap
        return _largest_error(earlier, later, shares, odometry, estimate)

    def _in_force(self, stamp: int) -> int:
        return max(bisect_right(self._corrections, stamp, key=_STAMP) - 1, 0)


def _largest_error(
    earlier: Array, later: Array, shares: tuple[float, float], odometry: Array, estimate: Array
) -> tuple[float, float]:
    """Look up the pose at these shares of the way from one correction to the other. Floats are faster than arrays."""
    (x0, y0, yaw0), (x1, y1, yaw1) = earlier.tolist(), later.tolist()
    (forward, left, turn), (x, y, yaw) = odometry.tolist(), estimate.tolist()
    metres = radians = 0.0
    for share in shares:
        share = min(max(share, 0.0), 1.0)
        angle = yaw0 + share * math.remainder(yaw1 - yaw0, math.tau)
        position = complex(x0 + share * (x1 - x0), y0 + share * (y1 - y0))
        position += complex(forward, left) * cmath.rect(1.0, angle)
        metres = max(metres, abs(position - complex(x, y)))
        radians = max(radians, abs(math.remainder(angle + turn - yaw, math.tau)))
    return metres, radians
