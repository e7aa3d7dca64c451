"""Global localization without a laser's search: when to spread the filter over the map, and with what prior."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics import gaussian, se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.posterior.place_posterior import PlacePosterior
from mcl_localizer.core.sensors.reading import Reading

_RETRY_FACTOR = 4.0  # A spread has failed after this many times the log weight that a search would need. Chosen.
_RECOVERED_PROBABILITY = 0.9  # Of the published pose, from which on a new loss gets a new spread. Chosen.
_NEARBY = gaussian.isotropic(0.4, 0.25)  # Covariance of the particles that stay near the pose. Chosen.
_ANY_HEADING = gaussian.isotropic(0.7, 3.0)  # Of those that stay near its position. Chosen.
_PROPOSAL_COVARIANCE = gaussian.isotropic(0.03, 0.015)  # Around each pose that the sensor proposes. Chosen.
_NEARBY_PROPOSAL_ODDS = 300  # Against a distant one: bad odometry is commoner than a kidnapping. Chosen.


class GlobalReinitializer:
    """Without an `rng`, the sensors are not asked to propose poses."""

    def __init__(self, rng: np.random.Generator | None) -> None:
        self.area: Grid | None = None
        self._rng = rng
        self.reset()

    def reset(self) -> None:
        self._has_spread = False  # Since the pose was last probable.

    def area_if_due(self, reading: Reading, posterior: PlacePosterior, may_jump: bool) -> Grid | None:
        """Return the area to spread over, once the pose is likelier wrong than right, or if the last spread failed."""
        self._has_spread = self._has_spread and posterior.summary.probability < _RECOVERED_PROBABILITY
        needed = posterior.total_log_weight + (_RETRY_FACTOR - 1) * posterior.log_place_count
        failed = posterior.unseen_log_weight_bound > needed
        lost = bool(posterior.history) and posterior.summary.on_map_probability < 0.5 and may_jump
        if not (posterior.search_requested or (lost and (failed or not self._has_spread))):
            return None
        if not reading.sensor.evidence(reading.observation):
            return None
        self._has_spread = True
        return self.area

    def prior(self, reading: Reading, pose: Estimate | None, probability: float) -> list[Estimate]:
        """Return the places that a spread favours: the pose, which may yet be right, and the sensor's proposals."""
        places, share = [], 0.0
        if pose is not None:
            share = min(max(probability, 0.1), 0.99)
            places.append(Estimate(pose.pose, pose.covariance + _NEARBY, 0.7 * share))
            places.append(Estimate(pose.pose, pose.covariance + _ANY_HEADING, 0.3 * share))
        poses = None if self._rng is None else reading.sensor.propose(reading.observation, self._rng)
        if poses is None or not len(poses):
            return places
        shares = np.ones(len(poses))
        if pose is not None:
            metres, radians = se2.separation(poses, pose.pose)
            shares += _NEARBY_PROPOSAL_ODDS * np.exp(-(metres**2) - radians**2)
        shares *= 0.8 * (1 - share) / shares.sum()
        return places + [Estimate(each, _PROPOSAL_COVARIANCE, part) for each, part in zip(poses, shares, strict=True)]
