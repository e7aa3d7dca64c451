"""Steps of a drive, each as the odometry and as the map measured it."""

from __future__ import annotations

from array import array
from dataclasses import dataclass

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.state import State
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.findings import Finding
from mcl_localizer.pipeline.results import Result

# The tracked pose leans on the odometry, and would flatter it. So each scan is fitted again, with a prior too wide to
# matter. Where the scan says nothing, as along a corridor, the covariance stays that wide.
_PRIOR = gaussian.isotropic(0.15, 0.06)[np.newaxis]
_LEAST_FIT = 0.5
_UPSETS, _BREAKS = ("lost", "jump"), ("odometry_jump", "initial_pose", "map")
_LENGTHS, _TURNS = (0.15, 1.0), (0.1, 0.8)  # Shorter steps drown in the path's own noise.


@dataclass(frozen=True)
class Steps:
    """Each array has a row for each step, and columns for forward, left and turn in the frame of its start."""

    odometry: Array
    path: Array
    start_variance: Array  # What the fit at each end claims to add to the step's variance.
    end_variance: Array
    follows: Array  # Whether a step starts where the one before it ended.
    upsets: int = 0  # How often a tracked robot was lost, or had to be put right by a jump.

    @property
    def errors(self) -> Array:
        return np.column_stack([(self.odometry - self.path)[:, :2], se2.wrap(self.odometry[:, 2] - self.path[:, 2])])


class StepCollector:
    """Cuts a replay into steps of the size between filter updates, for which alpha1 to alpha5 hold."""

    def __init__(self, parameters: Parameters) -> None:
        self._length = float(np.clip(parameters.update_min_d, *_LENGTHS))
        self._turn = float(np.clip(parameters.update_min_a, *_TURNS))
        self._rows = array("d")
        self._last: tuple[Array, gaussian.Estimate] | None = None
        self._follows = False
        self._upsets = 0

    def add_finding(self, finding: Finding) -> None:
        if finding.code in _UPSETS + _BREAKS:
            self._upsets += finding.code in _UPSETS and len(self._rows) > 0
            self._interrupt()

    def _interrupt(self) -> None:
        """The step under way says nothing."""
        self._last, self._follows = None, False

    def add(self, result: Result, model: LaserModel | None) -> None:
        if result.state is not State.TRACKING:
            self._interrupt()
            return
        if model is None or result.pose is None or result.odometry is None or not isinstance(result.observation, Scan):
            return
        if self._last is not None:
            metres, radians = se2.separation(self._last[1].pose, result.pose)
            if metres < self._length and radians < self._turn:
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

    def steps(self) -> Steps:
        rows = np.array(self._rows).reshape(-1, 13)
        return Steps(rows[:, 0:3], rows[:, 3:6], rows[:, 6:9], rows[:, 9:12], rows[:, 12] > 0, self._upsets)
