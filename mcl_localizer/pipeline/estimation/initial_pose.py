"""Initial poses: held until they can be used, then trusted or taken as hints.

A pose and its map come on two topics, in either order. So a pose waits for a map that is being prepared, and is
taken once more on a map that follows it closely.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base import events
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.pipeline.base.findings import Finding, Throttle
from mcl_localizer.pipeline.tf.frames import is_plausible

_CERTAIN = 1e-3  # A variance this small comes from a program that knows, not from a click.
_RECENT_SECONDS = 5.0  # Fast DDS takes 3 s to send a large map's lost pieces again.
_OFF_MAP = 5.0  # Metres.


class Start(NamedTuple):
    """A pose, when the robot was there (0 for now), and its initial_pose_mode."""

    estimate: Estimate
    stamp: int
    mode: str
    vouched: bool = True  # Someone has said that the robot is there now, so the pose may be published unchecked.


class InitialPoseHandler:
    def __init__(self, report: Throttle) -> None:
        self.pending: Start | None = None
        self._report = report
        self._last: Start | None = None
        self._heard = 0.0  # The clock when the last one came, or was repeated.
        self._is_stale = False  # The last one was for an earlier map, so the same pose is news.
        # The last one's pose at the first observation after it, and the dead reckoning then.
        self._pose = np.zeros(3)
        self._anchor: Array | None = None

    def is_repeat(self, start: Start, localizer: Localizer) -> bool:
        """Clients repeat a pose until they hear back. The same pose after a silence, a drive or a new map is news."""
        last, recent, self._heard = self._last, self._is_recent(), self._report.clock
        if last is None or self._is_stale or not recent:
            return False
        if not all(np.array_equal(last.estimate[i], start.estimate[i]) for i in (0, 1)):
            return False
        if localizer.searching or self._anchor is None or start.stamp == last.stamp:
            return True
        return bool(se2.separation(localizer.odometry, self._anchor)[0] <= 0.25)

    def _is_recent(self) -> bool:
        return self._report.clock - self._heard < _RECENT_SECONDS

    def hold(self, start: Start) -> None:
        self.pending = self._last = start
        self._heard, self._anchor, self._is_stale = self._report.clock, None, False

    def cancel(self) -> None:
        self.pending = self._last = None

    def follow_map(self) -> None:
        """Hold a recent pose again, since it may have been meant for the map that has just come."""
        self._is_stale = True
        if self._is_recent():
            self.pending = self.pending or self._last

    def coast(self, stamp: int, odometry_at: Callable[[int], Array | None]) -> None:
        """Keep a new pose up with the wheels, while there is no map to take it on."""
        if (start := self.pending) is None or self._anchor is not None or (now := odometry_at(stamp)) is None:
            return
        estimate, then = start.estimate, odometry_at(start.stamp) if start.stamp else None
        if then is not None and is_plausible(step := se2.between(then, now), (stamp - start.stamp) / 1e9, now):
            estimate = estimate._replace(pose=se2.compose(estimate.pose, step))
        self.pending = start._replace(estimate=estimate, stamp=stamp)

    def place(self, localizer: Localizer, odometry_at: Callable[[int], Array | None], odometry: Array) -> None:
        """Move a new pose on by the odometry since its stamp, and tie it to the dead reckoning, which never jumps."""
        if self.pending is not None and self._anchor is None:
            self._pose, self._anchor = self.pending.estimate.pose, localizer.odometry.copy()
            self._heard = self._report.clock  # After a pause in the scans, the clock has leapt.
            if self.pending.stamp and (then := odometry_at(self.pending.stamp)) is not None:
                self._pose = se2.compose(self._pose, se2.between(then, odometry))

    def apply(self, localizer: Localizer, grid: Grid) -> bool:
        """Use the pending pose, which has been placed. Say whether it was taken."""
        assert self.pending is not None and self._anchor is not None
        (estimate, _, mode, _), self.pending = self.pending, None
        where = events.place(estimate.pose)
        if mode != "global" and is_far_off(grid, estimate.pose):
            message = f"Ignored the initial pose {where}: it is far off the map. Check the map and its origin."
            self._report(Finding("initial_pose", message))
            return False
        since = se2.between(self._anchor, localizer.odometry)
        estimate = estimate._replace(pose=se2.compose(self._pose, since) if since.any() else self._pose)
        if mode == "trust" or estimate.covariance.diagonal()[:2].max() < _CERTAIN:
            self._report(Finding("initial_pose", f"Starting at {where}.", "info"))
            localizer.start_at(estimate)
        elif mode == "search":
            self._report(Finding("initial_pose", f"Searching near the initial pose {where}.", "info"))
            localizer.start_near(estimate)
        else:
            self._report(Finding("initial_pose", "Searching the whole map, since initial_pose_mode is global.", "info"))
            if localizer.estimate() is None:
                localizer.start_at(estimate)  # Something to publish meanwhile.
            localizer.start_anywhere()
        return True


def is_far_off(grid: Grid, pose: Array, metres: float = _OFF_MAP) -> bool:
    cell, margin = grid.to_cells(pose[np.newaxis, :2])[0], metres / grid.resolution
    return bool((cell < -margin).any() or (cell > np.add(grid.cells.shape[::-1], margin)).any())
