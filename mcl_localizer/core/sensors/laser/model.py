"""The base of the laser models: scan-to-map matching, fit scores and search. Subclasses supply the likelihood."""

from __future__ import annotations

import numpy as np

from mcl_localizer.core.base.settings import LaserSettings
from mcl_localizer.core.maps.distance import DistanceMap
from mcl_localizer.core.maps.grid import Grid
from mcl_localizer.core.numerics.gaussian import Estimate, isotropic
from mcl_localizer.core.numerics.se2 import Array
from mcl_localizer.core.sensors.base import Alignment, Region, SensorModel
from mcl_localizer.core.sensors.laser import rating, refinement
from mcl_localizer.core.sensors.laser.scan import Scan
from mcl_localizer.core.sensors.laser.search import SearchLattice
from mcl_localizer.core.sensors.laser.surfels import weighted_points
from mcl_localizer.errors import LocalizerError

_MIN_BEAMS = 8  # Chosen: fewer fit anywhere, so they neither correct the pose nor confirm it.
_COVER_RANGE_M = 0.6  # Chosen: a laser with no farther echo is covered, and its cover would fit any corner.
# Chosen: matching and search need the distance map this far out, whatever the likelihood uses.
_MIN_DISTANCE_CAP_M = 1.0
_LOCAL_SEARCH_MIN_FIT = 0.85  # Chosen: the fit that a local search's result must reach.
_LOCAL_SEARCH_MIN_GAIN = 0.25  # Chosen: by how much it must exceed the fit at the current pose.
_LOCAL_SEARCH_PRIOR = isotropic(0.15, 0.03)  # Chosen: standard deviations of each starting pose, in metres and radians.
# Chosen: a local search starts from the current pose, and from eight poses on a circle of 0.6 m around it.
_START_OFFSETS = np.array(
    [(0.0, 0.0, 0.0)] + [(0.6 * np.cos(a), 0.6 * np.sin(a), 0.0) for a in np.arange(8) * np.pi / 4]
)


class LaserModel(SensorModel[Scan]):
    refines = True
    chance = 0.6  # Chosen.
    readings_per_patch = 1.75  # Chosen.

    def __init__(self, grid: Grid, settings: LaserSettings | None = None) -> None:
        if problem := grid.problem():
            raise LocalizerError(problem)
        self._settings = settings or LaserSettings()
        self._distance_map = DistanceMap(
            grid, max(self._settings.laser_likelihood_max_dist, _MIN_DISTANCE_CAP_M), hollow=True
        )
        self._lattice = SearchLattice(self._distance_map, self._settings.threads)
        self._prepare()

    def _prepare(self) -> None:
        """Build the tables that the subclass's likelihood needs."""

    def evidence(self, observation: Scan) -> float:
        return 0.0 if observation.reach < _COVER_RANGE_M else min(1.0, len(observation.points) / 20)

    def align(self, poses: Array, covariances: Array, observation: Scan, conflict: float = 1.0) -> Alignment | None:
        if not self.pins(observation):
            return None
        return refinement.align(self._distance_map, poses, covariances, observation, conflict)

    def refine(self, prior: Estimate, observation: Scan, conflict: float = 1.0) -> Estimate:
        return refinement.refine(self._distance_map, prior, observation, conflict) if self.pins(observation) else prior

    def rate(self, place: Estimate, observation: Scan) -> tuple[float, float] | None:
        if not self.pins(observation):
            return None
        beams = np.ascontiguousarray(observation.features[:, observation.surfels.shape[1] :])
        (fit,), (conflict,), _ = rating.fit_scores(
            self._distance_map, beams, observation.origin, place.pose[np.newaxis]
        ).tolist()
        return fit, conflict

    def compare(self, first: Array, second: Array, observation: Scan) -> float:
        return rating.log_odds(self._distance_map, observation.surfels, observation.origin, np.array([first, second]))

    def local_search(self, pose: Array, observation: Scan) -> Estimate | None:
        covariances = np.broadcast_to(_LOCAL_SEARCH_PRIOR, (len(_START_OFFSETS), 3, 3))
        aligned = refinement.align(self._distance_map, pose + _START_OFFSETS, covariances, observation, 1.0)
        best = int(aligned.fit.argmax())
        if aligned.fit[best] < max(_LOCAL_SEARCH_MIN_FIT, aligned.fit[0] + _LOCAL_SEARCH_MIN_GAIN):
            return None
        return Estimate(aligned.poses[best], aligned.covariances[best])

    def agreement(self, poses: Array, covariances: Array, observation: Scan) -> tuple[Array, Array, Array]:
        return refinement.agreement(self._distance_map, poses, covariances, observation.surfels, observation.origin)

    def seen(self, observation: Scan) -> Array:
        return weighted_points(observation.surfels)

    def pins(self, observation: Scan) -> bool:
        return len(observation.points) >= _MIN_BEAMS and observation.reach >= _COVER_RANGE_M

    def search(self, observation: Scan, rng: np.random.Generator, near: Region = None) -> Array:
        return self._lattice.search(observation, near) if self.pins(observation) else np.empty((0, 3))
