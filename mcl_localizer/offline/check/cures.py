"""Changes to a replay's parameters, scans or map, and the test of whether one is an improvement."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.laser.model import LaserModel
from mcl_localizer.messages.conversions import frame_name
from mcl_localizer.offline.bags.records import INITIAL_POSE, MAP, MASK, SCAN, Record
from mcl_localizer.offline.check.run import Run
from mcl_localizer.offline.replay.outcome import Outcome
from mcl_localizer.offline.replay.setup import Setup
from mcl_localizer.pipeline.base.findings import Finding

_FIT_TIE = 0.02  # Chosen: the mean fit varies by this much between seeds.
_TRACKING_TIE = 0.05  # Chosen: the same for the share of tracking.
_DECISIVE_FIT_GAIN = 0.1  # Chosen: outweighs the other figures, since a pose that fits so much worse was wrong.
_MISMATCH_GAIN = 0.25  # Chosen: the share by which the mismatch with the odometry must fall to count.
_START_COVARIANCE = gaussian.isotropic(0.2, 0.1)[np.newaxis]  # Chosen: of a user's initial pose.


class Figures(NamedTuple):
    tracking: float
    fit: float
    odometry_mismatch: float
    jumps: int

    @classmethod
    def of(cls, outcome: Outcome) -> Figures:
        return cls(outcome.tracking, outcome.fit or 0.0, outcome.odometry_mismatch, len(outcome.jumps))


@dataclass(frozen=True)
class Cure:
    finding: Finding  # With the cure, for when that is proved.
    unproved: Finding | None  # What holds otherwise.
    min_fit_gain: float
    min_fit: float = -1.0  # That the replay with it must reach.
    parameters: Mapping[str, Any] = field(default_factory=dict)
    increment: tuple[tuple[str, str], float] | None = None  # A laser's topic and frame, and a factor for its angles.
    resolution: float | None = None
    mirrors_map: bool = False

    @property
    def changes_map(self) -> bool:
        return self.resolution is not None or self.mirrors_map

    def applied(self, run: Run) -> Setup:
        """Return the setup of a run, with this cure."""
        setup = replace(run.setup, parameters=replace(run.setup.parameters, **self.parameters))
        if self.increment:
            setup = replace(setup, edits=(*setup.edits, partial(_with_angles_scaled, *self.increment)))
        return self._with_map_changed(setup, run) if self.changes_map else setup

    def _with_map_changed(self, setup: Setup, run: Run) -> Setup:
        old = run.pipeline.maps.grid
        assert old is not None
        grid = Grid(old.cells[::-1] if self.mirrors_map else old.cells, self.resolution or old.resolution, old.origin)
        parameters = replace(setup.parameters, set_initial_pose=False)
        setup = replace(setup, parameters=parameters, grid=grid, start=None, ignored_types=(MAP, MASK, INITIAL_POSE))
        setup = replace(setup, feature_maps=setup.feature_maps._replace(mask=None))  # It was drawn on the old map.
        if run.given_start is None:
            return setup
        # The user either picked the start on the faulty map, or knew it on the true one.
        x, y, yaw = se2.between(old.origin, run.given_start)
        if self.mirrors_map:
            y, yaw = len(old.cells) * old.resolution - y, -yaw
        ratio = grid.resolution / old.resolution
        starts = se2.compose(old.origin, (x * ratio, y * ratio, yaw)), run.given_start
        model = setup.replay().pipeline.maps.laser
        return replace(setup, start=max(starts, key=partial(_fit_from, model, run)))

    def improves(self, before: Figures, after: Figures) -> bool:
        if after.fit < self.min_fit:
            return False
        gain = after.fit - before.fit
        if gain < _DECISIVE_FIT_GAIN and (
            gain < -_FIT_TIE or after.tracking < before.tracking - _TRACKING_TIE or after.jumps > before.jumps
        ):
            return False
        if not self.parameters:  # Only the walls can speak for another map, or another shape of the scans.
            return gain >= self.min_fit_gain
        return (
            gain >= self.min_fit_gain
            or after.tracking > before.tracking + _TRACKING_TIE
            or after.odometry_mismatch < (1 - _MISMATCH_GAIN) * before.odometry_mismatch
        )


class Proof(NamedTuple):
    cure: Cure
    before: Figures
    after: Figures
    is_joint: bool  # The replay had other cures as well.

    @property
    def finding(self) -> Finding:
        before, after = self.before, self.after
        digits = 2 if abs(after.fit - before.fit) > 0.01 else 3
        figures = [
            f"the fit goes from {before.fit:.{digits}f} to {after.fit:.{digits}f}",
            f"tracking from {before.tracking:.0%} to {after.tracking:.0%}",
        ]
        if after.odometry_mismatch < (1 - _MISMATCH_GAIN) * before.odometry_mismatch:
            figures.append(
                f"the mismatch with the odometry from {before.odometry_mismatch:.0%} to {after.odometry_mismatch:.0%}"
            )
        if before.jumps or after.jumps:
            figures.append(f"jumps from {before.jumps} to {after.jumps}")
        sentence = f"In a replay with that{' and the other cures' * self.is_joint}, {', '.join(figures)}."
        return self.cure.finding._replace(message=f"{self.cure.finding.message} {sentence}")


def _fit_from(model: LaserModel | None, run: Run, start: Array) -> float:
    """Return how well the first scans fit, when the odometry carries them on from a start pose."""
    segment = next((samples.segments[0] for samples in run.lasers.values() if samples.segments), [])
    fit = 0.0
    for frame in segment:
        pose = se2.compose(start, se2.between(segment[0].odometry, frame.odometry))
        if model is not None and (aligned := model.align(pose[np.newaxis], _START_COVARIANCE, frame.scan)):
            fit += float(aligned.fit[0])
    return fit


def _with_angles_scaled(source: tuple[str, str], factor: float, record: Record) -> Record:
    if record.type != SCAN or (record.topic, frame_name(record.message.header.frame_id)) != source:
        return record
    scan = copy.copy(record.message)
    scan.angle_increment *= factor
    # angle_min may be right, or wrong by the same factor. Most lasers sweep evenly about their x axis.
    half_sweep = scan.angle_increment * (len(scan.ranges) - 1) / 2
    scan.angle_min = min(scan.angle_min, factor * scan.angle_min, key=lambda first: abs(first + half_sweep))
    scan.angle_max = scan.angle_min + 2 * half_sweep
    return record._replace(message=scan)
