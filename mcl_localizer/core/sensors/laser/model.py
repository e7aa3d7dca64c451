"""What the laser models share: settings, the map, refinement and search. They differ only in how they weigh."""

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
from mcl_localizer.core.sensors.laser.search import Lattice
from mcl_localizer.core.sensors.laser.surfels import by_detail
from mcl_localizer.errors import LocalizerError

_FEWEST_BEAMS = 8  # Fewer fit anywhere, so they neither move the pose nor vouch for it.
_COVERED = 0.6  # Metres. A laser that sees no further is covered, and its cover would fit any corner.
_SHORTEST_CAP = 1.0  # Metres. Refinement and search need this much, whatever the weights use.
_PERFECT, _BETTER = 0.85, 0.25  # The fit that a place beside the pose needs, and its lead.
_SLID = isotropic(0.15, 0.03)  # How well each start on this ring round the pose is known.
_RING = np.array([(0.0, 0.0, 0.0)] + [(0.6 * np.cos(a), 0.6 * np.sin(a), 0.0) for a in np.arange(8) * np.pi / 4])


class LaserModel(SensorModel[Scan]):
    refines = True
    chance, readings_per_patch = 0.6, 1.75

    def __init__(self, grid: Grid, settings: LaserSettings | None = None) -> None:
        if problem := grid.problem():
            raise LocalizerError(problem)
        self._settings = settings or LaserSettings()
        self._walls = DistanceMap(grid, max(self._settings.laser_likelihood_max_dist, _SHORTEST_CAP), hollow=True)
        self._lattice = Lattice(self._walls, self._settings.threads)
        self._prepare()

    def _prepare(self) -> None:
        """Build whatever the weights need."""

    def evidence(self, observation: Scan) -> float:
        return 0.0 if observation.reach < _COVERED else min(1.0, len(observation.points) / 20)

    def align(self, poses: Array, covariances: Array, observation: Scan, conflict: float = 1.0) -> Alignment | None:
        if not self.pins(observation):
            return None
        return refinement.align(self._walls, poses, covariances, observation, conflict)

    def refine(self, prior: Estimate, observation: Scan, conflict: float = 1.0) -> Estimate:
        return refinement.refine(self._walls, prior, observation, conflict) if self.pins(observation) else prior

    def rate(self, place: Estimate, observation: Scan) -> tuple[float, float] | None:
        if not self.pins(observation):
            return None
        beams = np.ascontiguousarray(observation.features[:, observation.surfels.shape[1] :])
        (fit,), (conflict,), _ = rating.rate(self._walls, beams, observation.origin, place.pose[np.newaxis]).tolist()
        return fit, conflict

    def compare(self, first: Array, second: Array, observation: Scan) -> float:
        return rating.compare(self._walls, observation.surfels, observation.origin, np.array([first, second]))

    def local_search(self, pose: Array, observation: Scan) -> Estimate | None:
        covariances = np.broadcast_to(_SLID, (len(_RING), 3, 3))
        aligned = refinement.align(self._walls, pose + _RING, covariances, observation, 1.0)
        best = int(aligned.fit.argmax())
        if aligned.fit[best] < max(_PERFECT, aligned.fit[0] + _BETTER):
            return None
        return Estimate(aligned.poses[best], aligned.covariances[best])

    def agreement(self, poses: Array, covariances: Array, observation: Scan) -> tuple[Array, Array, Array]:
        return refinement.agreement(self._walls, poses, covariances, observation.surfels, observation.origin)

    def seen(self, observation: Scan) -> Array:
        return by_detail(observation.surfels)

    def pins(self, observation: Scan) -> bool:
        return len(observation.points) >= _FEWEST_BEAMS and observation.reach >= _COVERED

    def search(self, observation: Scan, rng: np.random.Generator, near: Region = None) -> Array:
        return self._lattice.search(observation, near) if self.pins(observation) else np.empty((0, 3))
