"""The base of the laser models: scan-to-map matching, fit scores and search. Subclasses supply the likelihood."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial

import numpy as np

from mcl_localizer.core.base.settings import LaserSettings
from mcl_localizer.core.maps.distance import DistanceMap
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.maps.mask import Mask
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Alignment, Region, SensorModel
from mcl_localizer.core.sensors.laser import masking, rating, refinement
from mcl_localizer.core.sensors.laser.refinement import MIN_BEAMS, unmasked_columns
from mcl_localizer.core.sensors.laser.reflectors import ReflectorMap, with_sightings
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.search import SearchLattice
from mcl_localizer.core.sensors.laser.surfels import weighted_points
from mcl_localizer.errors import LocalizerError

_COVER_RANGE_M = 0.6  # Chosen: a laser with no farther echo is covered, and its cover would fit any corner.
# Chosen: matching and search need the distance map this far out, whatever the likelihood uses.
_MIN_DISTANCE_CAP_M = 1.0
_ALL_MASKED = [0.0, 0.0, 1.0]  # The fit, conflict and unmapped share of a scan that ends wholly in the mask.
_LOCAL_SEARCH_MIN_FIT = 0.85  # Chosen: the fit that a local search's result must reach.
_LOCAL_SEARCH_MIN_GAIN = 0.25  # Chosen: by how much it must exceed the fit at the current pose.
_LOCAL_SEARCH_PRIOR = isotropic(0.15, 0.03)  # Chosen: standard deviations of each starting pose, in metres and radians.
# Chosen: a local search starts from the current pose, also turned, and from eight poses on a circle of 0.6 m around it.
_START_OFFSETS = np.array(
    [(0.0, 0.0, turn) for turn in (0.0, -0.2, 0.2)]
    + [(0.6 * np.cos(a), 0.6 * np.sin(a), 0.0) for a in np.arange(8) * np.pi / 4]
)


class LaserModel(SensorModel[Scan]):
    """A beam that ends in the `mask` is missing data, and what the map has there stops no beam.

    With `reflectors`, a scan's sightings count together with its walls. Listed reflectors are trusted in the mask too.
    """

    refines = True
    chance = 0.6  # Chosen.
    readings_per_patch = 1.75  # Chosen.

    def __init__(
        self,
        grid: Grid,
        settings: LaserSettings | None = None,
        mask: Mask | None = None,
        reflectors: ReflectorMap | None = None,
    ) -> None:
        self._reflectors = reflectors
        self._mask = mask = None if mask is None or mask.is_empty else mask
        if problem := grid.problem():
            raise LocalizerError(problem)
        self.grid = grid if mask is None else mask.cleared(grid)  # What is trusted of the map.
        self._settings = settings or LaserSettings()
        self._distance_map = DistanceMap(
            self.grid, max(self._settings.laser_likelihood_max_dist, _MIN_DISTANCE_CAP_M), hollow=True
        )
        self._lattice = SearchLattice(self._distance_map, self._settings.threads, mask)
        self._prepare()

    def _prepare(self) -> None:
        """Build the tables that the subclass's likelihood needs."""

    @abstractmethod
    def _weigh(self, poses: Array, observation: Scan) -> Array:
        """Return each pose's log-likelihood by the map."""

    def log_likelihood(self, poses: Array, observation: Scan) -> Array:
        logs = self._weigh(poses, observation)
        if self._reflectors is not None and len(observation.reflectors):
            logs += self._reflectors.log_likelihood(poses, observation.reflectors)
        return logs

    def _usable(self, poses: Array, points: Array) -> Array:
        """Return those of the (n, 2) points that can weigh these poses."""
        return points if self._mask is None else masking.usable_points(self._mask, poses, points)

    def evidence(self, observation: Scan) -> float:
        return 0.0 if observation.reach < _COVER_RANGE_M else min(1.0, len(observation.points) / 20)

    def align(self, poses: Array, covariances: Array, observation: Scan, conflict: float = 1.0) -> Alignment | None:
        if not self.pins(observation):
            return None
        poses, covariances, _ = self._refine_all(poses, covariances, observation.features, observation, conflict)
        if self._mask is None:
            scores = rating.fit_scores(self._distance_map, _beams(observation), observation.origin, poses)
        else:
            scores = np.reshape([self._fit(pose, observation) or _ALL_MASKED for pose in poses], (-1, 3)).T
        return Alignment(poses, covariances, scores[0], scores[1], scores[2])

    def _refine_all(
        self, poses: Array, covariances: Array, features: Array, scan: Scan, conflict: float = 1.0
    ) -> tuple[Array, Array, Array | None]:
        """Return the poses, their covariances and, if there are sightings, which are matched at each."""
        poses, covariances = refinement.refine_all(
            self._distance_map, self._mask, poses, covariances, features, conflict
        )
        if self._reflectors is None or not len(scan.reflectors):
            return poses, covariances, None
        return poses, covariances, self._reflectors.correct(poses, covariances, scan.reflectors)

    def refine(self, prior: Estimate, observation: Scan, conflict: float = 1.0) -> Estimate:
        if not self.pins(observation):
            return prior
        refined = refinement.refine(self._distance_map, self._mask, prior, observation.features, conflict)
        if self._reflectors is not None and len(observation.reflectors):
            self._reflectors.correct(refined.pose[np.newaxis], refined.covariance[np.newaxis], observation.reflectors)
        return refined

    def rate(self, place: Estimate, observation: Scan) -> list[float] | None:
        return self._fit(place.pose, observation) if self.pins(observation) else None

    def _fit(self, pose: Array, scan: Scan) -> list[float] | None:
        """Return fit, conflict and unmapped at one pose, unless the mask leaves too few beams."""
        beams, poses = _beams(scan), pose[np.newaxis]
        if self._mask is not None:
            beams = unmasked_columns(beams, self._mask.hides(poses, beams)[0])
            if beams.shape[1] < MIN_BEAMS:
                return None
        return rating.fit_scores(self._distance_map, beams, scan.origin, poses)[:, 0].tolist()

    def compare(self, first: Array, second: Array, observation: Scan) -> float:
        poses, surfels = np.array([first, second]), observation.surfels
        if self._mask is not None:  # Both poses answer for the same surfels.
            surfels = unmasked_columns(surfels, np.logical_or(*self._mask.hides(poses, surfels)))
        log_odds = rating.log_odds(self._distance_map, surfels, observation.origin, poses)
        if self._reflectors is not None and len(observation.reflectors):
            at_first, at_second = self._reflectors.log_likelihood(poses, observation.reflectors).tolist()
            log_odds += at_second - at_first
        return log_odds

    def local_search(self, pose: Array, observation: Scan) -> Estimate | None:
        covariances = np.broadcast_to(_LOCAL_SEARCH_PRIOR, (len(_START_OFFSETS), 3, 3))
        if (aligned := self.align(pose + _START_OFFSETS, covariances, observation)) is None:
            return None
        shares = self.observed_shares(aligned.poses, observation)
        best = int((aligned.fit if shares is None else aligned.fit * shares).argmax())
        if aligned.fit[best] < max(_LOCAL_SEARCH_MIN_FIT, aligned.fit[0] + _LOCAL_SEARCH_MIN_GAIN):
            return None
        return Estimate(aligned.poses[best], aligned.covariances[best])

    def agreement(self, poses: Array, covariances: Array, observation: Scan) -> tuple[Array, Array, Array]:
        return self._agreement(poses, covariances, observation.surfels, observation)

    def _agreement(self, poses: Array, covariances: Array, surfels: Array, scan: Scan) -> tuple[Array, Array, Array]:
        poses, covariances, matched = self._refine_all(poses, covariances, surfels, scan)
        scores, mask = rating.surfel_agreement(self._distance_map, surfels, scan.origin, poses), self._mask
        hidden = np.zeros(scores.shape, np.bool_) if mask is None else mask.hides(poses, surfels)
        means = masking.unmasked_means(scores, hidden, self.chance)
        if matched is not None:
            counted = np.ones_like(matched) if mask is None else matched | ~mask.hides(poses, scan.reflectors.T)
            means = with_sightings(means, scan.surfels.shape[1], matched, counted)
        return poses, covariances, means

    def observed_shares(self, poses: Array, observation: Scan) -> Array | None:
        if (mask := self._mask) is None:
            return None
        return masking.unmasked_shares(mask.table, mask.frame, np.ascontiguousarray(poses), observation.surfels)

    def seen(self, observation: Scan) -> Array:
        return weighted_points(observation.surfels)

    def pins(self, observation: Scan) -> bool:
        return len(observation.points) >= MIN_BEAMS and observation.reach >= _COVER_RANGE_M

    def search(self, observation: Scan, rng: np.random.Generator, near: Region = None) -> Array:
        if not self.pins(observation):
            return np.empty((0, 3))
        proposed = np.empty((0, 3))
        if self._reflectors is not None and len(observation.reflectors) > 1:
            proposed = self._reflectors.propose(observation.reflectors)
        return self._lattice.search(observation, near, partial(self._rank, observation), proposed)

    def _rank(self, scan: Scan, poses: Array, covariances: Array, surfels: Array) -> tuple[Array, Array]:
        """Refine a search's poses. Return them, and their agreement with masked surfels counted as chance."""
        poses, _, agreements = self._agreement(poses, covariances, surfels, scan)
        shares = self.observed_shares(poses, scan)
        return poses, agreements if shares is None else self.chance + shares * (agreements - self.chance)


def _beams(scan: Scan) -> Array:
    """Return the features that are evenly spaced by angle."""
    return scan.features[:, scan.surfels.shape[1] :].copy()
