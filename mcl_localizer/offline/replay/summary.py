"""What a replay gave: the status file's rows and the totals."""

from __future__ import annotations

import math
from array import array
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.offline.replay.trajectory import Comparison, compare_over_time, seconds

if TYPE_CHECKING:
    from mcl_localizer.pipeline.pipeline import Result

STATUS_HEADER = (
    "stamp,state,fit,particles,update_ms,x,y,yaw,cov_xx,cov_xy,cov_xyaw,cov_yy,cov_yyaw,cov_yawyaw,confidence\n"
)


def status_line(result: Result) -> str:
    """Return a row of the status file, with its line end. What is not known is empty."""
    update = "" if result.update_ms is None else f"{result.update_ms:.4f}"
    pose, covariance = ",,", ",,,,,"
    if result.pose is not None:
        pose = "{:.6f},{:.6f},{:.6f}".format(*result.pose.tolist())
    if result.covariance is not None:
        (xx, xy, xt), (_, yy, yt), (_, _, tt) = result.covariance.tolist()
        covariance = f"{xx:.6g},{xy:.6g},{xt:.6g},{yy:.6g},{yt:.6g},{tt:.6g}"
    health = f"{result.state.value},{result.fit:.3f},{result.particles}"
    return f"{seconds(result.stamp)},{health},{update},{pose},{covariance},{result.confidence:.4f}\n"


class Totals(NamedTuple):
    poses: int
    skipped: int  # Observations that had no transform or no map.
    updates: int
    median_update_ms: float | None
    last_pose: tuple[float, ...] | None
    last_state: str | None


class Summary:
    """Totals over a replay. The trajectory is kept only on request, so that memory stays flat."""

    def __init__(self, keep_trajectory: bool = False) -> None:
        self.count = self.poses = self.updates = 0
        self.placed = 0  # Results whose observation had odometry at its stamp.
        self.last: Result | None = None
        self._update_ms: Counter[float] = Counter()  # A histogram gives the median without a list of all.
        self._trajectory = array("d") if keep_trajectory else None

    def add(self, result: Result) -> None:
        """Count one result."""
        self.count += 1
        self.placed += result.odometry is not None
        if result.update_ms is not None:
            self.updates += 1
            self._update_ms[round(result.update_ms, 2)] += 1
        if result.pose is not None:
            self.poses += 1
            self.last = result
        if self._trajectory is not None:
            pose = [math.nan] * 3 if result.pose is None else result.pose.tolist()
            self._trajectory.extend((result.stamp / 1e9, *pose))

    def against(self, reference: Array) -> Comparison:
        return compare_over_time(np.array(self._trajectory).reshape(-1, 4), reference)

    def totals(self) -> Totals:
        median = pose = state = None
        if self.updates:
            times, counts = np.array(sorted(self._update_ms.items())).T
            median = float(times[counts.cumsum().searchsorted(self.updates / 2)])
        if self.last is not None and self.last.pose is not None:
            pose, state = tuple(self.last.pose.tolist()), self.last.state.value
        return Totals(self.poses, self.count - self.placed, self.updates, median, pose, state)
