"""Decides when the filter is updated, and accumulates wheel odometry in between."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from mcl_localizer.core.base.thresholds import SAME_PLACE_DISTANCE, UNMODELLED_ERROR
from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.known import KnownNoise
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.odometry.step import Motion, Step
from mcl_localizer.core.sensors.reading import Reading

MIN_SPREAD = gaussian.isotropic(0.02, 0.01)  # Covariance added to a new cloud, so that particles differ. Chosen.
_PARKED_UPDATES = 10  # The most updates of a parked robot's wide cloud. Chosen.
_WIDE_SIGMA_M = 0.15  # Of such a cloud. Chosen.


class FilterScheduler:
    def __init__(self, belief: Belief) -> None:
        self.is_global = False  # The cloud covers several places or the whole map.
        self._belief = belief
        self._pending = Step.zero()  # Wheel odometry since the last update.
        self._parked_updates_left = 0
        self._estimate: Estimate | None = None  # The heaviest cluster, at the last update.
        self._sources_used: set[Hashable] | None = None  # Since the cloud was spread over the map, if it was.

    def reseed(self, places: Sequence[Estimate], area: Grid | None = None) -> None:
        """Draw a new cloud from these places. With an area, the share that they leave is uniform over it."""
        self._pending = Step.zero()
        self.is_global = area is not None or len(places) > 1
        self._sources_used = None if area is None else set()
        if area is None:
            self._belief.start([place._replace(covariance=place.covariance + MIN_SPREAD) for place in places])
            self._estimate = places[0]
        else:
            self._belief.spread(area, places)

    def reseed_unless_covered(self, place: Estimate, scan_reliability: float) -> None:
        """Keep a cloud that reaches the place, with its uncertainty. An unreliable scan's place may lie further off."""
        assert self._estimate is not None
        sigmas = math.sqrt(gaussian.mahalanobis(place.pose, self.pose, self._estimate.covariance + UNMODELLED_ERROR))
        if not self.is_global and sigmas > 1 + 3 * (1 - scan_reliability):
            self.reseed([place._replace(covariance=place.covariance + UNMODELLED_ERROR)])

    def check_convergence(self, filtered: Estimate, pose: Array) -> None:
        """End global localization, if the filter has converged on this pose."""
        same_place = gaussian.pose_distance(filtered.pose, pose) < SAME_PLACE_DISTANCE
        self.is_global = not (same_place and filtered.is_compact())

    @property
    def pose(self) -> Array:
        """The filter's last estimate, moved on by wheel odometry."""
        assert self._estimate is not None
        return gaussian.compose(self._estimate.pose, self._pending.move)

    def error_bound(self, pose: Array) -> float:
        """Return the metres from a pose to the cloud's mean, plus one standard deviation of the cloud."""
        assert self._estimate is not None
        sigma = math.sqrt(gaussian.max_position_variance(self._estimate.covariance))
        return gaussian.pose_distance(self.pose, pose) + sigma

    def update(self, reading: Reading, motion: Motion, uncertain: Estimate | None = None) -> Estimate | None:
        """Return the filter's estimate, if an update was due. `uncertain` is the pose, unless that is `tracking`."""
        self._pending.extend(motion.wheels)
        due = reading.update_due and (self.is_global or self._estimate is not None)
        if self._sources_used is not None and reading.source not in self._sources_used:  # Even a parked robot's.
            due = reading.sensor.evidence(reading.observation) > 0
            self._sources_used.update([reading.source] * due)
        if due:
            self._parked_updates_left = _PARKED_UPDATES
        elif not (uncertain is not None and motion.parked and reading.is_scan and self._take_parked_update(uncertain)):
            return None
        (move, noise), self._pending = self._pending, Step.zero()
        self._estimate = self._belief.update(KnownNoise(noise), move, reading.sensor, reading.observation)
        return self._estimate

    def _take_parked_update(self, pose: Estimate) -> bool:
        """One tempered update cannot narrow a wide cloud, and a robot that its lock has halted gets no other."""
        if gaussian.max_position_variance(self._pending.noise) > _WIDE_SIGMA_M**2:  # It drove without observations.
            self._parked_updates_left = _PARKED_UPDATES
        if self.is_global or self._estimate is None or not self._parked_updates_left:
            return False
        cloud = Estimate(*gaussian.predict(*self._estimate[:2], *self._pending))
        if gaussian.max_position_variance(cloud.covariance) < _WIDE_SIGMA_M**2:
            return False
        self._parked_updates_left -= 1
        if self._parked_updates_left == _PARKED_UPDATES // 2:  # Perhaps no particle is near enough to the pose.
            self._belief.start([cloud, Estimate(pose.pose, pose.covariance + MIN_SPREAD, 0.1)])
            self._pending = Step.zero()
        return True
