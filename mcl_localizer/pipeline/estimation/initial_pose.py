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
from mcl_localizer.pipeline.base.clock import DriveClock
from mcl_localizer.pipeline.base.findings import Finding, Report
from mcl_localizer.pipeline.estimation.input_health import is_on_time
from mcl_localizer.pipeline.tf.frames import is_plausible

_TRUSTED_VARIANCE = 1e-3  # m². One this small comes from a program that knows the pose, not from a click. Chosen.
_RECENT_S = 5.0  # Chosen: Fast DDS takes 3 s to send a large map's lost fragments again.
_OFF_MAP_M = 5.0  # Beyond the map's edge, at which a pose is refused. Chosen.
_REPEAT_DISTANCE_M = 0.25  # Driven, after which the same pose is a new one. Chosen.


class InitialPose(NamedTuple):
    """A pose, when the robot was there (0 for now), and its initial_pose_mode."""

    estimate: Estimate
    stamp: int
    mode: str
    publishable: bool = True  # Someone has said that the robot is there now, so the pose may be published unchecked.
    received: int = 0  # The odometry's stamp when the pose came, if that was fresh.


class InitialPoseHandler:
    def __init__(self, report: Report, clock: DriveClock) -> None:
        self.pending: InitialPose | None = None
        self._report = report
        self._clock = clock
        self._last: InitialPose | None = None
        self._received_at = 0.0  # The clock when the last one came, or was repeated.
        self._predates_map = False  # The last one was for an earlier map, so the same pose counts as new.
        self._predates_clock = False  # The pending one's stamp was of a clock that has been reset.
        # The last one's pose at the first observation after it, and the dead reckoning then.
        self._pose = np.zeros(3)
        self._anchor: Array | None = None

    def is_repeat(self, start: InitialPose, localizer: Localizer) -> bool:
        """Clients repeat a pose until they hear back. The same pose counts as new after a pause, a drive or a map."""
        last, recent = self._last, self._is_recent()
        self._received_at = self._clock.seconds
        if last is None or self._predates_map or not recent:
            return False
        if not all(np.array_equal(last.estimate[i], start.estimate[i]) for i in (0, 1)):
            return False
        if localizer.searching or self._anchor is None or start.stamp == last.stamp:
            return True
        return bool(se2.separation(localizer.odometry, self._anchor)[0] <= _REPEAT_DISTANCE_M)

    def _is_recent(self) -> bool:
        return self._clock.seconds - self._received_at < _RECENT_S

    def hold(self, start: InitialPose) -> None:
        self.pending = self._last = start
        self._received_at = self._clock.seconds
        self._anchor = None
        self._predates_map = self._predates_clock = False

    def cancel(self) -> None:
        self.pending = self._last = None

    def note_new_map(self) -> None:
        """Hold a recent pose again, since it may have been meant for the map that has just come."""
        self._predates_map = True
        if self._is_recent():
            self.pending = self.pending or self._last

    def advance(self, stamp: int, odometry_at: Callable[[int], Array | None]) -> None:
        """Move a new pose on by wheel odometry, while there is no map to take it on."""
        if (start := self.pending) is None or self._anchor is not None or (now := odometry_at(stamp)) is None:
            return
        estimate, then = start.estimate, odometry_at(start.stamp) if start.stamp else None
        if then is not None and is_plausible(step := se2.between(then, now), (stamp - start.stamp) / 1e9, now):
            estimate = estimate._replace(pose=se2.compose(estimate.pose, step))
        self.pending = start._replace(estimate=estimate, stamp=stamp)

    def follow_odometry(self, newest: int, odometry_at: Callable[[int], Array | None]) -> None:
        """Move a new pose on while no observation comes to take it, before the odometry of its time is forgotten."""
        if (start := self.pending) is None or self._anchor is not None:
            return
        if self._predates_clock:
            self.pending, self._predates_clock = start._replace(stamp=newest), False
        elif (since := start.stamp or start.received) and not is_on_time(since, newest):
            self.pending = start._replace(stamp=since)
            self.advance(newest, odometry_at)

    def catch_up(self, newest: int | None, odometry_at: Callable[[int], Array | None]) -> None:
        """Move a new pose on to the last odometry before a reset of the clock. It goes on from the first after that."""
        if (start := self.pending) is not None and self._anchor is None and (since := start.stamp or start.received):
            self.pending = start._replace(stamp=since)
            self.advance(newest or since, odometry_at)
            self.pending, self._predates_clock = self.pending._replace(stamp=0, received=0), True

    def anchor(self, localizer: Localizer, odometry_at: Callable[[int], Array | None], odometry: Array) -> None:
        """Move a new pose on by the odometry since its stamp, and tie it to the dead reckoning, which never jumps."""
        if self.pending is not None and self._anchor is None:
            self._pose, self._anchor = self.pending.estimate.pose, localizer.odometry.copy()
            self._received_at = self._clock.seconds  # After a pause in the scans, the clock has advanced in one step.
            if self.pending.stamp and (then := odometry_at(self.pending.stamp)) is not None:
                self._pose = se2.compose(self._pose, se2.between(then, odometry))

    def apply(self, localizer: Localizer, grid: Grid) -> bool:
        """Use the pending pose, which has been anchored. Say whether it was taken."""
        assert self.pending is not None and self._anchor is not None
        (estimate, _, mode, *_), self.pending = self.pending, None
        where = events.format_pose(estimate.pose)
        if mode != "global" and is_far_off(grid, estimate.pose):
            message = f"Ignored the initial pose {where}: it is far off the map. Check the map and its origin."
            self._report(Finding("initial_pose", message))
            return False
        since = se2.between(self._anchor, localizer.odometry)
        estimate = estimate._replace(pose=se2.compose(self._pose, since) if since.any() else self._pose)
        if mode == "trust" or estimate.covariance.diagonal()[:2].max() < _TRUSTED_VARIANCE:
            self._report(Finding("initial_pose", f"Starting at {where}.", "info"))
            localizer.start_at(estimate)
        elif mode == "search":
            self._report(Finding("initial_pose", f"Searching near the initial pose {where}.", "info"))
            localizer.start_near(estimate)
        else:
            self._report(Finding("initial_pose", "Searching the whole map, since initial_pose_mode is global.", "info"))
            if localizer.output().estimate is None:
                localizer.start_at(estimate)  # Something to publish meanwhile.
            localizer.start_anywhere()
        return True


def is_far_off(grid: Grid, pose: Array, metres: float = _OFF_MAP_M) -> bool:
    cell, margin = grid.to_cells(pose[np.newaxis, :2])[0], metres / grid.resolution
    return bool((cell < -margin).any() or (cell > np.add(grid.cells.shape[::-1], margin)).any())
