"""The interface of a sensor model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array

Observation = TypeVar("Observation")
Region = tuple[float, float, float] | None  # x, y and radius, or the whole map.


class Alignment(NamedTuple):
    """Poses refined against one observation, and how well it agrees with the map at each.

    poses, covariances: of shape (n, 3) and (n, 3, 3), over x, y and yaw in metres and radians.
    fit: the share of readings that the map confirms, less those that it rules out: from -1 to 1.
    conflict: the share that it rules out, such as beams through walls. A crowd causes none.
    unmapped: the share about which it knows nothing.
    """

    poses: Array
    covariances: Array
    fit: Array
    conflict: Array
    unmapped: Array


class SensorModel(ABC, Generic[Observation]):
    """The filter needs only `log_likelihood`. The rest lets the localizer refine, compare and find poses."""

    refines = False  # Whether one observation constrains the pose well enough for `align` to move it.
    identifies = False  # Whether an observation names its place, as a tag does.
    chance = 0.5  # The share of readings that agree with the map at a wrong place that looks likely.
    readings_per_patch = 1.0  # The independent readings in each 0.4 m square that is seen for the first time.

    @abstractmethod
    def log_likelihood(self, poses: Array, observation: Observation) -> Array:
        """Return a log-likelihood for each of (n, 3) poses."""

    def align(self, poses: Array, covariances: Array, observation: Observation) -> Alignment | None:
        """Refine each pose, with its covariance as the prior, and rate the result. None: this says nothing of fit."""
        return None

    def refine(self, prior: Estimate, observation: Observation, conflict: float = 1.0) -> Estimate:
        """Private: `align` for one pose."""
        aligned = self.align(prior.pose[np.newaxis], prior.covariance[np.newaxis], observation)
        return prior if aligned is None else Estimate(aligned.poses[0], aligned.covariances[0], prior.share)

    def rate(self, place: Estimate, observation: Observation) -> Sequence[float] | None:
        """Private: the fit, the conflict and the unmapped share at one pose."""
        aligned = self.align(place.pose[np.newaxis], place.covariance[np.newaxis], observation)
        return None if aligned is None else [float(scores[0]) for scores in aligned[2:]]

    def compare(self, first: Array, second: Array, observation: Observation) -> float:
        """Private: the log odds that one observation gives the second pose against the first."""
        return 0.0

    def local_search(self, pose: Array, observation: Observation) -> Estimate | None:
        """Private: a pose near this one at which the observation fits far better, and nearly perfectly."""
        return None

    def agreement(
        self, poses: Array, covariances: Array, observation: Observation
    ) -> tuple[Array, Array, Array] | None:
        """Return the refined poses, their covariances, and the share of the readings that agrees at each."""
        if (aligned := self.align(poses, covariances, observation)) is None:
            return None
        return aligned.poses, aligned.covariances, aligned.fit + aligned.conflict + self.chance * aligned.unmapped

    def observed_shares(self, poses: Array, observation: Observation) -> Array | None:
        """Private: at each pose, the share of the readings that is not missing data. None is all, at every pose."""
        return None

    def evidence(self, observation: Observation) -> float:
        """Return one observation's weight in the average fit: 1 for a whole laser scan, less for a few readings."""
        return 1.0

    def seen(self, observation: Observation) -> Array:
        """Return rows of the x and y of what was observed, in the robot's frame, and of each one's weight."""
        return np.array([[0.0], [0.0], [1.0]])

    def pins(self, observation: Observation) -> bool:
        """Say whether this is a laser's scan, with enough beams to constrain the pose."""
        return False

    def search(self, observation: Observation, rng: np.random.Generator, near: Region = None) -> Array:
        """Return (n, 3) rough poses, within a region, from which `align` finds every place that fits.

        It is only asked of an observation that `pins`. With no such sensor, the filter is spread over the map.
        """
        return np.empty((0, 3))

    def propose(self, observation: Observation, rng: np.random.Generator) -> Array | None:
        """Return a few thousand (n, 3) poses drawn from the observation's likelihood, for a spread to favour."""
        return None
