"""Monte Carlo localization with KLD sampling and random injection (Probabilistic Robotics, section 8.3)."""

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

_GLOBAL_PARTICLES_PER_M2 = 500  # Chosen: density of a global initialization.
_DIFFUSE_VARIANCE_M2 = 1.0  # Chosen: above this var(x) + var(y), a cluster's mode is reported instead of its mean.
_CONVERGED_SHARE = 0.9998  # Chosen: global localization ends when one compact cluster has this share of the weight.
_GLOBAL_PARTICLES_PER_BIN = 40  # Chosen: until then, enough that sampling noise does not decide between hypotheses.


class ParticleFilter:
    """Weighted poses in the map frame. It uses motion and sensor models only through their interfaces."""

    _poses: Array
    _weights: Array
    _is_global: bool  # Global localization is in progress: the particles have not converged yet.
    _updates_since_resampling: int

    def __init__(self, rng: np.random.Generator, settings: FilterSettings | None = None, grid: Grid | None = None):
        self.settings = settings or FilterSettings()
        self.grid = grid  # Where random poses are drawn.
        self._rng = rng
        self._restart(np.empty((0, 3)), is_global=False)

    def start(self, places: Sequence[Estimate]) -> None:
        """Draw the particles from Gaussians, each according to its share."""
        self._restart(self._draw(places, self.settings.max_particles), is_global=False)

    def _draw(self, places: Sequence[Estimate], count: int) -> Array:
        component = resampling.low_variance(np.array([place.share for place in places], dtype=float), count, self._rng)
        variances, axes = np.linalg.eigh(np.array([place.covariance for place in places], dtype=float))
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, np.newaxis, :]
        poses = np.array([place.pose for place in places], dtype=float)[component]
        poses += np.einsum("nij,jn->ni", roots[component], normals(self._rng, count))
        poses[:, 2] = se2.wrap(poses[:, 2])
        return poses

    def spread(self, grid: Grid, likely: Sequence[Estimate] = ()) -> None:
        """Draw particles from the `likely` places by their shares, and the rest from all of free space."""
        self.grid, settings = grid, self.settings
        count = max(
            min(round(_GLOBAL_PARTICLES_PER_M2 * grid.free_area), settings.spread_particles), settings.max_particles
        )
        drawn = min(round(count * sum(place.share for place in likely)), count)
        poses = grid.sample_free(count - drawn, self._rng)
        self._restart(np.concatenate([self._draw(likely, drawn), poses]) if drawn else poses, is_global=True)

    def update(self, motion: MotionModel, step: PoseLike, sensor: SensorModel[Any], observation: Any) -> Estimate:
        """Sample the motion, weigh by the observation, and resample if that is due. Return the heaviest cluster."""
        if not len(self._poses):
            raise LocalizerError("the filter has no particles yet; call start() or spread() first")
        self._poses = motion.sample(self._poses, step, self._rng)
        if self._is_global:
            self._redraw_outside_free_space()
        log_likelihoods = np.ascontiguousarray(sensor.log_likelihood(self._poses, observation), dtype=float)
        self._update_likelihood_averages(resampling.reweigh(self._weights, log_likelihoods))
        estimate, bins = summarize(self._poses, self._weights)
        self._is_global = self._is_global and not (estimate.is_compact() and estimate.share > _CONVERGED_SHARE)
        if self._is_global and estimate.covariance[:2, :2].trace() > _DIFFUSE_VARIANCE_M2:
            estimate = scattered.at_mode(estimate, self._poses, self._weights)
        self._updates_since_resampling += 1
        if self._updates_since_resampling >= self.settings.resample_interval and self._needs_resampling():
            self._resample(bins)
        return estimate

    def cloud(self) -> tuple[Array, Array]:
        """Return (n, 3) poses and their weights, which the next update may overwrite."""
        return self._poses, self._weights

    def _restart(self, poses: Array, is_global: bool) -> None:
        self._replace(columns(poses).T)
        self._is_global = is_global
        self._w_slow = self._w_fast = 0.0

    def _replace(self, poses: Array) -> None:
        self._poses = poses
        self._weights = np.full(len(poses), 1 / max(len(poses), 1))
        self._updates_since_resampling = 0

    def _redraw_outside_free_space(self) -> None:
        # Only in global localization: a tracked robot may drive where the map is wrong or unknown.
        assert self.grid is not None
        outside = np.flatnonzero(self.grid.state_at(self._poses[:, :2]) != FREE)
        if len(outside):
            self._poses[outside] = self.grid.sample_free(len(outside), self._rng)
            # A random pose must not inherit the weight of the particle that it replaces.
            self._weights[outside] = self._weights.min()
            self._weights /= self._weights.sum()

    def _update_likelihood_averages(self, log_mean: float) -> None:
        """Update w_slow and w_fast of Augmented MCL (Probabilistic Robotics, section 8.3.5)."""
        mean = math.exp(min(log_mean, 500))
        if self._w_slow == 0:
            self._w_slow = self._w_fast = mean
        self._w_slow += self.settings.recovery_alpha_slow * (mean - self._w_slow)
        self._w_fast += self.settings.recovery_alpha_fast * (mean - self._w_fast)

    def _injection_probability(self) -> float:
        """Return the probability of injecting a random pose: max(0, 1 - w_fast / w_slow)."""
        active = self.settings.recovery_alpha_fast > 0 and self.grid is not None
        return max(0.0, 1 - self._w_fast / self._w_slow) if active and self._w_slow > 0 else 0.0

    def _needs_resampling(self) -> bool:
        count, settings = len(self._weights), self.settings
        return (
            resampling.effective_size(self._weights) <= settings.resample_threshold * count * (1 + 1e-9)
            or not (self._is_global or settings.min_particles <= count <= settings.max_particles)
            or self._injection_probability() > settings.resample_threshold
        )

    def _resample(self, bins: int) -> None:
        settings = self.settings
        wanted = resampling.kld_size(bins, settings.pf_err, settings.pf_z)
        share = self._injection_probability()
        if self._is_global or share > 0:
            wanted = settings.max_particles
        count = min(max(wanted, settings.min_particles), settings.max_particles)
        if self._is_global:
            count = max(count, min(max(_GLOBAL_PARTICLES_PER_BIN * bins, 5 * count), len(self._weights)))
        weights = scattered.flattened(self._poses, self._weights) if self._is_global else self._weights
        chosen = resampling.RESAMPLERS[settings.resampler](weights, count, self._rng)
        self._replace(resampling.take(columns(self._poses), chosen).T)
        if share > 0 and self.grid is not None:
            injected = np.flatnonzero(self._rng.random(count) < share)
            self._poses[injected] = self.grid.sample_free(len(injected), self._rng)
            # Reset, or the random poses' low likelihood would cause ever more injection.
            self._w_slow = self._w_fast = 0.0
