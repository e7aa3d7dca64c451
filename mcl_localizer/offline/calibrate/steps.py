"""Steps of a drive, each as measured by the odometry and by matching scans to the map."""

from __future__ import annotations

from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.state import State
from mcl_localizer.core.base.thresholds import KEY_SCAN_DISTANCE
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

# The tracked pose depends on the odometry, and would understate its error. So each scan is matched again, with a weak
# prior. Where the scan does not constrain the pose, as along a corridor, the prior's covariance remains.
_WEAK_PRIOR = gaussian.isotropic(0.15, 0.06)[np.newaxis]  # Chosen: sigmas in m and rad.
_MIN_FIT = 0.5  # Chosen: a scan that fits the map worse ends no step.
_FAILURE_CODES = ("lost", "jump")  # Findings that mean tracking failed.
_DISCONTINUITY_CODES = ("odometry_jump", "initial_pose", "map")  # Findings that only invalidate the current step.
# Chosen: a correction between two scans is a jump if it exceeds this plus half the odometry's step.
_JUMP_M_OR_RAD = 0.25


@dataclass(frozen=True)
class Steps:
    """Each array has a row for each step, and columns for forward, left and turn in the frame of its start."""

    odometry: Array
    path: Array  # From scan matching.
    start_variance: Array  # What the scan match at each end adds to the step's variance, by its covariance.
    end_variance: Array
    follows: Array  # Whether a step starts where the one before it ended.
    tracking_failures: int = 0  # How often the pose was lost or jumped, once it had been tracked.
    cell: float = 0.05  # The map's resolution, in metres.

    @property
    def errors(self) -> Array:
        return np.column_stack([(self.odometry - self.path)[:, :2], se2.wrap(self.odometry[:, 2] - self.path[:, 2])])


class Outcome(NamedTuple):
    """How a replay went, by measures that need no ground truth."""

    tracked: float  # The share of results in the tracking state.
    fit: float  # The mean over all results.
    jumps: int

    def __str__(self) -> str:
        return f"{self.tracked:.1%} tracked, mean fit {self.fit:.3f}, {self.jumps} jump{'s' * (self.jumps != 1)}"


class StepCollector:
    """Cuts a replay into steps of the size at which the localizer applies alpha1 to alpha5."""

    def __init__(self) -> None:
        self._rows = array("d")
        self._last: tuple[Array, gaussian.Estimate] | None = None
        self._follows = False
        self._tracking_failures = self._jumps = self._results = self._tracked = 0
        self._fit_sum = 0.0
        self._failure_pending = False
        self._previous: tuple[Array, Array] | None = None  # The last result's odometry and pose.

    def add_finding(self, finding: Finding) -> None:
        if finding.code in _FAILURE_CODES + _DISCONTINUITY_CODES:
            self._failure_pending |= finding.code in _FAILURE_CODES
            self._interrupt()

    def _interrupt(self) -> None:
        """Discard the current step."""
        self._last = None
        self._follows = False

    def add(self, result: Result, model: LaserModel | None) -> None:
        self._count_outcome(result)
        at_right_place = result.state is State.TRACKING or result.error_bound_m is not None
        if not at_right_place or result.odom_to_base is None:  # The latter: no wheel odometry to calibrate.
            self._interrupt()
            return
        if model is None or result.pose is None or result.odometry is None or not isinstance(result.observation, Scan):
            return
        if self._last is not None and max(se2.separation(self._last[1].pose, result.pose)) < KEY_SCAN_DISTANCE:
            return
        aligned = model.align(result.pose[np.newaxis], _WEAK_PRIOR, result.observation)
        if aligned is None or aligned.fit[0] < _MIN_FIT:
            self._interrupt()
            return
        end = gaussian.Estimate(aligned.poses[0], aligned.covariances[0])
        if self._last is not None:
            odometry, start = self._last
            step = se2.between(start.pose, end.pose)
            cos, sin = np.cos(start.pose[2]), np.sin(start.pose[2])
            end_jacobian = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            start_jacobian = end_jacobian + np.outer((-step[1], step[0], 0), (0, 0, 1))
            self._rows.extend((*se2.between(odometry, result.odometry), *step))
            self._rows.extend(np.diag(start_jacobian @ start.covariance @ start_jacobian.T))
            self._rows.extend((*np.diag(end_jacobian @ end.covariance @ end_jacobian.T), self._follows))
            self._follows = True
        self._last = result.odometry, end

    def _count_outcome(self, result: Result) -> None:
        """Update the outcome's totals. Jumps are detected here too, since small ones give no finding."""
        self._results += 1
        self._fit_sum += result.fit
        if result.pose is not None and result.odometry is not None and result.odom_to_base is not None:
            odometry, pose = self._previous or (None, None)
            self._previous = (result.odometry, result.pose)
            if self._tracked and pose is not None and odometry is not None:
                step = se2.between(odometry, result.odometry)
                if (
                    max(se2.separation(se2.compose(pose, step), result.pose))
                    > _JUMP_M_OR_RAD + 0.5 * np.abs(step).max()
                ):
                    self._jumps += 1
                    self._failure_pending = True
                    self._interrupt()
        self._tracking_failures += self._failure_pending and self._tracked > 0
        self._tracked += result.state is State.TRACKING
        self._failure_pending = False

    def outcome(self) -> Outcome:
        return Outcome(self._tracked / max(self._results, 1), self._fit_sum / max(self._results, 1), self._jumps)

    def steps(self, cell: float = 0.05) -> Steps:
        rows = np.array(self._rows).reshape(-1, 13)
        return Steps(
            rows[:, 0:3], rows[:, 3:6], rows[:, 6:9], rows[:, 9:12], rows[:, 12] > 0, self._tracking_failures, cell
        )
