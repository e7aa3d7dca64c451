"""Steps of a drive, each as the odometry and as the map measured it."""

from __future__ import annotations

from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.base.state import State
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import SPACING
from mcl_localizer.pipeline.base.findings import Finding
from mcl_localizer.pipeline.base.results import Result

# The tracked pose leans on the odometry, and would flatter it. So each scan is fitted again, with a prior too wide to
# matter. Where the scan says nothing, as along a corridor, the covariance stays that wide.
_PRIOR = gaussian.isotropic(0.15, 0.06)[np.newaxis]
_LEAST_FIT = 0.5
_UPSETS, _BREAKS = ("lost", "jump"), ("odometry_jump", "initial_pose", "map")
_JUMP = 0.25  # Metres or radians from one scan to the next, beyond the odometry's step and half as much again.


@dataclass(frozen=True)
class Steps:
    """Each array has a row for each step, and columns for forward, left and turn in the frame of its start."""

    odometry: Array
    path: Array
    start_variance: Array  # What the fit at each end claims to add to the step's variance.
    end_variance: Array
    follows: Array  # Whether a step starts where the one before it ended.
    upsets: int = 0  # How often a tracked robot was lost, or had to be put right by a jump.
    cell: float = 0.05  # The map's, in metres.

    @property
    def errors(self) -> Array:
        return np.column_stack([(self.odometry - self.path)[:, :2], se2.wrap(self.odometry[:, 2] - self.path[:, 2])])


class Outcome(NamedTuple):
    """How a replay went, as far as that can be told without the truth."""

    tracked: float
    fit: float
    jumps: int

    def __str__(self) -> str:
        return f"{self.tracked:.1%} tracked, mean fit {self.fit:.3f}, {self.jumps} jump{'s' * (self.jumps != 1)}"


class StepCollector:
    """Cuts a replay into steps of the size at which the localizer applies alpha1 to alpha5."""

    def __init__(self) -> None:
        self._rows = array("d")
        self._last: tuple[Array, gaussian.Estimate] | None = None
        self._follows = False
        self._upsets = self._jumps = self._results = self._tracked = 0
        self._fits, self._upset = 0.0, False
        self._before: tuple[Array, Array] | None = None  # The last result's odometry and pose.

    def add_finding(self, finding: Finding) -> None:
        if finding.code in _UPSETS + _BREAKS:
            self._upset |= finding.code in _UPSETS
            self._interrupt()

    def _interrupt(self) -> None:
        """The step under way says nothing."""
        self._last, self._follows = None, False

    def add(self, result: Result, model: LaserModel | None) -> None:
        self._note(result)
        if result.state is not State.TRACKING or result.odom_to_base is None:  # Or the scans stand in for the wheels.
            self._interrupt()
            return
        if model is None or result.pose is None or result.odometry is None or not isinstance(result.observation, Scan):
            return
        if self._last is not None and max(se2.separation(self._last[1].pose, result.pose)) < SPACING:
            return
        aligned = model.align(result.pose[np.newaxis], _PRIOR, result.observation)
        if aligned is None or aligned.fit[0] < _LEAST_FIT:
            self._interrupt()
            return
        end = gaussian.Estimate(aligned.poses[0], aligned.covariances[0])
        if self._last is not None:
            odometry, start = self._last
            step = se2.between(start.pose, end.pose)
            cos, sin = np.cos(start.pose[2]), np.sin(start.pose[2])
            of_end = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            of_start = of_end + np.outer((-step[1], step[0], 0), (0, 0, 1))
            self._rows.extend((*se2.between(odometry, result.odometry), *step))
            self._rows.extend(np.diag(of_start @ start.covariance @ of_start.T))
            self._rows.extend((*np.diag(of_end @ end.covariance @ of_end.T), self._follows))
            self._follows = True
        self._last = result.odometry, end

    def _note(self, result: Result) -> None:
        """Count how the run goes. Not every jump is large enough to be reported."""
        self._results, self._fits = self._results + 1, self._fits + result.fit
        if result.pose is not None and result.odometry is not None and result.odom_to_base is not None:
            (odometry, pose), self._before = self._before or (None, None), (result.odometry, result.pose)
            if self._tracked and pose is not None and odometry is not None:
                step = se2.between(odometry, result.odometry)
                if max(se2.separation(se2.compose(pose, step), result.pose)) > _JUMP + 0.5 * np.abs(step).max():
                    self._jumps, self._upset = self._jumps + 1, True
                    self._interrupt()
        self._upsets += self._upset and self._tracked > 0
        self._tracked, self._upset = self._tracked + (result.state is State.TRACKING), False

    def outcome(self) -> Outcome:
        return Outcome(self._tracked / max(self._results, 1), self._fits / max(self._results, 1), self._jumps)

    def steps(self, cell: float = 0.05) -> Steps:
        rows = np.array(self._rows).reshape(-1, 13)
        return Steps(rows[:, 0:3], rows[:, 3:6], rows[:, 6:9], rows[:, 9:12], rows[:, 12] > 0, self._upsets, cell)
