"""Runs the filter: by the wheels alone, and whenever the robot has moved enough."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from mcl_localizer.core.filters.base import Belief
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.motion.known import KnownNoise
from mcl_localizer.core.numerics import gaussian
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.reading import SAME_PLACE, SLIDE, Motion, Reading, Step

LEAST_SPREAD = gaussian.isotropic(0.02, 0.01)  # Or particles would be stacked on one pose until the robot moves.
_RETRIES, _WIDE = 10, 0.15  # Updates more for a halted robot, while its cloud is so many metres wide.


class FilterScheduler:
    def __init__(self, belief: Belief) -> None:
        self.exploring = False  # It is looking for the robot, and not following one place.
        self._belief, self._since, self._retries = belief, Step.none(), 0
        self._place: Estimate | None = None  # The heaviest, at the last update.
        self._heard: set[Hashable] | None = None  # The sources that have updated it, while it is freshly spread.

    def gather(self, places: Sequence[Estimate]) -> None:
        """Put the filter on these places."""
        self._belief.start([place._replace(covariance=place.covariance + LEAST_SPREAD) for place in places])
        self._since, self.exploring, self._heard, self._place = Step.none(), len(places) > 1, None, places[0]

    def cover(self, place: Estimate, trust: float) -> None:
        """Start again from a place, unless the cloud reaches it. A new cloud would hide the doubt that this one has."""
        assert self._place is not None
        deviations = math.sqrt(gaussian.mahalanobis(place.pose, self.pose, self._place.covariance + SLIDE))
        if not self.exploring and deviations > 1 + 3 * (1 - trust):
            self.gather([place._replace(covariance=place.covariance + SLIDE)])

    def spread(self, grid: Grid, likely: Sequence[Estimate]) -> None:
        self._belief.spread(grid, likely)
        self._since, self.exploring, self._heard = Step.none(), True, set()

    def settle(self, filtered: Estimate, pose: Array) -> None:
        """Stop exploring, if the filter has gathered at this pose."""
        self.exploring = not (gaussian.pose_distance(filtered.pose, pose) < SAME_PLACE and filtered.is_compact())

    @property
    def pose(self) -> Array:
        """Where the filter would be now, if it were moved."""
        assert self._place is not None
        return gaussian.compose(self._place.pose, self._since.move)

    def reach(self, pose: Array) -> float:
        """Return how far from a pose the cloud puts the robot: its mean's distance, and a standard deviation more."""
        assert self._place is not None
        return gaussian.pose_distance(self.pose, pose) + math.sqrt(
            gaussian.max_position_variance(self._place.covariance)
        )

    def update(self, reading: Reading, motion: Motion, doubted: Estimate | None = None) -> Estimate | None:
        """Return the filter's estimate, if it was due. The robot may be halted for as long as its pose is `doubted`."""
        self._since.extend(motion.wheels)
        due = reading.update and (self.exploring or self._place is not None)
        if self._heard is not None and reading.source not in self._heard:  # It counts even if the robot is parked.
            due = reading.sensor.evidence(reading.observation) > 0
            self._heard.update([reading.source] * due)
        if due:
            self._retries = _RETRIES
        if not (due or (doubted is not None and motion.parked and reading.is_scan and self._retry(doubted))):
            return None
        (move, noise), self._since = self._since, Step.none()
        self._place = self._belief.update(KnownNoise(noise), move, reading.sensor, reading.observation)
        return self._place

    def _retry(self, pose: Estimate) -> bool:
        """One gentle update cannot gather a wide cloud, and a halted robot would never earn another."""
        if gaussian.max_position_variance(self._since.noise) > _WIDE**2:  # It was blind meanwhile.
            self._retries = _RETRIES
        if self.exploring or self._place is None or not self._retries:
            return False
        cloud = Estimate(*gaussian.predict(*self._place[:2], *self._since))
        if gaussian.max_position_variance(cloud.covariance) < _WIDE**2:
            return False
        self._retries -= 1
        if self._retries == _RETRIES // 2:  # Perhaps no particle is near enough to the pose to show that it fits.
            self._belief.start([cloud, Estimate(pose.pose, pose.covariance + LEAST_SPREAD, 0.1)])
            self._since = Step.none()
        return True
