"""Selects pairs of scans that make a laser's timing observable: those taken at different yaw rates."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.messages.rigid import Transform, planar_projection
from mcl_localizer.pipeline.adapters.timing import Timing

_WINDOW_SCANS = 6  # Chosen.
_MIN_SPACING_S = 0.18  # Chosen: between the scans in the window.
_MIN_YAW_RATE_CHANGE_RAD_PER_S = 0.25  # Chosen: between the two scans of a pair.
_MAX_MOUNT_TURN_RAD = 0.01  # Chosen: a panning mount adds rotation that the wheel odometry does not measure.

Project = Callable[[int, Timing], Scan]  # Returns one scan, de-skewed with this timing to the base frame at a stamp.


class StoredScan(NamedTuple):
    stamp: int  # Nanoseconds.
    yaw: float  # Of the base in the odometry frame, in radians.
    yaw_rate: float  # Since the previous stored scan, in rad/s.
    mount_yaw: float  # Of the laser in the base frame, in radians.
    project: Project


class ScanWindow:
    """About the last second of one laser's scans, thinned out in time."""

    def __init__(self) -> None:
        self._scans: deque[StoredScan] = deque(maxlen=_WINDOW_SCANS)

    def clear(self) -> None:
        self._scans.clear()

    def add(
        self, stamp: int, odometry: Array, mount: Transform, project: Project
    ) -> tuple[StoredScan, StoredScan] | None:
        """Add a scan. Return a new pair of scans, the older first, if their yaw rates differ enough."""
        scans = self._scans
        seconds = (stamp - scans[-1].stamp) / 1e9 if scans else math.inf
        if 0 <= seconds < _MIN_SPACING_S:
            return None
        (ahead, _, _), (left, _, _) = planar_projection(mount).tolist()
        yaw = float(odometry[2])
        mount_yaw = math.atan2(left, ahead)
        if not 0 < seconds < 1 or abs(math.remainder(mount_yaw - scans[0].mount_yaw, math.tau)) > _MAX_MOUNT_TURN_RAD:
            scans.clear()
        yaw_rate = se2.wrap(yaw - scans[-1].yaw) / seconds if scans else 0.0
        scans.append(StoredScan(stamp, yaw, yaw_rate, mount_yaw, project))
        if len(scans) < _WINDOW_SCANS:
            return None
        second = scans[-2]  # The newest scan whose whole sweep the odometry covers.
        for first in (scans[-4], scans[-5]):
            if abs(first.yaw_rate - second.yaw_rate) > _MIN_YAW_RATE_CHANGE_RAD_PER_S:
                return first, second
        return None

    def yaw_span(self, reference: StoredScan) -> float:
        """Return the range of headings in the window, in radians, unwrapped around that of `reference`."""
        return np.ptp([math.remainder(scan.yaw - reference.yaw, math.tau) for scan in self._scans])
