"""Gaussian pose hypotheses that are tracked side by side, each with a weight.

Particles alone cannot do this. Resampling removes one of two equally likely places by chance, and the other then looks
certain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.numerics.vector_math import wrapped
from mcl_localizer.core.posterior.emission import VALIDITY_PRIOR, forward_step, with_masked_imputed
from mcl_localizer.core.posterior.keyframes import Keyframe, SensorKind
from mcl_localizer.core.sensors.reading import Reading
from mcl_localizer.kernels.jit import kernel

MERGE_DISTANCE_M = 0.3  # Nearer hypotheses are merged. Chosen.
_PUBLISHED_MERGE_DISTANCE_M = 0.1  # The same for the published pose, where a small correction matters. Chosen.
_MERGE_RAD_PER_M = 0.6  # Turns those distances into angles. Chosen.
_MAX_HYPOTHESES = 300  # Chosen: bounds the time of an update.
_SEARCH_COVARIANCE = gaussian.isotropic(0.22, 0.04)  # Of a pose that a search returns. Chosen.
_DRIFT_RADIUS_M = 2.0  # By which a pose may slide along walls, beyond three standard deviations. Chosen.
_DRIFT_ANGLE_RAD = 1.0  # Chosen.
_NO_NOISE = np.zeros((3, 3))
_NONE_MISSING = np.empty(0)
_PUBLISHED_ROW = 0


class KeyframeRecord(NamedTuple):
    """A keyframe, and the log weights with which an unknown place could have entered the posterior just before it."""

    keyframe: Keyframe
    entry_log_weight: float  # Anywhere on the map.
    entry_near: Estimate | None  # Near the pose. Its `share` is the log weight at its centre.
    validity_prior: Array
    earlier_readings: float = 0.0  # The effective readings of all scans before it.


@dataclass
class PoseHypotheses:
    """Each array has a row for each hypothesis, at the moment when the dead-reckoning pose was `odometry`.

    In the posterior, one of them stands for the published pose.
    """

    odometry: Array
    poses: Array
    covariances: Array
    log_weights: Array  # Never normalized.
    validities: dict[SensorKind, Array] = field(default_factory=dict)  # The probability of each level of map validity.

    @classmethod
    def of(
        cls, odometry: Array, poses: Array, covariance: Array = _SEARCH_COVARIANCE, log_weight: float = -math.inf
    ) -> PoseHypotheses:
        count = len(poses)
        return cls(odometry, np.array(poses), np.tile(covariance, (count, 1, 1)), np.full(count, log_weight))

    def __len__(self) -> int:
        return len(self.poses)

    @property
    def published_row(self) -> int:
        return _PUBLISHED_ROW

    def only_published(self) -> PoseHypotheses:
        return self.select(np.arange(min(len(self), 1)))

    def with_published(self, row: int) -> PoseHypotheses:
        """Return the same hypotheses, with that of this row as the published one."""
        return self.select(np.array([row, *(other for other in range(len(self)) if other != row)]))

    def pruned(self, log_odds: float) -> PoseHypotheses:
        """Return the published hypothesis and, heaviest first, the others within these log odds of the best."""
        others = 1 + np.argsort(-self.log_weights[1:], kind="stable")
        others = others[self.log_weights[others] > self.log_weights.max() - log_odds]
        return self.select(np.concatenate([[_PUBLISHED_ROW], others])).merged()

    def limit_distant(self, log_odds: float) -> None:
        """Limit the weight of each hypothesis that the published pose cannot have drifted from."""
        radius = _DRIFT_RADIUS_M + 3 * math.sqrt(gaussian.max_position_variance(self.covariances[_PUBLISHED_ROW]))
        metres, radians = se2.separation(self.poses, self.poses[_PUBLISHED_ROW])
        limit = np.where(
            (metres > radius) | (radians > _DRIFT_ANGLE_RAD), self.log_weights[_PUBLISHED_ROW] + log_odds, np.inf
        )
        self.log_weights = np.minimum(self.log_weights, limit)

    def without_misfits(self, reading: Reading, min_fit: float) -> PoseHypotheses:
        """Return the published hypothesis, and those at which a scan could fit this well if nothing were missing."""
        sensor, scan = reading.sensor, reading.observation
        if len(self) < 2 or (aligned := sensor.align(self.poses, self.covariances, scan)) is None:
            return self
        shares = sensor.observed_shares(aligned.poses, scan)
        is_kept = (1 - aligned.fit - aligned.unmapped) * (1.0 if shares is None else shares) < 1 - min_fit
        is_kept[_PUBLISHED_ROW] = True
        return self.select(np.flatnonzero(is_kept))

    def select(self, rows: Array) -> PoseHypotheses:
        validities = {kind: validity[rows] for kind, validity in self.validities.items()}
        return PoseHypotheses(
            self.odometry, self.poses[rows], self.covariances[rows], self.log_weights[rows], validities
        )

    def joined(self, other: PoseHypotheses) -> PoseHypotheses:
        def validities(kind: SensorKind) -> Array:
            parts = [part.validities.get(kind, np.tile(VALIDITY_PRIOR, (len(part), 1))) for part in (self, other)]
            return np.concatenate(parts)

        return PoseHypotheses(
            self.odometry,
            np.concatenate([self.poses, other.poses]),
            np.concatenate([self.covariances, other.covariances]),
            np.concatenate([self.log_weights, other.log_weights]),
            {kind: validities(kind) for kind in {**self.validities, **other.validities}},
        )

    def merged(self) -> PoseHypotheses:
        """Return each place once, with the pose of its first row and its greatest weight."""
        return self.select(_merge(self.poses, self.log_weights))

    def move_to(self, odometry: Array, noise: Array = _NO_NOISE) -> None:
        step, self.odometry = gaussian.between(self.odometry, odometry), odometry
        self.poses, self.covariances = gaussian.predict(self.poses, self.covariances, step, noise)

    def refine(self, seen: Keyframe | Reading) -> Array | None:
        """Refine the poses against an observation that was made there. Return its agreement with the map at each."""
        if not len(self) or (rated := seen.sensor.agreement(self.poses, self.covariances, seen.observation)) is None:
            return None
        self.poses, self.covariances, agreements = rated
        return agreements

    def observed_shares(self, keyframe: Keyframe) -> Array | None:
        """Return the share of a keyframe's readings that is not missing data at each pose, unless none can be."""
        return keyframe.sensor.observed_shares(self.poses, keyframe.observation)

    def weigh(
        self,
        record: KeyframeRecord,
        agreements: Array,
        entry_log_weights: Array | None = None,
        shares: Array | None = None,
    ) -> None:
        """Take one step of the hidden Markov model. `shares` are from `observed_shares`."""
        keyframe = record.keyframe
        if shares is not None and len(self) > 1:
            agreements, shares = with_masked_imputed(agreements, shares, keyframe.sensor.chance)
        if (validities := self.validities.get(keyframe.kind)) is None:
            validities = self.validities[keyframe.kind] = np.tile(record.validity_prior, (len(self), 1))
        # A tag may have been moved, so it only chooses among places where the scans fit.
        if keyframe.has_recent_scan and not keyframe.sensor.refines:
            for (model, _), others in self.validities.items():
                agreements = agreements * (1 - others[:, 0] * model.refines)
        entry = self.log_weights if entry_log_weights is None else entry_log_weights
        terms = keyframe.effective_readings, keyframe.sensor.chance, keyframe.kidnap_probability
        shares = _NONE_MISSING if shares is None else shares
        forward_step(self.log_weights, validities, agreements, entry, record.validity_prior, *terms, shares)


@kernel
def _merge(poses: Array, log_weights: Array) -> Array:
    kept, count = np.empty(min(len(poses), _MAX_HYPOTHESES), np.int64), 0
    for i in range(len(poses)):
        for j in kept[:count]:
            metres = _PUBLISHED_MERGE_DISTANCE_M if j == _PUBLISHED_ROW else MERGE_DISTANCE_M
            close = (poses[i, 0] - poses[j, 0]) ** 2 + (poses[i, 1] - poses[j, 1]) ** 2 < metres**2
            if close and abs(wrapped(poses[i, 2] - poses[j, 2])) < _MERGE_RAD_PER_M * metres:
                log_weights[j] = max(log_weights[j], log_weights[i])
                break
        else:
            kept[count], count = i, count + 1
            if count == _MAX_HYPOTHESES:
                break
    return kept[:count]
