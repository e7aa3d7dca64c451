"""Finds rivals to the pose without a search, by spreading the filter over the map."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.sensors.reading import Reading

_PATIENCE = 4.0  # A spread filter may take this many times the evidence that a search would need.
_NEARBY, _ANY_HEADING = gaussian.isotropic(0.4, 0.25), gaussian.isotropic(0.7, 3.0)
_PROPOSED = gaussian.isotropic(0.03, 0.015)


class GlobalReinitializer:
    """Without an `rng`, the sensors are not asked to propose poses."""

    def __init__(self, rng: np.random.Generator | None) -> None:
        self.area: Grid | None = None
        self._rng = rng
        self.reset()

    def reset(self) -> None:
        self._tried = False  # Since the pose was last sure.

    def due(self, reading: Reading, hypotheses: PlacePosterior, may_move: bool) -> Grid | None:
        """Return the area to spread over, once the pose is likelier wrong than right, or if the last spread failed."""
        self._tried = self._tried and hypotheses.verdict.confidence < 0.9
        failed = hypotheses.unfound > hypotheses.total + (_PATIENCE - 1) * hypotheses.log_count
        lost = bool(hypotheses.history) and hypotheses.verdict.known < 0.5 and may_move
        if not (hypotheses.awaits_search or (lost and (failed or not self._tried))):
            return None
        if not reading.sensor.evidence(reading.observation):
            return None
        self._tried = True
        return self.area

    def likely(self, reading: Reading, pose: Estimate | None, confidence: float) -> list[Estimate]:
        """Return where a spread should lean to: the pose, since the alarm may be false, and the sensor's proposals."""
        likely, share = [], 0.0
        if pose is not None:
            share = min(max(confidence, 0.1), 0.99)
            likely.append(Estimate(pose.pose, pose.covariance + _NEARBY, 0.7 * share))
            likely.append(Estimate(pose.pose, pose.covariance + _ANY_HEADING, 0.3 * share))
        poses = None if self._rng is None else reading.sensor.propose(reading.observation, self._rng)
        if poses is None or not len(poses):
            return likely
        shares = np.ones(len(poses))
        if likely:  # Bad odometry is commoner than being carried.
            metres, radians = se2.separation(poses, likely[0].pose)
            shares += 300 * np.exp(-(metres**2) - radians**2)
        shares *= 0.8 * (1 - share) / shares.sum()
        return likely + [Estimate(pose, _PROPOSED, share) for pose, share in zip(poses, shares, strict=True)]
