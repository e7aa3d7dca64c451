"""The particle filter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcl_localizer.core.base.settings import FilterSettings
from mcl_localizer.core.maps.grid import FREE, Grid
from mcl_localizer.core.motion.base import MotionModel
from mcl_localizer.core.numerics import se2
from mcl_localizer.core.numerics.gaussian import Estimate
from mcl_localizer.core.numerics.se2 import Array, PoseLike
from mcl_localizer.core.numerics.vector_math import columns, normals
from mcl_localizer.core.particles import resampling, scattered
from mcl_localizer.core.particles.clusters import summarize
from mcl_localizer.core.sensors.base import SensorModel
from mcl_localizer.errors import LocalizerError

_DENSITY = 500  # Particles a square metre in a spread.
_SPRAWL = 1.0  # A variance of position.
_ALONE = 0.9998  # The share at which a place has no rival left.
_PER_BIN = 40  # Until they have gathered: enough that chance does not decide between places.


class ParticleFilter:
    """Weighted poses. It knows nothing of motion or sensors but their two interfaces."""

    _poses: Array
    _weights: Array
    _anywhere: bool  # The particles were spread, and have not gathered yet.
    _since_resampling: int

    def __init__(self, rng: np.random.Generator, settings: FilterSettings | None = None, grid: Grid | None = None):
        self.settings = settings or FilterSettings()
        self.grid = grid  # Where random poses are drawn.
        self._rng = rng
        self._restart(np.empty((0, 3)), anywhere=False)

    def start(self, places: Sequence[Estimate]) -> None:
        """Draw the particles from Gaussians, each according to its share."""
        self._restart(self._draw(places, self.settings.max_particles), anywhere=False)

    def _draw(self, places: Sequence[Estimate], count: int) -> Array:
        owner = resampling.low_variance(np.array([place.share for place in places], dtype=float), count, self._rng)
        variances, axes = np.linalg.eigh(np.array([place.covariance for place in places], dtype=float))
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, np.newaxis, :]
        poses = np.array([place.pose for place in places], dtype=float)[owner]
        poses += np.einsum("nij,jn->ni", roots[owner], normals(self._rng, count))
        poses[:, 2] = se2.wrap(poses[:, 2])
        return poses

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Draw particles from the `likely` places by their shares, and the rest from all of free space."""
        self.grid, settings = grid, self.settings
        count = max(min(round(_DENSITY * grid.free_area), settings.spread_particles), settings.max_particles)
        drawn = min(round(count * sum(place.share for place in likely)), count)
        poses = grid.sample_free(count - drawn, self._rng)
        self._restart(np.concatenate([self._draw(likely, drawn), poses]) if drawn else poses, anywhere=True)

    def update(self, motion: MotionModel, step: PoseLike, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Move, weigh, estimate and, if it is due, resample."""
        if not len(self._poses):
            raise LocalizerError("the filter has no particles yet; call start() or spread() first")
        self._poses = motion.sample(self._poses, step, self._rng)
        if self._anywhere:
            self._redraw_strays()
        log_likelihoods = np.ascontiguousarray(sensor.log_likelihood(self._poses, observation), dtype=float)
        self._note_likelihood(resampling.reweigh(self._weights, log_likelihoods))
        estimate, bins = summarize(self._poses, self._weights)
        self._anywhere = self._anywhere and not (estimate.is_compact() and estimate.share > _ALONE)
        if self._anywhere and estimate.covariance[:2, :2].trace() > _SPRAWL:
            estimate = scattered.at_peak(estimate, self._poses, self._weights)
        self._since_resampling += 1
        if self._since_resampling >= self.settings.resample_interval and self._needs_resampling():
            self._resample(bins)
        return estimate

    def cloud(self) -> tuple[Array, Array]:
        """Return (n, 3) poses and their weights, which the next update may overwrite."""
        return self._poses, self._weights

    def _restart(self, poses: Array, anywhere: bool) -> None:
        self._replace(columns(poses).T)
        self._anywhere = anywhere
        self._slow = self._fast = 0.0

    def _replace(self, poses: Array) -> None:
        self._poses = poses
        self._weights = np.full(len(poses), 1 / max(len(poses), 1))
        self._since_resampling = 0

    def _redraw_strays(self) -> None:
        # Only while the place is unknown: a tracked robot may well drive where the map is wrong or blank.
        assert self.grid is not None
        strays = np.flatnonzero(self.grid.state_at(self._poses[:, :2]) != FREE)
        if len(strays):
            self._poses[strays] = self.grid.sample_free(len(strays), self._rng)
            self._weights[strays] = (
                self._weights.min()
            )  # A random pose has not earned the weight of the one it replaces.
            self._weights /= self._weights.sum()

    def _note_likelihood(self, log_mean: float) -> None:
        """Keep the two running averages of Augmented MCL (Probabilistic Robotics, section 8.3.5)."""
        mean = math.exp(min(log_mean, 500))
        if self._slow == 0:
            self._slow = self._fast = mean
        self._slow += self.settings.recovery_alpha_slow * (mean - self._slow)
        self._fast += self.settings.recovery_alpha_fast * (mean - self._fast)

    def _random_share(self) -> float:
        active = self.settings.recovery_alpha_fast > 0 and self.grid is not None
        return max(0.0, 1 - self._fast / self._slow) if active and self._slow > 0 else 0.0

    def _needs_resampling(self) -> bool:
        count, settings = len(self._weights), self.settings
        return (
            resampling.effective_size(self._weights) <= settings.resample_threshold * count * (1 + 1e-9)
            or not (self._anywhere or settings.min_particles <= count <= settings.max_particles)
            or self._random_share() > settings.resample_threshold
        )

    def _resample(self, bins: int) -> None:
        settings = self.settings
        wanted = resampling.kld_size(bins, settings.pf_err, settings.pf_z)
        share = self._random_share()
        if self._anywhere or share > 0:
            wanted = settings.max_particles
        count = min(max(wanted, settings.min_particles), settings.max_particles)
        if self._anywhere:
            count = max(count, min(max(_PER_BIN * bins, 5 * count), len(self._weights)))
        weights = scattered.evened(self._poses, self._weights) if self._anywhere else self._weights
        chosen = resampling.RESAMPLERS[settings.resampler](weights, count, self._rng)
        self._replace(resampling.take(columns(self._poses), chosen).T)
        if share > 0 and self.grid is not None:
            fresh = np.flatnonzero(self._rng.random(count) < share)
            self._poses[fresh] = self.grid.sample_free(len(fresh), self._rng)
            self._slow = self._fast = 0.0  # Or the random poses' own poor fit would call for ever more of them.
