"""From stamped observations to results: when to start, when to update the filter, and what to publish.

The node, replay and the library's `Localizer` all come through here.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from mcl_localizer.core.base.state import State
from mcl_localizer.core.localizer import Localizer
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.core.sensors.laser.blocked import BlockedLaserDetector
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.messages.rigid import Transform
from mcl_localizer.parameters import Parameters
from mcl_localizer.pipeline.base.findings import LASER_BLIND, Throttle
from mcl_localizer.pipeline.base.results import Result
from mcl_localizer.pipeline.estimation import models
from mcl_localizer.pipeline.estimation.initial_pose import InitialPoseHandler, Start, is_far_off
from mcl_localizer.pipeline.estimation.safety import FRESH_SECONDS
from mcl_localizer.pipeline.tf.frames import is_plausible

_MOST_SOURCES = 1000
_ANY = "any source"

OdometryAt = Callable[[int], Array | None]


class Estimator:
    def __init__(self, parameters: Parameters, report: Throttle, executor: Executor | None) -> None:
        rng = np.random.default_rng(parameters.random_seed if parameters.random_seed >= 0 else None)
        self._filter = models.belief(parameters, rng)
        search = parameters.filter_type == "particle"  # The grid finds the robot by itself.
        self._localizer = Localizer(self._filter, models.motion_model(parameters), rng, report, executor, search)
        self._report, self._starts = report, InitialPoseHandler(report)
        self._last: tuple[int, Array | None] | None = None  # Stamp and odometry of the last observation used.
        self._begun = self._announce = self._has_updated = self._wants_search = False
        self._deferred_start: Callable[[Array], bool] | None = None
        self._updated_at: dict[Hashable, Array] = {}  # The odometry at each source's last update.
        self._seen_at = -math.inf  # The clock when an observation was last of use.
        self._of_use = False  # Whether the last one was.
        self._area: Grid | None = None
        self._sights: defaultdict[Hashable, BlockedLaserDetector] = defaultdict(BlockedLaserDetector)
        self.is_blind = False  # Whether the last scan saw none of the walls that it should have.
        self.set_parameters(parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        self._parameters = self._filter.settings = parameters
        self._localizer.configure(
            models.motion_model(parameters),
            parameters.recovery_enabled,
            parameters.scan_odometry,
            parameters.learn_odometry,
        )

    def expect_area(self) -> None:
        """Note that a new map has come. `set_area` follows once it is ready."""
        self._starts.follow_map()

    def set_area(self, grid: Grid) -> None:
        self._area = self._filter.grid = grid
        self._localizer.set_map(grid)
        self.request_update()

    def request_update(self) -> None:
        self._updated_at.clear()
        self._localizer.look_again()

    def start(self, start: Start) -> None:
        """Start from a pose at the next observation."""
        self._starts.hold(start)

    def offer_start(self, start: Start) -> bool:
        """As `start`, unless the sender only repeats itself. Say whether the pose is news."""
        if is_news := not self._starts.is_repeat(start, self._localizer):
            self._starts.hold(start)
        self.request_update()  # The sender may be waiting for a pose.
        return is_news

    def relocalize(self) -> None:
        """Search the whole map from the next observation on."""
        self._starts.cancel()
        self._wants_search = True

    def _start_anywhere(self) -> None:
        self._begun, self._wants_search = True, False
        self._localizer.start_anywhere()
        self.request_update()

    def forget_odometry(self) -> None:
        """Take the next observation as made where the last one was, and forget what was learnt from the old ones."""
        self._last = None
        self._localizer.reset()

    def change_odometry(self, odometry_at: OdometryAt | None) -> None:
        """Go on with odometry that need not share the old one's origin. `odometry_at` gives its past, if it has one."""
        if self._last is not None:
            self._last = self._last[0], None if odometry_at is None else odometry_at(self._last[0])

    @property
    def has_observed(self) -> bool:
        return self._last is not None

    @property
    def dead_reckoning(self) -> Array:
        """The pose by wheels and scans, without the map. It never jumps."""
        return self._localizer.odometry

    def cloud(self) -> tuple[Array, Array]:
        return self._filter.cloud()

    def waiting_for(self) -> str | None:
        """Say what must come, besides observations, before a pose is announced."""
        if self._localizer.state is State.UNLOCALIZED:
            return "a search of the map" if self._begun else "an initial pose"
        return None if self._announce else "an initial pose, or for the robot to move: no place fits beyond doubt"

    def skip(self, stamp: int, odometry_at: OdometryAt) -> None:
        """Pass over an observation for which there is no map yet."""
        self._starts.coast(stamp, odometry_at)

    def begin(self, area: Grid, odometry: Array, odometry_at: OdometryAt, map_is_changing: bool = False) -> None:
        """Start from a pose that is pending or, the first time, from none. Call it before `observe`."""
        if self._wants_search:
            self._start_anywhere()
        if self._begun and self._starts.pending is None:
            return
        start = partial(self._take_start, area, odometry_at, map_is_changing)
        if self._starts.pending is not None and self._has_updated:
            self._deferred_start = start
        else:
            start(odometry)

    def _take_start(self, area: Grid, odometry_at: OdometryAt, map_is_changing: bool, odometry: Array) -> bool:
        """Say whether a pose was taken."""
        if (start := self._starts.pending) is not None:
            self._starts.place(self._localizer, odometry_at, odometry)
            if map_is_changing:
                return False
            if self._starts.apply(self._localizer, area):
                self._begun, self._announce = True, self._announce or start.vouched
                self.request_update()
                return True
        if not self._begun and self._parameters.start_without_pose:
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
    ) -> float | None:
        """Take in an observation, which is None for silence. Return the milliseconds of a filter update, if any."""
        start, self._deferred_start, self._has_updated = self._deferred_start, None, True
        update_ms = self._update(stamp, odometry, sensor, observation, source, pace)
        # A new pose is for this moment. The step that led here, which only the scans may have seen, must not move it.
        if start is not None and start(self.dead_reckoning if odometry is None else odometry):
            return self._update(stamp, odometry, sensor, observation, source, pace)
        return update_ms

    def _update(
        self,
        stamp: int,
        odometry: Array | None,
        sensor: SensorModel[Any],
        observation: Any,
        source: Hashable,
        pace: float,
    ) -> float | None:
        last_stamp, last_odometry = self._last or (stamp, odometry)
        self._last, seconds = (stamp, odometry), (stamp - last_stamp) / 1e9
        step, plausible = None, True
        if odometry is not None and last_odometry is not None:
            step = gaussian.between(last_odometry, odometry)
            plausible = is_plausible(step, seconds, odometry)
        pins = sensor.pins(observation)
        if isinstance(observation, Scan):
            self.is_blind = self._misses_walls(observation, pins, source)
        self._of_use = pins or (odometry is not None and not (isinstance(observation, Scan) and self.is_blind))
        if self._of_use:
            self._seen_at = self._report.clock
        place = self._localizer.odometry if odometry is None else odometry
        if observation is None:  # The filter must still follow the path, since noise depends on its shape.
            due = self._is_due(_ANY, place, 1.0)
        elif due := sensor.evidence(observation) > 0 and self._is_due(source, place, pace):
            self._updated_at[_ANY] = place
        started = time.perf_counter()
        updated = self._localizer.update(Reading(step, sensor, observation, source, due, seconds, plausible))
        update_ms = (time.perf_counter() - started) * 1e3 if updated else None
        self._announce = self._announce or self._localizer.state is State.TRACKING
        return update_ms

    def _misses_walls(self, scan: Scan, pins: bool, source: Hashable) -> bool:
        """Say whether the laser is dead or covered. In an open hall it sees nothing either, and the wheels serve."""
        if len(self._sights) > _MOST_SOURCES:
            self._sights.clear()
        sight = self._sights[source]
        if pins or sight.has_echoes(scan):
            sight.note(scan)
            return False
        if (estimate := self._localizer.estimate()) is None or self._area is None:
            return False
        # Beyond its edge, the map cannot say that there is nothing to see.
        return is_far_off(self._area, estimate.pose, 0.0) or sight.should_see(scan, self._area, estimate.pose)

    def _is_due(self, source: Hashable, odometry: Array, pace: float) -> bool:
        """Say whether the robot has moved enough since this sensor's last update, and if so count from here."""
        if (last := self._updated_at.get(source)) is not None:
            (metres, radians), parameters = gaussian.separation(last, odometry), self._parameters
            if metres < pace * parameters.update_min_d and radians < pace * parameters.update_min_a:
                return False
        elif len(self._updated_at) > _MOST_SOURCES:
            self._updated_at.clear()
        self._updated_at[source] = odometry
        return True

    def result(
        self,
        stamp: int,
        update_ms: float | None = None,
        odometry: Array | None = None,
        observation: Any = None,
        odom_to_base: Transform | None = None,
    ) -> Result:
        localizer, pending = self._localizer, self._starts.pending
        pose, covariance, _ = localizer.estimate() or (None, None, None)
        state, confidence = localizer.state, localizer.confidence
        if pose is None and pending is not None and pending.vouched:
            pose, covariance, _ = pending.estimate
        elif pose is not None and self._report.clock - self._seen_at > FRESH_SECONDS:
            state, confidence = State.LOST, 0.0
            if self.is_blind:
                self._report(LASER_BLIND)
        particles = len(self._filter.cloud()[1])
        health, inputs = (state, localizer.fit, confidence), (odometry, observation, odom_to_base)
        of_use = self._of_use and observation is not None
        return Result(stamp, *health, pose, covariance, particles, update_ms, self._announce, *inputs, of_use=of_use)
