"""From stamped observations to results: starts the core, and turns each observation into a reading for it.

The node, replay and the library's `Localizer` all come through here.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mcl_localizer.core.base.state import State
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.null import NullSensorModel
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.clock import DriveClock
from mcl_localizer.pipeline.base.findings import LASER_BLIND, LASER_FROZEN, Report
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation import models
from mcl_localizer.pipeline.estimation.initial_pose import InitialPose, InitialPoseHandler
from mcl_localizer.pipeline.estimation.input_health import FRESH_NS, is_on_time
from mcl_localizer.pipeline.estimation.observability import Observability
from mcl_localizer.pipeline.estimation.update_policy import UpdatePolicy
from mcl_localizer.pipeline.tf.frames import is_plausible

_NULL_SENSOR = NullSensorModel()
_UNKNOWN_INTERVAL_NS = 10**8  # Chosen: a usual scan period.

OdometryAt = Callable[[int], Array | None]  # The odometry's pose at a stamp, if that is known.


class Estimator:
    def __init__(self, parameters: Parameters, report: Report, clock: DriveClock, executor: Executor | None) -> None:
        rng = np.random.default_rng(parameters.random_seed if parameters.random_seed >= 0 else None)
        self._filter = models.belief(parameters, rng)
        search = parameters.filter_type == "particle"  # The grid filter finds the robot by itself.
        self._localizer = Localizer(self._filter, models.motion_model(parameters), rng, report, executor, search)
        self._report = report
        self._initial_poses = InitialPoseHandler(report, clock)
        self._update_policy = UpdatePolicy(parameters)
        self._observability = Observability(clock)
        self._last: tuple[int, Array | None] | None = None  # Stamp and odometry of the last observation used.
        self._unknown_interval = 0  # Nanoseconds that stand for the time since an observation that was forgotten.
        self._resumed_at = 0  # The stamp of the first odometry since then.
        self._started = False
        self._publishable = False  # There has been an initial pose, or the state has been tracking.
        self._has_updated = False
        self._search_requested = False
        self._deferred_start: Callable[[Array], bool] | None = None
        self.set_parameters(parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        self._parameters = self._filter.settings = self._update_policy.parameters = parameters
        self._localizer.configure(
            models.motion_model(parameters),
            parameters.recovery_enabled,
            parameters.scan_odometry,
            parameters.learn_odometry,
            parameters.tracking_tolerance,
        )

    def expect_area(self) -> None:
        """Note that a new map has come. `set_area` follows once it is ready."""
        self._initial_poses.note_new_map()

    def set_area(self, grid: Grid) -> None:
        self._localizer.set_map(grid)
        self.set_trusted_area(grid)

    def set_trusted_area(self, grid: Grid) -> None:
        """Take the same area as a mask leaves it."""
        if grid is not self._observability.area:
            self._observability.area = self._filter.grid = grid
            self._localizer.set_free_space(grid)
            self.request_update()

    def request_update(self) -> None:
        self._update_policy.force_next()
        self._localizer.force_keyframe()

    def start(self, start: InitialPose) -> None:
        """Start from a pose at the next observation."""
        self._initial_poses.hold(start)

    def offer_start(self, start: InitialPose) -> bool:
        """As `start`, unless the sender only repeats itself. Say whether the pose is new."""
        if is_new := not self._initial_poses.is_repeat(start, self._localizer):
            self._initial_poses.hold(start)
        self.request_update()  # The sender may be waiting for a pose.
        return is_new

    def relocalize(self) -> None:
        """Search the whole map from the next observation on."""
        self._initial_poses.cancel()
        self._search_requested = True

    def _start_anywhere(self) -> None:
        self._started, self._search_requested = True, False
        self._localizer.start_anywhere()
        self.request_update()

    def catch_up(self, stamp: int | None, odometry_at: OdometryAt) -> None:
        """Take the way that the wheels have measured while the observations paused, before it is forgotten."""
        self._initial_poses.catch_up(stamp, odometry_at)
        if self._last is None or stamp is None or stamp <= self._last[0] + FRESH_NS:
            return
        if (odometry := odometry_at(stamp)) is not None:
            self.observe(stamp, odometry, _NULL_SENSOR, None)

    def forget_odometry(self) -> None:
        """Take the step to the next observation as not measured, and discard the odometry's calibration."""
        self._unknown_interval = _UNKNOWN_INTERVAL_NS * self._has_updated
        self._last, self._resumed_at = None, 0
        self._localizer.forget_odometry()

    def change_odometry(self, odometry_at: OdometryAt | None) -> None:
        """Go on with odometry that need not share the old one's origin. `odometry_at` gives its past, if it has one."""
        if self._last is not None:
            self._last = self._last[0], None if odometry_at is None else odometry_at(self._last[0])

    @property
    def has_observed(self) -> bool:
        return self._last is not None

    @property
    def laser_is_blind(self) -> bool:
        return self._observability.laser_is_blind

    @property
    def laser_is_frozen(self) -> bool:
        return self._observability.laser_is_frozen

    @property
    def dead_reckoning(self) -> Array:
        """The pose by wheel and scan odometry, without the map. It never jumps."""
        return self._localizer.odometry

    @property
    def wheels_are_coarse(self) -> bool:
        return self._localizer.wheels_are_coarse

    def cloud(self) -> tuple[Array, Array]:
        return self._filter.cloud()

    def waiting_for(self) -> str | None:
        """Say what must come, besides observations, before a pose is published."""
        if self._localizer.state is State.UNLOCALIZED:
            return "a search of the map" if self._started else "an initial pose"
        return None if self._publishable else "an initial pose, or for the robot to move: no place fits beyond doubt"

    def skip(self, stamp: int, odometry_at: OdometryAt) -> None:
        """Pass over an observation for which there is no map yet."""
        self._initial_poses.advance(stamp, odometry_at)

    def follow_odometry(self, newest_stamp: Callable[[], int], odometry_at: OdometryAt) -> None:
        """Keep hold of the wheels' way while no observation comes: for a new pose, and after `forget_odometry`."""
        if self._initial_poses.pending is not None and (stamp := newest_stamp()):
            self._initial_poses.follow_odometry(stamp, odometry_at)
        if self._last is None and self._has_updated and (stamp := newest_stamp()):
            self._resumed_at = self._resumed_at or stamp
            if not is_on_time(self._resumed_at, stamp):
                first, self._resumed_at = self._resumed_at, 0
                if (odometry := odometry_at(first)) is not None:
                    self.observe(first, odometry, _NULL_SENSOR, None)

    def begin(self, area: Grid, odometry: Array, odometry_at: OdometryAt, map_is_changing: bool = False) -> None:
        """Start from a pose that is pending or, the first time, from none. Call it before `observe`."""
        if self._search_requested:
            self._start_anywhere()
        if self._started and self._initial_poses.pending is None:
            return
        start = partial(self._take_start, area, odometry_at, map_is_changing)
        if self._initial_poses.pending is not None and self._has_updated:
            self._deferred_start = start
            self._localizer.force_keyframe()  # So that no earlier motion is left to move the new pose.
        else:
            start(odometry)

    def _take_start(self, area: Grid, odometry_at: OdometryAt, map_is_changing: bool, odometry: Array) -> bool:
        """Say whether a pose was taken."""
        if (start := self._initial_poses.pending) is not None:
            self._initial_poses.anchor(self._localizer, odometry_at, odometry)
            if map_is_changing:
                return False
            if self._initial_poses.apply(self._localizer, area):
                self._started = True
                self._publishable |= start.publishable
                self.request_update()
                return True
        if not self._started and self._parameters.start_without_pose:
            self._start_anywhere()
        return False

    def observe(
        self,
        stamp: int,
        odometry: Array | None,
        sensor: SensorModel[Any],
        observation: Any,
        source: Hashable = None,
        pace: float = 1.0,
        fingerprint: Hashable = None,
    ) -> float | None:
        """Take in an observation, or None for odometry alone. Return the milliseconds of a filter update, if any.

        `fingerprint` is a hash of a scan's raw measurements. Without one, its points are compared.
        """
        start, self._deferred_start = self._deferred_start, None
        self._has_updated = True
        update_ms = self._update(
            self._reading(stamp, odometry, sensor, observation, source), odometry, pace, fingerprint
        )
        # A new pose is for this moment. The step that led here, which only the scans may have seen, must not move it.
        if start is not None and start(self.dead_reckoning if odometry is None else odometry):
            return self._update(
                self._reading(stamp, odometry, sensor, observation, source), odometry, pace, fingerprint
            )
        return update_ms

    def _reading(
        self, stamp: int, odometry: Array | None, sensor: SensorModel[Any], observation: Any, source: Hashable
    ) -> Reading:
        last_stamp, last_odometry = self._last or (
            stamp - self._unknown_interval,
            None if self._unknown_interval else odometry,
        )
        self._last, seconds = (stamp, odometry), (stamp - last_stamp) / 1e9
        step, plausible = None, True
        if odometry is not None and last_odometry is not None:
            step = gaussian.between(last_odometry, odometry)
            plausible = is_plausible(step, seconds, odometry)
        return Reading(step, sensor, observation, source, False, seconds, plausible)

    def _update(self, reading: Reading, odometry: Array | None, pace: float, fingerprint: Hashable) -> float | None:
        if not self._observability.update(reading, odometry, fingerprint, self._localizer):
            reading = replace(reading, sensor=_NULL_SENSOR, observation=None)
        pose = self._localizer.odometry if odometry is None else odometry
        if reading.observation is None:
            reading.update_due = self._update_policy.take_null_observation(pose)
        elif reading.sensor.evidence(reading.observation) > 0:
            reading.update_due = self._update_policy.take_observation(reading.source, pose, pace)
        started = time.perf_counter()
        updated = self._localizer.update(reading)
        update_ms = (time.perf_counter() - started) * 1e3 if updated else None
        self._publishable |= self._localizer.state is State.TRACKING
        return update_ms

    def result(
        self,
        stamp: int,
        update_ms: float | None = None,
        odometry: Array | None = None,
        observation: Any = None,
        odom_to_base: Transform | None = None,
    ) -> Result:
        observability, pending = self._observability, self._initial_poses.pending
        state, fit, confidence, estimate, error_bound_m = self._localizer.output(observability.is_recent)
        if estimate is not None and observability.laser_is_blind and not observability.is_recent:
            self._report(LASER_BLIND)
        if observability.laser_is_frozen:
            self._report(LASER_FROZEN)
        if estimate is None and pending is not None and pending.publishable:
            estimate = pending.estimate
        pose, covariance, _ = estimate or (None, None, None)
        return Result(
            stamp,
            state,
            fit,
            confidence,
            pose,
            covariance,
            len(self._filter.cloud()[1]),
            update_ms,
            self._publishable,
            odometry,
            observation,
            odom_to_base,
            informative=observability.is_informative and observation is not None,
            error_bound_m=error_bound_m,
        )
